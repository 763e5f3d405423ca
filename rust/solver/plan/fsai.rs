//! A sparse inverse factor, for dense kernel matrices.

use super::{Built, Candidate, Inverse, Offer, Site};
use crate::Result;
use crate::kernel::Scalar;
use crate::preconditioner::Fsai;
use crate::solver::Kind;

/// The set-up of each row.
const ROW: f64 = 20_000.0;
/// The steps of a typical solve, with the search for the pattern.
const STEPS: f64 = 25.0;

pub(super) struct InverseFactor;

impl<T: Scalar> Candidate<T> for InverseFactor {
    fn kind(&self) -> Kind {
        Kind::Fsai
    }

    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>> {
        let offer = Offer { setup: ROW * site.size(), step: site.step(), steps: STEPS, firm: true };
        Ok((!site.matrix.is_sparse()).then_some(offer))
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        let numbering = site.localized()?;
        let fsai = Fsai::new(site.team, &site.in_order(&numbering))?;
        Ok(Built::new(Kind::Fsai, numbering, Inverse::Double(Box::new(fsai))))
    }
}
