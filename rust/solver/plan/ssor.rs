//! A symmetric pair of Gauss–Seidel sweeps.

use super::{Built, Candidate, Inverse, Offer, Site};
use crate::Result;
use crate::kernel::Scalar;
use crate::preconditioner::Factored;
use crate::solver::Kind;

pub(super) struct Sweeps;

impl<T: Scalar> Candidate<T> for Sweeps {
    fn kind(&self) -> Kind {
        Kind::Ssor
    }

    /// Incomplete Cholesky costs the same for each step, and takes fewer.
    fn offer(&self, _: &Site<T>) -> Result<Option<Offer>> {
        Ok(None)
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        let (numbering, cuts) = site.in_domains()?;
        let ssor =
            Factored::ssor(site.team, &site.rows(&site.in_order(&numbering), "SSOR")?, 1.0, &cuts)?;
        Ok(Built::new(Kind::Ssor, numbering, Inverse::Double(Box::new(ssor))))
    }
}
