//! One process's part of a hierarchy that crosses processes.
//!
//! The part coarsens its block with the [`Border`] kept on every level, and never smoothed. So the ties
//! to other processes are the same on all its levels, and neither the set-up nor the cycle sends
//! anything. What remains of all the parts is one smaller system, which the caller solves.

use super::aggregation::Nodes;
use super::border::Border;
use super::cycle::Cycle;
use super::setup::{Builder, Hierarchy, Plan};
use super::{block_size, shape};
use crate::Result;
use crate::error::require;
use crate::graph::directions::Directions;
use crate::kernel::memory::{collect, zeros};
use crate::kernel::{PerColumn, Real, Sparse, Team};
use crate::operator::Operator;
use crate::preconditioner::positive_diagonal;

/// A correction from below that is this far from the unit of the part's own residual may not fit
/// single precision. The way up is then taken again, in a unit that suits both.
const FOREIGN: f64 = 1e20;

/// Solves the system that remains, for columns that lie one after another.
type Below<'a> = &'a mut dyn FnMut(Vec<f64>) -> Result<Vec<f64>>;

/// A part's rows of the system that remains, without the ties to other processes.
pub(crate) struct Remainder {
    pub matrix: Sparse<'static, f64>,
    /// What each diagonal entry would be if nothing had cancelled.
    pub mass: Vec<f64>,
    /// Where each unknown of the border is now.
    pub border: Vec<u32>,
    /// Whether single precision is safe for these levels and for all above them.
    pub firm: bool,
}

enum Levels {
    Single(Cycle<f32>),
    Double(Cycle<f64>),
}

pub(crate) struct Part {
    levels: Levels,
    /// The factor between the last level's scaled unknowns and those of the remainder.
    outer: Vec<f64>,
}

impl Part {
    /// With `pairs`, the block is the real form of a complex one.
    pub fn new(
        team: &Team,
        (block, pairs): (&Sparse<f64>, bool),
        (border, mass): (&[usize], Option<&[f64]>),
        double: bool,
    ) -> Result<(Self, Remainder)> {
        let (n, diagonal) = (block.rows(), positive_diagonal(team, block)?);
        let fits = border.iter().all(|&i| i < n) && mass.is_none_or(|mass| mass.len() == n);
        require!(fits, "the border and the mass must suit the block");
        let directions = if pairs {
            let size = block_size(block);
            Some(Directions::interleaved(n, if size.is_multiple_of(2) { size } else { 2 })?)
        } else {
            Directions::find(team, block)?
        };
        let given = Border::new(collect(border.iter().map(|&i| i as u32))?, n)?;
        let mut rows = given.rows.clone();
        if let Some(Directions { nodes, .. }) = &directions {
            let cut = |&i: &u32| {
                nodes
                    .members(nodes.label[i as usize] as usize)
                    .iter()
                    .any(|&j| given.has(j as usize))
            };
            rows.extend((0..n as u32).filter(|&i| !given.has(i as usize)).filter(cut));
        }
        let whole = Border::new(rows, n)?;

        let v = shape::smooth_candidate(team, block, &diagonal, directions.as_ref(), &whole)?;
        let unit = |i: usize| v.as_ref().map_or(1.0, |v| v[i]);
        let scaled = v.as_ref().map(|v| block.map_values(team, |i, j, value| v[i] * value * v[j]));
        let scaled = scaled.transpose()?;
        let a = scaled.as_ref().unwrap_or(block);
        // A border costs steps, which care wins back. A remainder is small enough for all care.
        let depth = if mass.is_some() { 2 } else { usize::from(!border.is_empty()) };
        let [diagonal, mass] = [&diagonal[..], mass.unwrap_or(&diagonal)]
            .map(|d| a.per_row(team, |i| unit(i) * d[i] * unit(i)));
        let units = collect(whole.rows.iter().map(|&i| unit(i as usize)))?;
        let plan = match &directions {
            Some(directions) => Plan::Aggregate(Nodes::new(team, directions, None)?),
            None => Plan::Classical,
        };
        let mut builder = Builder {
            team,
            candidate: v.as_deref(),
            aggregated: directions.is_some(),
            keep: false,
            kept: Vec::new(),
            border: whole,
            depth,
            mass: Some(&mass?),
        };
        let (part, mut remainder) = if double {
            let found = builder.hierarchy(a, diagonal?, plan)?;
            Self::opened(&builder, (a, &units), found, Levels::Double)?
        } else {
            let found = builder.hierarchy(a, diagonal?, plan)?;
            Self::opened(&builder, (a, &units), found, Levels::Single)?
        };
        remainder.border.truncate(border.len());
        Ok((part, remainder))
    }

    /// In the remainder the border has the caller's units again, and a smooth vector is 1 inside.
    fn opened<H>(
        Builder { team, border, .. }: &Builder,
        (finest, units): (&Sparse<f64>, &[f64]),
        Hierarchy { cycle, firm, last: (last, rows, plan), .. }: Hierarchy<H>,
        wrap: fn(Cycle<H>) -> Levels,
    ) -> Result<(Self, Remainder)> {
        let last = last.as_ref().unwrap_or(finest);
        let n = if border.rows.is_empty() { 0 } else { last.rows() };
        let amplitude =
            |i| if let Plan::Aggregate(nodes) = &plan { nodes.amplitude(i) } else { 1.0 };
        let mut d = collect((0..n).map(amplitude))?;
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
        let remainder = Remainder { matrix, mass, border: border.rows.clone(), firm };
        Ok((Self { levels: wrap(cycle), outer }, remainder))
    }

    /// One V-cycle. `below` is called once, unless nothing remains of this part.
    pub fn cycle(&self, team: &Team, r: &[f64], below: Below) -> Result<Vec<f64>> {
        match &self.levels {
            Levels::Single(cycle) => self.run(team, cycle, r, below),
            Levels::Double(cycle) => self.run(team, cycle, r, below),
        }
    }

    fn run<H: Real>(
        &self,
        team: &Team,
        cycle: &Cycle<H>,
        r: &[f64],
        below: Below,
    ) -> Result<Vec<f64>> {
        let (mut z, n) = (zeros(r.len())?, self.outer.len());
        if n == 0 {
            return cycle.apply(team, r, &mut z).map(|_| z);
        }
        let (mut answer, mut least) = (None, PerColumn::all(0.0));
        for _ in 0..2 {
            let before = least;
            cycle.around(team, (r, &mut z), &before, &mut |unit, b, x| {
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
                    if !(1.0 / FOREIGN..FOREIGN).contains(&(peak / unit[column])) {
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
