//! Incomplete Cholesky.

use super::candidate::{Candidate, Context, Offer};
use super::inverse::{Form, Inverse};
use super::rates;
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

    /// It is for matrices on which multigrid has failed, and is hoped to take no more iterations than that.
    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let multigrid = cx.trials.iter().find(|trial| trial.kind == Kind::Multigrid);
        Ok(multigrid.filter(|_| cx.is_indexable()).map(|trial| {
            let iterations =
                (trial.iterations / cx.demand).max(super::multigrid::offer(cx).iterations);
            Offer::new(
                cx.gathering_pass(rates::INCOMPLETE_SETUP),
                cx.gathering_pass(rates::INCOMPLETE_ITERATION),
                iterations,
            )
        }))
    }

    fn build(&self, cx: &Context<T>, numbering: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        let rows = cx.rows(a, "incomplete Cholesky")?;
        let (factor, shift) =
            incomplete::fastest(cx.team, &rows, &|a| numbering.nodes(cx.team, a))?;
        Ok(Inverse::of(Form::Double(Box::new(factor)), Detail { shift, ..Detail::default() }))
    }
}
