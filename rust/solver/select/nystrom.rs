//! A low rank plus a multiple of the identity, for dense matrices whose spectrum falls fast.

use std::sync::Arc;

use super::candidate::{Candidate, Context, Offer};
use super::inverse::{Form, Inverse};
use super::{costs, sample};
use crate::Result;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::preconditioner::Nystrom;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};

pub(super) struct LowRank;

impl<T: Scalar> Candidate<T> for LowRank {
    fn kind(&self) -> Kind {
        Kind::Nystrom
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let seen = cx.workload.nystrom_steps.get().map(|steps| *steps);
        Ok((!cx.matrix.is_sparse()).then(|| {
            let rank = Nystrom::highest_rank(cx.size() as usize) as f64;
            let setup =
                cx.time(&costs::NYSTROM_SETUP, [rank * cx.size(), rank * rank * cx.size(), 1.0]);
            let [once, steps, _] = sample::features(cx, seen.map(|seen| seen[0]));
            let left = seen.map_or(0.0, |seen| seen[1]).max(f64::EPSILON.sqrt()).ln();
            let steps = cx.steps(&costs::NYSTROM_STEPS, [once, steps, left, rank.ln()]).median;
            let step = cx.dense_step(&costs::NYSTROM_STEP, rank);
            sample::offer(cx, [setup, step], steps, seen.is_some())
        }))
    }

    fn investigate(&self, cx: &Context<T>, _: f64, _: f64) -> Result<()> {
        let mut left = 1.0;
        let steps = sample::steps(cx, |a| Nystrom::new(cx.team, a).inspect(|new| left = new.left))?;
        cx.workload.nystrom_steps.set([steps, left]);
        Ok(())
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
