//! The facts that a solve returns.

use super::Kind;
use crate::method::History;

/// The answer, and how it was reached.
#[derive(Clone, Debug)]
pub struct Solution<T> {
    /// In the layout of b.
    pub x: Vec<T>,
    /// How it was reached.
    pub report: Report,
}

impl<T> Solution<T> {
    /// Whether every column met the stop rule.
    pub fn converged(&self) -> bool {
        self.report.columns.iter().all(|column| column.verdict == Verdict::Converged)
    }
}

/// What was used, why, and how each column ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// One for each right-hand side.
    pub columns: Vec<Column>,
    /// The last preconditioner.
    pub preconditioner: Option<Kind>,
    /// Its particulars.
    pub detail: Detail,
    /// Why it was used.
    pub reason: Reason,
    /// The one that was used before it.
    pub previous: Option<Kind>,
    /// The fixed step or ω, if the method has one.
    pub parameter: Option<f64>,
    /// What was done to A.
    pub repairs: Repairs,
    /// The time that went to preconditioners which were built during the run.
    pub setup_seconds: f64,
    /// Whether each x is right even if A has changed since the set-up, and nothing was built from A on the way:
    /// an exact factor gave it, and the entries as they are now give it a backward error within the tolerance.
    pub(crate) verified: bool,
}

impl Report {
    /// One with no columns yet.
    pub(super) fn begin(setup_seconds: f64) -> Self {
        Self {
            columns: Vec::new(),
            preconditioner: None,
            detail: Detail::default(),
            reason: Reason::Named,
            previous: None,
            parameter: None,
            repairs: Repairs::default(),
            setup_seconds,
            verified: false,
        }
    }
}

/// One right-hand side.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Column {
    /// How it ended.
    pub verdict: Verdict,
    /// `‖b − Ax‖` of the returned x, recomputed in doubled precision.
    pub residual_norm: f64,
    /// `‖b‖`, or the first residual if b is zero.
    pub b_norm: f64,
    /// The componentwise backward error of x, `maxᵢ |rᵢ| / (|A||x| + |b|)ᵢ`. If A is a function, it is the
    /// normwise one, `‖r‖ / (‖A‖‖x‖ + ‖b‖)`, with an estimate of `‖A‖` that errs on the low side.
    pub backward_error: f64,
    /// One entry for each step.
    pub history: History,
    /// For each step, the α in `x ← x + αp`. NaN for a step that has no one direction p.
    pub alpha: Vec<f64>,
    /// Estimates of the extreme eigenvalues of M⁻¹A, from conjugate gradient's scalars.
    pub spectrum: Option<(f64, f64)>,
    /// An estimate of `‖x − x*‖ / ‖x‖`.
    pub error_estimate: f64,
    /// Whether the run may have missed eigenvectors, so that the error is far above that estimate.
    pub unsure: bool,
    /// Whether it converged by its backward error, with a residual that rounding keeps above 1e-8 of b, or
    /// 1e-5 in single precision.
    pub at_floor: bool,
    /// Whether it converged by that residual and a small error, and could not reach the backward error.
    pub stopped_short: bool,
    /// Whether the residual is as small as was asked or as can be, and yet x is not to be trusted.
    pub inaccurate: bool,
    /// Whether it fell short with a preconditioner of the caller's that is not symmetric.
    pub unsymmetric_preconditioner: bool,
    /// If A looks singular, an unknown that was seen to move freely.
    pub free_unknown: Option<usize>,
    /// The stretches of the run.
    pub legs: Vec<Leg>,
}

impl Column {
    /// One that has taken no step, and has no verdict yet.
    pub(super) fn open() -> Self {
        Self {
            verdict: Verdict::Stopped,
            residual_norm: f64::NAN,
            b_norm: f64::NAN,
            backward_error: f64::NAN,
            history: History::default(),
            alpha: Vec::new(),
            spectrum: None,
            error_estimate: f64::NAN,
            unsure: false,
            at_floor: false,
            stopped_short: false,
            inaccurate: false,
            unsymmetric_preconditioner: false,
            free_unknown: None,
            legs: Vec::new(),
        }
    }
}

/// Steps that were taken without a fresh start.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Leg {
    /// The iterations before it.
    pub start: usize,
    /// Its preconditioner.
    pub preconditioner: Option<Kind>,
    /// Whether it is a single jump to a better x, found by another solve.
    pub refinement: bool,
    /// Whether its complete factor differs from the one that is built by name.
    pub inexact: bool,
}

/// How a column ended. All but `Converged` return the best x of the run.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Verdict {
    /// The rule was met, by the residual that was recomputed from x.
    Converged,
    /// The iterations ran out.
    MaxIterations,
    /// The conjugate directions ran out.
    Exhausted,
    /// The residual grew without bound.
    Diverged,
    /// The observer asked to stop.
    Stopped,
    /// The residual is no more than the rounding of x causes.
    AtRounding,
    /// A, b or the products are not known accurately enough for the tolerance.
    Imprecise,
    /// Progress ended as it does on a singular matrix. That is a guess.
    LooksSingular,
    /// The same, though every row has a positive sum, so that no constant is a null vector.
    IllConditioned,
}

/// Why a preconditioner was used.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Reason {
    /// The caller chose it.
    Named,
    /// A is a function, and none has been made from its products.
    Hidden,
    /// It had the least predicted cost.
    Cheapest,
    /// The proof needed this factor anyway.
    Proof,
    /// It was built for an earlier matrix, and still costs less than a new one.
    Recycled,
    /// The one before it was too slow.
    Slow,
    /// The one before it stalled or broke down.
    Stalled,
    /// Every preconditioner fell short, and plain iterations from the start did better.
    Fallback,
}

/// The particulars of a preconditioner. What does not apply to it is zero.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Detail {
    /// The levels of multigrid.
    pub levels: usize,
    /// Their entries, over those of A.
    pub complexity: f64,
    /// What was added to the scaled diagonal for a factor to exist.
    pub shift: f64,
    /// Whether a complete factor is in single precision, and so only an approximation.
    pub single: bool,
    /// The rank of a Nyström approximation.
    pub rank: usize,
}

/// What was done to a system that was nearly right.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Repairs {
    /// Identity rows that were eliminated.
    pub fixed_rows: usize,
    /// Whether `−Ax = −b` was solved.
    pub negated: bool,
    /// The null vectors to which x is orthogonal.
    pub null_space: Option<NullSpace>,
}

/// What is known of the null space.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct NullSpace {
    /// The vectors that were found or stated.
    pub dimension: usize,
    /// Whether A annihilates them exactly, and not just to rounding.
    pub exact: bool,
    /// Whether there is known to be no other, so that x is the solution of least norm.
    pub complete: bool,
    /// How nearly it annihilates them, relative to its entries. Zero if that is the rounding of its number type.
    pub precision: f64,
}
