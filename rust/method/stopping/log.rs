//! What is written down of one column's iterations.

use super::History;
use super::round::Iteration;
use crate::Result;
use crate::method::Progress;
use crate::method::lanczos::Tridiagonal;
use crate::runtime::memory::push;

/// What is computed from the iterate itself, where a rule needs that or A is not symmetric.
#[derive(Clone, Copy)]
pub(in crate::method) struct Recomputed {
    pub x_norm: f64,
    /// In units of [`Log::unit`] squared. Given if A is not symmetric.
    pub objective: Option<f64>,
}

#[derive(Default)]
pub(super) struct Log {
    pub history: History,
    pub alphas: Vec<f64>,
    /// The objective is kept in units of this squared, where it cannot overflow.
    pub unit: f64,
    pub objective: f64,
    /// How far it has fallen, in all and in the last iteration.
    pub fall: f64,
    pub last_fall: f64,
    /// The root sum of squares of `x₀` and the steps. These make acute angles, so it is about `‖x‖` or less.
    pub length: f64,
    /// The largest `pᵀAp / pᵀp` among the directions of conjugate gradient.
    pub largest_quotient: f64,
    lanczos: Tridiagonal,
    /// The extreme eigenvalues of that matrix, once they have been found for its present size.
    spectrum: Option<Option<(f64, f64)>>,
}

impl Log {
    pub fn new(residual: f64, x_norm: f64, unit: f64, objective: f64) -> Self {
        let history = History {
            residual_norm: vec![residual],
            objective: vec![objective * unit * unit],
            step: Vec::new(),
        };
        Self { history, unit, objective, length: x_norm, ..Self::default() }
    }

    pub fn iterations(&self) -> usize {
        self.history.step.len()
    }

    /// Whether the iterations are those of conjugate gradient.
    pub fn is_conjugate(&self) -> bool {
        !self.lanczos.rows.is_empty()
    }

    /// Adds what one `slot` did, in a round whose vectors are divided by `scale` and which leaves out so
    /// much of the residual.
    pub fn record(
        &mut self,
        progress: &Progress,
        slot: usize,
        scale: f64,
        left_out: f64,
        recomputed: Option<Recomputed>,
    ) -> Result<Iteration> {
        let iteration = Iteration {
            residual: progress.rr[slot].sqrt() * scale,
            step: progress.length[slot] * scale,
            decrease: progress.decrease[slot],
            alpha: progress.alpha.map_or(f64::NAN, |alpha| alpha[slot]),
        };
        let objective = recomputed.and_then(|found| found.objective);
        let updated = iteration.decrease * (scale / self.unit).powi(2);
        self.last_fall = objective.map_or(updated, |objective| self.objective - objective);
        self.objective -= self.last_fall;
        self.fall += self.last_fall;
        self.length = self.length.hypot(iteration.step);

        push(&mut self.history.residual_norm, iteration.residual.hypot(left_out))?;
        push(&mut self.history.objective, self.objective * self.unit * self.unit)?;
        push(&mut self.history.step, iteration.step)?;
        push(&mut self.alphas, iteration.alpha * if progress.normalised { scale } else { 1.0 })?;
        let Some(beta) = progress.beta else {
            return Ok(Iteration { decrease: self.last_fall, ..iteration });
        };
        self.lanczos.push_cg(iteration.alpha, beta[slot])?;
        self.spectrum = None;
        let quotient = 2.0 * iteration.decrease / progress.length[slot].powi(2);
        if quotient.is_finite() {
            self.largest_quotient = self.largest_quotient.max(quotient);
        }
        Ok(iteration)
    }

    /// Estimates of the extreme eigenvalues of M⁻¹A.
    pub fn spectrum(&mut self) -> Option<(f64, f64)> {
        *self.spectrum.get_or_insert_with(|| self.lanczos.extremes(7))
    }
}
