//! When a round ends.
//!
//! It ends once its updated residual meets the caller's rule. Under the other two rules the iterate is
//! then *checked*, which costs a few passes. A check that fails tells how much further the residual must
//! fall, and the next one is made there.

use super::super::estimate::by_quadrature;
use super::super::forecast::OVERRUN;
use super::super::round::Iteration;
use super::super::{ALLOWANCE, Accuracy, Ending, FIRST_FORECAST, Forecast, Recomputed, Rule};
use super::StoppingTest;
use super::targets::Targets;
use crate::Result;
use crate::method::Progress;

/// Growth of the residual that means divergence for a stationary method, once the objective has
/// risen too.
const DIVERGENT_GROWTH: f64 = 1e3;
/// The same if it has not. A convergent iteration that is far from normal can grow for a while.
const TRANSIENT_GROWTH: f64 = 1e10;
/// The same for exact steps. On a definite matrix it is at most √κ, so this is far beyond rounding.
const IMPOSSIBLE_GROWTH: f64 = 1e30;
/// A residual that is still growing after this many stationary iterations is no transient.
const LONG_RUN: usize = 5000;
/// A round aims at this share of the tolerance on the backward error. The rest is for rounding.
const BACKWARD_SHARE: f64 = 0.7;
/// It aims at this share of an error that is to be proved. A few more iterations cost less than a
/// correction.
const PROOF_SHARE: f64 = 0.2;
/// The first round lowers the backward error of any start by this factor at least. A time step that is
/// near the rounding of x still gets two digits.
const LEAST_GAIN: f64 = 0.01;
/// An x with a backward error under this has about the magnitudes `|A||x| + |b|` of the solution.
const ROUGHLY_RIGHT: f64 = 0.01;
/// A round is given up once it has taken this many times the iterations that brought it nearest to the
/// rule, and the order of A besides. In exact arithmetic that alone would do.
const PERSISTENCE: f64 = 4.0;
/// The first forecast is made after this share of the budget.
const FIRST_FORECAST_SHARE: f64 = 0.025;

/// What a column does after an iteration.
#[derive(PartialEq)]
pub(in crate::method) enum Next {
    Continue,
    /// [`StoppingTest::check`] decides.
    Check,
    Leave,
}

/// What a check finds of the iterate and its updated residual.
pub(in crate::method) struct Updated {
    pub x_norm: f64,
    /// `‖D⁻¹r‖`, or zero if it is not wanted.
    pub scaled_norm: f64,
    /// The componentwise backward error, if the rule is by rows.
    pub backward_error: Option<f64>,
}

impl StoppingTest {
    /// Whether the next round is to leave out the rows that are settled.
    pub fn leaves_out_settled(&self) -> bool {
        let unsettled = self.answer.found.backward.in_range > self.rules.backward_tolerance;
        // What is left of the residual of a singular A would not be in its range.
        self.rules.is_by_rows() && !self.rules.has_null_space && self.rounds > 0 && unsettled
    }

    /// The norm of the residual that the next round solves for.
    pub fn next_residual(&self) -> f64 {
        let found = &self.answer.found;
        if self.leaves_out_settled() { found.backward.unsettled_residual } else { found.residual }
    }

    /// Whether the checks of this round can use the magnitudes of its start, or of an earlier check.
    pub fn has_magnitudes(&self) -> bool {
        self.targets.has_magnitudes
    }

    pub fn open_round(&mut self) {
        let found = self.answer.found;
        let start = self.next_residual();
        let round_length = self.round.iterations.len() as f64;
        let rest = (1.0 - (start / found.residual).powi(2)).max(0.0).sqrt() * found.residual;
        self.round.left_out = self.leaves_out_settled().then_some(rest);
        self.round.first = self.log.iterations();
        self.round.start = start;
        self.round.iterations.clear();

        let residual = self.residual_target();
        self.targets = Targets {
            residual,
            check_at: f64::INFINITY,
            check_by: usize::MAX,
            expected_end: residual,
            last_forecast: self.targets.last_forecast,
            round_length,
            ..Targets::default()
        };
        if self.rules.criterion.accuracy == Accuracy::BackwardStable && self.is_checked() {
            self.aim_at_backward_error();
        }
    }

    /// Whether the iterate is checked. The error that an exact factor leaves shows only afterwards.
    pub(super) fn is_checked(&self) -> bool {
        self.rules.criterion.accuracy.includes_error() && self.rules.criterion.exact.is_none()
    }

    /// The updated residual under which it no longer follows the true one.
    fn attainable(&self) -> f64 {
        self.rules.epsilon / 4.0 * self.round.start
    }

