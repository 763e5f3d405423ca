//! Estimates of the error `‖x − x*‖ / ‖x‖`, from the scalars of a round. Nothing here is a bound.

use super::round::Round;

/// The delay reaches back to where `rᵀM⁻¹r` was this many times what it is at the end.
const DELAY: f64 = 100.0;
/// b is rough if x is this many times shorter than the run has shown that A⁻¹ could make it.
const ROUGH: f64 = 30.0;

/// What `M⁻¹` makes of a recomputed residual r. It costs as much as an iteration.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::method) enum Measurement {
    /// `‖M⁻¹r‖` for an exact factor, which is the error.
    Error,
    /// The same for the part of r that is rounding, which no scalar of the iteration shows.
    Rounding,
}

/// The error after so many iterations of conjugate gradient as `count`.
///
/// With `ρ = rᵀM⁻¹r`, an iteration lowers the squared error in the A-norm by `αρ`. So the sum of those
/// from iteration j on is Gauss's lower bound on that of `x_j`, and it is sharp after a delay. The
/// lengths of the same steps give the 2-norm. That error is carried on to the last x in proportion to
/// `1 / Σ 1/ρ`, and the largest within the delay is the estimate (Meurant, Papež and Tichý).
pub(super) fn by_quadrature(round: &Round, count: usize, x_norm: f64) -> f64 {
    let taken = &round.iterations[..count];
    let rho = |j: usize| (taken[j].decrease / taken[0].decrease).abs() / taken[j].alpha;
    let last_fall = round.residual_after(count) / round.residual_after(count - 1);
    let mut inverses: f64 = (0..count).map(|j| 1.0 / rho(j)).sum();
    let smoothed = 1.0 / (inverses + 1.0 / (rho(count - 1) * last_fall.powi(2)));
    let (mut largest, mut length, mut squares) = (0.0f64, 0.0, 0.0);
    for j in (0..count).rev() {
        let step = taken[j].step / x_norm;
        length += step;
        squares += step * step;
        // The distance to the last x lies between the sum of the steps and their root sum of squares.
        let share = inverses * smoothed;
        largest = largest.max(length * f64::sqrt(squares) * share);
        if DELAY * share <= 1.0 {
            break;
        }
        inverses -= 1.0 / rho(j);
    }
    largest.sqrt()
}

/// The error after any other method, as the length of the steps that were not taken.
///
/// The decreases of f sum to the squared error in the A-norm, so their decay from one stretch of
/// the round to the next gives the rate at which the last stretch of steps would go on shrinking.
pub(super) fn by_extrapolation(round: &Round, count: usize, x_norm: f64) -> f64 {
    let stretch = count.div_ceil(8);
    let (earlier, last) = round.iterations[..count].split_at(count - stretch);
    let energy = |part: &[super::round::Iteration]| part.iter().map(|k| k.decrease).sum::<f64>();
    let rate = match earlier.len().checked_sub(stretch) {
        Some(start) if count > 4 => (energy(last) / energy(&earlier[start..])).abs().sqrt(),
        _ => round.residual_after(count) / round.residual_after(earlier.len()),
    };
    let rate = rate.min(1.0 - 1e-9);
    last.iter().map(|k| k.step).sum::<f64>() / x_norm * rate / (1.0 - rate)
}

/// Whether b holds so little of the lowest eigenvectors that the round may have ended without meeting
/// them. No estimate knows of those.
pub(super) fn is_rough(round: &Round, x_norm: f64) -> bool {
    let gains =
        round.iterations.iter().enumerate().map(|(k, it)| it.step / round.residual_after(k));
    gains.fold(0.0, f64::max) * round.start > ROUGH * x_norm
}
