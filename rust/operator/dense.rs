//! A dense matrix, borrowed from the caller in C or Fortran order.

use std::ops::Range;

use ndarray::ArrayView2;

use crate::dense::{symmetric, vector};
use crate::error::require;
use crate::number::doubled::Sums;
use crate::number::{PerColumn, Scalar, as_scalars, as_scalars_mut};
use crate::runtime::memory::zeros;
use crate::runtime::simd::{LANES, fetch_ahead, total};
use crate::runtime::{Team, vectorized};
use crate::{Error, Result};

/// Entries in a task of a product.
const GROUP_ENTRIES: usize = 1 << 15;
/// Rows of a column-major task: long enough to stream, with sums that stay in cache.
const STRIP: usize = 1024;

/// From so many columns on, a matrix product is faster than a shared pass over a triangle.
#[cfg(feature = "cholesky")]
const BLOCKED_WIDTH: usize = 6;
/// That takes a matrix of at least this order.
#[cfg(feature = "cholesky")]
const BLOCKED_ORDER: usize = 256;

/// A square dense matrix.
#[derive(Clone, Copy, Debug)]
pub struct Dense<'a, T> {
    pub(super) values: &'a [T],
    pub(super) order: usize,
    pub(super) transposed: bool,
}

impl<'a, T: Scalar> Dense<'a, T> {
    /// Borrows a contiguous square array.
    pub fn new(array: ArrayView2<'a, T>) -> Result<Self> {
        let (order, columns) = array.dim();
        require!(order == columns, "A must be square, not {order} by {columns}");
        let transposed = !array.is_standard_layout();
        let values = if transposed { array.reversed_axes() } else { array }.to_slice();
        let values = values.ok_or(Error::Invalid("A must be in C or Fortran order".into()))?;
        Ok(Self { values, order, transposed })
    }

    pub(crate) fn order(&self) -> usize {
        self.order
    }

    pub(crate) fn is_column_major(&self) -> bool {
        self.transposed
    }

    #[inline(always)]
    pub(crate) fn entry(&self, i: usize, j: usize) -> T {
        self.values[if self.transposed { j * self.order + i } else { i * self.order + j }]
    }

    /// Entry `(p, q)` of the real form of the matrix, taken to be Hermitian so that rows are read
    /// in the order of memory.
    #[inline(always)]
    pub(crate) fn real_entry(&self, p: usize, q: usize) -> f64 {
        let stored = self.values[p / T::PARTS * self.order + q / T::PARTS];
        real_form(if self.transposed { stored.conj() } else { stored }, p, q)
    }

    /// `y ← Ax` from one triangle, and `xᵀy`.
    pub(super) fn apply(&self, team: &Team, x: &[T::Real], y: &mut [T::Real]) -> Result<PerColumn> {
        let size = self.order * T::PARTS;
        let width = super::width(size, x, y)?;
        #[cfg(feature = "cholesky")]
        if T::PARTS == 1 && width >= BLOCKED_WIDTH && self.order >= BLOCKED_ORDER {
            crate::dense::panels::multiply(team, crate::number::as_parts(self.values), x, y)?;
            return Ok(vector::dot(team, (size, width), x, y));
        }

        symmetric::multiply(
            team,
            self.values,
            self.order,
            self.transposed,
            as_scalars(x),
            as_scalars_mut(y),
        )?;
        Ok(vector::dot(team, (size, width), x, y))
    }

