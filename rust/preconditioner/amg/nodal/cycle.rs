//! The cycle, with a sweep of block Gauss–Seidel on the way down and one back on the way up.

use std::array::from_fn;

use super::super::coarsest::{Coarsest, MAX_ROWS};
use crate::kernel::sweeps::{Blocks, Sweeps, multiply};
use crate::kernel::{Real, Team};
use crate::preconditioner::blocked::BlockInverse;

pub(super) struct Level<H: Real, const B: usize> {
    pub matrix: Sweeps<H, B>,
    /// Restriction and interpolation. A last level that is too large to solve is only smoothed.
    pub transfer: Option<[Blocks<H, B>; 2]>,
    /// How often it is cycled for each visit from the level above.
    pub visits: usize,
}

pub(super) struct Cycle<H: Real, const B: usize> {
    pub levels: Vec<Level<H, B>>,
    pub coarsest: Option<Coarsest>,
}

impl<H: Real, const B: usize> Cycle<H, B> {
    fn descend<const W: usize>(
        &self,
        team: &Team,
        depth: usize,
        (b, x): (&[[H; W]], &mut [[H; W]]),
        spare: &mut [[H; W]],
    ) {
        let Some(Level { matrix: a, transfer, visits }) = self.levels.get(depth) else {
            let (mut flat_b, mut flat_x) = ([H::ZERO; MAX_ROWS], [H::ZERO; MAX_ROWS]);
            let n = B * b.len();
            (0..n).for_each(|i| flat_b[i] = b[i / B][i % B]);
            self.coarsest.iter().for_each(|last| last.solve(&flat_b[..n], &mut flat_x[..n]));
            return (0..n).for_each(|i| x[i / B][i % B] = flat_x[i]);
        };
        let (r, spare) = spare.split_at_mut(b.len());
        for visit in 0..*visits {
            match visit {
                0 => a.solve::<false, W>(team, Some(b), x),
                _ => a.relax::<false, W>(team, b, x),
            }
            if let Some([restriction, interpolation]) = transfer {
                let (coarse_b, spare) = spare.split_at_mut(restriction.rows());
                let (coarse_x, spare) = spare.split_at_mut(restriction.rows());
                if visit == 0 {
                    // The sweep from zero has made (I + L)x equal to b.
                    multiply(team, ([a.upper()], x), r, |_, sum, r| *r = from_fn(|k| -sum[k]));
                } else {
                    multiply(team, ([a.lower(), a.upper()], x), r, |i, sum, r| {
                        *r = from_fn(|k| b[i][k] - x[i][k] - sum[k])
                    });
                }
                multiply(team, ([restriction], r), coarse_b, |_, sum, b| *b = sum);
                self.descend(team, depth + 1, (coarse_b, coarse_x), spare);
                multiply(team, ([interpolation], coarse_x), x, |_, sum, x| {
                    *x = from_fn(|k| x[k] + sum[k])
                });
            }
            a.relax::<true, W>(team, b, x);
        }
    }
}

impl<H: Real, const B: usize, const W: usize> BlockInverse<H, W> for Cycle<H, B> {
    fn work(&self) -> usize {
        3 * (MAX_ROWS + self.levels.iter().map(|level| level.matrix.rows()).sum::<usize>())
    }

    fn solve(&self, team: &Team, b: &[[H; W]], x: &mut [[H; W]], spare: &mut [[H; W]]) {
        self.descend(team, 0, (b, x), spare)
    }
}
