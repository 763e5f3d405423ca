//! The constraints `Cx = d`, and the saddle-point matrix `K = [A Cᵀ; C 0]`. Both are in their real forms.

use std::sync::Arc;

use super::pattern::Pattern;
use crate::Result;
use crate::number::Scalar;
use crate::operator::{Matrix, Owned, Storage};
use crate::runtime::Team;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::zeros;
use crate::sparse::Sparse;

pub(crate) struct Constraints {
    /// The real numbers in x. The multipliers follow them.
    pub unknowns: usize,
    /// `[0 Cᵀ; C 0]`.
    pub border: Sparse<'static, f64>,
    /// K, unless A is a function. It is dense if A is.
    pub saddle: Option<Owned<f64>>,
    /// What follows from the places of its entries.
    pub pattern: Arc<Pattern>,
}

impl Constraints {
    /// `rows` are those of C, with the parts of each entry side by side. `a` is symmetric.
    pub fn new<T: Scalar>(
        team: &Team,
        rows: &Sparse<f64>,
        a: Option<Matrix<T>>,
        pattern: Arc<Pattern>,
    ) -> Result<Self> {
        let n = rows.width;
        let size = n + rows.rows() * T::PARTS;
        let complex = (T::PARTS == 2).then(|| real_form(team, rows)).transpose()?;
        let c = complex.as_ref().unwrap_or(rows);
        let transposed = c.transpose(team)?;
        let grain = crate::runtime::grain(size, 2 * c.entries() + size, 1 << 16);
        let border = Sparse::of_rows(team, (size, size), grain, |i, out| match i.checked_sub(n) {
            None => out.extend(transposed.row(i).map(|(k, value)| (true, n + k, value))),
            Some(k) => out.extend(c.row(k).map(|(j, value)| (true, j, value))),
        })?;
        let saddle = a.map(|a| bordered(team, &a, &border)).transpose()?;
        Ok(Self { unknowns: n, border, saddle, pattern })
    }

    /// The rows of C.
    pub fn count(&self) -> usize {
        self.border.rows() - self.unknowns
    }

    /// `Cx`, for the x that has these entries.
    pub fn times(&self, team: &Team, x: impl Fn(usize) -> f64 + Sync) -> Result<Vec<f64>> {
        let m = self.count();
        let grain = crate::runtime::grain(m, self.border.entries() / 2 + m, 1 << 15);
        team.tabulate(m, grain, |k| self.border.row(self.unknowns + k).map(|(j, c)| c * x(j)).sum())
    }

    /// `v ← v + WCᵀy`, for the diagonal W of each `weight`.
    pub fn add_transposed(&self, y: &[f64], weight: impl Fn(usize) -> f64, v: &mut [f64]) {
        for (k, y) in y.iter().enumerate() {
            for (j, c) in self.border.row(self.unknowns + k) {
                v[j] += weight(j) * c * y;
            }
        }
    }
}

/// Two rows for each complex one: those of the real and of the imaginary part of its product.
fn real_form(team: &Team, rows: &Sparse<f64>) -> Result<Sparse<'static, f64>> {
    let unsorted = Sparse::of_rows(team, (2 * rows.rows(), rows.width), rows.grain(), |i, out| {
        out.extend(rows.row(i / 2).map(|(p, value)| match (i % 2, p % 2) {
            (0, 1) => (true, p, -value),
            (0, _) => (true, p, value),
            _ => (true, p ^ 1, value),
        }));
    })?;
    unsorted.transpose(team)?.transpose(team)
}

fn bordered<T: Scalar>(team: &Team, a: &Matrix<T>, border: &Sparse<f64>) -> Result<Owned<f64>> {
    let n = a.order() * T::PARTS;
    let size = border.rows();
    if let Storage::Dense(dense) = a.storage {
        require_memory(8.0 * (size as f64).powi(2), "the saddle-point matrix", "")?;
        let mut values = zeros(size * size)?;
        team.each(values.chunks_mut(size.max(1)).enumerate(), |(i, row)| {
            if i < n {
                (0..n).for_each(|j| row[j] = dense.real_entry(i, j));
            }
            border.row(i).for_each(|(j, value)| row[j] = value);
            Ok(())
        })?;
        return Ok(Owned::Dense(size, values));
    }
    let a = a.real_form(team)?;
    let whole = Sparse::of_rows(team, (size, size), a.grain(), |i, out| {
        if i < n {
            out.extend(a.row(i).map(|(j, value)| (true, j, value)));
        }
        out.extend(border.row(i).map(|(j, value)| (true, j, value)));
    });
    whole.map(Owned::Sparse)
}
