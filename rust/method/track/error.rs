//! How a column keeps the rule on the error: within a round, and at its end.

use super::{HELPFUL, Measured, Track};
use crate::Result;
use crate::method::accuracy::Sighting;
use crate::method::estimate::{self, Measure};
use crate::method::{Aim, Ending, Rule, Settings};

/// The residual of a correctly rounded x can be this many times less than one at the floor.
const WITHIN_REACH: f64 = 20.0;

impl Track {
    /// Ends the first round after one step, since an exact factor then leaves only rounding.
    pub fn expect_one_step(&mut self) {
        self.target = f64::MAX;
    }

    /// Whether this is the first x of an exact factor, and will be refined whatever else is found of it.
    /// Measuring its error would take the same step. In single precision the step changes little, as the
    /// factor has more digits than x.
    pub fn will_refine(&self, settings: &Settings, found: &Measured) -> bool {
        let first = self.rounds == 0 && self.pursuit.is_some_and(|pursuit| pursuit.exact);
        let gains = self.epsilon == f64::EPSILON || found.residual <= WITHIN_REACH * self.tolerance;
        let helped = found.residual <= HELPFUL * self.residual;
        first && gains && helped && self.iterations() < settings.max_iterations
    }

    /// A scaled `rᵀr` at which the next step is sure to end the round, with a margin for rounding.
    pub fn enough(&self) -> f64 {
        let foreseen = !self.is_watchful() || self.looked == Some(self.iterations());
        if foreseen { 0.999 * (self.target.min(self.level) / self.scale).powi(2) } else { 0.0 }
    }

    /// Whether the error decides when a round ends. An exact factor measures it afterwards.
    pub(super) fn is_watchful(&self) -> bool {
        self.pursuit.is_some_and(|pursuit| !pursuit.exact)
    }

    /// Whether the error is to be looked at after this step: if the column is `leaving`, or is within
    /// two steps of it.
    pub fn wants_look(&self, leaving: bool) -> bool {
        let (k, residuals) = (self.iterations(), &self.history.residual_norm);
        let soon = residuals[k] * (residuals[k] / residuals[k - 1]).min(1.0).powi(2);
        // The residual may be no guide to the error, so the level is not trusted for long.
        let stale = self.looked.is_none_or(|looked| k > looked + looked / 8);
        let due = stale || soon <= self.level;
        self.is_watchful()
            && matches!(self.pending, None | Some(Ending::Converged))
            && (leaving || soon <= self.target)
            && due
    }

    /// Sets the level from the present iterate's norm and `‖D⁻¹r‖`. True if its error is small enough.
    pub fn look(&mut self, settings: &Settings, x_norm: f64, scaled: f64) -> bool {
        let (k, residual) = (self.iterations(), self.last_residual());
        let run = estimate::Evidence {
            x_norm,
            scaled,
            updated_residual: residual,
            measure: Measure::None,
            ..self.evidence(k)
        };
        let seen = self.sighting(settings, x_norm, estimate::error_so_far(&run) / x_norm, scaled);
        let met = residual <= self.target || self.pending.is_some();
        let excess = self.pursuit.as_mut().map_or(0.0, |pursuit| pursuit.excess(seen, k, met));
        (self.level, self.looked) = (residual / excess, Some(k));
        // Nothing is to be had from numbers that have left their range.
        !(excess > 1.0 && excess.is_finite())
    }

    /// Keeps a column in the round for the sake of its error, if it has steps left. True if it leaves.
    pub fn detain(&mut self, settings: &Settings) -> bool {
        let stays = self.is_watchful()
            && matches!(self.pending, None | Some(Ending::Converged))
            && self.iterations() < settings.max_iterations;
        self.pending = self.pending.filter(|_| !stays);
        !stays
    }

    /// Holds a run that has converged to the rule on the error, and reopens it if that is not met.
    /// `cut` is what ended the round, and `weighed` gives `‖D⁻¹r‖` of the recomputed residual.
    pub fn pursue(
        &mut self,
        settings: &Settings,
        cut: Option<Ending>,
        weighed: impl FnOnce() -> Result<f64>,
    ) -> Result<()> {
        let converged = self.ending == Some(Ending::Converged) && self.residual > 0.0;
        let Some(mut pursuit) = self.pursuit.filter(|_| converged) else { return Ok(()) };
        let spent = self.iterations() >= settings.max_iterations;
        let cut = cut.filter(|&cut| cut != Ending::Converged);
        let cut = cut.or(spent.then_some(Ending::MaxIterations));
        let error = self.estimate().0;
        let seen = self.sighting(settings, self.x_norm, error, self.scaled);
        self.ending = pursuit.ending(seen, self.standing.floor, cut);
        // Steps that went on from here and ran off have shown an eigenvalue that this x hides.
        if self.kept < self.iterations() {
            self.ending = cut.or(Some(Ending::Stagnated));
        }
        self.standing.inaccurate = self.ending != Some(Ending::Converged);
        // The floor is only an upper bound, so the caller's rule is tried for while it may be met.
        let near = self.residual <= WITHIN_REACH * self.tolerance || !settings.is_on_residual();
        // A small correction that left next to no residual of its own has rounded x correctly.
        let rounded = self.rounds > 1 && self.updated < self.residual / WITHIN_REACH;
        let hopeful = near && !rounded && self.strikes == 0 && cut.is_none();
        if self.standing.floor && hopeful && !self.standing.inaccurate {
            self.ending = None;
        }
        if self.standing.inaccurate {
            if self.kept > 0 {
                let seen = self.sighting(settings, self.x_norm, error, weighed()?);
                pursuit.tighten(seen, self.scope.size);
            }
            self.target = self.target.min(self.residual / 2.0);
        }
        self.pursuit = Some(pursuit);
        Ok(())
    }

    /// The tolerance as a relative one, for an x of this norm.
    pub fn relative_tolerance(&self, settings: &Settings, x_norm: f64) -> f64 {
        let reference = match settings.rule {
            _ if self.aim == Aim::Error => x_norm,
            Rule::Step => x_norm,
            Rule::Objective => self.objective.abs() * self.unit * self.unit,
            Rule::Residual | Rule::InitialResidual => self.reference,
        };
        settings.rtol.max(settings.atol / reference).max(self.epsilon)
    }

    fn sighting(&self, settings: &Settings, x_norm: f64, error: f64, scaled: f64) -> Sighting {
        // An x of zero is wholly wrong, and no more than that.
        let scaled = (scaled / x_norm).min(1.0);
        Sighting { error, scaled, rtol: self.relative_tolerance(settings, x_norm) }
    }
}
