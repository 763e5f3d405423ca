//! The preconditioner of an earlier matrix, as it is.
//!
//! It has no set-up, but takes more iterations the further A has drifted. Its offer is charged with the
//! extra iterations that it has caused so far, so it is given up once those would have paid for a new one.

use std::sync::Arc;

use crate::graph::nodes::sample;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::solver::select::candidate::{Candidate, Context, Offer, Source};
use crate::solver::select::inverse::Inverse;
use crate::solver::select::jacobi::iterations_at;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Kind, Reason};
use crate::{Error, Result};

/// Some of the diagonal, by which a drift is told.
pub(crate) fn diagonal<T: Scalar>(cx: &Context<T>) -> Result<Arc<[f64]>> {
    let own = sample(cx.matrix.order()).map(|i| cx.matrix.on_sorted_diagonal(i).re());
    cx.ranks.gather(own.collect()).map(Arc::from)
}

/// The iterations with a preconditioner that took `fresh` iterations when the diagonal was `then`.
pub(crate) fn iterations<T: Scalar>(cx: &Context<T>, then: &[f64], fresh: f64) -> Result<f64> {
    let ratios = Vec::from_iter(diagonal(cx)?.iter().zip(then).map(|(now, then)| now / then));
    // The ratios are Rayleigh quotients of M⁻¹A, so its condition number is at least their spread.
    let (low, high) = ratios.iter().fold((f64::INFINITY, 0.0), |(l, h), r| (r.min(l), r.max(h)));
    let root = (high / low).sqrt();
    let drifted = (fresh * root).max(1.0 + cx.demand * (iterations_at(high / low) - 1.0));
    // A change of rank k takes k iterations more, however large it is.
    let share = ratios.iter().filter(|&&ratio| ratio != 1.0).count() as f64 / ratios.len() as f64;
    Ok(drifted.min(fresh + share * cx.forms.grounded.order as f64) + 1.0)
}

pub(crate) struct Earlier;

impl<T: Scalar> Candidate<T> for Earlier {
    /// The report names it by its own kind.
    fn kind(&self) -> Kind {
        Kind::Custom
    }

    fn reason(&self) -> Reason {
        Reason::Recycled
    }

    fn serves(&self, source: Source) -> bool {
        source != Source::Function
    }

    /// Its iterations were counted, at the accuracy that is asked.
    fn is_iterative(&self) -> bool {
        false
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        Ok(cx.recycled)
    }

    fn arrange(&self, cx: &Context<T>) -> Result<Arc<Numbering>> {
        let own = cx.earlier.and_then(|old| old.renumbered.as_ref());
        Ok(own.map_or(&cx.pattern.given, |old| &old.numbering).clone())
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, _: &Matrix<T>) -> Result<Inverse<T>> {
        let missing = || Error::Invalid("the caller's own preconditioner must be given".into());
        cx.earlier.filter(|_| cx.recycled.is_some()).map(Inverse::recycled).ok_or_else(missing)
    }
}
