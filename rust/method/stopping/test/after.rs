//! What follows a round: which x is kept, how large its error seems, and whether the run goes on.

use super::super::best_iterate::best_iterate;
use super::super::estimate::{by_extrapolation, by_quadrature, is_rough};
use super::super::{Accuracy, Assessment, Ending, ExactFactor, Measurement};
use super::{Answer, StoppingTest};

/// A round is a help if it lowers what it aims at by this factor.
const HELPFUL: f64 = 0.5;
/// Rounds that are no help before the run is called stagnant.
const UNHELPFUL_ROUNDS: usize = 3;
/// An x with less than this share of another's backward error is the better of the two. Where rows differ
/// by many decades, it can have the larger residual.
const DECISIVE: f64 = 0.01;
/// A run that is cut short keeps its last iterate, which has the least error in the A-norm, unless
/// its residual fell by this factor and rose by it again.
const RELAPSE: f64 = 10.0;
/// Nor does it if the residual simply rose by this factor.
const RUNAWAY: f64 = 1e4;
/// A correctly rounded x can have a backward error of so few machine epsilons.
const ROUNDED: f64 = 0.05;
/// The recomputed residual is measured if more than this share of it is rounding.
const NOISY: f64 = 0.4;
/// With an error above this, the run may not have met the lowest eigenvalues at all.
const UNRESOLVED: f64 = 1e-4;

/// An x that a round has produced.
#[derive(Clone, Copy)]
pub(in crate::method) struct Proposal {
    pub found: Assessment,
    /// Given if it is not the last iterate, but the one after so many iterations of the round.
    pub earlier: Option<usize>,
    /// `‖D⁻¹r‖`, or zero if it is not wanted.
    pub scaled_norm: f64,
    /// The norm of the round's correction.
    pub correction: f64,
}

impl StoppingTest {
    /// Whether [`Proposal::scaled_norm`] is wanted.
    pub fn wants_final_scaled_norm(&self) -> bool {
        let criterion = &self.rules.criterion;
        criterion.estimated && criterion.exact.is_none() && self.log.is_conjugate()
    }

    /// Whether the round's correction is all of x.
    pub fn starts_from_zero(&self) -> bool {
        self.answer.found.x_norm == 0.0
    }

    /// Whether the round may have gone wrong, so that its correction could show why.
    pub fn may_fail(&self, found: &Assessment) -> bool {
        let astray = found.null_dominated || (self.rounds > 0 && !self.is_helpful(found));
        self.cut.map_or(astray || !self.is_better(found), Ending::is_failure)
    }

    /// Whether an x with this residual must be tested for having run off along a null vector: whether it
    /// could be kept for its backward error alone.
    pub fn may_be_null_dominated(&self, found: &Assessment) -> bool {
        let doubtful = self.rules.criterion.accuracy.includes_error()
            || found.residual >= self.answer.found.residual;
        doubtful && found.residual > self.tolerance && found.backward.in_range <= DECISIVE
    }

    /// Whether rounds have ceased to settle rows, so that the rest may be rows in which x vanishes.
    pub fn may_have_vanishing_rows(&self, found: &Assessment) -> bool {
        let new = found.backward;
        let old = self.answer.found.backward;
        let stalled = new.settled_rows <= old.settled_rows || !self.is_helpful(found);
        let complete =
            self.rules.is_by_rows() && self.rounds > 0 && self.cut.is_none_or(Ending::is_failure);
        complete && stalled && new.in_range > self.rules.backward_tolerance
    }

    /// After how many iterations of this round x was probably much better than the one `found` at its
    /// end. A `probe` is the recomputed residual after some of those iterations, and their number.
    pub fn better_iterate(&self, found: &Assessment, probe: Option<(usize, f64)>) -> Option<usize> {
        let last = if found.residual.is_nan() { f64::INFINITY } else { found.residual };
        let truer = self.cut.is_none() && last >= self.round.start && self.is_better(found);
        let good = last <= self.tolerance || self.is_excused(found) || truer;
        if good || self.rules.criterion.keep_last || self.round.left_out.is_some() {
            return None;
        }
        let (at, recomputed) = probe.unwrap_or((self.round.iterations.len(), last));
        let (count, least) = best_iterate(&self.round, at, recomputed);
        let wanted = match self.cut {
            _ if probe.is_some() => least < HELPFUL * recomputed,
            Some(Ending::Stopped) => false,
            None if self.targets.steps_are_small => false,
            // Iterations that went on for the sake of the error must not lose an x that met the rule.
            _ if self.is_checked() && count > 0 && least <= self.tolerance => true,
            Some(Ending::MaxIterations | Ending::Exhausted) => {
                RELAPSE * least < last.min(self.round.start) || last > RUNAWAY * self.round.start
            }
            Some(Ending::TooSlow) => false,
            _ => count > 0 && least < HELPFUL * last,
        };
        wanted.then_some(count)
    }

