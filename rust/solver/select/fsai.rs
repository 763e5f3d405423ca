//! A sparse inverse factor, for dense kernel matrices.

use super::candidate::{Candidate, Context, Offer};
use super::inverse::{Form, Inverse};
use super::{costs, sample};
use crate::Result;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::preconditioner::Fsai;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};

pub(super) struct InverseFactor;

impl<T: Scalar> Candidate<T> for InverseFactor {
    fn kind(&self) -> Kind {
        Kind::Fsai
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let seen = cx.workload.fsai_steps.get().map(|steps| *steps);
        Ok((!cx.matrix.is_sparse()).then(|| {
            let steps = cx.steps(&costs::FSAI_STEPS, sample::features(cx, seen)).median;
            let step = cx.dense_step(&costs::FSAI_STEP, 1.0);
            sample::offer(cx, [cx.pass(&costs::FSAI_SETUP), step], steps, seen.is_some())
        }))
    }

    fn investigate(&self, cx: &Context<T>, _: f64, _: f64) -> Result<()> {
        cx.workload.fsai_steps.or(|| sample::steps(cx, |a| Fsai::new(cx.team, a))).map(drop)
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        Ok(Inverse::of(Form::Double(Box::new(Fsai::new(cx.team, a)?)), Detail::default()))
    }
}