    /// `y ← y − Ax` for each column, summed in doubled precision, and `|A||x| + |y|` unless
    /// `magnitudes` is empty.
    pub(super) fn residual(
        &self,
        team: &Team,
        x: &[T],
        y: &mut [T],
        magnitudes: &mut [T],
    ) -> Result<()> {
        /// Sums of a row that are kept side by side: two registers of AVX2.
        const SUMS: usize = 8;
        let isa = team.isa();
        let n = self.order;
        let grain = if self.transposed { STRIP / 2 } else { GROUP_ENTRIES / n.max(1) + 1 };
        let mut unread = if magnitudes.is_empty() { zeros(y.len())? } else { Vec::new() };
        let magnitudes = if magnitudes.is_empty() { &mut unread[..] } else { magnitudes };
        team.pass((n, y.len() / n.max(1)), grain, [y, magnitudes], |rows, column, [y, sizes]| {
            let x = &x[column * n..][..n];
            vectorized!(isa, || {
                if self.transposed {
                    let mut sums = Sums::<{ STRIP / 2 }>::ZERO;
                    for (j, &x) in x.iter().enumerate() {
                        let strip = &self.values[j * n..][rows.clone()];
                        for k in 0..strip.len().min(STRIP / 2) {
                            sums.add(k, strip[k], x);
                        }
                    }
                    for (k, (y, size)) in y.iter_mut().zip(sizes).enumerate() {
                        *size = sums.magnitude(*y, k..k + 1);
                        *y = sums.taken_from(*y, k..k + 1);
                    }
                    return;
                }
                for (i, (y, size)) in rows.zip(y.iter_mut().zip(sizes)) {
                    let (row, row_tail) = self.values[i * n..][..n].as_chunks::<SUMS>();
                    let (x, x_tail) = x.as_chunks::<SUMS>();
                    let mut sums = Sums::<SUMS>::ZERO;
                    for (a, x) in row.iter().zip(x) {
                        fetch_ahead(a, 32);
                        for lane in 0..SUMS {
                            sums.add(lane, a[lane], x[lane]);
                        }
                    }
                    let mut sums = std::hint::black_box(sums);
                    for (&a, &x) in row_tail.iter().zip(x_tail) {
                        sums.add(0, a, x);
                    }
                    let used = 0..if row.is_empty() { 1 } else { SUMS };
                    *size = sums.magnitude(*y, used.clone());
                    *y = sums.taken_from(*y, used);
                }
            });
            []
        });
        Ok(())
    }

    /// `y ← y − A[rows, columns] x` for each column of `x` and `y`, summed in double precision.
    pub(crate) fn subtract_block(
        &self,
        team: &Team,
        rows: Range<usize>,
        columns: Range<usize>,
        x: &[T],
        y: &mut [T],
    ) {
        if rows.is_empty() || columns.is_empty() {
            return;
        }
        let isa = team.isa();
        let n = self.order;
        let length = columns.len();
        let grain = if self.transposed { STRIP } else { GROUP_ENTRIES / length + 1 };
        team.pass((rows.len(), y.len() / rows.len()), grain, [y], |part, column, [y]| {
            let first = rows.start + part.start;
            let x = &x[column * length..][..length];
            vectorized!(isa, || {
                let less = |y: &mut T, sum: T::Wide| *y = (y.to::<T::Wide>() - sum).to();
                if self.transposed {
                    let mut sums = [T::Wide::ZERO; STRIP];
                    for (j, x) in columns.clone().zip(x) {
                        for (sum, a) in
                            sums.iter_mut().zip(&self.values[j * n + first..][..y.len()])
                        {
                            *sum += a.to::<T::Wide>() * x.to();
                        }
                    }
                    y.iter_mut().zip(sums).for_each(|(y, sum)| less(y, sum));
                } else {
                    for (k, y) in y.iter_mut().enumerate() {
                        less(y, row_sum(&self.values[(first + k) * n..][columns.clone()], x));
                    }
                }
            });
            []
        });
    }
}

#[inline(always)]
fn row_sum<T: Scalar>(row: &[T], x: &[T]) -> T::Wide {
    let ((row, row_tail), (x, x_tail)) = (row.as_chunks::<LANES>(), x.as_chunks::<LANES>());
    let mut sums = [T::Wide::ZERO; LANES];
    for (a, x) in row.iter().zip(x) {
        for lane in 0..LANES {
            sums[lane] += a[lane].to::<T::Wide>() * x[lane].to();
        }
    }
    let sum = total(std::hint::black_box(sums));
    row_tail.iter().zip(x_tail).fold(sum, |sum, (a, x)| sum + a.to::<T::Wide>() * x.to())
}

/// Entry `(p, q)` of the real form, given entry `(p / PARTS, q / PARTS)` of the matrix.
#[inline(always)]
pub(crate) fn real_form<T: Scalar>(value: T, p: usize, q: usize) -> f64 {
    match (p % T::PARTS, q % T::PARTS) {
        (0, 1) => -value.im(),
        (1, 0) => value.im(),
        _ => value.re(),
    }
}
