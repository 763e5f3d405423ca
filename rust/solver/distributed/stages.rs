//! Multigrid across ranks.
//!
//! Each rank coarsens the inside of its block, and keeps its border as it is. What remains of all the
//! blocks is a smaller system. That is cut anew for fewer ranks, which puts most of the old borders
//! inside, and is treated in the same way, until nothing remains. Each later stage has ranks of its own,
//! so that no rank holds more than its block and one part of one other stage.

use std::ops::Range;

use super::moving::{labelled, moved};
use super::partition::partition;
use super::ranks::Ranks;
use super::route::{Apply, around};
use super::spread::Spread;
use crate::Result;
use crate::preconditioner::amg::{Known, Part, Remainder};
use crate::runtime::Team;
use crate::runtime::memory::{filled, push, zeros};

/// The rows are left in place unless this share of them is on a border.
const SCATTERED: f64 = 0.25;
/// Fewer rows than this for each rank are all border, however they are placed.
const FEW: usize = 100;
/// A rank gathers coarse rows up to this share of the entries that it had at first, or else the next number.
const GATHERED_SHARE: f64 = 0.5;
const GATHERED_ENTRIES: f64 = 100_000.0;

/// With `pairs`, `a` is the real form of a complex matrix. It is in single precision, unless some coarse
/// function is too soft for that.
pub(crate) fn multigrid(team: &Team, ranks: &dyn Ranks, a: Spread, pairs: bool) -> Result<Apply> {
    let size = a.firsts.len() - 1;
    let [border] = ranks.total([a.border()?.len() as f64])?;
    if border > SCATTERED * a.firsts[size] as f64 && a.firsts[size] > FEW * size {
        let places = partition(team, ranks, &a, size)?;
        let (route, there) = moved(team, ranks, &a, &|i| places[i])?;
        drop((a, places));
        return Ok(around(route, Stages::all(team, ranks, &there, pairs)?));
    }
    Stages::all(team, ranks, &a, pairs)
}

/// What holds for every stage.
struct Stages<'a> {
    team: &'a Team<'a>,
    ranks: &'a dyn Ranks,
    room: f64,
    double: bool,
    /// Whether some level on this rank is too soft for single precision.
    soft: bool,
}

impl<'a> Stages<'a> {
    fn all(team: &'a Team<'a>, ranks: &'a dyn Ranks, a: &Spread, pairs: bool) -> Result<Apply> {
        let [entries] = ranks.total([a.block.entries() as f64])?;
        let size = a.firsts.len() - 1;
        let room = (GATHERED_SHARE * entries / size as f64).max(GATHERED_ENTRIES);
        let mut stages = Self { team, ranks, room, double: false, soft: false };
        let known = Known { pairs, ..Known::default() };
        let single = stages.build(a, known, 0..size)?;
        stages.double = ranks.any(stages.soft)?;
        if stages.double { stages.build(a, known, 0..size) } else { Ok(single) }
    }

    /// The stage whose rows are on the ranks of this `ring`, which wraps around.
    fn build(&mut self, a: &Spread, known: Known, ring: Range<usize>) -> Result<Apply> {
        let (part, left) = Part::new(self.team, &a.block, a.border()?, known, self.double)?;
        self.soft |= !part.fits_single;
        let (n, remaining) = (a.block.rows(), left.matrix.rows());
        let next = self.ranks.any(remaining > 0)?.then(|| self.next(a, left, ring)).transpose()?;
        Ok(Box::new(move |team, ranks, r, width| {
            let mut next = next.as_ref();
            let mut below = |b: Vec<f64>| {
                next.take().map_or(Ok(Vec::new()), |next| next(team, ranks, &b, width))
            };
            let z = part.cycle(team, &r[..n * width], &mut below);
            // A rank of which nothing remains, or which has failed, must still keep in step.
            if let Some(next) = next {
                next(team, ranks, &filled(remaining * width, f64::NAN)?, width)?;
            }
            ranks.or_nan(z, n * width)
        }))
    }

    /// Moves what is `left` of `a` to at most half as many ranks, which follow these in the ring.
    fn next(&mut self, a: &Spread, left: Remainder, ring: Range<usize>) -> Result<Apply> {
        let &Self { team, ranks, room, .. } = &*self;
        let size = a.firsts.len() - 1;
        let Remainder { matrix, uncancelled, border, nodes } = left;
        let first = ranks.firsts(matrix.rows())?[ranks.rank()];
        let nodal = !ranks.any(nodes.len() < matrix.rows())?;
        let rest = Spread::new(team, ranks, matrix, couplings(ranks, a, &border, first)?)?;
        let [entries] = ranks.total([(rest.block.entries() + rest.couplings.entries()) as f64])?;
        let parts = ((entries / room) as usize + 1).min(ring.len() / 2).max(1);
        let places = if parts > 1 { partition(team, ranks, &rest, parts)? } else { Vec::new() };
        let place = |i: usize| places.get(i).copied().unwrap_or_default();
        let place = |i: usize| ((ring.end + place(i).0) % size, place(i).1);
        let (route, there) = moved(team, ranks, &rest, &place)?;
        drop(rest);

        let node = |i: usize| nodes.get(i).map_or(0.0, |&node| (first + node as usize) as f64);
        let labels = labelled(&route[0].hand_over(ranks, &route[1], node)?)?;
        let uncancelled = route[0].hand_over(ranks, &route[1], |i| uncancelled[i])?;
        let known = Known {
            pairs: false,
            uncancelled: Some(&uncancelled),
            labels: nodal.then_some(&labels),
        };
        let cycle = self.build(&there, known, ring.end..ring.end + parts)?;
        // Aggregates interpolate poorly, which a second cycle of the second stage makes up for.
        Ok(around(route, if nodal && ring.start == 0 { twice(there, cycle) } else { cycle }))
    }
}

/// The couplings of `a` to other ranks, which are also those of what remains of it. Its `border` has these
/// places there, among rows that are numbered from `first` on.
fn couplings(
    ranks: &dyn Ranks,
    a: &Spread,
    border: &[u32],
    first: usize,
) -> Result<Vec<(usize, usize, f64)>> {
    let n = a.block.rows();
    let old = a.border()?;
    let pairs = || old.iter().zip(border).map(|(&i, &new)| (i as usize, new as usize));
    let mut numbers = zeros(n)?;
    let mut far = Vec::new();
    pairs().for_each(|(i, new)| numbers[i] = (first + new) as f64);
    let number = a.extended(ranks, numbers)?;
    for (i, new) in pairs() {
        for (ghost, value) in a.couplings.row(i) {
            push(&mut far, (new, number(n + ghost) as usize, value))?;
        }
    }
    Ok(far)
}

fn twice(a: Spread<'static>, cycle: Apply) -> Apply {
    Box::new(move |team, ranks, r, width| {
        let mut z = cycle(team, ranks, r, width)?;
        let left = ranks.or_nan(a.residual(team, ranks, [r, &z], width), r.len())?;
        z.iter_mut().zip(cycle(team, ranks, &left, width)?).for_each(|(z, more)| *z += more);
        Ok(z)
    })
}
