//! Incomplete Cholesky.

use super::{Built, Candidate, Inverse, Offer, Site};
use crate::Result;
use crate::kernel::Scalar;
use crate::preconditioner::fastest_incomplete;
use crate::solver::{Detail, Kind};

/// The set-up, in plain steps.
const SETUP_COST: f64 = 70.0;
/// One step, in plain steps.
const STEP_COST: f64 = 1.7;
/// The steps of a hard problem, for each coupling that it takes to cross the graph.
const SWEEPS: f64 = 15.0;
/// It takes this many times fewer steps than Jacobi.
const STRONGER: f64 = 3.5;
/// A matrix with a patch that is less stiff than this owes its steps to that, and not to its size.
const SOFT: f64 = 1e-3;

pub(super) struct Incomplete;

impl<T: Scalar> Candidate<T> for Incomplete {
    fn kind(&self) -> Kind {
        Kind::Incomplete
    }

    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>> {
        if !site.is_indexable() {
            return Ok(None);
        }
        // It is a gamble, so it waits until multigrid has been seen to fail, or is sure to.
        let steps = match site.steps_of(Kind::Multigrid) {
            Some(cycles) => cycles.max(SWEEPS * site.profile()?.depth),
            None if site.survey.positive_couplings && site.profile()?.stiffness < SOFT => {
                let profile = site.profile()?;
                (profile.least_steps() / STRONGER).max(SWEEPS * profile.depth / 2.0)
            }
            None => 10.0 * site.size(),
        };
        let (setup, step) = (SETUP_COST * site.step(), STEP_COST * site.step());
        Ok(Some(Offer { setup, step, steps, reliable: true }))
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        let numbering = site.localized()?;
        let rows = site.rows(&site.in_order(&numbering), "incomplete Cholesky")?;
        let (factor, shift) = fastest_incomplete(site.team, &rows)?;
        let built =
            Built::new(Kind::Incomplete, numbering.clone(), Inverse::Double(Box::new(factor)));
        Ok(Built { detail: Detail { shift, ..Detail::default() }, ..built })
    }
}
