//! Guesses from the history of a run. Nothing here is a bound.

use std::sync::Mutex;

use crate::Result;
use crate::kernel::memory::lock;

/// The delay reaches back to where `rᵀM⁻¹r` was this many times what it is at the end.
const DELAY: f64 = 100.0;
/// An estimate is unsure if the run allows an error of this many times it. That limit is seldom neared.
const UNSURE: f64 = 15.0;
/// With an error above this, the run may not have met the lowest eigenvalues at all.
const UNRESOLVED: f64 = 1e-4;
/// b is rough if x is this many times shorter than A⁻¹ could make it. Then b holds so little of the
/// lowest eigenvectors that the run may have ended without meeting them.
const ROUGH: f64 = 30.0;
/// That is feared with a preconditioner so weak that it needs more steps than this.
const WEAK_STEPS: usize = 30;
/// It is also feared where the residual could hide this many times the estimate.
const HIDDEN_FACTOR: f64 = 1e3;
/// Two solves are alike if `‖r‖/‖x‖` and `‖b‖/‖x‖` each agree to within this factor.
const ALIKE: f64 = 2.0;
/// The latest so many kinds of solve are remembered, since the columns of one b may each be another.
const KINDS: usize = 32;

/// `‖A⁻¹r‖ / ‖r‖` for a final residual, as a complete factor has measured it. That costs as much as
/// a solve, so it also serves later solves that are alike.
#[derive(Default)]
pub(crate) struct Amplification(Mutex<Vec<([f64; 2], f64)>>);

impl Amplification {
    /// For a solve with these norms of r, b and x. An earlier figure serves only if it puts the
    /// relative error under `trusted`, so that no verdict depends on the order of the calls.
    pub(super) fn find(
        &self,
        [r, b, x]: [f64; 3],
        trusted: f64,
        measure: impl FnOnce() -> Result<f64>,
    ) -> Result<Option<f64>> {
        let shape = [r / x, b / x];
        let alike =
            |old: &[f64; 2]| (0..2).all(|k| (1.0 / ALIKE..ALIKE).contains(&(old[k] / shape[k])));
        let known = lock(&self.0).iter().rev().find(|old| alike(&old.0)).map(|old| old.1);
        if known.is_some_and(|gain| gain * r < trusted * x) {
            return Ok(known);
        }
        let gain = Some(measure()?).filter(|gain| gain.is_finite());
        let mut kinds = lock(&self.0);
        let forgotten = (kinds.len() + 1).saturating_sub(KINDS);
        kinds.drain(..forgotten);
        kinds.extend(gain.map(|gain| (shape, gain)));
        Ok(gain)
    }
}

/// What a run has seen, up to the x that it returns.
pub(super) struct Evidence<'a> {
    pub steps: &'a [f64],
    pub decreases: &'a [f64],
    pub multipliers: &'a [f64],
    pub measure: Measure,
    /// `‖D⁻¹r‖` of the updated residual, which is the length of a step of Jacobi's method. Zero if
    /// it is not known.
    pub scaled: f64,
    /// One more than the steps. The last is recomputed.
    pub residuals: &'a [f64],
    pub updated_residual: f64,
    pub b_norm: f64,
    pub x_norm: f64,
    pub spectrum: Option<(f64, f64)>,
    pub scope: Scope,
}

/// What `M⁻¹` made of the recomputed residual r.
#[derive(Clone, Copy, Default)]
pub(super) enum Measure {
    /// It was not tried.
    #[default]
    None,
    /// `‖M⁻¹r‖` for a complete factor, which is the error.
    Error(f64),
    /// That of the part of r that is rounding.
    Rounding(f64),
}

/// What is known of A apart from the run.
#[derive(Clone, Copy, Default)]
pub(super) struct Scope {
    /// The unknowns, of all processes.
    pub size: f64,
    /// At most `‖A⁻¹‖`. Zero if nothing is known.
    pub inverse_norm: f64,
}

/// An estimate of `‖x − x*‖ / ‖x‖`, and how large that may be if the estimate is unsure.
pub(super) fn relative_error(run: &Evidence) -> (f64, Option<f64>) {
    let (k, residual) = (run.steps.len(), run.residuals[run.steps.len()]);
    if residual == 0.0 {
        return (0.0, None);
    }
    let plain = (residual / run.b_norm).max(run.scaled / run.x_norm).min(1.0);
    let (error, most) = match (run.measure, run.spectrum) {
        _ if k == 0 || run.x_norm == 0.0 => return (plain, Some(f64::INFINITY)),
        (Measure::Error(error), _) => return (error / run.x_norm, None),
        (_, Some(spectrum)) => by_quadrature(run, spectrum),
        (_, None) => (by_pace(run), 0.0),
    };
    let (error, most) = (error / run.x_norm, most / run.x_norm);
    if !error.is_finite() {
        return (plain, Some(f64::INFINITY));
    }
    let blind = error > UNRESOLVED || (k < 3 && residual > 16.0 * f64::EPSILON * run.b_norm);
    (error, if blind { Some(f64::INFINITY) } else { (most > UNSURE * error).then_some(most) })
}

