//! The stopping test of one column. `during.rs` says when a round ends, and `after.rs` what follows it.

mod after;
mod during;
mod targets;

pub(in crate::method) use after::Proposal;
pub(in crate::method) use during::{Next, Updated};
use targets::Targets;

use super::log::Log;
use super::round::Round;
use super::{ALLOWANCE, Accuracy, Assessment, Criterion, Ending, Outcome, Quality, Rule};

/// A residual under this share of b is small.
const SMALL_RESIDUAL: f64 = 0.01;

/// What holds for every column of a run.
#[derive(Clone, Copy)]
pub(in crate::method) struct Rules {
    pub criterion: Criterion,
    /// The machine epsilon, and the least normal number.
    pub epsilon: f64,
    pub least_number: f64,
    /// That for the precision of the products.
    pub backward_tolerance: f64,
    /// The real unknowns, of all processes.
    pub unknowns: f64,
    /// Whether A has entries, so that the backward error is componentwise.
    pub componentwise: bool,
    /// Whether null vectors of A are known.
    pub has_null_space: bool,
}

impl Rules {
    /// Whether each row has a tolerance of its own to meet.
    pub fn is_by_rows(&self) -> bool {
        self.componentwise && self.criterion.accuracy == Accuracy::BackwardStable
    }
}

/// The x that the run would return now.
#[derive(Clone, Copy, Default)]
struct Answer {
    found: Assessment,
    /// The iterations up to it.
    iterations: usize,
    /// Its scaled residual `‖D⁻¹r‖ / ‖x‖`, or zero if that is not needed.
    scaled: f64,
    estimate: f64,
    unsure: bool,
    /// The longest correction since a round last solved for the whole residual, over `‖x‖`.
    moved: f64,
    /// Whether a rule on the steps or on the objective has been met.
    steps_are_small: bool,
}

pub(in crate::method) struct StoppingTest {
    rules: Rules,
    b_norm: f64,
    /// What `rtol` multiplies in a rule on the residual, and the residual that meets that rule.
    reference: f64,
    tolerance: f64,
    answer: Answer,
    /// Of the answer before it: the assessment, and the estimate if it met the rest of the rule.
    previous: Assessment,
    previous_estimate: f64,
    log: Log,
    round: Round,
    targets: Targets,
    /// The rounds that have ended, and those of them that were no help.
    rounds: usize,
    unhelpful_rounds: usize,
    /// Why the column left this round, if not by reaching its target.
    cut: Option<Ending>,
    ending: Option<Ending>,
}

impl StoppingTest {
    /// For a `start` with this `objective`, in units of `unit` squared. The `reference` is given if the
    /// solve began before this run.
    pub fn new(
        rules: Rules,
        b_norm: f64,
        reference: Option<f64>,
        start: Assessment,
        unit: f64,
        objective: f64,
    ) -> Self {
        let settings = &rules.criterion.settings;
        let reference = reference.unwrap_or(settings.reference(b_norm, start.residual));
        Self {
            rules,
            b_norm,
            reference,
            tolerance: settings.tolerance(reference),
            answer: Answer { found: start, ..Answer::default() },
            previous: Assessment::default(),
            previous_estimate: f64::INFINITY,
            log: Log::new(start.residual, start.x_norm, unit, objective),
            round: Round::default(),
            targets: Targets::default(),
            rounds: 0,
            unhelpful_rounds: 0,
            cut: None,
            ending: None,
        }
    }

    /// Ends the run if the start needs no iteration, or may have none. `scaled_norm` gives its `‖D⁻¹r‖`.
    pub fn judge_start(
        &mut self,
        scaled_norm: impl FnOnce() -> crate::Result<f64>,
    ) -> crate::Result<()> {
        let (criterion, start) = (&self.rules.criterion, self.answer.found);
        if start.residual == 0.0 {
            self.ending = Some(Ending::Converged);
            return Ok(());
        }
        let out_of_iterations = criterion.settings.max_iterations == 0;
        // The backward error of a start does not show that it solves this b, and not the one before.
        let may_stay = !criterion.taking_over
            && match criterion.accuracy {
                Accuracy::BackwardStable => self.meets_atol(start.residual),
                _ => start.residual <= self.tolerance,
            };
        if criterion.accuracy.includes_error() && (may_stay || out_of_iterations) {
            self.answer.scaled = (scaled_norm()? / start.x_norm).min(1.0);
        }
        self.answer.estimate = (start.residual / self.b_norm).max(self.answer.scaled).min(1.0);
        self.answer.unsure = true;
        if may_stay && !self.is_inaccurate() {
            self.ending = Some(Ending::Converged);
        } else if out_of_iterations {
            self.ending = Some(Ending::MaxIterations);
        }
        Ok(())
    }

