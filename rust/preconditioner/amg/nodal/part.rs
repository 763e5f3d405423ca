//! One process's part of a hierarchy in blocks.

use super::super::border::Border;
use super::super::part::{Below, Levels, Remainder};
use super::super::{AmgOptions, galerkin};
use super::aggregation::Modes;
use super::cycle::Level;
use super::setup::{Finest, Hierarchy};
use crate::Result;
use crate::graph::NONE;
use crate::graph::directions::Directions;
use crate::kernel::block::for_order;
use crate::kernel::memory::{Spares, collect, filled, zeros};
use crate::kernel::{Real, Sparse, Team, vector};
use crate::preconditioner::blocked::{Basis, Blocked, RANGE, entries, order_for};

pub(in super::super) fn part(
    team: &Team,
    system: (&Sparse<f64>, &Directions),
    given: (&Border, Option<&[f64]>),
    double: bool,
) -> Result<(Box<dyn Levels>, Remainder)> {
    for_order!(order_for(Some(system.1)), in_blocks(team, system, given, double))
}

fn in_blocks<const B: usize, const W: usize>(
    team: &Team,
    system: (&Sparse<f64>, &Directions),
    (border, mass): (&Border, Option<&[f64]>),
    double: bool,
) -> Result<(Box<dyn Levels>, Remainder)> {
    let finest = Finest::<B>::new(team, system, AmgOptions::default(), border, mass)?;
    if double {
        opened::<f64, B, W>(team, &finest, border)
    } else {
        opened::<f32, B, W>(team, &finest, border)
    }
}

/// The unknowns of the remainder are the multiples of each mode at each node of the last level.
fn opened<H: Real, const B: usize, const W: usize>(
    team: &Team,
    finest: &Finest<B>,
    border: &Border,
) -> Result<(Box<dyn Levels>, Remainder)> {
    let Hierarchy { basis, cycle, fits_single, last: (last, mass, modes), .. } =
        finest.hierarchy::<H, W>(team)?;
    if border.rows.is_empty() {
        return Ok((Box::new(Blocked::new(basis, cycle)), Remainder::none(team, fits_single)?));
    }
    let Modes { values, count, span, .. } = modes;
    let rows = |at: usize| at / count * span..(at / count + 1) * span;
    let mut unknowns = collect(0..last.rows() / span * count)?;
    unknowns.retain(|&at| rows(at).any(|row| values[row * count + at % count] != [0.0; B]));
    let shape = (unknowns.len(), B * last.rows());
    let gathering = Sparse::build(
        team,
        shape,
        1 << 12,
        || Ok(()),
        |(), c, out| {
            for row in rows(unknowns[c]) {
                let mode = values[row * count + unknowns[c] % count];
                out.extend((0..B).map(|lane| (mode[lane] != 0.0, B * row + lane, mode[lane])));
            }
        },
    )?;
    let spreading = gathering.transpose(team)?;
    let matrix = galerkin::triple_product(team, [&gathering, &entries(team, &last)?, &spreading])?;
    let mass = gathering.per_row(team, |c| {
        gathering.row(c).map(|(i, weight)| weight * mass[i / B][i % B] * weight).sum()
    })?;

    let mut number = filled(finest.a.rows(), NONE)?;
    let coupled = finest.slots[finest.slots.len() - finest.border..].iter();
    for (row, slot) in (last.rows() - finest.border..).zip(coupled) {
        for &i in slot.iter().filter(|&&i| i != NONE) {
            let at = row / span * count + finest.directions.label[i as usize] as usize;
            number[i as usize] = unknowns.partition_point(|&other| other < at) as u32;
        }
    }
    let border = collect(border.rows.iter().map(|&i| number[i as usize]))?;
    let nodes = collect(unknowns.iter().map(|&at| (at / count) as u32))?;
    let open = Open { basis, levels: cycle.levels, gathering, spare: Spares::new() };
    Ok((Box::new(open), Remainder { matrix, mass, border, nodes, fits_single }))
}

