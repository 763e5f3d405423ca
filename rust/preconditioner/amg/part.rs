//! One process's part of a hierarchy that crosses processes.
//!
//! The part coarsens its block with the [`Border`] kept on every level, and never smoothed. So the couplings
//! to other processes are the same on all its levels, and neither the set-up nor the cycle sends
//! anything. What remains of all the parts is one smaller system, which the caller solves.

use super::border::Border;
use super::cycle::Cycle;
use super::setup::{Builder, Hierarchy, Plan};
use super::{block_size, nodal, shape};
use crate::Result;
use crate::error::require;
use crate::graph::directions::Directions;
use crate::graph::nodes::Groups;
use crate::kernel::memory::{collect, filled, zeros};
use crate::kernel::{PerColumn, Real, Sparse, Team};
use crate::operator::Operator;
use crate::preconditioner::positive_diagonal;

/// A correction from below that is this far from the unit of the part's own residual may not fit
/// single precision. The way up is then taken again, in a unit that suits both.
const OUT_OF_SCALE: f64 = 1e20;
/// A border of more than one row in this many costs so many steps that a dearer set-up repays itself.
const LONG_BORDER: usize = 32;

/// Solves the system that remains, for columns that lie one after another.
pub(super) type Below<'a> = &'a mut dyn FnMut(Vec<f64>) -> Result<Vec<f64>>;

/// A part's rows of the system that remains, without the couplings to other processes.
pub(crate) struct Remainder {
    pub matrix: Sparse<'static, f64>,
    /// What each diagonal entry would be if nothing had cancelled.
    pub mass: Vec<f64>,
    /// Where each unknown of the border is now.
    pub border: Vec<u32>,
    /// The node of each unknown. Empty for a scalar problem.
    pub nodes: Vec<u32>,
    /// Whether single precision is safe for these levels and for all above them.
    pub fits_single: bool,
}

impl Remainder {
    /// What a part without a border leaves.
    pub(super) fn none(team: &Team, fits_single: bool) -> Result<Self> {
        let matrix = Sparse::build(team, (0, 0), 1, || Ok(()), |(), _, _| ())?;
        Ok(Self { matrix, mass: Vec::new(), border: Vec::new(), nodes: Vec::new(), fits_single })
    }
}

/// The levels of a part.
pub(super) trait Levels: Send + Sync {
    /// One cycle. `below` is called once, unless nothing remains of this part.
    fn cycle(&self, team: &Team, r: &[f64], below: Below) -> Result<Vec<f64>>;
}

/// A whole hierarchy leaves nothing.
impl<O: Operator<f64> + Send + Sync> Levels for O {
    fn cycle(&self, team: &Team, r: &[f64], _: Below) -> Result<Vec<f64>> {
        let mut z = zeros(r.len())?;
        self.apply(team, r, &mut z).map(|_| z)
    }
}

pub(crate) struct Part(Box<dyn Levels>);

/// Classical levels that end in a remainder.
struct Open<H> {
    cycle: Cycle<H>,
    /// The factor between the last level's scaled unknowns and those of the remainder.
    outer: Vec<f64>,
}

