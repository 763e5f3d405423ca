//! One process's part of a hierarchy that crosses processes.
//!
//! The part coarsens its block with the [`Border`] kept on every level, and never smoothed. So the couplings
//! to other processes are the same on all its levels, and neither the set-up nor the cycle sends
//! anything. What remains of all the parts is one smaller system, which the caller solves.

use std::sync::Arc;

use super::border::Border;
use super::cycle::Cycle;
use super::hierarchy::{LevelChoices, Remainder};
use super::multigrid::{AmgInput, Choices};
use super::nodal::Nodes;
use crate::Result;
use crate::graph::directions::Directions;
use crate::graph::nodes::{self, Groups};
use crate::number::{PerColumn, Real};
use crate::operator::Operator;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::sparse::Sparse;

/// A correction from below that is this far from the unit of the part's own residual may not fit
/// single precision. The cycle is then taken again, in a unit that suits both.
const OUT_OF_SCALE: f64 = 1e20;

/// Solves the system that remains, for columns that lie one after another.
type Below<'a> = &'a mut dyn FnMut(Vec<f64>) -> Result<Vec<f64>>;
type PartCycle = dyn Fn(&Team, &[f64], &mut [f64], Below) -> Result<()> + Send + Sync;

/// What is known of a block besides its entries.
#[derive(Clone, Copy, Default)]
pub(crate) struct Known<'a> {
    /// Whether it is the real form of a complex one.
    pub pairs: bool,
    /// Of a block that is itself a remainder: its diagonal before cancellation, and the node of each unknown.
    pub uncancelled: Option<&'a [f64]>,
    pub labels: Option<&'a [u32]>,
}

pub(crate) struct Part {
    apply: Box<PartCycle>,
    /// Whether single precision is safe for these levels and for all above them.
    pub fits_single: bool,
}

impl Part {
    /// Of a part without a border nothing remains.
    pub fn new(
        team: &Team,
        block: &Sparse<f64>,
        border: Vec<u32>,
        known: Known,
        double: bool,
    ) -> Result<(Self, Remainder)> {
        let Known { pairs, uncancelled, labels } = known;
        let n = block.rows();
        if n == 0 {
            let idle = Self { apply: Box::new(|_, _, _, _| Ok(())), fits_single: true };
            return Ok((idle, Remainder::default()));
        }
        let directions = if pairs {
            let size = nodes::block_size(block);
            Some(Directions::interleaved(n, if size.is_multiple_of(2) { size } else { 2 })?)
        } else if let Some(labels) = labels {
            let count = labels.iter().max().map_or(0, |&last| last as usize + 1);
            let groups = Groups::from_labels(collect(labels.iter().copied())?, count)?;
            Directions::of(team, block, Arc::new(groups), true)?
        } else {
            Directions::find(team, block, &|a| nodes::find(team, a))?
        };
        let mut given = Choices::default();
        given.nodes = directions.map(|directions| Nodes { directions, modes: None });
        let open = !border.is_empty();
        let border = Border::new(border, n)?;
        let problem = AmgInput::new(team, block, &given, &border, uncancelled)?;
        if double { Self::of::<f64>(&problem, open) } else { Self::of::<f32>(&problem, open) }
    }

    fn of<H: Real>(problem: &AmgInput, open: bool) -> Result<(Self, Remainder)> {
        let (levels, last) = problem.levels::<H>(&mut LevelChoices::default())?;
        let (remainder, restriction) = open.then(|| last.remainder()).transpose()?.unzip();
        let apply: Box<PartCycle> = Box::new(move |team, r, z, below| match &restriction {
            Some(restriction) => around(team, &levels.cycle, restriction, r, z, below),
            None => levels.cycle.apply(team, r, z).map(drop),
        });
        Ok((Self { apply, fits_single: levels.fits_single }, remainder.unwrap_or_default()))
    }

    /// One cycle. `below` is called once, unless nothing remains of this part.
    pub fn cycle(&self, team: &Team, r: &[f64], below: Below) -> Result<Vec<f64>> {
        let mut z = zeros(r.len())?;
        (self.apply)(team, r, &mut z, below).map(|()| z)
    }
}

fn around<H: Real>(
    team: &Team,
    cycle: &Cycle<H>,
    restriction: &Sparse<f64>,
    r: &[f64],
    z: &mut [f64],
    below: Below,
) -> Result<()> {
    let n = restriction.rows();
    let last = restriction.width;
    let mut correct = |unit: &PerColumn, b: &[H]| -> Result<Vec<f64>> {
        let restricted = |k: usize| {
            let terms = restriction.row(k % n).map(|(i, w)| w * b[k / n * last + i].re());
            terms.sum::<f64>() * unit[k / n]
        };
        let asked = collect((0..b.len() / last * n).map(restricted))?;
        let mut x = zeros(b.len())?;
        for (k, found) in below(asked)?.into_iter().enumerate() {
            restriction.row(k % n).for_each(|(i, w)| x[k / n * last + i] += w * found);
        }
        Ok(x)
    };
    let mut answer = None;
    let mut least = PerColumn::all(0.0);
    for _ in 0..2 {
        let before = least;
        cycle.around(team, r, z, &before, &mut |unit, b, x| {
            let Ok(found) = answer.get_or_insert_with(|| correct(unit, b)) else { return };
            for (c, (x, found)) in x.chunks_mut(last).zip(found.chunks(last)).enumerate() {
                x.iter_mut().zip(found).for_each(|(x, found)| *x = H::of(found / unit[c]));
                let peak = found.iter().fold(0.0, |peak, found| found.abs().max(peak));
                if !(1.0 / OUT_OF_SCALE..OUT_OF_SCALE).contains(&(peak / unit[c])) {
                    least[c] = peak;
                }
            }
        })?;
        if least == before {
            break;
        }
    }
    answer.transpose().map(drop)
}
