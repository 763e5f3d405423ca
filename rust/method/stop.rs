//! When a column stops, and what it then reports.

/// What is compared with the tolerance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// `‖b − Ax‖` against `‖b‖`.
    Residual,
    /// `‖b − Ax‖` against `‖r₀‖`.
    InitialResidual,
    /// `‖x_k − x_{k−1}‖` against `‖x_k‖`.
    Step,
    /// `|f_k − f_{k−1}|` against `|f_k|`.
    Objective,
}

/// How the tolerance on the residual follows what conjugate gradient finds on its way.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Aim {
    /// It stays as it is. The default method also goes on while the error is over 100 times as large.
    #[default]
    Residual,
    /// Steps go on until the estimate of the error meets the tolerance too.
    Error,
    /// It rises to the lesser of these multiples of `‖x‖` and of `xᵀAx`, but to no more than a
    /// hundredth of `‖b‖`. That is what a proof asks of a correction.
    Solution([f64; 2]),
}

/// The limits of a run.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The stop rule.
    pub rule: Rule,
    /// The relative tolerance.
    pub rtol: f64,
    /// The absolute tolerance.
    pub atol: f64,
    /// The most steps for each column.
    pub max_iterations: usize,
    /// End as [`Ending::TooSlow`] once more steps than this are predicted to remain.
    pub patience: f64,
    /// Roughly the size of M⁻¹, if that is far from 1. It places the numbers of a round in the middle of their range.
    pub gain: f64,
    /// Whether A is symmetric, so that the objective can be updated instead of recomputed.
    pub symmetric: bool,
}

impl Default for Settings {
    fn default() -> Self {
        let (rule, patience, max_iterations) = (Rule::Residual, f64::INFINITY, 10_000);
        Self { rule, rtol: 1e-8, atol: 0.0, max_iterations, patience, gain: 1.0, symmetric: true }
    }
}

/// Why a column stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The rule was met. A residual rule was met by the recomputed residual.
    Converged,
    /// The steps ran out.
    MaxIterations,
    /// Rounding keeps the recomputed residual above the tolerance.
    Stagnated,
    /// The residual grew without bound.
    Diverged,
    /// The observer asked to stop.
    Stopped,
    /// More steps were predicted than the patience allows.
    TooSlow,
    /// The conjugate directions ran out.
    Exhausted,
    /// `pᵀAp ≤ 0`.
    IndefiniteMatrix,
    /// `rᵀM⁻¹r ≤ 0`.
    IndefinitePreconditioner,
}

impl Ending {
    /// Whether the steps themselves went wrong, and were not just cut short.
    pub(crate) fn is_failure(self) -> bool {
        !matches!(self, Self::Converged | Self::MaxIterations | Self::Stopped | Self::TooSlow)
    }
}

/// The course of one column.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// `‖r_k‖` from `x₀` on: updated within a round, recomputed at its end.
    pub residual_norm: Vec<f64>,
    /// `f(x_k)` from `x₀` on.
    pub objective: Vec<f64>,
    /// `‖x_k − x_{k−1}‖` for each step.
    pub step: Vec<f64>,
}

/// How one column ended.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// Why it stopped.
    pub ending: Ending,
    /// `‖b − Ax‖` of the returned x, recomputed.
    pub residual_norm: f64,
    /// `‖b‖`.
    pub b_norm: f64,
    /// One entry for each step.
    pub history: History,
    /// Estimates of the extreme eigenvalues of M⁻¹A, from conjugate gradient's scalars.
    pub spectrum: Option<(f64, f64)>,
    /// An estimate of `‖x − x*‖ / ‖x‖`.
    pub error_estimate: f64,
    /// With [`Ending::IndefiniteMatrix`], the offending `p`.
    pub direction: Vec<f64>,
}

impl Settings {
    /// What `rtol` multiplies in a rule on the residual. Only x = 0 would meet a tolerance relative
    /// to b = 0, so there the fall from the first residual counts, unless `atol` is given.
    pub(crate) fn reference(&self, b_norm: f64, first_residual: f64) -> f64 {
        let against_b = self.rule == Rule::Residual && (b_norm > 0.0 || self.atol > 0.0);
        if against_b { b_norm } else { first_residual }
    }

    /// The residual that meets the rule. A rule on the steps is met by a residual of zero too.
    pub(crate) fn tolerance(&self, reference: f64) -> f64 {
        if self.is_on_residual() { self.atol.max(self.rtol * reference) } else { 0.0 }
    }

    pub(crate) fn is_on_residual(&self) -> bool {
        matches!(self.rule, Rule::Residual | Rule::InitialResidual)
    }

    /// The same, but that only `max_iterations` ends the run.
    pub(crate) fn without_rule(self) -> Self {
        Self { rule: Rule::Residual, rtol: 0.0, atol: 0.0, patience: f64::INFINITY, ..self }
    }
}