    fn residual_target(&self) -> f64 {
        let start = self.round.start;
        let outside = self.answer.found.outside_range;
        let target = match self.rounds {
            0 if self.rules.criterion.is_direct() => return f64::INFINITY,
            0 => self.tolerance.max(self.attainable()),
            _ if self.rules.criterion.accuracy == Accuracy::BackwardStable
                && !self.is_satisfied() =>
            {
                start / 2.0
            }
            // Near the limit of accuracy, a short round shows as well as a long one whether more helps.
            _ => {
                let fall = (start / self.previous.residual).sqrt().min(0.05);
                (self.tolerance / 4.0).max(fall * start).min(start / 2.0)
            }
        };
        if outside == 0.0 || target > self.tolerance {
            return target;
        }
        // The part of the residual that lies in the null space will stay.
        let room = (1.0 - (outside / self.tolerance).powi(2)).max(0.01).sqrt();
        target.min(0.95 * room * self.tolerance)
    }

    fn aim_at_backward_error(&mut self) {
        let settings = &self.rules.criterion.settings;
        let start = self.round.start;
        let now = self.answer.found.backward;
        let before = self.previous.backward;
        let mut goal = BACKWARD_SHARE * self.rules.backward_tolerance;
        if self.rounds == 0 {
            goal = goal.min(LEAST_GAIN * now.in_range);
        }
        let end = (start * goal / now.in_range).max(self.attainable()).max(settings.atol);
        let known = now.in_range <= ROUGHLY_RIGHT;
        self.targets.backward_error = goal;
        self.targets.has_magnitudes = known;
        self.targets.expected_end = end.min(self.targets.residual);
        self.targets.check_at = if known { end } else { end.max(settings.rtol * start) };
        if self.round.left_out.is_some() && !known {
            // Each round settles about as many rows as the last, until x underflows.
            let gained = (now.settled_rows - before.settled_rows).max(1.0);
            let by_rows = (self.rules.unknowns - now.settled_rows) / gained;
            let decades = |size: f64| size.log10().max(0.0);
            let by_range =
                decades(start / self.rules.least_number) / decades(4.0 / self.rules.epsilon);
            self.targets.later_rounds = (by_rows.min(by_range) - 1.0).max(0.0);
        }
    }

    /// Records an iteration of a round whose vectors are divided by `scale`.
    pub fn record(
        &mut self,
        progress: &Progress,
        slot: usize,
        scale: f64,
        recomputed: Option<Recomputed>,
        stationary: bool,
    ) -> Result<Next> {
        let left_out = self.round.left_out.unwrap_or(0.0);
        let iteration = self.log.record(progress, slot, scale, left_out, recomputed)?;
        self.round.push(iteration)?;
        self.raise_tolerance();
        self.targets.steps_are_small |= self.is_small_step(&iteration, recomputed);

        let k = self.log.iterations();
        let residual = iteration.residual;
        let meets_rule = self.targets.steps_are_small || residual <= self.targets.residual;
        let check_is_due = residual <= self.targets.check_at || k >= self.targets.check_by;
        Ok(if self.has_diverged(residual, stationary) {
            self.leave(Ending::Diverged)
        } else if meets_rule && !self.is_checked() {
            Next::Leave
        } else if meets_rule && check_is_due {
            Next::Check
        } else {
            self.go_on(stationary)
        })
    }

    fn leave(&mut self, why: Ending) -> Next {
        self.cut_short(why);
        Next::Leave
    }

    /// What follows an iteration that has not reached the targets.
    fn go_on(&mut self, stationary: bool) -> Next {
        let criterion = &self.rules.criterion;
        let k = self.log.iterations();
        // On a singular matrix, the iterations cease to lower the error.
        let in_vain = |(_, nearest): (f64, usize)| {
            k as f64 > PERSISTENCE * nearest as f64 + self.rules.unknowns
        };
        if self.targets.nearest.is_some_and(in_vain) {
            self.leave(Ending::Stagnated)
        } else if k >= criterion.settings.max_iterations {
            let residuals = &self.log.history.residual_norm;
            let creeping = residuals[0] < residuals[k / 2] && residuals[k / 2] < residuals[k];
            let diverged = stationary && k >= LONG_RUN && creeping;
            self.leave(if diverged { Ending::Diverged } else { Ending::MaxIterations })
        } else if k >= criterion.stagnant_after {
            self.leave(Ending::Stagnated)
        } else {
            Next::Continue
        }
    }

    fn has_diverged(&self, residual: f64, stationary: bool) -> bool {
        let risen = self.rules.criterion.settings.symmetric && self.log.fall < 0.0;
        let growth = match (stationary, risen) {
            (true, true) => DIVERGENT_GROWTH,
            (true, false) => TRANSIENT_GROWTH,
            (false, _) => IMPOSSIBLE_GROWTH,
        };
        !residual.is_finite() || residual > growth * self.answer.found.residual
    }

