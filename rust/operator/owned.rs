//! A matrix that the library made, and so owns.

use super::{Csr, Dense, Indices, Matrix, Storage};
use crate::Result;
use crate::number::Scalar;
use crate::runtime::Team;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::zeros;
use crate::sparse::Sparse;

pub(crate) enum Owned<T: Scalar> {
    /// The order, and the rows.
    Dense(usize, Vec<T>),
    Sparse(Sparse<'static, T>),
}

impl<T: Scalar> Owned<T> {
    pub fn matrix(&self) -> Matrix<'_, T> {
        match self {
            Self::Dense(order, values) => Dense { values, order: *order, transposed: false }.into(),
            Self::Sparse(sparse) => sparse.into(),
        }
    }

    /// `a` by rows, with its columns sorted and duplicate entries summed.
    pub fn tidy(team: &Team, a: &Matrix<T>) -> Result<Self> {
        let Storage::Csr(csr) = a.storage else { return Self::edited(team, a, |_, _, v| v) };
        let lines = Csr { transposed: false, ..csr }.sparse(team)?;
        let rows = if csr.transposed { lines.transpose(team)? } else { lines };
        let n = rows.rows();
        let scratch = || Ok(Vec::new());
        let tidy = Sparse::build(team, (n, n), rows.grain(), scratch, |row, i, out| {
            row.clear();
            row.extend(rows.row(i));
            row.sort_by_key(|entry: &(usize, T)| entry.0);
            for equal in row.chunk_by(|a, b| a.0 == b.0) {
                out.push(equal[0].0, equal.iter().fold(T::ZERO, |sum, entry| sum + entry.1));
            }
        });
        tidy.map(Self::Sparse)
    }

    /// `(A + sign · Aᴴ) / 2`, on the places of both. `a` has sorted rows, and compressed columns are taken
    /// for those of `Aᴴ`.
    pub fn half_sum(team: &Team, a: &Matrix<T>, sign: f64) -> Result<Self> {
        let half_sum = |own: T, across: T| {
            T::new(
                own.re() / 2.0 + sign * across.re() / 2.0,
                own.im() / 2.0 - sign * across.im() / 2.0,
            )
        };
        if let Storage::Dense(dense) = a.storage {
            return Self::edited(team, a, |i, j, own| half_sum(own, dense.entry(j, i)));
        }
        let n = a.order();
        let rows = a.sparse(team)?;
        let columns = rows.transpose(team)?;
        let merged = Sparse::of_rows(team, (n, n), rows.grain(), |i, out| {
            let mut across = columns.row(i).peekable();
            for (j, own) in rows.row(i).chain([(n, T::ZERO)]) {
                while let Some((k, value)) = across.next_if(|entry| entry.0 < j) {
                    out.push(k, half_sum(T::ZERO, value));
                }
                let partner = across.next_if(|entry| entry.0 == j).map_or(T::ZERO, |entry| entry.1);
                if j < n {
                    out.push(j, half_sum(own, partner));
                }
            }
        });
        merged.map(Self::Sparse)
    }

    /// The Hermitian matrix with the `upper` or else the lower triangle of a sparse `a`. Compressed columns
    /// stay so.
    #[cfg(feature = "python")]
    pub fn of_triangle(team: &Team, a: &Matrix<T>, upper: bool) -> Result<Sparse<'static, T>> {
        let Storage::Csr(csr) = a.storage else {
            return Err(crate::Error::Invalid("A is not sparse".into()));
        };
        let ends_each_line = upper != csr.transposed;
        let lines = Csr { transposed: false, ..csr }.sparse(team)?;
        let across = lines.transpose(team)?;
        Sparse::of_rows(team, (a.order(), a.order()), lines.grain(), |i, out| {
            let own = lines.row(i);
            let reflected = across.row(i).map(|(j, value)| (j, T::new(value.re(), -value.im())));
            if ends_each_line {
                out.extend(reflected.map(|(j, value)| (j < i, j, value)));
                out.extend(own.map(|(j, value)| (j >= i, j, value)));
            } else {
                out.extend(own.map(|(j, value)| (j <= i, j, value)));
                out.extend(reflected.map(|(j, value)| (j > i, j, value)));
            }
        })
    }

    /// The matrix of `edit(i, j, a_ij)`. It is also asked for each missing diagonal entry, and an
    /// entry that it makes zero is dropped. Compressed columns are taken to be Hermitian.
    pub fn edited(
        team: &Team,
        a: &Matrix<T>,
        edit: impl Fn(usize, usize, T) -> T + Sync,
    ) -> Result<Self> {
        let n = a.order();
        if let Storage::Dense(dense) = a.storage {
            require_memory(size_of_val(dense.values) as f64, "a repaired copy of A", "")?;
            let mut values = zeros(n * n)?;
            team.each(values.chunks_mut(n.max(1)).enumerate(), |(i, row)| {
                row.iter_mut().enumerate().for_each(|(j, v)| *v = edit(i, j, dense.entry(i, j)));
                Ok(())
            })?;
            return Ok(Self::Dense(n, values));
        }
        let rows = a.sparse(team)?;
        let edited = Sparse::of_rows(team, (n, n), rows.grain(), |i, out| {
            let entry = |(j, value): (usize, T)| {
                let new = edit(i, j, value);
                (new != T::ZERO || value == T::ZERO, j, new)
            };
            let before = rows.pattern(i).partition_point(|&j| (j as usize) < i);
            out.extend(rows.row(i).take(before).map(entry));
            if rows.pattern(i).get(before) != Some(&(i as u32)) {
                out.push(i, edit(i, i, T::ZERO));
            }
            out.extend(rows.row(i).skip(before).map(entry));
        });
        edited.map(Self::Sparse)
    }
}

impl<'a, T: Scalar> From<&'a Sparse<'_, T>> for Matrix<'a, T> {
    fn from(sparse: &'a Sparse<'_, T>) -> Self {
        let [starts, columns] = [&sparse.starts, &sparse.columns].map(|v| bytemuck::cast_slice(v));
        let indices = Indices::Narrow(starts, columns);
        let order = sparse.rows();
        Csr { indices, values: &sparse.values, order, transposed: false }.into()
    }
}
