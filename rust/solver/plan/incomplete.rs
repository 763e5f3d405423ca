//! Incomplete Cholesky.

use super::{Built, Candidate, Inverse, Offer, Site};
use crate::Result;
use crate::kernel::Scalar;
use crate::preconditioner::incomplete_cholesky;
use crate::solver::{Detail, Kind};

pub(super) struct Incomplete;

impl<T: Scalar> Candidate<T> for Incomplete {
    fn kind(&self) -> Kind {
        Kind::Incomplete
    }

    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>> {
        let (setup, step) = (100.0 * site.step(), 3.0 * site.step());
        let steps = 10.0 * site.size();
        Ok(site.is_indexable().then_some(Offer { setup, step, steps, firm: true }))
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        let (numbering, cuts) = site.in_domains()?;
        let rows = site.rows(&site.in_order(&numbering), "incomplete Cholesky")?;
        let (factor, shift) = incomplete_cholesky(site.team, &rows, &cuts)?;
        let built =
            Built::new(Kind::Incomplete, numbering.clone(), Inverse::Double(Box::new(factor)));
        Ok(Built { detail: Detail { shift, ..Detail::default() }, ..built })
    }
}
