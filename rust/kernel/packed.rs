//! A sparse matrix repacked for SIMD products.

use std::ops::Range;

use super::sparse::require_index;
use super::window::{WINDOW, Windows};
use super::{PerColumn, Scalar, Sparse, Team, as_scalars};
use crate::Result;

/// Entries that all columns visit before moving on. They fit the second-level cache.
const GROUP_ENTRIES: usize = 1 << 15;
/// The fewest and the most entries that one set-up task packs. Only its own bands are shared.
const PART_ENTRIES: (usize, usize) = (1 << 16, 1 << 21);

type Finish<'a, R> = dyn Fn(Range<usize>, &[R], &mut [R]) -> f64 + Sync + 'a;

pub(crate) struct Packed<T> {
    rows: usize,
    width: usize,
    part_rows: usize,
    group_rows: usize,
    parts: Vec<Windows<T>>,
}

impl<T: Scalar> Packed<T> {
    /// Packs `value(i, j, a_ij)` for each stored entry.
    pub fn new<S: Scalar>(
        team: &Team,
        matrix: &Sparse<S>,
        value: impl Fn(usize, usize, S) -> T + Sync,
    ) -> Result<Self> {
        require_index(matrix.width)?;
        let (rows, entries) = (matrix.rows(), matrix.entries());
        let rows_of =
            |count: usize| (count * rows / (entries + rows + 1) + 1).next_multiple_of(WINDOW);
        let part_rows = rows_of(((entries + rows) / 8).clamp(PART_ENTRIES.0, PART_ENTRIES.1));
        let parts = team.map(rows, part_rows, |rows| Windows::new(matrix, rows, &value))?;
        Ok(Self { rows, width: matrix.width, part_rows, group_rows: rows_of(GROUP_ENTRIES), parts })
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The bytes that one product reads.
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(Windows::bytes).sum()
    }

    /// Multiplies each column of `x`, and lets `finish` write `y` while the product is in cache.
    ///
    /// `finish` gets a range of the block `y`, that part of the product, and that part of `y`.
    /// Its results are summed for each column.
    pub fn multiply(
        &self,
        team: &Team,
        x: &[T::Real],
        y: &mut [T::Real],
        finish: &Finish<T::Real>,
    ) -> PerColumn {
        let (isa, x, length) = (team.isa(), as_scalars::<T>(x), self.rows * T::PARTS);
        let shape = (length, y.len() / length.max(1));
        let [sums] = team.pass(shape, self.group_rows * T::PARTS, [y], |range, column, [y]| {
            let x = &x[column * self.width..][..self.width];
            let (mut product, mut sum) = (Aligned([T::ZERO; WINDOW]), 0.0);
            for (k, y) in y.chunks_mut(WINDOW * T::PARTS).enumerate() {
                let row = range.start / T::PARTS + k * WINDOW;
                let window = row % self.part_rows / WINDOW;
                self.parts[row / self.part_rows].multiply(isa, window, x, &mut product.0);
                let at = column * length + row * T::PARTS;
                sum += finish(at..at + y.len(), &super::as_parts(&product.0)[..y.len()], y);
            }
            [sum]
        });
        sums
    }

    /// `y ← Ax`.
    pub fn apply(&self, team: &Team, x: &[T::Real], y: &mut [T::Real]) {
        self.multiply(team, x, y, &|_, product, y| {
            y.copy_from_slice(product);
            0.0
        });
    }

    /// `y ← Ax`, and `uᵀy`.
    pub fn apply_dot(
        &self,
        team: &Team,
        x: &[T::Real],
        y: &mut [T::Real],
        u: &[T::Real],
    ) -> PerColumn {
        let isa = team.isa();
        self.multiply(team, x, y, &|range, product, y| {
            isa.run(
                #[inline(always)]
                || {
                    let [dot] = super::vector::zip([product, &u[range]], [y], |[q, u], [y]| {
                        *y = q;
                        [u * q]
                    });
                    dot
                },
            )
        })
    }
}

#[repr(align(64))]
struct Aligned<T>(T);
