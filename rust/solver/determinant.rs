//! `log det A`, where A is definite beyond the doubt that rounding leaves.

use super::nullspace::Nullspace;
use super::setup::{Call, Setup};
use crate::factor::{Analysis, Cholesky};
use crate::graph::Limits;
use crate::kernel::Scalar;
use crate::kernel::machine::{describe_bytes, room_for};
use crate::operator::{Matrix, Operator};
use crate::{Error, Result};

/// What rounding can add to the least eigenvalue of a singular matrix whose diagonal is from 1 to 4.
const ROUNDING: f64 = 16.0 * f64::EPSILON;

fn refusal(cause: &str) -> Error {
    Error::NotPositiveDefinite(format!("logdet needs a positive definite A, and {cause}"))
}

impl<T: Scalar> Setup<T> {
    /// From the factor in use if that is exact, and else from one that is not kept.
    pub fn log_determinant(&self, call: &Call<T>) -> Result<f64> {
        let (team, prepared) = (call.team, &self.prepared);
        let (forms, lent) = prepared.stored(call, "logdet")?;
        let (a, survey) = (forms.given.matrix(lent), &forms.given.survey);
        // Only the default method has looked for null vectors.
        let unsought = !prepared.careful && survey.is_symmetric() && survey.floating_rows > 0;
        let constants = unsought.then(|| Nullspace::of_constants(team, &a, prepared.terms.epsilon));
        let spaces = [prepared.nullspace.as_ref(), constants.transpose()?.as_ref()]
            .map(|space| space.and_then(Nullspace::facts));
        if spaces.iter().any(Option::is_some) {
            return Err(refusal("this is singular"));
        }
        if !forms.signs.is_empty() {
            return Err(refusal("this is not positive definite"));
        }
        if !survey.is_symmetric() {
            return Err(Error::NotSymmetric("logdet needs a symmetric A".into()));
        }
        if a.order() == 0 {
            return Ok(0.0);
        }
        if let Some(kept) = self.built().log_determinant() {
            return Ok(kept / T::PARTS as f64);
        }
        let analysis = analyse(call, &a, self.plan.budget())?;
        let factor = |shift| Cholesky::measured(team, &a, &analysis, shift, false);
        let found = factor(0.0)?.ok_or(refusal("it has a pivot that is not positive"))?;
        // A tiny pivot may be true. If it is only rounding, it does not survive a shift of that size.
        if found.tiny_pivot && factor(ROUNDING)?.is_none() {
            return Err(refusal("this is singular to within rounding"));
        }
        Ok(found.log_determinant / T::PARTS as f64)
    }
}

/// The shape of the factor, if there is room to compute it without keeping it.
fn analyse<T: Scalar>(call: &Call<T>, a: &Matrix<T>, budget: f64) -> Result<Analysis> {
    let room = budget.min(room_for(4.0 * (a.size() as f64).powi(2)));
    let found = Analysis::within(call.team, a, Limits { front: room / 8.0, ..Limits::NONE })?;
    let needed =
        found.as_ref().map(|found| 8.0 * found.entries.min(found.passing_entries()) as f64);
    found.filter(|_| needed.is_some_and(|needed| needed <= room)).ok_or_else(|| {
        Error::TooLarge(format!(
            "logdet is out of reach: a Cholesky factorisation needs {}more than the {} that \
             factor_budget or the free memory allows",
            needed.map_or(String::new(), |needed| format!("{}, ", describe_bytes(needed))),
            describe_bytes(room)
        ))
    })
}
