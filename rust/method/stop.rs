//! When a column stops, and the record of how it got there.

use super::{Progress, estimate, lanczos::Tridiagonal};
use crate::Result;
use crate::kernel::memory::reserve;

/// Growth of the residual that means divergence for a stationary method: once the objective has
/// risen too, and else. A convergent iteration that is far from normal can grow for a while.
const DIVERGENT_GROWTH: (f64, f64) = (1e3, 1e10);
/// The same for exact steps. On a definite matrix it is at most √κ, so this is far beyond rounding.
const IMPOSSIBLE_GROWTH: f64 = 1e30;
/// A further round must cut the recomputed residual by this factor to count as a help.
const HELPFUL: f64 = 0.5;
/// Rounds that gain less than that before the run is called stagnant.
const STRIKES: usize = 3;
/// The pace is first judged after this share of the patience, and at least this many steps.
const FIRST_REVIEW: (f64, f64) = (0.05, 6.0);
/// The first steps look slow on nearly any matrix. So a prediction is believed only up to this many
/// times √n, which a plane mesh needs, or up to this multiple of the steps taken.
const MESH_STEPS: f64 = 3.5;
const FORESIGHT: f64 = 4.0;

/// What is compared with the tolerance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// `‖b − Ax‖` against `‖b‖`.
    Residual,
    /// `‖b − Ax‖` against `‖r₀‖`.
    InitialResidual,
    /// `‖x_k − x_{k−1}‖` against `‖x_k‖`.
    Step,
    /// `|f_k − f_{k−1}|` against `|f_k|`.
    Objective,
}

/// The limits of a run.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The stop rule.
    pub rule: Rule,
    /// The relative tolerance.
    pub rtol: f64,
    /// The absolute tolerance.
    pub atol: f64,
    /// The most steps for each column.
    pub max_iterations: usize,
    /// End as [`Ending::TooSlow`] once more steps than this are predicted to remain.
    pub patience: f64,
    /// Roughly the size of M⁻¹, if that is far from 1. It places the numbers of a round in the middle of their range.
    pub gain: f64,
    /// Whether A is symmetric, so that the objective can be updated instead of recomputed.
    pub symmetric: bool,
}

impl Default for Settings {
    fn default() -> Self {
        let (rule, patience) = (Rule::Residual, f64::INFINITY);
        Self {
            rule,
            rtol: 1e-8,
            atol: 0.0,
            max_iterations: 10_000,
            patience,
            gain: 1.0,
            symmetric: true,
        }
    }
}

/// Why a column stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The rule was met. A residual rule was met by the recomputed residual.
    Converged,
    /// The steps ran out.
    MaxIterations,
    /// Rounding keeps the recomputed residual above the tolerance.
    Stagnated,
    /// The residual grew without bound.
    Diverged,
    /// The observer asked to stop.
    Stopped,
    /// More steps were predicted than the patience allows.
    TooSlow,
    /// The conjugate directions ran out.
    Exhausted,
    /// `pᵀAp ≤ 0`.
    IndefiniteMatrix,
    /// `rᵀM⁻¹r ≤ 0`.
    IndefinitePreconditioner,
}

/// The course of one column.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// `‖r_k‖` from `x₀` on: updated within a round, recomputed at its end.
    pub residual_norm: Vec<f64>,
    /// `f(x_k)` from `x₀` on.
    pub objective: Vec<f64>,
    /// `‖x_k − x_{k−1}‖` for each step.
    pub step: Vec<f64>,
}

/// How one column ended.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// Why it stopped.
    pub ending: Ending,
    /// `‖b − Ax‖` of the returned x, recomputed.
    pub residual_norm: f64,
    /// `‖b‖`.
    pub b_norm: f64,
    /// One entry for each step.
    pub history: History,
    /// Estimates of the extreme eigenvalues of M⁻¹A, from conjugate gradient's scalars.
    pub spectrum: Option<(f64, f64)>,
    /// An estimate of `‖x − x*‖ / ‖x‖`.
    pub error_estimate: f64,
    /// With [`Ending::IndefiniteMatrix`], the offending `p`.
    pub direction: Vec<f64>,
}

