//! A low rank plus a multiple of the identity, for dense matrices whose spectrum falls fast.

use super::{Built, Candidate, Inverse, Offer, Site};
use crate::Result;
use crate::kernel::Scalar;
use crate::preconditioner::Nystrom;
use crate::solver::{Detail, Kind};

/// The steps of a solve, where it works at all.
const STEPS: f64 = 35.0;
/// The set-up, for each entry of the factor.
const ENTRY_COST: f64 = 4.0;
/// More of it, for each entry times the rank.
const RANK_COST: f64 = 0.04;

pub(super) struct LowRank;

impl<T: Scalar> Candidate<T> for LowRank {
    fn kind(&self) -> Kind {
        Kind::Nystrom
    }

    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>> {
        let rank = Nystrom::highest_rank(site.size() as usize) as f64;
        let entries = rank * site.size();
        let (setup, step) = (entries * (ENTRY_COST + RANK_COST * rank), site.step() + entries);
        Ok((!site.matrix.is_sparse()).then_some(Offer {
            setup,
            step,
            steps: STEPS,
            reliable: true,
        }))
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        let nystrom = Nystrom::new(site.team, &site.matrix)?;
        let detail = Detail { rank: nystrom.rank(), ..Detail::default() };
        Ok(Built { detail, ..Built::new(Kind::Nystrom, None, Inverse::Double(Box::new(nystrom))) })
    }
}
