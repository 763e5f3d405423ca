//! The scalars of one round, from which the estimates and forecasts are made.

use crate::Result;
use crate::runtime::memory::push;

/// One iteration.
#[derive(Clone, Copy, Default)]
pub(super) struct Iteration {
    /// The norm of the updated residual after it.
    pub residual: f64,
    /// The distance that x moved.
    pub step: f64,
    /// The fall of the objective, in any unit that stays the same.
    pub decrease: f64,
    pub alpha: f64,
}

#[derive(Default)]
pub(super) struct Round {
    /// The iterations before it.
    pub first: usize,
    /// The norm of the residual that it solves for.
    pub start: f64,
    /// The norm of the residual in the settled rows, if it leaves those out.
    pub left_out: Option<f64>,
    pub iterations: Vec<Iteration>,
}

impl Round {
    pub fn push(&mut self, iteration: Iteration) -> Result<()> {
        push(&mut self.iterations, iteration)
    }

    /// The norm of the updated residual after so many of its iterations.
    pub fn residual_after(&self, count: usize) -> f64 {
        count.checked_sub(1).map_or(self.start, |last| self.iterations[last].residual)
    }

    pub fn last_residual(&self) -> f64 {
        self.residual_after(self.iterations.len())
    }
}
