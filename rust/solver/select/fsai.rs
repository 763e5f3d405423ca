//! A sparse inverse factor, for dense kernel matrices.

use super::candidate::{Candidate, Context, Offer};
use super::inverse::{Form, Inverse};
use super::{rates, sample};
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
        let seen = cx.workload.fsai_sample.get().map(|seen| *seen);
        Ok((!cx.matrix.is_sparse()).then(|| sample::offer(cx, cx.pass(rates::FSAI_SETUP), seen)))
    }

    fn investigate(&self, cx: &Context<T>, bar: f64, _: f64) -> Result<()> {
        cx.workload
            .fsai_sample
            .or(|| sample::iterations(cx, cx.pass(rates::FSAI_SETUP), bar, Fsai::new))
            .map(drop)
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        Ok(Inverse::of(Form::Double(Box::new(Fsai::new(cx.team, a)?)), Detail::default()))
    }
}