/// What was recomputed from a candidate x.
pub(super) struct Measured {
    pub residual: f64,
    pub x_norm: f64,
}

/// The state of one column.
#[derive(Default)]
pub(super) struct Track {
    pub b_norm: f64,
    /// The size that r and the correction are divided by in this round.
    pub scale: f64,
    /// The objective is kept in units of this squared, where it cannot overflow.
    pub unit: f64,
    pub objective: f64,
    /// Why the column left the round, if not by reaching its target.
    pub pending: Option<Ending>,
    pub ending: Option<Ending>,
    pub direction: Vec<f64>,
    /// The recomputed residual and the norm of the x that is kept.
    pub residual: f64,
    x_norm: f64,
    tolerance: f64,
    /// The updated residual at which this round ends.
    target: f64,
    /// The updated residual when the last round ended, and the fall in the objective so far.
    updated: f64,
    fall: f64,
    strikes: usize,
    next_review: usize,
    /// Steps up to the x that is kept.
    kept: usize,
    history: History,
    decreases: Vec<f64>,
    lanczos: Tridiagonal,
}

impl Track {
    pub fn iterations(&self) -> usize {
        self.history.step.len()
    }

    pub fn last_residual(&self) -> f64 {
        self.history.residual_norm.last().copied().unwrap_or(self.residual)
    }

    /// Sets the tolerance from `x₀`.
    pub fn begin(&mut self, settings: &Settings, epsilon: f64, start: Measured) {
        let reference = if settings.rule == Rule::Residual { self.b_norm } else { start.residual };
        let on_residual = matches!(settings.rule, Rule::Residual | Rule::InitialResidual);
        self.tolerance =
            if on_residual { settings.atol.max(settings.rtol * reference) } else { 0.0 };
        (self.residual, self.x_norm, self.updated) = (start.residual, start.x_norm, start.residual);
        self.target = self.tolerance.max(epsilon / 4.0 * start.residual);
        self.next_review = (settings.patience * FIRST_REVIEW.0).max(FIRST_REVIEW.1) as usize;
        self.history.residual_norm.push(start.residual);
        self.history.objective.push(self.objective * self.unit * self.unit);
        if start.residual <= self.tolerance {
            self.ending = Some(Ending::Converged);
        } else if settings.max_iterations == 0 {
            self.ending = Some(Ending::MaxIterations);
        }
    }

    /// Records a step, and says whether the column leaves the round. `exact` holds `‖x‖` and the
    /// objective where they had to be recomputed.
    pub fn record(
        &mut self,
        settings: &Settings,
        (progress, slot): (&Progress, usize),
        exact: Option<(f64, f64)>,
        (stationary, size): (bool, usize),
    ) -> Result<bool> {
        let (residual, step) =
            (progress.rr[slot].sqrt() * self.scale, progress.length[slot] * self.scale);
        let updated = progress.decrease[slot] * (self.scale / self.unit).powi(2);
        let decrease =
            exact.filter(|_| !settings.symmetric).map_or(updated, |e| self.objective - e.1);
        self.objective -= decrease;
        self.fall += decrease;
        let History { residual_norm, objective, step: steps } = &mut self.history;
        let natural = self.objective * self.unit * self.unit;
        let entries = [
            (residual_norm, residual),
            (objective, natural),
            (steps, step),
            (&mut self.decreases, decrease),
        ];
        for (list, value) in entries {
            reserve(list, 1)?;
            list.push(value);
        }
        if let Some([alpha, beta]) = &progress.lanczos {
            self.lanczos.push_cg(alpha[slot], beta[slot])?;
        }

        let met = match settings.rule {
            Rule::Step => step <= settings.atol.max(settings.rtol * exact.map_or(0.0, |e| e.0)),
            Rule::Objective => {
                let absolute = settings.atol / self.unit / self.unit;
                decrease.abs() <= absolute.max(settings.rtol * self.objective.abs())
            }
            _ => false,
        };
        let risen = settings.symmetric && self.fall < 0.0;
        let growth = match (stationary, risen) {
            (true, true) => DIVERGENT_GROWTH.0,
            (true, false) => DIVERGENT_GROWTH.1,
            (false, _) => IMPOSSIBLE_GROWTH,
        };
        self.pending = if !residual.is_finite() || residual > growth * self.residual {
            Some(Ending::Diverged)
        } else if met {
            Some(Ending::Converged)
        } else if residual <= self.target {
            return Ok(true);
        } else if self.iterations() >= settings.max_iterations {
            Some(Ending::MaxIterations)
        } else {
            self.is_too_slow(settings.patience, size).then_some(Ending::TooSlow)
        };
        Ok(self.pending.is_some())
    }

