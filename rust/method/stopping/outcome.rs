//! What is known of an x, and what a run reports.

/// Why a column stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The rule was met. A residual rule was met by the recomputed residual.
    Converged,
    /// The iterations ran out.
    MaxIterations,
    /// Further rounds no longer help.
    Stagnated,
    /// The residual grew without bound.
    Diverged,
    /// The observer asked to stop.
    Stopped,
    /// The run was given up, since more iterations were forecast than its budget allows.
    TooSlow,
    /// The conjugate directions ran out.
    Exhausted,
    /// `pᵀAp ≤ 0`.
    IndefiniteMatrix,
    /// `rᵀM⁻¹r ≤ 0`.
    IndefinitePreconditioner,
}

impl Ending {
    /// Whether the iteration itself went wrong, and was not just cut short.
    pub(crate) fn is_failure(self) -> bool {
        !matches!(self, Self::Converged | Self::MaxIterations | Self::Stopped | Self::TooSlow)
    }
}

/// The backward error ω of an x, and what shows its progress from round to round.
#[derive(Clone, Copy, Default)]
pub(in crate::method) struct BackwardError {
    pub value: f64,
    /// The same for the part of the residual in the range of A, if that is less. No x changes the rest.
    pub in_range: f64,
    /// The 2-norm of the vector of `rᵢ / wᵢ`.
    pub norm: f64,
    /// The settled rows in which x or b is not zero, if ω is above the tolerance.
    pub settled_rows: f64,
    /// The norm of the residual in the other rows, likewise.
    pub unsettled_residual: f64,
}

/// What is recomputed from an x and the matrix as given.
#[derive(Clone, Copy, Default)]
pub(in crate::method) struct Assessment {
    pub residual: f64,
    /// The norm of the part of the residual that lies in the known null space.
    pub outside_range: f64,
    pub x_norm: f64,
    pub backward: BackwardError,
    /// Whether x has run off along a null vector. Its backward error is then small, and means nothing.
    pub null_dominated: bool,
}

impl Assessment {
    pub fn is_finite(&self) -> bool {
        self.residual.is_finite() && self.x_norm.is_finite()
    }
}

/// Which parts of the rules an x meets.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Quality {
    /// The caller's rule.
    pub meets_rule: bool,
    /// A small backward error, where that excuses the caller's rule.
    pub excused: bool,
    /// Whether it does one or the other, and yet its error seems large.
    pub inaccurate: bool,
    /// Whether it is the solution but for its own rounding, so that no preconditioner can better it.
    pub right_to_rounding: bool,
    /// Whether its residual is a small part of b.
    pub small_residual: bool,
}

impl Quality {
    /// Whether a run that has come to this `ending` has converged, once no stronger preconditioner is
    /// left. An inaccurate x will do only if nothing can better it.
    pub fn suffices(self, ending: Ending) -> bool {
        match self.inaccurate {
            false => self.meets_rule || self.excused,
            true => ending.is_failure() && (self.meets_rule || self.small_residual),
        }
    }
}

/// The course of one column.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// `‖r_k‖` from `x₀` on: updated within a round, recomputed at its end.
    pub residual_norm: Vec<f64>,
    /// `f(x_k)` from `x₀` on.
    pub objective: Vec<f64>,
    /// `‖x_k − x_{k−1}‖` for each iteration.
    pub step: Vec<f64>,
}

/// How one column ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// Why it stopped.
    pub ending: Ending,
    /// `‖b − Ax‖` of the returned x, recomputed.
    pub residual_norm: f64,
    /// `‖b‖`.
    pub b_norm: f64,
    /// The backward error of the returned x: componentwise, or normwise if A is a function.
    pub backward_error: f64,
    /// One entry for each iteration.
    pub history: History,
    /// Estimates of the extreme eigenvalues of M⁻¹A, from conjugate gradient's scalars.
    pub spectrum: Option<(f64, f64)>,
    /// An estimate of `‖x − x*‖ / ‖x‖`.
    pub error_estimate: f64,
    /// With [`Ending::IndefiniteMatrix`], the offending `p`.
    pub direction: Vec<f64>,
    /// The α of each iteration.
    pub(crate) alphas: Vec<f64>,
    /// Whether the run may have missed eigenvectors, so that the error is far above its estimate.
    pub(crate) unsure: bool,
    pub(crate) quality: Quality,
    /// Whether any of the iterations were kept.
    pub(crate) moved: bool,
    /// The last correction of a round that went wrong. On a singular A it is mostly a null vector.
    pub(crate) failed_correction: Vec<f64>,
}
