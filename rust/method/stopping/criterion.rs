//! What is asked of x.

/// The estimate of the relative error may be this many times `rtol`.
pub(crate) const ALLOWANCE: f64 = 100.0;

/// `rtol` where none is given, for numbers with this machine epsilon.
pub(crate) fn default_rtol(epsilon: f64) -> f64 {
    if epsilon > f64::EPSILON { 1e-5 } else { 1e-8 }
}

/// The backward error that is as good as a direct solver's. On real matrices a Cholesky factor in double
/// precision leaves between 3e-16 and 2e-14.
pub(crate) fn backward_tolerance(epsilon: f64) -> f64 {
    f64::max(1e-14, 4.0 * epsilon)
}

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

/// What a solve is for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Aim {
    /// An answer.
    #[default]
    Residual,
    /// An x whose error is then to be proved. The estimate of the error must meet the tolerance too.
    Error,
    /// A correction for a proof. The tolerance on the residual rises to the lesser of these multiples of
    /// `‖x‖` and of `xᵀAx`, but to no more than a hundredth of `‖b‖`.
    Solution([f64; 2]),
}

/// The caller's rule, and the limits of a run.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The stop rule.
    pub rule: Rule,
    /// The relative tolerance.
    pub rtol: f64,
    /// The absolute tolerance.
    pub atol: f64,
    /// The most iterations for each column.
    pub max_iterations: usize,
    /// Roughly the size of M⁻¹, if that is far from 1. It places the numbers of a round in the middle of
    /// their range.
    pub gain: f64,
    /// Whether A is symmetric, so that the objective can be updated instead of recomputed.
    pub symmetric: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            rule: Rule::Residual,
            rtol: default_rtol(f64::EPSILON),
            atol: 0.0,
            max_iterations: 10_000,
            gain: 1.0,
            symmetric: true,
        }
    }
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

    /// The same, but that nothing ends the run before so many iterations.
    pub(crate) fn for_iterations(self, max_iterations: usize) -> Self {
        Self { rule: Rule::Residual, rtol: 0.0, atol: 0.0, max_iterations, ..self }
    }
}

/// Which rule holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Accuracy {
    /// The caller's, and no other.
    AsAsked,
    /// The same, with the rising tolerance of [`Aim::Solution`].
    Correction { per_length: f64, per_energy: f64 },
    /// A small error.
    SmallError,
    /// An error under the tolerance itself, as [`Aim::Error`] asks. The proof judges the result, so a
    /// small backward error excuses the residual.
    ForProof,
    /// A small backward error.
    BackwardStable,
}

impl Accuracy {
    pub fn includes_error(self) -> bool {
        !matches!(self, Self::AsAsked | Self::Correction { .. })
    }
}

/// M is the Cholesky factor of A itself, so that each iteration leaves only rounding.
#[derive(Clone, Copy)]
pub(crate) struct ExactFactor {
    /// The relative error of one solve with it, if that has been estimated for all b. Otherwise the error
    /// of each x is measured by one more solve.
    pub solve_error: Option<f64>,
}

/// The rule of a run, and the facts about A and M that bear on it.
#[derive(Clone, Copy)]
pub(crate) struct Criterion {
    pub settings: Settings,
    pub accuracy: Accuracy,
    pub exact: Option<ExactFactor>,
    /// At most the least eigenvalue of `D⁻¹A`. Zero if nothing is known.
    pub least_eigenvalue: f64,
    /// At most `‖A‖`, for the backward error of a function. Zero if nothing is known.
    pub norm: f64,
    /// A vector v is a null vector if `vᵀAv` is under so many machine epsilons of `|v|ᵀ|A||v|`.
    pub null_quotient: f64,
    /// Whether A has shown itself singular, so that there is no one solution to measure an error from.
    pub singular: bool,
    /// Whether anyone reads the estimate of the error, which can cost a few passes.
    pub estimated: bool,
    /// Whether M has taken over from a weaker preconditioner. It then iterates from any start.
    pub taking_over: bool,
    /// Whether to return the last iterate even if an earlier one was better.
    pub keep_last: bool,
    /// The iterations after which the run counts as stagnant.
    pub stagnant_after: usize,
}

impl Criterion {
    /// The caller's rule alone, with nothing known of A.
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            accuracy: Accuracy::AsAsked,
            exact: None,
            least_eigenvalue: 0.0,
            norm: 0.0,
            null_quotient: 0.5,
            singular: false,
            estimated: true,
            taking_over: false,
            keep_last: false,
            stagnant_after: usize::MAX,
        }
    }

    /// Whether the first round is a single solve with the factor, as a direct solver takes it.
    pub fn is_direct(&self) -> bool {
        self.exact.is_some() && self.accuracy.includes_error() && self.settings.is_on_residual()
    }
}
