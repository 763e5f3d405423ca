//! Smoothed aggregation for a system of equations, in blocks from the first level to the last.

mod cycle;
mod transfer;

use std::array::from_fn;

use cycle::{Cycle, Level};
use transfer::{Modes, galerkin, smooth};

use super::border::Border;
use super::coarsest::{Coarsest, MAX_ROWS};
use super::galerkin::SAMPLE_STRIDE;
use super::setup::{MAX_GROWTH, SINGLE_PRECISION_LIMIT, STALLED};
use super::{Amg, shape};
use crate::Result;
use crate::graph::NONE;
use crate::graph::directions::Directions;
use crate::kernel::block::{for_order, product, rounded, transposed};
use crate::kernel::memory::{collect, filled};
use crate::kernel::sweeps::{Blocks, Sweeps, multiply};
use crate::kernel::{PerColumn, Real, Sparse, Team, vector};
use crate::method::{System, lanczos};
use crate::operator::Operator;
use crate::preconditioner::blocked::{Blocked, NOISE, Scaling, gather, order_for, slots};
use crate::preconditioner::positive_diagonal;

/// Blocks in a segment of a sweep, and the most segments.
const SEGMENTS: (usize, usize) = (1 << 13, 512);
/// A level with so many times fewer entries than the one above is visited twice.
const MUCH_SMALLER: usize = 4;
/// Steps of Lanczos for the largest eigenvalue. Only the interpolation depends on it.
const LANCZOS_STEPS: usize = 6;

/// Without `given` modes there is one for each direction.
pub(super) fn build(
    team: &Team,
    a: &Sparse<f64>,
    directions: &Directions,
    given: Option<&[f64]>,
) -> Result<Amg> {
    for_order!(order_for(Some(directions)), in_blocks(team, a, directions, given))
}

fn in_blocks<const B: usize, const W: usize>(
    team: &Team,
    a: &Sparse<f64>,
    directions: &Directions,
    given: Option<&[f64]>,
) -> Result<Amg> {
    let (n, diagonal) = (a.rows(), positive_diagonal(team, a)?);
    let amplitude = match given {
        Some(_) => None,
        None => shape::smooth_candidate(team, a, &diagonal, Some(directions), &Border::default())?,
    };
    let slots = slots::<B>(team, a, Some(directions), false)?;
    let count = given.map_or(directions.count, |modes| modes.len() / n);
    let mode = |i: usize, k: usize| match given {
        // An identity row stands for an unknown that is held.
        _ if a.row(i).all(|(j, value)| j == i || value == 0.0) => 0.0,
        Some(modes) => modes[k * n + i],
        None if directions.label[i] as usize != k => 0.0,
        None => amplitude.as_ref().map_or(1.0, |v| v[i]),
    };
    let finest = || {
        let values = team.tabulate(slots.len() * count, 1 << 14, |at| {
            slots[at / count].map(|i| if i == NONE { 0.0 } else { mode(i as usize, at % count) })
        })?;
        let modes = Modes { values, count, span: directions.count.div_ceil(B), finest: true };
        Ok::<_, crate::Error>((gather::<B, W>(team, a, &slots)?, modes))
    };
    let mut amg = hierarchy::<f32, B, W>(team, (n, &slots), finest()?)?;
    if !amg.single_precision {
        drop(amg);
        amg = hierarchy::<f64, B, W>(team, (n, &slots), finest()?)?;
    }
    amg.levels[0] = (n, a.entries());
    Ok(amg)
}

