//! The diagonal: no set-up to speak of, and the most steps.

use super::{Built, Candidate, Inverse, Offer, Site};
use crate::Result;
use crate::kernel::Scalar;
use crate::preconditioner::Jacobi;
use crate::solver::Kind;

/// The fall of the residual that is planned for, as a natural logarithm: eight digits.
const DIGITS: f64 = 18.4;
/// A few stray eigenvalues cost only a few steps each, so no more than n over this are foreseen.
const STRAY: f64 = 6.0;

pub(super) struct Diagonal;

impl<T: Scalar> Candidate<T> for Diagonal {
    fn kind(&self) -> Kind {
        Kind::Jacobi
    }

    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>> {
        // The Rayleigh quotient of the constant vector bounds κ from below, before any step is taken.
        let (total, trace) = site.survey.sums;
        let foreseen = match site.matrix.is_sparse() && total.is_finite() && trace.is_finite() {
            true => DIGITS / 2.0 * (trace / total.max(0.0)).sqrt(),
            false => 1.0,
        };
        let steps = foreseen.min(site.size() / STRAY);
        Ok(Some(Offer { setup: 0.0, step: site.step(), steps, firm: true }))
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        let numbering = site.localized()?;
        let jacobi = Jacobi::new(site.team, &site.in_order(&numbering))?;
        Ok(Built::new(Kind::Jacobi, numbering, Inverse::Diagonal(jacobi)))
    }
}
