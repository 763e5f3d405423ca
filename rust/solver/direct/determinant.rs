//! `log det A`, where A is definite beyond the doubt that rounding leaves.

use std::sync::Arc;

use super::skew::{SkewPart, blame};
use crate::factor::{Analysis, Cholesky};
use crate::number::Scalar;
use crate::runtime::machine::fits;
use crate::solver::select::inverse::Form;
use crate::solver::setup::nullspace::Nullspace;
use crate::solver::setup::prepared::Call;
use crate::solver::setup::state::Setup;
use crate::{Error, Result};

const SINGULAR: &str = "this is singular to within rounding";

fn refusal(cause: &str) -> String {
    format!("logdet needs a positive definite A, and {cause}")
}

impl<T: Scalar> Setup<T> {
    /// The shape of the factor, if there is room to compute it without keeping it.
    pub fn affordable_analysis(&self, call: &Call<T>) -> Result<Arc<Analysis>> {
        let cx = self.context(call)?;
        let a = &cx.matrix;
        let budget = cx.workload.budget;
        Analysis::affordable(a, budget, |most| self.pattern.analyse(cx.team, a, most))
    }

    /// From the factor in use if that is exact, and else from one that is made for it. A `pseudo` one leaves
    /// out the null space.
    pub fn log_determinant(&self, call: &Call<T>, pseudo: bool) -> Result<f64> {
        let (team, prepared) = (call.team, &self.prepared);
        let (forms, lent) = prepared.stored(call, "logdet")?;
        let a = forms.grounded.matrix(lent);
        let survey = &forms.given.survey;
        // Only the default method has looked for null vectors.
        let unsought =
            !prepared.default_method && survey.is_symmetric() && survey.zero_sum_rows > 0;
        let known = prepared.nullspace.as_ref();
        let epsilon = prepared.handling.epsilon;
        let sought = (unsought && known.is_none()).then(|| {
            Nullspace::of_constants(team, &forms.grounded.rows(call.ranks, lent), epsilon)
        });
        let sought = sought.transpose()?;
        let pins = known.or(sought.as_ref()).map(|space| space.pins(call.ranks, lent.order()));
        let pins = pins.transpose()?.unwrap_or_default();
        let springs = forms.springs(lent, &pins);
        if let Some(&(pin, _)) = pins.first().filter(|_| !pseudo || !springs.is_finite()) {
            let cause = refusal(
                "this is singular, which only pseudo=True allows. A null vector has an entry",
            );
            return Err(Error::indefinite(&cause, pin));
        }
        if let Some(row) = forms.signs.iter().position(|&sign| sign < 0.0) {
            return Err(Error::indefinite(&refusal("this is not positive definite"), row));
        }
        forms.require_no_identity_rows("logdet")?;
        if !survey.is_symmetric() {
            return Err(Error::NotSymmetric("logdet needs a symmetric A".into()));
        }
        if a.order() == 0 {
            return Ok(0.0);
        }
        Ok(self.definite_log_determinant(call)? - springs)
    }

    /// That of the matrix from which preconditioners are built.
    fn definite_log_determinant(&self, call: &Call<T>) -> Result<f64> {
        let team = call.team;
        let prepared = &self.prepared;
        let inverse = self.inverse();
        let (forms, lent) = prepared.stored(call, "logdet")?;
        let a = forms.grounded.matrix(lent);
        let asymmetry = prepared.asymmetry();
        let analysis = || {
            self.affordable_analysis(call).map_err(|error| match error {
                Error::TooLarge(cause) => {
                    Error::TooLarge(format!("logdet is out of reach: {cause}"))
                }
                other => other,
            })
        };
        let refused = |analysis: &Analysis, cause: &str, row: usize| {
            let refusal = Error::indefinite(&refusal(cause), row / T::PARTS);
            blame(team, &a, analysis, 0.0, asymmetry, refusal)
        };
        let factor = match &*inverse.form {
            Form::Factor(held) if inverse.is_exact() => held.get(call, prepared)?,
            _ => {
                let analysis = analysis()?;
                let bytes = 8.0 * analysis.peak() as f64;
                let keep = bytes <= self.plan.workload.budget && fits(bytes);
                let found = Cholesky::tallied(team, &a, &analysis, 0.0, keep)?.map_err(|row| {
                    refused(&analysis, "it has a pivot that is not positive", row)
                })?;
                let Some(factor) = found.factor else {
                    // Without a factor the effect of an asymmetry cannot be measured. It is no larger than
                    // the change that this shift allows for.
                    let epsilon = asymmetry.map_or(f64::EPSILON, |asymmetry| asymmetry.size);
                    Cholesky::outlasts_rounding(team, &a, &analysis, 0.0, epsilon)?
                        .map_err(|row| refused(&analysis, SINGULAR, row))?;
                    return Ok(found.log_determinant / T::PARTS as f64);
                };
                Arc::new(factor)
            }
        };
        if let Some(row) = factor.free_unknown(team, f64::EPSILON)? {
            return Err(refused(factor.analysis(), SINGULAR, row));
        }
        if let Some(asymmetry) = asymmetry {
            SkewPart::new(team, &forms.given.matrix(lent), &factor, asymmetry)?;
        }
        Ok(factor.logarithm() / T::PARTS as f64)
    }
}