/// `‖x − x*‖` in the middle of a run of conjugate gradient.
pub(super) fn error_so_far(run: &Evidence) -> f64 {
    by_quadrature(run, (f64::INFINITY, f64::INFINITY)).0
}

/// `‖x − x*‖` after conjugate gradient, and the most that its scalars allow.
///
/// With `ρ = rᵀM⁻¹r`, a step lowers the squared error in the A-norm by `αρ`. So the sum of those
/// from step j on is Gauss's lower bound on that of `x_j`, and it is sharp after a delay. The lengths
/// of the same steps give the 2-norm. That error is carried on to the last x in proportion to
/// `φρ = 1 / Σ 1/ρ`, and the largest within the delay is the estimate. Gauss–Radau's upper bound is at
/// most `φρ / μ`, for the least eigenvalue μ of M⁻¹A, which is only estimated (Meurant, Papež and Tichý).
fn by_quadrature(run: &Evidence, (lowest, highest): (f64, f64)) -> (f64, f64) {
    let (k, residual) = (run.steps.len(), run.residuals[run.steps.len()]);
    let energy = |j: usize| run.decreases[j].abs() / run.decreases[0].abs();
    let rho = |j: usize| energy(j) / run.multipliers[j];
    let last = rho(k - 1) * (run.updated_residual / run.residuals[k - 1]).powi(2);
    let mut inverses: f64 = (0..k).map(|j| 1.0 / rho(j)).sum();
    let smoothed = 1.0 / (inverses + 1.0 / last);
    let (mut square, mut radau, mut widest, mut delayed) =
        (0.0f64, smoothed / lowest, 0.0f64, false);
    let (mut sum, mut length, mut squares, mut gain) = (0.0, 0.0, 0.0, 0.0f64);
    for j in (0..k).rev() {
        let step = run.steps[j] / run.x_norm;
        (sum, length, squares) = (sum + energy(j), length + step, squares + step * step);
        // The distance to the last x lies between the sum of the steps and their root sum of squares.
        let (distance, share) = (length * f64::sqrt(squares), inverses * smoothed);
        if !delayed {
            square = square.max(distance * share);
        }
        (radau, widest) = (radau.max(sum * share), widest.max(distance / sum));
        gain = gain.max(run.steps[j] / run.residuals[j]);
        delayed |= DELAY * share <= 1.0;
        inverses -= 1.0 / rho(j);
    }
    let mut error = (square.sqrt() * run.x_norm).max(run.scaled / 2.0);
    if let Measure::Rounding(noise) = run.measure {
        // Noise has one part in √n along the lowest eigenvector.
        error = error.max(noise / highest.min(lowest * run.scope.size.sqrt()));
    }

    let reach = gain.max(run.scope.inverse_norm);
    let hiding = k > WEAK_STEPS || reach * residual > HIDDEN_FACTOR * error;
    let rough = reach * run.residuals[0] > ROUGH * run.x_norm;
    (error, if rough && hiding { f64::INFINITY } else { (radau * widest).sqrt() * run.x_norm })
}

/// `‖x − x*‖` after any other method, as the length of the steps that were not taken.
///
/// The decreases of f sum to the squared error in the A-norm, so their decay from one stretch of
/// the run to the next gives the pace at which the last stretch of steps would go on shrinking.
fn by_pace(run: &Evidence) -> f64 {
    let k = run.steps.len();
    let stretch = k.div_ceil(8);
    let last = k - stretch..k;
    let energy = |steps: std::ops::Range<usize>| run.decreases[steps].iter().sum::<f64>().abs();
    let pace = match last.start.checked_sub(stretch) {
        Some(start) if k > 4 => (energy(last.clone()) / energy(start..last.start)).sqrt(),
        _ => run.updated_residual / run.residuals[last.start],
    };
    let pace = pace.min(1.0 - 1e-9);
    let rounding = (run.residuals[k] - run.updated_residual) / run.b_norm.max(run.residuals[0]);
    (run.steps[last].iter().sum::<f64>() * pace / (1.0 - pace)).max(rounding * run.x_norm)
}
