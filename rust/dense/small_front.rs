//! The partial factorisation of a small front, in registers and the first-level cache.
//!
//! The front is a square of whole chunks of rows, so no loop has a tail. What lands above the diagonal
//! or beyond the last row is never used. Its entries obey the formulas in [`panels`](super::panels).

use super::panels::{Float, NEGLIGIBLE, Trapezoid};
use super::pivots::Pivots;
use super::substitution::CHUNK;
use crate::runtime::simd::Fma;

/// The most rows of a small front. From there on a packed product is quicker.
const MAX_ROWS: usize = 128;
/// Columns that are updated together.
const GROUP: usize = 4;

pub(crate) type Chunk<F> = [F; CHUNK];

/// The sizes of a front, and of the update that it leaves.
#[derive(Clone, Copy)]
pub(crate) struct SmallFront {
    shape: Trapezoid,
    /// The chunks in a column. One more lies before the next column.
    chunks: usize,
}

impl SmallFront {
    #[inline(always)]
    pub fn new(shape: Trapezoid) -> Option<Self> {
        (shape.height <= MAX_ROWS).then_some(Self { shape, chunks: shape.height.div_ceil(CHUNK) })
    }

    /// The numbers from one column of the front to the next.
    #[inline(always)]
    pub fn stride(self) -> usize {
        CHUNK * (self.chunks + 1)
    }

    /// The chunks of work space that it uses.
    pub fn room(self) -> usize {
        (self.shape.height + GROUP) * (self.chunks + 1)
    }

    /// The chunks in a column of the update, which starts with the chunk of its first row.
    #[inline(always)]
    fn passed(self) -> usize {
        self.chunks - self.shape.width / CHUNK
    }

    /// The chunks of the update.
    #[inline(always)]
    pub fn update_len(self) -> usize {
        (self.shape.height - self.shape.width).next_multiple_of(GROUP) * self.passed()
    }

    /// The place in the update of its diagonal entry `j`, which the rest of that column follows.
    #[inline(always)]
    pub fn update_column(self, j: usize) -> usize {
        j * CHUNK * self.passed() + self.shape.width % CHUNK + j
    }

    /// Factorises the `front`, and leaves it all zeros. Returns the column whose pivot is not accepted,
    /// if one is not.
    #[inline(always)]
    pub fn factor<F: Float>(
        self,
        pivots: Pivots,
        fma: Fma,
        front: &mut [Chunk<F>],
        factor: &mut [F],
        update: &mut [Chunk<F>],
    ) -> Option<usize> {
        match fma.holds::<F>(2 * CHUNK * GROUP) {
            true => self.in_tiles::<F, 2>(pivots, fma, front, factor, update),
            false => self.in_tiles::<F, 1>(pivots, fma, front, factor, update),
        }
    }

    /// The same, `H` chunks of a group of columns at a time.
    #[inline(always)]
    fn in_tiles<F: Float, const H: usize>(
        self,
        pivots: Pivots,
        fma: Fma,
        front: &mut [Chunk<F>],
        factor: &mut [F],
        update: &mut [Chunk<F>],
    ) -> Option<usize> {
        let Trapezoid { height, width } = self.shape;
        let step = self.chunks + 1;
        let end = self.chunks;
        for j in (0..width).step_by(GROUP) {
            let (done, rest) = front.split_at_mut(j * step);
            let own = &mut rest[..GROUP * step];
            let count = GROUP.min(width - j);
            for c in (j / CHUNK..if j > 0 { end } else { 0 }).step_by(H) {
                let sums = self.reduced::<F, H>(pivots, fma, done, own, j, c);
                for k in (0..GROUP).filter(|&k| k < count) {
                    own[k * step + c..][..H].copy_from_slice(&sums[k]);
                }
            }
            for k in 0..count {
                let (before, column) = own.split_at_mut(k * step);
                if !self.finish(pivots, fma, before, &mut column[..step], j + k) {
                    front[..self.room()].fill([F::ZERO; CHUNK]);
                    return Some(j + k);
                }
            }
        }
        let (done, rest) = front.split_at_mut(width * step);
        let top = width / CHUNK;
        let passed = self.passed();
        for (g, j) in (width..height).step_by(GROUP).enumerate() {
            let own = &mut rest[g * GROUP * step..][..GROUP * step];
            let out = &mut update[g * GROUP * passed..][..GROUP * passed];
            for c in (j / CHUNK..end).step_by(H) {
                let sums = self.reduced::<F, H>(pivots, fma, done, own, j, c);
                for k in 0..GROUP {
                    own[k * step + c..][..H].fill([F::ZERO; CHUNK]);
                    out[k * passed + c - top] = sums[k][0];
                    if H > 1 && c + 1 < end {
                        out[k * passed + c + 1 - top] = sums[k][H - 1];
                    }
                }
            }
        }
        for (out, column) in factor.chunks_exact_mut(height.max(1)).zip(done.chunks_exact(step)) {
            out.copy_from_slice(&column.as_flattened()[..height]);
        }
        done.fill([F::ZERO; CHUNK]);
        None
    }