    /// Whether an iteration meets a rule on the step or on the objective.
    fn is_small_step(&self, iteration: &Iteration, recomputed: Option<Recomputed>) -> bool {
        let settings = &self.rules.criterion.settings;
        let log = &self.log;
        match settings.rule {
            Rule::Step => {
                let x_norm = recomputed.map_or(0.0, |found| found.x_norm);
                iteration.step <= settings.atol.max(settings.rtol * x_norm)
            }
            Rule::Objective => {
                let absolute = settings.atol / log.unit / log.unit;
                log.last_fall.abs() <= absolute.max(settings.rtol * log.objective.abs())
            }
            Rule::Residual | Rule::InitialResidual => false,
        }
    }

    /// The tolerance of a correction grows with its size.
    fn raise_tolerance(&mut self) {
        let Accuracy::Correction { per_length, per_energy } = self.rules.criterion.accuracy else {
            return;
        };
        let energy = -2.0 * self.log.objective * self.log.unit * self.log.unit;
        let enough = (per_length * self.log.length).min(per_energy * energy);
        if enough > self.tolerance {
            self.tolerance = enough.min(self.b_norm / 100.0).max(self.tolerance);
            self.targets.residual = self.targets.residual.max(0.9 * self.tolerance);
        }
    }

    /// Whether a check needs [`Updated::scaled_norm`]. A small backward error in each row implies it.
    pub fn wants_scaled_norm(&self) -> bool {
        !self.rules.is_by_rows() || self.rules.criterion.settings.atol > 0.0
    }

    /// Whether the iterate is accurate enough for the round to end.
    pub fn check(&mut self, found: &Updated) -> Next {
        let criterion = self.rules.criterion;
        let k = self.log.iterations();
        let residual = self.round.last_residual();
        let count = self.round.iterations.len();
        let rtol = self.relative_tolerance(found.x_norm);
        let by_backward_error =
            criterion.accuracy == Accuracy::BackwardStable && !self.meets_atol(residual);

        // Each excess is the factor by which the residual must still fall.
        let mut backward_excess = 0.0;
        if by_backward_error {
            let normwise = || residual / (self.norm_of_a() * found.x_norm + self.b_norm);
            let error = found.backward_error.unwrap_or_else(normwise);
            backward_excess = error / self.targets.backward_error;
            self.targets.has_magnitudes = true;
        }
        let allowed = match criterion.accuracy {
            _ if criterion.singular => f64::INFINITY,
            Accuracy::ForProof => PROOF_SHARE * rtol,
            _ if by_backward_error => rtol,
            _ => ALLOWANCE * rtol,
        };
        let estimate =
            by_quadrature(&self.round, count, found.x_norm).max(self.carried_error(count));
        let scaled = (found.scaled_norm / found.x_norm).min(1.0);
        let excess = backward_excess.max(estimate / allowed).max(scaled / self.scaled_limit(rtol));

        // Rows that this round cannot reach are left to the next.
        let lowest =
            if self.rules.is_by_rows() && backward_excess > 1.0 { self.attainable() } else { 0.0 };
        let out_of_range = !excess.is_finite() && lowest == 0.0;
        if excess <= 1.0 || residual <= lowest || out_of_range {
            return Next::Leave;
        }
        if self.targets.nearest.is_none_or(|(nearest, _)| excess < nearest) {
            self.targets.nearest = Some((excess, k));
        }
        let enough = if by_backward_error { criterion.settings.atol } else { 0.0 };
        self.targets.check_at = (residual / excess).max(lowest).max(enough);
        self.targets.expected_end = self.targets.check_at;
        // The residual may be no guide to the error, so that level is not trusted for long.
        self.targets.check_by = k + count / 4 + 2;
        self.go_on(false)
    }

    /// At most `‖A‖`. A step of conjugate gradient gives a Rayleigh quotient.
    pub fn norm_of_a(&self) -> f64 {
        self.rules.criterion.norm.max(self.log.largest_quotient)
    }

    /// How many iterations remain, if it is time to ask and they may exceed the `budget`.
    pub fn forecast(&mut self, budget: f64, expected: f64) -> Option<Forecast> {
        let k = self.log.iterations();
        let last = self.targets.last_forecast;
        let due = match last {
            0 => (FIRST_FORECAST_SHARE * budget) as usize,
            _ => (last + last / 4 + 1).min((OVERRUN * budget).ceil() as usize),
        };
        let shortest =
            if self.rounds == 0 { FIRST_FORECAST.min(expected + 2.0) } else { FIRST_FORECAST };
        if k < due || self.round.iterations.len() < shortest as usize || budget == f64::INFINITY {
            return None;
        }
        self.targets.last_forecast = k;
        let Targets { expected_end, later_rounds, round_length, .. } = self.targets;
        let own = Forecast::new(&self.round, expected_end, expected, self.rules.unknowns);
        Some(Forecast { later_rounds, round_length, ..own }).filter(|all| all.charge() >= budget)
    }
}
