//! What a method needs to run across processes: sums over all of them.

use crate::Result;
use crate::number::PerColumn;

/// Completes partial sums.
pub trait Reduction {
    /// Replaces each number by its total over all processes. All of them call this together.
    fn sum(&self, partial: &mut [PerColumn]) -> Result<()>;

    /// The greatest of the numbers of all processes. All of them call this together.
    fn max(&self, own: f64) -> Result<f64>;
}

/// The reduction of a single process, whose sums are already complete.
pub struct Local;

impl Reduction for Local {
    fn sum(&self, _: &mut [PerColumn]) -> Result<()> {
        Ok(())
    }

    fn max(&self, own: f64) -> Result<f64> {
        Ok(own)
    }
}
