//! How many iterations a run still needs, by its rate of convergence so far.

use super::round::Round;

/// The first iterations look slow on nearly any matrix. So a forecast is believed only up to the
/// iterations that were expected, or up to this multiple of those taken.
const FORESIGHT: f64 = 7.0;

/// Conjugate gradient speeds up as it goes, and takes about this share of the iterations that its rate foretells.
const SPEEDING_UP: f64 = 0.7;

/// Whatever its rate has promised, a run may take at most so many times its budget.
pub(super) const OVERRUN: f64 = 2.0;

/// Fewer iterations than this show no rate, unless the whole run was to take fewer.
pub(super) const FIRST_FORECAST: f64 = 6.0;

#[derive(Clone, Copy)]
pub(crate) struct Forecast {
    pub taken: f64,
    /// The iterations until this round ends.
    pub remaining: f64,
    /// The rounds that the small entries of x still need, and the iterations in each.
    pub later_rounds: f64,
    pub round_length: f64,
}

impl Forecast {
    /// Until the residual reaches the `target`, at the rate of the second half of the round so far. The
    /// system has `n` unknowns, and was `expected` to take so many iterations.
    pub(super) fn new(round: &Round, target: f64, expected: f64, n: f64) -> Self {
        let length = round.iterations.len() + 1;
        let (half, window) = (length.div_ceil(2), length.div_ceil(4));
        let lowest_before = |end: usize| {
            (end - window..end).map(|k| round.residual_after(k)).fold(f64::INFINITY, f64::min)
        };
        // The residual of a smooth b first rises, often a hundredfold, so the start is left out.
        let (then, now) = (lowest_before(half), lowest_before(length));
        let since = (then / now).ln().max(0.0);
        let taken = (round.first + round.iterations.len()) as f64;
        let remaining = SPEEDING_UP * (now / target).ln() / since * (length - half) as f64;
        // Conjugate gradient ends within n iterations, or a small multiple of that with rounding.
        Self::tempered(taken, remaining.min((n - taken).max(taken)), expected)
    }

    /// That so many iterations are `remaining`, as far as it is credible of a run that was `expected` to take so many.
    pub fn tempered(taken: f64, remaining: f64, expected: f64) -> Self {
        let credible = (expected - taken).max(FORESIGHT * taken);
        Self { taken, remaining: remaining.min(credible), later_rounds: 0.0, round_length: 0.0 }
    }

    /// What is weighed against the budget: the rest of the run, or else a share of the whole. So a run
    /// that is always about to finish is left in the end.
    pub fn charge(self) -> f64 {
        let rest = self.remaining + self.later_rounds * self.round_length;
        rest.max((self.taken + rest) / OVERRUN)
    }
}

#[cfg(test)]
mod tests {
    use super::super::round::Iteration;
    use super::*;

    #[test]
    fn a_run_that_is_always_about_to_finish_is_charged_for_what_it_has_taken() {
        let charge = |taken| {
            Forecast { taken, remaining: 1.0, later_rounds: 0.0, round_length: 0.0 }.charge()
        };
        assert_eq!([charge(0.0), charge(99.0)], [1.0, 50.0]);
    }

    #[test]
    fn a_steady_rate_is_carried_on_as_far_as_it_is_credible() {
        let halved =
            |k| Iteration { residual: 0.5f64.powi(k), step: 1.0, decrease: 1.0, alpha: 1.0 };
        let round =
            Round { start: 1.0, iterations: (1..=10).map(halved).collect(), ..Round::default() };
        let remaining = |halvings: i32, expected: f64, n: f64| {
            Forecast::new(&round, 0.5f64.powi(halvings), expected, n).remaining.round()
        };
        assert_eq!(remaining(40, 0.0, 1e6), (30.0 * SPEEDING_UP).round());
        assert_eq!(remaining(500, 0.0, 1e6), 10.0 * FORESIGHT);
        assert_eq!(remaining(500, 200.0, 1e6), 190.0);
        assert_eq!(remaining(500, 200.0, 50.0), 40.0);
    }
}
