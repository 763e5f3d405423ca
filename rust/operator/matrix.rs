//! A matrix whose entries can be read, dense or sparse.

use std::borrow::Cow;

use super::csr::with_indices;
use super::dense::real_form;
use super::{Csr, Dense, Indices, Operator, Survey, survey};
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::graph::forest::Forest;
use crate::number::{PerColumn, Real, Scalar, as_scalars, as_scalars_mut};
use crate::runtime::{Team, grain};
use crate::sparse::Sparse;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Storage<'a, T> {
    Dense(Dense<'a, T>),
    Csr(Csr<'a, T>),
}

/// A borrowed matrix. Products take it to be Hermitian unless it is [`general`](Self::general),
/// while residuals always use every entry.
#[derive(Clone, Copy, Debug)]
pub struct Matrix<'a, T> {
    pub(crate) storage: Storage<'a, T>,
    general: bool,
}

impl<'a, T> From<Dense<'a, T>> for Matrix<'a, T> {
    fn from(dense: Dense<'a, T>) -> Self {
        Self { storage: Storage::Dense(dense), general: false }
    }
}

impl<'a, T> From<Csr<'a, T>> for Matrix<'a, T> {
    fn from(csr: Csr<'a, T>) -> Self {
        Self { storage: Storage::Csr(csr), general: false }
    }
}

impl<'a, T: Scalar> Matrix<'a, T> {
    /// The same matrix, with products that assume no symmetry.
    pub fn general(self) -> Self {
        Self { general: true, ..self }
    }

    /// The number of rows.
    pub fn order(&self) -> usize {
        match &self.storage {
            Storage::Dense(dense) => dense.order,
            Storage::Csr(csr) => csr.order,
        }
    }

    /// The number of stored entries.
    pub(crate) fn entries(&self) -> usize {
        match &self.storage {
            Storage::Dense(dense) => dense.values.len(),
            Storage::Csr(csr) => csr.values.len(),
        }
    }

    pub(crate) fn is_sparse(&self) -> bool {
        matches!(self.storage, Storage::Csr(_))
    }

    /// Whether it is stored by rows, be it sparse or dense.
    pub(crate) fn is_by_rows(&self) -> bool {
        match self.storage {
            Storage::Dense(dense) => !dense.transposed,
            Storage::Csr(csr) => !csr.transposed,
        }
    }

    /// Whether it is sparse, and stored by columns.
    pub(crate) fn is_by_columns(&self) -> bool {
        matches!(self.storage, Storage::Csr(Csr { transposed: true, .. }))
    }

    /// The same arrays read by rows. That is the same matrix if it equals its transpose.
    pub(crate) fn read_by_rows(self) -> Self {
        match self.storage {
            Storage::Dense(dense) => Dense { transposed: false, ..dense }.into(),
            Storage::Csr(csr) => Csr { transposed: false, ..csr }.into(),
        }
    }

