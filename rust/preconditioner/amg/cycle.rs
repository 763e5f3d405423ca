//! The cycle: smooth and restrict on the way down, solve at the bottom, correct and smooth on the
//! way up. Vectors are flat, with one column after another.

use super::coarsest::Coarsest;
use crate::Result;
use crate::number::{PerColumn, Real};
use crate::operator::Operator;
use crate::preconditioner::basis::{Basis, ScaledUnknowns};
use crate::runtime::Team;

/// Solves below the last level, given the unit of each column.
type Bottom<'a, H> = dyn FnMut(&PerColumn, &[H], &mut [H]) + 'a;

/// The smoother of one level, and the transfers to and from the next. Its two halves are each
/// other's transpose, so that the cycle is symmetric.
pub(super) trait Level<H>: Send + Sync {
    /// The numbers in a column here, and on the next level. A last level that is too large to solve
    /// has no next one, and is only smoothed.
    fn sizes(&self) -> [usize; 2];

    /// Smooths `x`, from zero if it is `fresh`, and restricts the residual, which it forms in `r`.
    fn down(&self, team: &Team, b: &[H], x: &mut [H], fresh: bool, r: &mut [H], coarse: &mut [H]);

    /// Corrects `x` from the next level, and smooths it again.
    fn up(&self, team: &Team, b: &[H], x: &mut [H], spare: &mut [H], coarse: &[H]);

    /// Whether `down` can go on from an x that is not zero.
    fn resumes(&self) -> bool;
}

/// A level, and how often it is cycled for each visit from the level above.
pub(super) type Visited<H> = (Box<dyn Level<H>>, usize);

pub(super) struct Cycle<H> {
    scaled: ScaledUnknowns<H>,
    levels: Vec<Visited<H>>,
    coarsest: Option<Coarsest>,
}

impl<H: Real> Cycle<H> {
    pub fn new(basis: Box<dyn Basis<H>>, levels: Vec<Visited<H>>, last: Option<Coarsest>) -> Self {
        let work = levels.iter().map(|level| level.0.sizes()).map(|[own, next]| own + 2 * next);
        Self { scaled: ScaledUnknowns::new(basis, work.sum()), levels, coarsest: last }
    }

    /// One cycle, in which `bottom` solves below the last level. The rest is as in [`ScaledUnknowns::apply`].
    pub fn around(
        &self,
        team: &Team,
        r: &[f64],
        z: &mut [f64],
        least: &PerColumn,
        bottom: &mut Bottom<H>,
    ) -> Result<PerColumn> {
        self.scaled.apply(team, r, z, least, |unit, b, x, spare| {
            descend(team, &self.levels, b, x, spare, &mut |b, x| bottom(unit, b, x))
        })
    }
}

/// The work space of the first of `levels` and of the coarser ones is cut from `spare`.
fn descend<H>(
    team: &Team,
    levels: &[Visited<H>],
    b: &[H],
    x: &mut [H],
    spare: &mut [H],
    bottom: &mut dyn FnMut(&[H], &mut [H]),
) {
    let [(level, visits), coarser @ ..] = levels else { return bottom(b, x) };
    let [own, next] = level.sizes();
    let (r, spare) = spare.split_at_mut(b.len());
    let (coarse_b, spare) = spare.split_at_mut(b.len() / own * next);
    let (coarse_x, spare) = spare.split_at_mut(coarse_b.len());
    for visit in 0..*visits {
        level.down(team, b, x, visit == 0, r, coarse_b);
        descend(team, coarser, coarse_b, coarse_x, spare, bottom);
        level.up(team, b, x, r, coarse_x);
    }
}

impl<H: Real> Operator<f64> for Cycle<H> {
    fn size(&self) -> usize {
        self.scaled.size()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        self.around(team, r, z, &PerColumn::all(0.0), &mut |_, b, x| {
            self.coarsest.iter().for_each(|coarsest| coarsest.solve(b, x))
        })
    }
}