fn hierarchy<H: Real, const B: usize, const W: usize>(
    team: &Team,
    (n, slots): (usize, &[[u32; B]]),
    (mut a, mut modes): (Blocks<f64, B>, Modes<B>),
) -> Result<Amg> {
    let mut scaling = Scaling::apply(team, &mut a, None)?;
    let scale = collect(scaling.roots.iter().map(|roots| roots[1]))?;
    let mut cycle = Cycle::<H, B> { levels: Vec::new(), coarsest: None };
    let (mut sizes, mut softness) = (Vec::<(usize, usize)>::new(), 1.0f64);
    loop {
        let size = (B * a.rows(), B * B * a.entries());
        // A second visit to a much smaller level costs little, and makes up for its own coarse one.
        let visits =
            1 + usize::from(sizes.last().is_some_and(|above| MUCH_SMALLER * size.1 <= above.1));
        sizes.push(size);
        softness = softness.min(scaling.softness());
        if size.0 <= MAX_ROWS {
            let last = cycle.coarsest.insert(coarsest(team, &a, &scaling)?);
            softness = softness.min(last.softness);
            break;
        }
        let matrix = Sweeps::coloured(team, &a, (a.entries() / SEGMENTS.0).min(SEGMENTS.1))?;
        modes.rescale(&scaling.roots);
        let (tentative, coarse) = modes.coarsen(team, &a)?;
        if tentative.width == 0 || tentative.width as f64 > STALLED * a.rows() as f64 {
            cycle.levels.push(Level { matrix, transfer: None, visits: 1 });
            break;
        }
        let mut p =
            smooth::<B, W>(team, (&a, largest_eigenvalue::<H, B, W>(team, &matrix)?), &tentative)?;
        let mut columns = p.transpose(team)?;
        let sample = galerkin::<B, W>(team, [&columns, &a, &p], SAMPLE_STRIDE)?;
        if (sample.entries() * p.width / sample.rows()) as f64 > MAX_GROWTH * a.entries() as f64 {
            (columns, p) = (tentative.transpose(team)?, tentative);
        }
        a = galerkin::<B, W>(team, [&columns, &a, &p], 1)?;
        let mass = columns.per_row(team, |c| {
            columns.row(c).fold([0.0; B], |sums, (i, block)| {
                from_fn(|k| {
                    sums[k] + (0..B).map(|r| block[k][r].powi(2) * scaling.mass[i][r]).sum::<f64>()
                })
            })
        })?;
        (scaling, modes) = (Scaling::apply(team, &mut a, Some(&mass))?, coarse);
        let gathering = |c: usize, block| product(&scaling.roots[c][1], &transposed(&block));
        let restriction = columns.into_values(team, |c, _, block| rounded(&gathering(c, block)))?;
        let interpolation =
            p.into_values(team, |_, c, block| rounded(&transposed(&gathering(c, block))))?;
        cycle.levels.push(Level { matrix, transfer: Some([restriction, interpolation]), visits });
    }
    let single_precision = size_of::<H>() == 4 && softness >= SINGLE_PRECISION_LIMIT;
    let cycle =
        Box::new(Blocked::<H, B, W>::new((n, collect(slots.iter().copied())?), scale, cycle)?);
    Ok(Amg { cycle, transfers: None, levels: sizes, single_precision })
}

fn coarsest<const B: usize>(
    team: &Team,
    a: &Blocks<f64, B>,
    scaling: &Scaling<B>,
) -> Result<Coarsest> {
    let n = B * a.rows();
    let rows = Sparse::build(
        team,
        (n, n),
        n,
        || Ok(()),
        |(), i, out| {
            for (j, block) in a.row(i / B) {
                (0..B).for_each(|k| out.push(B * j + k, block[k][i % B]));
            }
        },
    )?;
    let mass = collect(scaling.mass.as_flattened().iter().map(|mass| mass.max(1.0)))?;
    Coarsest::new(&rows, &filled(n, 1.0)?, &mass, NOISE)
}

fn largest_eigenvalue<H: Real, const B: usize, const W: usize>(
    team: &Team,
    matrix: &Sweeps<H, B>,
) -> Result<f64> {
    /// The lanes beyond B are rows of the identity.
    struct Product<'a, H: Real, const B: usize, const W: usize>(&'a Sweeps<H, B>);

    impl<H: Real, const B: usize, const W: usize> Operator<H> for Product<'_, H, B, W> {
        fn size(&self) -> usize {
            W * self.0.rows()
        }

        fn apply(&self, team: &Team, x: &[H], y: &mut [H]) -> Result<PerColumn> {
            let (halves, lanes) = ([self.0.lower(), self.0.upper()], x.as_chunks::<W>().0);
            let used: [H; W] = from_fn(|k| H::of(f64::from(k < B)));
            multiply(team, (halves, lanes), y.as_chunks_mut().0, |i, sum, y| {
                *y = from_fn(|k| lanes[i][k] + used[k] * sum[k])
            });
            Ok(vector::dot(team, (x.len(), 1), x, y))
        }
    }

    let product = Product::<H, B, W>(matrix);
    let (tridiagonal, _) =
        lanczos::run(&System::new(team, &product), LANCZOS_STEPS, (0.0, 0.0), 0)?;
    Ok(tridiagonal.extremes(6).map_or(1.0, |(_, top)| top.max(1.0)))
}
