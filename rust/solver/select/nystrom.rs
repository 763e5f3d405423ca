//! A low rank plus a multiple of the identity, for dense matrices whose spectrum falls fast.

use std::sync::Arc;

use super::candidate::{Candidate, Context, Offer};
use super::inverse::{Form, Inverse};
use super::{rates, sample};
use crate::Result;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::preconditioner::Nystrom;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};

pub(super) struct LowRank;

fn setup<T: Scalar>(cx: &Context<T>) -> f64 {
    let rank = Nystrom::highest_rank(cx.size() as usize) as f64;
    (rates::NYSTROM_ENTRY + rates::OPERATION * rank) * rank * cx.size()
}

impl<T: Scalar> Candidate<T> for LowRank {
    fn kind(&self) -> Kind {
        Kind::Nystrom
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let seen = cx.workload.nystrom_sample.get().map(|seen| *seen);

        Ok((!cx.matrix.is_sparse()).then(|| sample::offer(cx, setup(cx), seen)))
    }

    fn investigate(&self, cx: &Context<T>, bar: f64, _: f64) -> Result<()> {
        // With any more of its own rank, a sample would seem to fall fast whatever it is.
        let rank = Nystrom::highest_rank(cx.size() as usize).min(sample::rows(cx) * T::PARTS / 2);
        let sampled =
            || sample::iterations(cx, setup(cx), bar, |team, a| Nystrom::up_to(team, a, rank));
        cx.workload.nystrom_sample.or(sampled).map(drop)
    }

    fn arrange(&self, cx: &Context<T>) -> Result<Arc<Numbering>> {
        Ok(cx.pattern.given.clone())
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        let nystrom = Nystrom::new(cx.team, a)?;
        let detail = Detail { rank: nystrom.rank(), ..Detail::default() };
        Ok(Inverse::of(Form::Double(Box::new(nystrom)), detail))
    }
}
