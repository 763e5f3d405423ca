//! The smoother for systems: a sweep of block Gauss–Seidel on the way down, and one back.

use std::array::from_fn;

use super::cycle::Level;
use crate::number::Real;
use crate::runtime::Team;
use crate::sparse::sweeps::{BlockSweeps, Blocks, multiply};

/// A block row of a vector takes `W` numbers, of which the first `B` are used.
pub(super) struct GaussSeidel<H: Real, const B: usize, const W: usize> {
    pub matrix: BlockSweeps<H, B>,
    /// Restriction and interpolation.
    pub transfer: Option<[Blocks<H, B>; 2]>,
}

impl<H: Real, const B: usize, const W: usize> Level<H> for GaussSeidel<H, B, W> {
    fn sizes(&self) -> [usize; 2] {
        [W * self.matrix.rows(), self.transfer.as_ref().map_or(0, |[down, _]| W * down.rows())]
    }

    fn down(&self, team: &Team, b: &[H], x: &mut [H], fresh: bool, r: &mut [H], coarse: &mut [H]) {
        let a = &self.matrix;
        let inner = self.matrix.swept();
        let [size, next] = self.sizes();
        let r = r[..size].as_chunks_mut::<W>().0;
        for (c, (b, x)) in b.chunks(size).zip(x.chunks_mut(size)).enumerate() {
            let b = b.as_chunks::<W>().0;
            let x = x.as_chunks_mut::<W>().0;
            if fresh {
                x[inner..].fill([H::ZERO; W]);
                a.solve::<false, W>(team, Some(b), x);
            } else {
                a.relax::<false, W>(team, b, x);
            }
            let Some([restriction, _]) = &self.transfer else { continue };
            if fresh {
                // The sweep from zero has made (I + L)x equal to b, in the rows that it reached.
                multiply(team, [a.upper()], x, r, |i, sum, r| {
                    *r = from_fn(|k| if i < inner { -sum[k] } else { b[i][k] - sum[k] })
                });
            } else {
                multiply(team, [a.lower(), a.upper()], x, r, |i, sum, r| {
                    *r = from_fn(|k| b[i][k] - x[i][k] - sum[k])
                });
            }
            let coarse = coarse[c * next..][..next].as_chunks_mut().0;
            multiply(team, [restriction], r, coarse, |_, sum, b| *b = sum);
        }
    }

    fn up(&self, team: &Team, b: &[H], x: &mut [H], _: &mut [H], coarse: &[H]) {
        let [size, next] = self.sizes();
        for (c, (b, x)) in b.chunks(size).zip(x.chunks_mut(size)).enumerate() {
            let x = x.as_chunks_mut::<W>().0;
            let coarse = coarse[c * next..][..next].as_chunks().0;
            if let Some([_, interpolation]) = &self.transfer {
                let add = |_, sum: [H; W], x: &mut [H; W]| *x = from_fn(|k| x[k] + sum[k]);
                multiply(team, [interpolation], coarse, x, add);
            }
            self.matrix.relax::<true, W>(team, b.as_chunks().0, x);
        }
    }

    fn resumes(&self) -> bool {
        true
    }
}
