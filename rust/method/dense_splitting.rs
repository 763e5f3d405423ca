//! The splitting of SOR for a dense matrix, in blocks, so that most of a sweep is threaded.

use std::ops::Range;

use super::splitting::{Splitting, validate};
use crate::Result;
use crate::number::{Scalar, as_scalars, as_scalars_mut};
use crate::operator::{Dense, width};
use crate::runtime::Team;

/// Rows of a dense sweep that are solved on one thread. The rest is a threaded product.
const BLOCK: usize = 128;

/// The splitting of a dense matrix, in place.
pub struct DenseSplitting<'a, T> {
    a: Dense<'a, T>,
    omega: f64,
    backward: bool,
}

impl<'a, T: Scalar> DenseSplitting<'a, T> {
    /// Borrows the matrix.
    pub fn new(a: Dense<'a, T>, omega: f64, backward: bool) -> Result<Self> {
        validate(omega, (0..a.order()).map(|i| a.entry(i, i)))?;
        Ok(Self { a, omega, backward })
    }

    /// The parts of `whole` that a sweep reaches before and after `part`.
    fn around(&self, whole: Range<usize>, part: Range<usize>) -> [Range<usize>; 2] {
        let (low, high) = (whole.start..part.start, part.end..whole.end);
        if self.backward { [high, low] } else { [low, high] }
    }

    /// Pieces of `whole`, in the order of the sweep.
    fn pieces(&self, whole: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
        let count = whole.len().div_ceil(size);
        let backward = self.backward;
        (0..count).map(move |k| {
            let start = whole.start + size * if backward { count - 1 - k } else { k };
            start..whole.end.min(start + size)
        })
    }

    fn row_sum(&self, i: usize, columns: Range<usize>, p: &[T]) -> T {
        columns.fold(T::ZERO, |sum, j| sum + self.a.entry(i, j) * p[j])
    }

    /// `p[rows] ← p[rows] − A[rows, columns] p[columns]`, for ranges that do not overlap.
    fn eliminate(&self, team: &Team, rows: Range<usize>, columns: Range<usize>, p: &mut [T]) {
        if let Ok([y, x]) = p.get_disjoint_mut([rows.clone(), columns.clone()]) {
            self.a.subtract_block(team, rows, columns, x, y);
        }
    }
}

// Both halves take the panel beside each block along the direction in which A is contiguous.
impl<T: Scalar> Splitting<T::Real> for DenseSplitting<'_, T> {
    fn solve(&self, team: &Team, r: &[T::Real], p: &mut [T::Real]) -> Result<()> {
        let n = self.a.order();
        width(n * T::PARTS, r, p)?;
        p.copy_from_slice(r);
        for p in as_scalars_mut::<T>(p).chunks_mut(n.max(1)) {
            for block in self.pieces(0..n, BLOCK) {
                let [before, after] = self.around(0..n, block.clone());
                if !self.a.is_column_major() {
                    self.eliminate(team, block.clone(), before, p);
                }
                for row in self.pieces(block.clone(), 1) {
                    let i = row.start;
                    let [solved, _] = self.around(block.clone(), row);
                    let scale = self.a.entry(i, i).reciprocal() * T::of(self.omega);
                    p[i] = (p[i] - self.row_sum(i, solved, p)) * scale;
                }
                if self.a.is_column_major() {
                    self.eliminate(team, after, block, p);
                }
            }
        }
        Ok(())
    }

    fn remainder(&self, team: &Team, p: &[T::Real], r: &mut [T::Real]) -> Result<()> {
        let n = self.a.order();
        let own = T::of(1.0 / self.omega - 1.0);
        width(n * T::PARTS, p, r)?;
        let steps = as_scalars::<T>(p).chunks(n.max(1));
        for (p, r) in steps.zip(as_scalars_mut::<T>(r).chunks_mut(n.max(1))) {
            team.pass((n, 1), BLOCK * if n > 4 * BLOCK { 1 } else { 4 }, [r], |rows, _, [r]| {
                for (i, r) in rows.zip(r) {
                    let block = i - i % BLOCK..n.min(i - i % BLOCK + BLOCK);
                    let [_, later] = self.around(block, i..i + 1);
                    *r = own * self.a.entry(i, i) * p[i] - self.row_sum(i, later, p);
                }
                []
            });
            for block in self.pieces(0..n, BLOCK) {
                let [before, after] = self.around(0..n, block.clone());
                let (rows, columns) =
                    if self.a.is_column_major() { (before, block) } else { (block, after) };
                self.a.subtract_block(
                    team,
                    rows.clone(),
                    columns.clone(),
                    &p[columns],
                    &mut r[rows],
                );
            }
        }
        Ok(())
    }
}