    /// Whether an x is better than the answer so far.
    fn is_better(&self, new: &Assessment) -> bool {
        let old = &self.answer.found;
        if !new.is_finite() || new.residual < old.residual {
            return new.is_finite();
        }
        if new.null_dominated {
            return false;
        }
        let sound = !self.cut.is_some_and(Ending::is_failure);
        let nearer = new.backward.in_range < old.backward.in_range
            || new.backward.unsettled_residual < old.backward.unsettled_residual;
        // Of two x at the floor of rounding, the later has the smaller error.
        let refined =
            self.rules.criterion.accuracy.includes_error() && old.residual > self.tolerance;
        self.is_excused(new)
            || (refined && self.is_stable(new))
            || (sound && new.residual <= self.tolerance)
            || (sound && self.rules.is_by_rows() && nearer)
            || (self.cut.is_none() && new.backward.in_range < DECISIVE * old.backward.in_range)
    }

    fn is_helpful(&self, new: &Assessment) -> bool {
        let old = &self.answer.found;
        match self.rules.criterion.accuracy {
            Accuracy::BackwardStable => {
                self.rounds == 0
                    || new.backward.in_range <= HELPFUL * old.backward.in_range
                    || new.backward.unsettled_residual <= HELPFUL * old.backward.unsettled_residual
            }
            _ => new.residual <= HELPFUL * old.residual,
        }
    }

    /// Takes the candidate as the answer if it is to be kept, and says whether it is.
    pub fn accept(&mut self, candidate: &Proposal) -> bool {
        let (new, old) = (candidate.found, self.answer);
        // Descent lowers the error in the A-norm even where the residual rises, so a first round that
        // was cut short keeps its last iterate.
        let wanted = match self.cut {
            _ if candidate.earlier.is_some() || !new.is_finite() => false,
            None => self.targets.steps_are_small,
            Some(Ending::Stopped) => true,
            Some(Ending::MaxIterations | Ending::TooSlow | Ending::Exhausted) => {
                old.iterations == 0 && old.found.residual > self.tolerance
            }
            Some(_) => false,
        };
        self.unhelpful_rounds += usize::from(!self.is_helpful(&new));
        if !new.is_finite() {
            self.cut = Some(Ending::Diverged);
        }
        let count = self.round.iterations.len();
        let moved = candidate.correction / new.x_norm;
        let count = candidate.earlier.unwrap_or(count);
        if count == 0 || !(wanted || self.is_better(&new)) {
            // A correction that was completed and yet is not kept has measured the error.
            if self.cut.is_none() && !new.null_dominated {
                self.answer.estimate = old.estimate.max(moved);
            }
            self.cut_short(Ending::Stagnated);
            return false;
        }
        if candidate.earlier.is_some() {
            self.cut_short(Ending::Stagnated);
        }

        let scaled = (candidate.scaled_norm / new.x_norm).min(1.0);
        let moved = if self.round.left_out.is_some() { moved.max(old.moved) } else { moved };
        let estimate = self.estimate(&new, count, moved).max(scaled / 2.0);
        let exact = self.rules.criterion.exact.is_some();
        let rough = if self.rounds == 0 { is_rough(&self.round, new.x_norm) } else { old.unsure };
        self.previous = old.found;
        self.previous_estimate = if self.is_satisfied() { old.estimate } else { f64::INFINITY };
        self.answer = Answer {
            found: new,
            iterations: self.round.first + count,
            scaled,
            estimate,
            unsure: !exact && (estimate > UNRESOLVED || rough),
            moved,
            steps_are_small: old.steps_are_small || self.targets.steps_are_small,
        };
        self.log.history.residual_norm[self.answer.iterations] = new.residual;
        true
    }

    /// What the scalars of the round say of the error after `count` of its iterations.
    fn estimate(&mut self, new: &Assessment, count: usize, moved: f64) -> f64 {
        let estimate = match self.rules.criterion.exact {
            _ if new.residual == 0.0 => return 0.0,
            Some(ExactFactor { solve_error }) => {
                return solve_error.unwrap_or(1.0) * moved.min(1.0);
            }
            None if self.round.left_out.is_some() => {
                // The rows that were left out keep their part of the error.
                let kept = (new.backward.norm / self.answer.found.backward.norm).min(1.0);
                by_quadrature(&self.round, count, new.x_norm).max(kept * self.answer.estimate)
            }
            None if self.log.is_conjugate() => {
                by_quadrature(&self.round, count, new.x_norm).max(self.carried_error(count))
            }
            None => {
                let gap = new.residual - self.round.residual_after(count);
                let rounding = gap / self.b_norm.max(self.log.history.residual_norm[0]);
                by_extrapolation(&self.round, count, new.x_norm).max(rounding)
            }
        };
        if estimate.is_finite() { estimate } else { (new.residual / self.b_norm).min(1.0) }
    }