    fn is_too_slow(&mut self, patience: f64, size: usize) -> bool {
        let k = self.iterations();
        if k < self.next_review {
            return false;
        }
        self.next_review = k + k / 4 + 1;
        let (n, k) = (size as f64, k as f64);
        let credible = (MESH_STEPS * n.sqrt() - k).max(FORESIGHT * k);
        // Conjugate gradient ends within n steps, or a small multiple of that with rounding.
        let most = credible.min((n - k).max(k));
        estimate::remaining_steps(&self.history.residual_norm, self.target).min(most) > patience
    }

    /// Judges the x that a round produced, and says whether to keep it.
    pub fn conclude(&mut self, settings: &Settings, found: Measured) -> bool {
        let (before, first) = (self.residual, self.kept == 0);
        let finite = found.residual.is_finite() && found.x_norm.is_finite();
        let better = finite && found.residual < before;
        self.strikes += usize::from(found.residual > HELPFUL * before);
        let pending = self.pending.take();
        self.ending = match pending {
            _ if !finite => Some(Ending::Diverged),
            _ if found.residual <= self.tolerance => Some(Ending::Converged),
            None if !better || self.strikes >= STRIKES => Some(Ending::Stagnated),
            None if self.iterations() >= settings.max_iterations => Some(Ending::MaxIterations),
            pending => pending,
        };
        // Descent lowers the error in the A-norm even where the residual rises, so a first round
        // that was cut short keeps its last iterate.
        let keep = better
            || match self.ending {
                Some(Ending::Converged | Ending::Stopped) => true,
                Some(Ending::MaxIterations | Ending::TooSlow | Ending::Exhausted) => first,
                _ => false,
            };
        if keep {
            self.updated = self.last_residual();
            (self.residual, self.x_norm, self.kept) =
                (found.residual, found.x_norm, self.iterations());
            self.history.residual_norm[self.kept] = found.residual;
        }
        // Near the limit of accuracy, a short round shows as well as a long one whether more helps.
        self.target =
            (self.tolerance / 4.0).max(self.residual * (self.residual / before).sqrt().min(0.05));
        self.lanczos.restart();
        keep
    }

    pub fn finish(self, epsilon: f64) -> Outcome {
        let spectrum = self.lanczos.extremes(7);
        let evidence = estimate::Evidence {
            steps: &self.history.step[..self.kept],
            decreases: &self.decreases[..self.kept],
            residuals: &self.history.residual_norm[..=self.kept],
            updated_residual: self.updated,
            b_norm: self.b_norm,
            x_norm: self.x_norm,
            spectrum,
        };
        Outcome {
            ending: self.ending.unwrap_or(Ending::Stopped),
            residual_norm: self.residual,
            b_norm: self.b_norm,
            error_estimate: estimate::relative_error(&evidence).max(epsilon / 2.0),
            history: self.history,
            spectrum,
            direction: self.direction,
        }
    }
}
