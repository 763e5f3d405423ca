//! The first candidate for an A that is a function. Its cost cannot be seen, so prices are in products.

use super::candidate::{Candidate, Context, Offer, Source};
use super::inverse::{Form, Inverse};
use crate::Result;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::preconditioner::Jacobi;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};

/// Plain iterations, or Jacobi's if the caller has given the diagonal.
pub(super) struct Unaided;

impl<T: Scalar> Candidate<T> for Unaided {
    fn kind(&self) -> Kind {
        Kind::Jacobi
    }

    fn serves(&self, source: Source) -> bool {
        source == Source::Function
    }

    fn offer(&self, _: &Context<T>) -> Result<Option<Offer>> {
        Ok(Some(Offer::new(0.0, 1.0, 0.0)))
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        Ok(match cx.prepared.diagonal {
            Some(_) => Inverse::of(Form::Diagonal(Jacobi::new(cx.team, a)?), Detail::default()),
            None => Inverse::none(),
        })
    }
}