    /// What may be left of the error of an earlier round's x. A short round sees only the rough part of its
    /// residual, and the error falls by at most √κ less than that.
    pub(super) fn carried_error(&mut self, count: usize) -> f64 {
        if self.answer.iterations == 0 || self.round.left_out.is_some() {
            return 0.0;
        }
        let condition = self.log.spectrum().map_or(1.0, |(lowest, highest)| highest / lowest);
        let fall = self.round.residual_after(count) / self.round.start;
        self.answer.estimate * (condition.sqrt() * fall).min(1.0)
    }

    /// Whether the answer meets the part of its rule that is not an estimate.
    pub(super) fn is_satisfied(&self) -> bool {
        let quality = self.quality();
        let residual = self.answer.found.residual;
        match self.rules.criterion.accuracy {
            Accuracy::BackwardStable => quality.excused || self.meets_atol(residual),
            _ => quality.meets_rule || quality.excused,
        }
    }

    /// What ends the run if the answer is not good enough.
    fn obstacle(&self) -> Option<Ending> {
        let criterion = &self.rules.criterion;
        // The rounding in a function's products is the same in every round.
        let normwise = criterion.accuracy == Accuracy::BackwardStable && !self.rules.componentwise;
        let stagnant = self.unhelpful_rounds >= if normwise { 1 } else { UNHELPFUL_ROUNDS }
            || self.is_rounded_solution();
        let spent = self.log.iterations() >= criterion.settings.max_iterations;
        self.cut
            .or(stagnant.then_some(Ending::Stagnated))
            .or(spent.then_some(Ending::MaxIterations))
    }

    /// The share of the answer's residual that is rounding, which is nearly orthogonal to the rest.
    fn rounding_share(&self) -> f64 {
        let updated = self.round.residual_after(self.answer.iterations - self.round.first);
        let recomputed = self.answer.found.residual;
        (1.0 - (updated.min(recomputed) / updated.max(recomputed)).powi(2)).sqrt()
    }

    /// What is to be measured of an answer that has just been accepted. Nothing is if another round follows
    /// anyway.
    pub fn wanted_measurement(&self) -> Option<Measurement> {
        let criterion = &self.rules.criterion;
        let may_end = self.is_satisfied() || self.obstacle().is_some();
        match criterion.exact {
            _ if !(may_end && criterion.estimated) || self.answer.found.residual == 0.0 => None,
            Some(factor) => factor.solve_error.is_none().then_some(Measurement::Error),
            None => (self.log.is_conjugate() && self.rounding_share() > NOISY)
                .then_some(Measurement::Rounding),
        }
    }

    /// Takes `‖M⁻¹r‖` of the answer's residual into the estimate.
    pub fn note_measurement(&mut self, kind: Measurement, size: f64) {
        let relative = size / self.answer.found.x_norm;
        if !relative.is_finite() {
            return;
        }
        if kind == Measurement::Error {
            self.answer.estimate = relative;
        } else if let Some((lowest, highest)) = self.log.spectrum() {
            // Rounding x itself does no harm, so with an exact residual only the correction's counts.
            let moved = if self.rules.componentwise { self.answer.moved.min(1.0) } else { 1.0 };
            // Noise has one part in √n along the lowest eigenvector. Of the noise of k iterations, all but
            // one part in √k is from adding steps to x, and that A⁻¹ does not amplify.
            let dilution = (self.rules.unknowns * self.answer.iterations as f64).sqrt();
            let eigenvalue = (lowest * highest).sqrt().min(lowest * dilution);
            let noise = relative * self.rounding_share() * moved / eigenvalue;
            self.answer.estimate = self.answer.estimate.max(noise);
        }
    }

    /// Whether the residual of an excused answer is still falling, and would meet the caller's rule if x
    /// were correctly rounded.
    fn can_meet_rule(&self) -> bool {
        let found = &self.answer.found;
        let floor = found.residual * ROUNDED * self.rules.epsilon / found.backward.in_range;
        let falling = self.rounds == 0 || found.residual <= HELPFUL * self.previous.residual;
        falling && floor <= self.tolerance && self.tolerance < found.residual
    }

    /// Ends the run, unless another round is to follow.
    pub fn close_round(&mut self) {
        let criterion = &self.rules.criterion;
        let answer = &self.answer;
        self.ending = if !self.is_satisfied() {
            self.obstacle()
        } else {
            let strict = criterion.accuracy == Accuracy::BackwardStable
                && !self.meets_atol(answer.found.residual);
            let aim = self.relative_tolerance(answer.found.x_norm);
            let inaccurate = self.is_inaccurate();
            let error_is_large =
                inaccurate || (strict && !criterion.singular && answer.estimate > aim);
            let gaining = (error_is_large && answer.estimate < HELPFUL * self.previous_estimate)
                || (strict && self.can_meet_rule());
            let spent = self.log.iterations() >= criterion.settings.max_iterations;
            match self.cut.or(spent.then_some(Ending::MaxIterations)) {
                None if gaining => None,
                obstacle if inaccurate => obstacle.or(Some(Ending::Stagnated)),
                _ => Some(Ending::Converged),
            }
        };
        self.rounds += 1;
        self.cut = None;
    }
}
