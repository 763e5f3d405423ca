//! How a caller watches a run.

use crate::Result;

/// Watches a run.
pub trait Observer<R> {
    /// Whether [`Self::observe`] needs the iterate, which costs a pass over memory.
    fn wants_x(&self) -> bool;

    /// Called after each iteration with the columns that took it, the residual norm of every column,
    /// and the block x if it was asked for. Returns whether to go on.
    fn observe(&mut self, moved: &[usize], residuals: &[f64], x: &[R]) -> Result<bool>;

    /// What a [`Solver`](crate::Solver) calls. It works on a few of the caller's `columns` at a
    /// time, and the other arguments are about those alone.
    fn observe_among(
        &mut self,
        _columns: &[usize],
        moved: &[usize],
        residuals: &[f64],
        x: &[R],
    ) -> Result<bool> {
        self.observe(moved, residuals, x)
    }
}
