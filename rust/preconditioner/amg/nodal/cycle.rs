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

impl<H: Real, const B: usize> Level<H, B> {
    /// Smooths `x`, from zero if it is `fresh`, and restricts the residual `r`.
    pub fn down<const W: usize>(
        &self,
        team: &Team,
        (b, x, fresh): (&[[H; W]], &mut [[H; W]], bool),
        (r, coarse_b): (&mut [[H; W]], &mut [[H; W]]),
    ) {
        let (a, inner) = (&self.matrix, self.matrix.swept());
        if fresh {
            x[inner..].fill([H::ZERO; W]);
            a.solve::<false, W>(team, Some(b), x);
        } else {
            a.relax::<false, W>(team, b, x);
        }
        let Some([restriction, _]) = &self.transfer else { return };
        if fresh {
            // The sweep from zero has made (I + L)x equal to b, in the rows that it reached.
            multiply(team, ([a.upper()], x), r, |i, sum, r| {
                *r = from_fn(|k| if i < inner { -sum[k] } else { b[i][k] - sum[k] })
            });
        } else {
            multiply(team, ([a.lower(), a.upper()], x), r, |i, sum, r| {
                *r = from_fn(|k| b[i][k] - x[i][k] - sum[k])
            });
        }
        multiply(team, ([restriction], r), coarse_b, |_, sum, b| *b = sum);
    }

    /// Corrects `x` from the next level, and smooths it again.
    pub fn up<const W: usize>(
        &self,
        team: &Team,
        (b, x): (&[[H; W]], &mut [[H; W]]),
        coarse_x: &[[H; W]],
    ) {
        if let Some([_, interpolation]) = &self.transfer {
            multiply(team, ([interpolation], coarse_x), x, |_, sum, x| {
                *x = from_fn(|k| x[k] + sum[k])
            });
        }
        self.matrix.relax::<true, W>(team, b, x);
    }

    /// The block rows of the next level.
    pub fn coarse_rows(&self) -> usize {
        self.transfer.as_ref().map_or(0, |[restriction, _]| restriction.rows())
    }
}

impl<H: Real, const B: usize> Cycle<H, B> {
    fn descend<const W: usize>(
        &self,
        team: &Team,
        depth: usize,
        (b, x): (&[[H; W]], &mut [[H; W]]),
        spare: &mut [[H; W]],
    ) {
        let Some(level) = self.levels.get(depth) else {
            let (mut flat_b, mut flat_x) = ([H::ZERO; MAX_ROWS], [H::ZERO; MAX_ROWS]);
            let n = B * b.len();
            (0..n).for_each(|i| flat_b[i] = b[i / B][i % B]);
            self.coarsest.iter().for_each(|last| last.solve(&flat_b[..n], &mut flat_x[..n]));
            return (0..n).for_each(|i| x[i / B][i % B] = flat_x[i]);
        };
        let (r, spare) = spare.split_at_mut(b.len());
        let (coarse_b, spare) = spare.split_at_mut(level.coarse_rows());
        let (coarse_x, spare) = spare.split_at_mut(level.coarse_rows());
        for visit in 0..level.visits {
            level.down(team, (b, x, visit == 0), (r, coarse_b));
            self.descend(team, depth + 1, (coarse_b, coarse_x), spare);
            level.up(team, (b, x), coarse_x);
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