    /// `H` chunks from `c` on of the group `own`, which starts at column `j`, less the share of the
    /// columns that are `done`.
    #[inline(always)]
    fn reduced<F: Float, const H: usize>(
        self,
        pivots: Pivots,
        fma: Fma,
        done: &[Chunk<F>],
        own: &[Chunk<F>],
        j: usize,
        c: usize,
    ) -> [[Chunk<F>; H]; GROUP] {
        let step = self.chunks + 1;
        let mut sums = [[[F::ZERO; CHUNK]; H]; GROUP];
        for k in 0..GROUP {
            sums[k].copy_from_slice(&own[k * step + c..][..H]);
        }
        let mut rest = done;
        let mut diagonal = 0;
        while let Some(column) = rest.split_off(..step) {
            let l = &column[c..c + H];
            let given = &column.as_flattened()[j..j + GROUP];
            let mut factors = [F::ZERO; GROUP];
            factors.copy_from_slice(given);
            if pivots == Pivots::Signed {
                let root = column.as_flattened()[diagonal];
                (0..GROUP).for_each(|k| factors[k] = pivots.signed(factors[k], root));
                diagonal += 1;
            }
            for k in 0..GROUP {
                for h in 0..H {
                    sums[k][h] = fma.less_each(sums[k][h], l[h], [factors[k]; CHUNK]);
                }
            }
        }
        sums
    }

    /// Completes column `j` from those `before` it in its group. False if its pivot is not accepted.
    #[inline(always)]
    fn finish<F: Float>(
        self,
        pivots: Pivots,
        fma: Fma,
        before: &[Chunk<F>],
        column: &mut [Chunk<F>],
        j: usize,
    ) -> bool {
        let step = column.len();
        let mut factors = [F::ZERO; GROUP];
        let mut pivot = column.as_flattened()[j];
        let count = j % GROUP;
        for k in 0..count {
            let entry = before.as_flattened()[k * step * CHUNK + j];
            factors[k] = entry;
            if pivots == Pivots::Signed {
                factors[k] =
                    pivots.signed(entry, before.as_flattened()[k * step * CHUNK + j - count + k]);
            }
            pivot = fma.less(pivot, factors[k], entry);
        }
        let root = F::of(pivots.root(pivot.re()));
        let scale = F::of(1.0 / pivots.signed(root, root).re());
        for c in j / CHUNK..self.chunks {
            let mut sums = column[c];
            for k in 0..count {
                sums = fma.less_each(sums, before[k * step + c], [factors[k]; CHUNK]);
            }
            for i in 0..CHUNK {
                let value = sums[i] * scale;
                let tiny = size_of::<F>() == 4
                    && (value < F::of(NEGLIGIBLE)) & (value > F::of(-NEGLIGIBLE));
                let row = (CHUNK * c + i) as u32;
                let place = j as u32;
                sums[i] = if row == place {
                    root
                } else if (row < place) | tiny {
                    F::ZERO
                } else {
                    value
                };
            }
            column[c] = sums;
            std::hint::black_box(());
        }
        // An overflow anywhere reaches a later pivot, which then fails.
        root != F::ZERO && root.re().is_finite()
    }
}