type Pair<'a, H, const W: usize> = (&'a mut [[H; W]], &'a mut [[H; W]]);

struct Open<H: Real, const B: usize, const W: usize> {
    basis: Basis<B, W>,
    levels: Vec<Level<H, B>>,
    /// From the last level to the remainder.
    gathering: Sparse<'static, f64>,
    spare: Spares<Vec<[H; W]>>,
}

impl<H: Real, const B: usize, const W: usize> Open<H, B, W> {
    /// Cuts one column's work space into b and x for each level.
    fn vectors<'a>(&self, mut work: &'a mut [[H; W]]) -> Vec<Pair<'a, H, W>> {
        let mut cut = |rows: usize| {
            let (own, rest) = std::mem::take(&mut work).split_at_mut(2 * rows);
            work = rest;
            own.split_at_mut(rows)
        };
        self.rows().map(&mut cut).collect()
    }

    fn rows(&self) -> impl Iterator<Item = usize> {
        std::iter::once(self.basis.rows()).chain(self.levels.iter().map(Level::coarse_rows))
    }
}

impl<H: Real, const B: usize, const W: usize> Levels for Open<H, B, W> {
    fn cycle(&self, team: &Team, r: &[f64], below: Below) -> Result<Vec<f64>> {
        let (n, rest, depth) = (self.basis.size(), self.gathering.rows(), self.levels.len());
        let (columns, each) = (r.len() / n, 2 * self.rows().sum::<usize>());
        self.spare.buffer(self.basis.rows() + columns * each, |spare| {
            let (residual, work) = spare.split_at_mut(self.basis.rows());
            let (mut asked, mut units, mut z) =
                (zeros(columns * rest)?, Vec::new(), zeros(r.len())?);
            for (c, work) in work.chunks_mut(each).enumerate() {
                let mut vectors = self.vectors(work);
                units.push(self.basis.enter(team, &r[c * n..][..n], vectors[0].0));
                for (k, level) in self.levels.iter().enumerate() {
                    let [(b, x), (coarse_b, _)] = &mut vectors[k..k + 2] else { unreachable!() };
                    level.down(team, (b, x, true), (&mut residual[..b.len()], coarse_b));
                }
                for (k, asked) in asked[c * rest..][..rest].iter_mut().enumerate() {
                    let term =
                        |(i, weight): (usize, f64)| weight * vectors[depth].0[i / B][i % B].re();
                    *asked = self.gathering.row(k).map(term).sum::<f64>() * units[c];
                }
            }
            let found = below(asked)?;
            for ((c, work), found) in work.chunks_mut(each).enumerate().zip(found.chunks(rest)) {
                let mut last = zeros::<f64>(self.gathering.width)?;
                for (k, found) in found.iter().enumerate() {
                    self.gathering.row(k).for_each(|(i, weight)| last[i] += weight * found);
                }
                // Another process's residual may be far larger than this one's, or this one zero.
                let peak = last.iter().fold(0.0f64, |peak, value| peak.max(value.abs()));
                let silent = peak < units[c] / RANGE && r[c * n..][..n].iter().all(|&r| r == 0.0);
                if peak > RANGE * RANGE * units[c] || silent {
                    let factor =
                        H::of(if silent { 0.0 } else { units[c] / vector::power_of_two(peak) });
                    work.as_flattened_mut().iter_mut().for_each(|value| *value = *value * factor);
                    units[c] = vector::power_of_two(peak);
                }
                let mut vectors = self.vectors(work);
                last.iter().enumerate().for_each(|(i, value)| {
                    vectors[depth].1[i / B][i % B] = H::of(value / units[c])
                });
                for (k, level) in self.levels.iter().enumerate().rev() {
                    let [(b, x), (_, coarse_x)] = &mut vectors[k..k + 2] else { unreachable!() };
                    level.up(team, (b, x), coarse_x);
                }
                self.basis.leave(
                    team,
                    (units[c], vectors[0].1),
                    &r[c * n..][..n],
                    &mut z[c * n..][..n],
                );
            }
            Ok(z)
        })
    }
}
