//! Incomplete Cholesky.

use super::candidate::{Candidate, Context, Offer};
use super::costs;
use super::inverse::{Form, Inverse};
use crate::Result;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::preconditioner::incomplete;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};

pub(super) struct IncompleteCandidate;

impl<T: Scalar> Candidate<T> for IncompleteCandidate {
    fn kind(&self) -> Kind {
        Kind::Incomplete
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let costs = |_| [&costs::INCOMPLETE_SETUP, &costs::INCOMPLETE_STEP].map(|m| cx.pass(m));
        Ok(cx.is_indexable().then(|| {
            cx.by_structure([&costs::INCOMPLETE_DIFFUSION_STEPS, &costs::INCOMPLETE_STEPS], costs)
        }))
    }

    fn investigate(&self, cx: &Context<T>, _: f64, _: f64) -> Result<()> {
        cx.look_closer()
    }

    fn build(&self, cx: &Context<T>, numbering: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        let rows = cx.rows(a, "incomplete Cholesky")?;
        let (factor, shift) =
            incomplete::fastest(cx.team, &rows, &|a| numbering.nodes(cx.team, a))?;
        Ok(Inverse::of(Form::Double(Box::new(factor)), Detail { shift, ..Detail::default() }))
    }
}
