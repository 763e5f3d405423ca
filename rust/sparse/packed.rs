//! A sparse matrix repacked for SIMD products.

use std::ops::Range;

use super::diagonals::{Stretch, WINDOW};
use super::multicolumn::{self, Interleaved};
use super::window::{Packer, Windows};
use super::{RowSink, Sparse, require_index};
use crate::Result;
use crate::dense::vector;
use crate::number::{PerColumn, Real, Scalar, as_parts, as_scalars};
use crate::runtime::simd::vectorized;
use crate::runtime::{Isa, Team, grain};

/// Entries that all columns visit before moving on. They fit the second-level cache.
const GROUP_ENTRIES: usize = 1 << 15;
/// The most entries that one set-up task packs. Only its own bands are shared.
const PART_ENTRIES: usize = 1 << 19;

/// Gets a range of the block `y`, that part of the product, and that part of `y` to write.
pub(crate) type Finish<'a, R> = dyn Fn(Range<usize>, &[R], &mut [R]) -> f64 + Sync + 'a;

pub(crate) struct Packed<T> {
    rows: usize,
    width: usize,
    part_rows: usize,
    group_rows: usize,
    parts: Vec<Windows<T>>,
    /// The numbers of x that one product reads by index.
    gathered: usize,
}

impl<T: Scalar> Packed<T> {
    /// Packs `value(i, j, a_ij)` for each stored entry.
    pub fn new<S: Scalar>(
        team: &Team,
        matrix: &Sparse<S>,
        value: impl Fn(usize, usize, S) -> T + Sync,
    ) -> Result<Self> {
        Self::of_parts(team, matrix.rows(), matrix.width, matrix.entries(), &|rows| {
            let mut packer = Packer::new(matrix.width, matrix.span(rows.clone()).len())?;
            windows(rows).try_for_each(|rows| packer.push(matrix, rows, &value))?;
            Ok(packer.finish())
        })
    }

    /// Packs what `row` pushes, which is about `entries` in all, without storing it as rows first.
    pub fn of_rows(
        team: &Team,
        height: usize,
        width: usize,
        entries: usize,
        row: impl Fn(usize, &mut RowSink<T>) + Sync,
    ) -> Result<Self> {
        Self::of_parts(team, height, width, entries, &|rows| {
            let mut packer = Packer::new(width, 2 * entries * rows.len() / height)?;
            let mut sink = RowSink::new();
            for rows in windows(rows) {
                sink.fill(rows.clone(), &row)?;
                packer.push(&sink.view(width), 0..rows.len(), &as_stored)?;
            }
            Ok(packer.finish())
        })
    }

    fn of_parts(
        team: &Team,
        rows: usize,
        width: usize,
        entries: usize,
        part: &(dyn Fn(Range<usize>) -> Result<Windows<T>> + Sync),
    ) -> Result<Self> {
        require_index(width)?;
        let [part_rows, group_rows] = [PART_ENTRIES, GROUP_ENTRIES]
            .map(|most| grain(rows, entries + rows, most).next_multiple_of(WINDOW));
        let parts = team.map(rows, part_rows, part)?;
        let gathered = parts.iter().map(Windows::gathered).sum();
        Ok(Self { rows, width, part_rows, group_rows, parts, gathered })
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The bytes that one product reads.
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(Windows::bytes).sum()
    }

    /// Multiplies each column of `x`, and lets `finish` write the outputs while the product is in
    /// cache. Its arguments are as for [`Finish`], and its results are summed for each column.
    pub fn fused<const OUT: usize, const SUMS: usize>(
        &self,
        team: &Team,
        x: &[T::Real],
        outputs: [&mut [T::Real]; OUT],
        finish: impl Fn(Range<usize>, &[T::Real], [&mut [T::Real]; OUT]) -> [f64; SUMS] + Sync,
    ) -> [PerColumn; SUMS] {
        let isa = team.isa();
        let x = as_scalars::<T>(x);
        let length = self.rows * T::PARTS;
        let shape = (length, outputs[0].len() / length.max(1));
        let grain = self.group_rows * T::PARTS;
        let mut outputs = Some(outputs);
        let mut pass = |ready: Option<&Interleaved<T>>| {
            let outputs = outputs.take()?;
            Some(team.pass(shape, grain, outputs, |range, column, mut outputs| {
                let x = &x[column * self.width..][..self.width];
                let mut own = Stretch([T::ZERO; WINDOW]);
                let mut sums = [0.0; SUMS];
                for start in range.clone().step_by(WINDOW * T::PARTS) {
                    let row = start / T::PARTS;
                    let count = (range.end - start).min(WINDOW * T::PARTS);
                    let part = &self.parts[row / self.part_rows];
                    let window = row % self.part_rows / WINDOW;
                    // SAFETY: a pass gives each window to one task, which takes its columns in turn.
                    let shared = ready
                        .and_then(|all| unsafe { all.product(isa, part, window, row, column) });
                    let product = shared.unwrap_or_else(|| {
                        part.multiply(isa, window, x, &mut own.0);
                        &own.0
                    });
                    let parts = outputs.each_mut().map(|y| &mut y[start - range.start..][..count]);
                    let at = column * length + start;
                    let terms = finish(at..at + count, &as_parts(product)[..count], parts);
                    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
                }
                sums
            }))
        };
        let shared =
            multicolumn::with(team, self.rows, self.width, self.gathered, x, |all| pass(Some(all)));
        shared.flatten().or_else(|| pass(None)).unwrap_or([PerColumn::default(); SUMS])
    }

    /// [`Self::fused`] for one output and one sum.
    pub fn multiply(
        &self,
        team: &Team,
        x: &[T::Real],
        y: &mut [T::Real],
        finish: &Finish<T::Real>,
    ) -> PerColumn {
        self.fused(team, x, [y], |range, product, [y]| [finish(range, product, y)])[0]
    }

    /// `y ← Ax`.
    pub fn apply(&self, team: &Team, x: &[T::Real], y: &mut [T::Real]) {
        self.multiply(team, x, y, &|_, product, y| {
            y.copy_from_slice(product);
            0.0
        });
    }
}

/// The value that leaves each entry as it is.
pub(crate) fn as_stored<T>(_: usize, _: usize, value: T) -> T {
    value
}

/// The [`Finish`] that stores the product, and sums its product with `u`.
pub(crate) fn copy_and_dot<R: Real>(
    isa: Isa,
    u: &[R],
) -> impl Fn(Range<usize>, &[R], &mut [R]) -> f64 + Sync {
    move |range, product, y| {
        vectorized!(isa, || {
            let [dot] = vector::zip([product, &u[range]], [y], |[q, u], [y]| {
                *y = q;
                [u * q]
            });
            dot
        })
    }
}

fn windows(rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    rows.clone().step_by(WINDOW).map(move |first| first..rows.end.min(first + WINDOW))
}
