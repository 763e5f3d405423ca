//! A symmetric pair of Gauss–Seidel sweeps.

use std::sync::Arc;

use super::candidate::{Candidate, Context, Offer};
use super::inverse::{Form, Inverse};
use crate::Result;
use crate::graph::ordering::{self, Ordering};
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::preconditioner::Factored;
use crate::runtime::memory::collect;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};

pub(super) struct SsorCandidate;

impl<T: Scalar> Candidate<T> for SsorCandidate {
    fn kind(&self) -> Kind {
        Kind::Ssor
    }

    /// Incomplete Cholesky costs the same for each iteration, and takes fewer.
    fn offer(&self, _: &Context<T>) -> Result<Option<Offer>> {
        Ok(None)
    }

    /// Large domains of rows that can be swept at once, if the pattern has several.
    fn arrange(&self, cx: &Context<T>) -> Result<Arc<Numbering>> {
        if !cx.matrix.is_sparse() {
            return cx.local();
        }
        cx.pattern.domains.or(|| {
            let local = cx.local()?;
            let renumbered = cx.renumbered(&local)?;
            let a = renumbered.as_ref().map_or(cx.matrix, |new| new.grounded.matrix(cx.lent));
            let Ordering { order, cuts } = ordering::domains(cx.team, &a.sparse(cx.team)?)?;
            let order = match cuts.len() > 3 {
                true => collect(order.iter().map(|&k| local.old(k as usize) as u32))?,
                false => collect(local.ordering.order.iter().copied())?,
            };
            Ok(Numbering::new(Ordering { order, cuts }))
        })
    }

    fn build(&self, cx: &Context<T>, numbering: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        let cuts = Vec::from_iter(numbering.ordering.cuts.iter().map(|cut| cut * T::PARTS));
        let ssor = Factored::ssor(cx.team, &cx.rows(a, "SSOR")?, 1.0, &cuts)?;
        Ok(Inverse::of(Form::Double(Box::new(ssor)), Detail::default()))
    }
}