impl Part {
    /// With `pairs`, the block is the real form of a complex one. A remainder comes with its `mass`,
    /// and with the node of each unknown if it has `nodes`.
    pub fn new(
        team: &Team,
        (block, pairs): (&Sparse<f64>, bool),
        (border, mass, nodes): (&[usize], Option<&[f64]>, Option<&[u32]>),
        double: bool,
    ) -> Result<(Self, Remainder)> {
        let (n, diagonal) = (block.rows(), positive_diagonal(team, block)?);
        let fits = border.iter().all(|&i| i < n)
            && mass.is_none_or(|mass| mass.len() == n)
            && nodes.is_none_or(|nodes| {
                nodes.len() == n && nodes.iter().all(|&node| (node as usize) < n)
            });
        require!(fits, "the border, the mass and the nodes must suit the block");
        let directions = if pairs {
            let size = block_size(block);
            Some(Directions::interleaved(n, if size.is_multiple_of(2) { size } else { 2 })?)
        } else if let Some(nodes) = nodes {
            let count = nodes.iter().max().map_or(0, |&last| last as usize + 1);
            let groups = Groups::from_labels(collect(nodes.iter().copied())?, count)?;
            Directions::of(team, block, groups, true)?
        } else {
            Directions::find(team, block)?
        };
        let whole = Border::new(collect(border.iter().map(|&i| i as u32))?, n)?;
        if let Some(directions) = &directions {
            let (levels, remainder) =
                nodal::part(team, (block, directions), (&whole, mass), double)?;
            return Ok((Self(levels), remainder));
        }

        let v = shape::smooth_candidate(team, block, &diagonal, None, &whole)?;
        let unit = |i: usize| v.as_ref().map_or(1.0, |v| v[i]);
        let scaled = v.as_ref().map(|v| block.map_values(team, |i, j, value| v[i] * value * v[j]));
        let scaled = scaled.transpose()?;
        let a = scaled.as_ref().unwrap_or(block);
        // A remainder is small enough for all care.
        let depth = if mass.is_some() { 2 } else { usize::from(LONG_BORDER * border.len() > n) };
        let [diagonal, mass] = [&diagonal[..], mass.unwrap_or(&diagonal)]
            .map(|d| a.per_row(team, |i| unit(i) * d[i] * unit(i)));
        let units = collect(whole.rows.iter().map(|&i| unit(i as usize)))?;
        let mut builder = Builder {
            team,
            candidate: v.as_deref(),
            aggregated: false,
            keep: false,
            kept: Vec::new(),
            border: whole,
            depth,
            mass: Some(&mass?),
        };
        if double {
            let found = builder.hierarchy::<f64>(a, diagonal?, Plan::Classical)?;
            Self::opened(&builder, (a, &units), found)
        } else {
            let found = builder.hierarchy::<f32>(a, diagonal?, Plan::Classical)?;
            Self::opened(&builder, (a, &units), found)
        }
    }

    /// In the remainder the border has the caller's units again, and a smooth vector is 1 inside.
    fn opened<H: Real>(
        Builder { team, border, .. }: &Builder,
        (finest, units): (&Sparse<f64>, &[f64]),
        Hierarchy { cycle, fits_single, last: (last, rows), .. }: Hierarchy<H>,
    ) -> Result<(Self, Remainder)> {
        if border.rows.is_empty() {
            return Ok((Self(Box::new(cycle)), Remainder::none(team, fits_single)?));
        }
        let last = last.as_ref().unwrap_or(finest);
        let (n, mut d) = (last.rows(), filled(last.rows(), 1.0)?);
        border.rows.iter().zip(units).for_each(|(&i, unit)| d[i as usize] = 1.0 / unit);
        let matrix = Sparse::build(
            team,
            (n, n),
            last.grain(),
            || Ok(()),
            |(), i, out| {
                out.push(i, d[i] * rows.diagonal[i] * d[i]);
                out.extend(last.row(i).map(|(j, value)| (j != i, j, d[i] * value * d[j])));
            },
        )?;
        let mass = collect((0..n).map(|i| d[i] * rows.mass[i] * d[i]))?;
        let outer = collect((0..n).map(|i| d[i] / rows.scale[i]))?;
        let remainder =
            Remainder { matrix, mass, border: border.rows.clone(), nodes: Vec::new(), fits_single };
        Ok((Self(Box::new(Open { cycle, outer })), remainder))
    }

    /// As [`Levels::cycle`].
    pub fn cycle(&self, team: &Team, r: &[f64], below: Below) -> Result<Vec<f64>> {
        self.0.cycle(team, r, below)
    }
}

impl<H: Real> Levels for Open<H> {
    fn cycle(&self, team: &Team, r: &[f64], below: Below) -> Result<Vec<f64>> {
        let (mut z, n) = (zeros(r.len())?, self.outer.len());
        let (mut answer, mut least) = (None, PerColumn::all(0.0));
        for _ in 0..2 {
            let before = least;
            self.cycle.around(team, (r, &mut z), &before, &mut |unit, b, x| {
                let asked =
                    b.iter().enumerate().map(|(k, b)| b.re() * self.outer[k % n] * unit[k / n]);
                let Ok(found) = answer.get_or_insert_with(|| collect(asked).and_then(&mut *below))
                else {
                    return;
                };
                for (column, (x, found)) in x.chunks_mut(n).zip(found.chunks(n)).enumerate() {
                    let mut peak = 0.0f64;
                    for ((x, found), outer) in x.iter_mut().zip(found).zip(&self.outer) {
                        *x = H::of(found * outer / unit[column]);
                        peak = peak.max((found * outer).abs());
                    }
                    if !(1.0 / OUT_OF_SCALE..OUT_OF_SCALE).contains(&(peak / unit[column])) {
                        least[column] = peak;
                    }
                }
            })?;
            if least == before {
                break;
            }
        }
        answer.transpose().map(|_| z)
    }
}
