//! The diagonals on which the entries of one window of rows lie.

use std::ops::Range;

use super::Sparse;
use crate::number::Scalar;

/// Rows in a window. A row's place in it fits a byte, and its sums stay in the first-level cache.
pub(crate) const WINDOW: usize = 256;
/// Bounds the search for an entry's diagonal, and the scratch space.
const MAX_BANDS: usize = 255;
/// Bits in the hash of an offset.
const HASH_BITS: u32 = 11;

/// One number for each row of a window.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Stretch<T>(pub [T; WINDOW]);

pub(crate) struct Bands<T> {
    /// For each band, the column of its first number. It may lie outside the matrix.
    pub columns: Vec<isize>,
    pub runs: Vec<Stretch<T>>,
    /// The band in which an offset with this hash was last found.
    guesses: [u8; 1 << HASH_BITS],
}

impl<T: Scalar> Bands<T> {
    pub fn new() -> Self {
        Self { columns: Vec::new(), runs: Vec::new(), guesses: [0; 1 << HASH_BITS] }
    }

    /// Spreads `value(i, j, a_ij)` over the bands that start at column `from` or later. False if
    /// there are more than `most`.
    pub fn spread<S: Scalar>(
        &mut self,
        matrix: &Sparse<S>,
        rows: Range<usize>,
        from: isize,
        most: usize,
        value: &impl Fn(usize, usize, S) -> T,
    ) -> bool {
        self.columns.clear();
        self.runs.clear();
        for (place, i) in (0..WINDOW).zip(rows) {
            for (j, v) in matrix.row(i) {
                let column = j as isize - place as isize;
                if column < from {
                    continue;
                }
                let hash = ((column as u32).wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS)) as usize;
                let mut band = usize::from(self.guesses[hash]);
                if self.columns.get(band) != Some(&column) {
                    let Some(found) = self.find(column, most) else { return false };
                    (band, self.guesses[hash]) = (found, found as u8);
                }
                self.runs[band].0[place] += value(i, j, v);
            }
        }
        true
    }

    #[cold]
    fn find(&mut self, column: isize, most: usize) -> Option<usize> {
        let known = self.columns.iter().position(|&c| c == column);
        let count = self.columns.len();
        if known.is_some() || count >= most.min(MAX_BANDS) {
            return known;
        }
        self.columns.push(column);
        self.runs.push(Stretch([T::ZERO; WINDOW]));
        Some(count)
    }
}