    pub fn has_ended(&self) -> bool {
        self.ending.is_some()
    }

    pub fn note_null_dominated_start(&mut self) {
        self.answer.found.null_dominated = true;
    }

    /// The unit in which [`Recomputed::objective`](super::Recomputed) is wanted.
    pub fn unit(&self) -> f64 {
        self.log.unit
    }

    pub fn last_residual(&self) -> f64 {
        self.log.history.residual_norm[self.log.iterations()]
    }

    /// Takes the column out of its round.
    pub fn cut_short(&mut self, why: Ending) {
        self.cut = self.cut.or(Some(why));
    }

    pub fn finish(mut self) -> Outcome {
        let quality = self.quality();
        Outcome {
            ending: self.ending.unwrap_or(Ending::Stopped),
            residual_norm: self.answer.found.residual,
            b_norm: self.b_norm,
            backward_error: self.answer.found.backward.value,
            spectrum: self.log.spectrum(),
            error_estimate: self.answer.estimate.max(self.rules.epsilon / 4.0),
            unsure: self.answer.unsure && !self.is_stable(&self.answer.found),
            quality,
            moved: self.answer.iterations > 0,
            history: self.log.history,
            alphas: self.log.alphas,
            direction: Vec::new(),
            failed_correction: Vec::new(),
        }
    }

    /// Whether this residual meets the `atol` that the caller gave. No more is then asked than with `rtol`.
    fn meets_atol(&self, residual: f64) -> bool {
        residual <= self.rules.criterion.settings.atol
    }

    fn is_stable(&self, found: &Assessment) -> bool {
        let small = found.backward.in_range <= self.rules.backward_tolerance;
        small && found.is_finite() && !found.null_dominated
    }

    /// Whether an x is backward stable, where that excuses the caller's rule.
    fn is_excused(&self, found: &Assessment) -> bool {
        let accuracy = self.rules.criterion.accuracy;
        matches!(accuracy, Accuracy::BackwardStable | Accuracy::ForProof) && self.is_stable(found)
    }

    /// The caller's tolerance as a relative one, for an x of this norm.
    fn relative_tolerance(&self, x_norm: f64) -> f64 {
        let Criterion { settings, accuracy, .. } = &self.rules.criterion;
        let reference = match settings.rule {
            _ if *accuracy == Accuracy::ForProof => x_norm,
            Rule::Step => x_norm,
            Rule::Objective => self.log.objective.abs() * self.log.unit * self.log.unit,
            Rule::Residual | Rule::InitialResidual => self.reference,
        };
        settings.rtol.max(settings.atol / reference).max(self.rules.epsilon)
    }

    /// The largest scaled residual that is allowed. Where the diagonal dominates, it bounds the error.
    fn scaled_limit(&self, relative_tolerance: f64) -> f64 {
        relative_tolerance * (ALLOWANCE * self.rules.criterion.least_eigenvalue).max(1.0)
    }

    /// Whether the answer breaks the rule on the error.
    fn is_inaccurate(&self) -> bool {
        let Answer { found, scaled, estimate, .. } = self.answer;
        let criterion = &self.rules.criterion;
        let rtol = self.relative_tolerance(found.x_norm);
        let rows_are_solved = self.rules.componentwise && self.is_stable(&found);
        let large =
            estimate > ALLOWANCE * rtol || (scaled > self.scaled_limit(rtol) && !rows_are_solved);
        large && criterion.accuracy.includes_error() && !criterion.singular
    }

    /// Whether refinement has left nothing but the rounding of x. It squares the error, which the last
    /// correction has measured.
    fn is_rounded_solution(&self) -> bool {
        let Answer { found, moved, .. } = self.answer;
        self.rules.criterion.accuracy.includes_error()
            && self.is_stable(&found)
            && found.backward.value <= self.rules.epsilon
            && moved * moved <= self.relative_tolerance(found.x_norm)
    }

    fn quality(&self) -> Quality {
        let found = &self.answer.found;
        let meets_rule = found.residual <= self.tolerance || self.answer.steps_are_small;
        let excused = self.is_excused(found);
        let inaccurate = self.is_inaccurate();
        Quality {
            meets_rule,
            excused,
            inaccurate: (meets_rule || excused) && inaccurate,
            right_to_rounding: self.is_rounded_solution(),
            small_residual: found.residual <= SMALL_RESIDUAL * self.b_norm,
        }
    }
}