    /// The stored values, in the order of memory.
    pub(crate) fn values(&self) -> &'a [T] {
        match &self.storage {
            Storage::Dense(dense) => dense.values,
            Storage::Csr(csr) => csr.values,
        }
    }

    /// Calls `visit` for each stored entry of row `i`, or of column `i` of compressed columns.
    #[inline(always)]
    pub(crate) fn visit_line(&self, i: usize, mut visit: impl FnMut(usize, T)) -> Result<()> {
        match &self.storage {
            Storage::Dense(dense) => (0..dense.order).for_each(|j| visit(j, dense.entry(i, j))),
            Storage::Csr(csr) if !csr.visit(i, visit) => return Err(csr.damage()),
            Storage::Csr(_) => {}
        }
        Ok(())
    }

    /// The entries that [`Self::visit_line`] visits.
    pub(crate) fn line_length(&self, i: usize) -> usize {
        match &self.storage {
            Storage::Dense(dense) => dense.order,
            Storage::Csr(csr) => with_indices!(csr.indices, |starts, _columns| {
                (starts[i + 1] as usize).saturating_sub(starts[i] as usize)
            }),
        }
    }

    /// Rows in a task that visits each entry.
    pub(crate) fn grain(&self) -> usize {
        grain(self.order(), self.entries() + self.order(), 1 << 16)
    }

    /// Row `i`, if it lies in memory as consecutive doubles.
    #[inline(always)]
    pub(crate) fn plain_row(&self, i: usize) -> Option<&[f64]> {
        match &self.storage {
            Storage::Dense(dense) if T::PARTS == 1 && size_of::<T>() == 8 && !dense.transposed => {
                Some(bytemuck::cast_slice(&dense.values[i * dense.order..][..dense.order]))
            }
            _ => None,
        }
    }

    /// Calls `visit` for each entry of row `p` of the real form, exactly as given.
    #[inline(always)]
    pub(crate) fn visit_real_row(&self, p: usize, mut visit: impl FnMut(usize, f64)) -> Result<()> {
        let i = p / T::PARTS;
        match &self.storage {
            Storage::Dense(dense) => {
                for q in 0..dense.order * T::PARTS {
                    visit(q, real_form(dense.entry(i, q / T::PARTS), p, q));
                }
            }
            Storage::Csr(csr) => {
                require!(!csr.transposed, "this needs a matrix that is stored by rows");
                let whole = csr.visit(
                    i,
                    #[inline(always)]
                    |j, value| {
                        for q in j * T::PARTS..(j + 1) * T::PARTS {
                            visit(q, real_form(value, p, q));
                        }
                    },
                );
                if !whole {
                    return Err(csr.damage());
                }
            }
        }
        Ok(())
    }

    /// Checks the structure and the values, and gathers what the choice of a solver needs.
    pub(crate) fn survey(&self, team: &Team) -> Result<Survey> {
        self.surveyed(team, T::Real::EPSILON, true)
    }

    /// The survey of a matrix whose entries were once rounded with this `epsilon`. It is quicker, as
    /// it trusts a hash to show symmetry, so no proof may use it.
    pub(crate) fn survey_to(&self, team: &Team, epsilon: f64) -> Result<Survey> {
        self.surveyed(team, epsilon, false)
    }

    fn surveyed(&self, team: &Team, epsilon: f64, exact: bool) -> Result<Survey> {
        match &self.storage {
            Storage::Dense(dense) => survey::dense(team, dense, epsilon),
            Storage::Csr(csr) => survey::sparse(team, csr, epsilon, exact),
        }
    }

    /// Whether the unknowns have levels that rise by one along every coupling to a later unknown, as on
    /// a five-point grid. Young's theory of SOR holds for such a matrix.
    pub(crate) fn is_consistently_ordered(&self, team: &Team) -> Result<bool> {
        let mut levels = Forest::new(self.order())?;
        let mut consistent = true;
        for i in 0..self.order() {
            team.checkpoint_at(i)?;
            self.visit_line(i, |j, value| {
                consistent &= value == T::ZERO || levels.join(i, j, j.cmp(&i) as isize);
            })?;
            if !consistent {
                break;
            }
        }
        Ok(consistent)
    }

    /// The diagonal.
    pub(crate) fn diagonal(&self, team: &Team) -> Result<Vec<T>> {
        let grain = if self.is_sparse() { self.grain() } else { vector::GRAIN };
        team.tabulate(self.order(), grain, |i| self.on_diagonal(i))
    }

    #[inline(always)]
    pub(crate) fn on_diagonal(&self, i: usize) -> T {
        match &self.storage {
            Storage::Dense(dense) => dense.entry(i, i),
            Storage::Csr(csr) => {
                let mut sum = T::ZERO;
                csr.visit(i, |j, value| sum += if i == j { value } else { T::ZERO });
                sum
            }
        }
    }

    /// The same by bisection, for rows that are known to be in order.
    pub(crate) fn on_sorted_diagonal(&self, i: usize) -> T {
        match &self.storage {
            Storage::Dense(dense) => dense.entry(i, i),
            Storage::Csr(csr) => csr.find(i, i).unwrap_or(T::ZERO),
        }
    }

    /// `map` of each of those.
    pub(crate) fn map_sorted_diagonal<U: bytemuck::Zeroable + Send>(
        &self,
        team: &Team,
        map: impl Fn(T) -> U + Sync,
    ) -> Result<Vec<U>> {
        let Storage::Csr(csr) = &self.storage else {
            return team.tabulate(self.order(), vector::GRAIN, |i| map(self.on_diagonal(i)));
        };
        let mut out = crate::runtime::memory::zeros(self.order())?;
        let parts = (0..).step_by(csr.grain()).zip(out.chunks_mut(csr.grain()));
        team.each(parts, |(first, out)| {
            csr.map_diagonal(first, out, &map);
            Ok(())
        })?;
        Ok(out)
    }

    /// The non-zero entries as compressed rows. Compressed columns are taken to be Hermitian.
    pub(crate) fn sparse(&self, team: &Team) -> Result<Sparse<'a, T>> {
        match &self.storage {
            Storage::Csr(csr) => csr.sparse(team),
            Storage::Dense(dense) => {
                let n = dense.order;
                Sparse::of_rows(team, (n, n), 64, |i, out| {
                    let entries = (0..n).map(|j| (j, dense.entry(i, j)));
                    entries.filter(|e| e.1 != T::ZERO).for_each(|(j, v)| out.push(j, v));
                })
            }
        }
    }

    /// The real symmetric matrix, in double precision, that acts on interleaved parts as this one
    /// acts on complex vectors. Preconditioners are built from it.
    pub(crate) fn real_form(&self, team: &Team) -> Result<Sparse<'a, f64>> {
        let matrix = self.sparse(team)?;
        if T::PARTS == 1 {
            let values = match matrix.values {
                Cow::Borrowed(values) if size_of::<T>() == 8 => {
                    Cow::Borrowed(bytemuck::cast_slice(values))
                }
                values => team.tabulate(values.len(), vector::GRAIN, |k| values[k].re())?.into(),
            };
            let (width, starts, columns) = (matrix.width, matrix.starts, matrix.columns);
            return Ok(Sparse { width, starts, columns, values });
        }
        let n = 2 * matrix.rows();
        Sparse::of_rows(team, (n, n), matrix.grain(), |p, out| {
            for (j, value) in matrix.row(p / 2) {
                (2 * j..2 * j + 2).for_each(|q| out.push(q, real_form(value, p, q)));
            }
        })
    }
}

