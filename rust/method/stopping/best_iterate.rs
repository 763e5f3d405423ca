//! Which iterate of a round was the best. None is stored, so the driver finds it by iterating again.

use super::round::Round;

/// After how many iterations the true residual was probably least, and that residual. `recomputed` is
/// the true residual after so many iterations as `at`.
pub(super) fn best_iterate(round: &Round, at: usize, recomputed: f64) -> (usize, f64) {
    // The updated residual parts from the true one in proportion to the distance gone.
    let distance: f64 = round.iterations[..at].iter().map(|iteration| iteration.step).sum();
    let gap = (recomputed - round.residual_after(at)).max(0.0) / distance;
    let gap = if gap.is_finite() { gap } else { 0.0 };
    let mut gone = 0.0;
    let mut best = (0, round.start);
    for (k, iteration) in round.iterations.iter().enumerate() {
        gone += iteration.step;
        let guess = iteration.residual + gap * gone;
        if guess < best.1 {
            best = (k + 1, guess);
        }
    }
    best
}