impl<T: Scalar> Operator<T::Real> for Matrix<'_, T> {
    fn size(&self) -> usize {
        self.order() * T::PARTS
    }

    fn apply(&self, team: &Team, x: &[T::Real], y: &mut [T::Real]) -> Result<PerColumn> {
        match &self.storage {
            Storage::Dense(dense) if !self.general => dense.apply(team, x, y),
            Storage::Csr(csr) if !(self.general && csr.transposed) => csr.apply(team, x, y),
            storage => {
                let shape = (self.size(), super::width(self.size(), x, y)?);
                y.fill(T::Real::ZERO);
                if let Storage::Dense(dense) = storage {
                    let n = dense.order;
                    dense.subtract_block(team, 0..n, 0..n, as_scalars(x), as_scalars_mut(y));
                } else {
                    self.subtract(team, x, y)?;
                }
                y.iter_mut().for_each(|y| *y = -*y);
                Ok(vector::dot(team, shape, x, y))
            }
        }
    }

    fn residual(
        &self,
        team: &Team,
        x: &[T::Real],
        y: &mut [T::Real],
        magnitudes: &mut [T::Real],
    ) -> Result<()> {
        super::width(self.size(), x, y)?;
        require!(magnitudes.is_empty() || magnitudes.len() == y.len(), "magnitudes must fit y");
        let x = as_scalars(x);
        let y = as_scalars_mut(y);
        let magnitudes = as_scalars_mut(magnitudes);
        match &self.storage {
            Storage::Csr(csr) => csr.residual(team, x, y, magnitudes),
            Storage::Dense(dense) => dense.residual(team, x, y, magnitudes),
        }
    }

    fn entry_parts(&self) -> Option<usize> {
        Some(T::PARTS)
    }
}
