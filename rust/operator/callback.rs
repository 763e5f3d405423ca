//! An operator that is the caller's own function.

use super::{Operator, width};
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::number::{PerColumn, Real};
use crate::runtime::Team;

/// Multiplies by calling `function(x, y)`, which gets whole blocks and must fill `y`.
pub struct Callback<F> {
    /// What errors call it, such as `"A"`.
    pub name: &'static str,
    /// The numbers in one column.
    pub size: usize,
    /// The product.
    pub function: F,
}

impl<R: Real, F: Fn(&[R], &mut [R]) -> Result<()>> Operator<R> for Callback<F> {
    fn size(&self) -> usize {
        self.size
    }

    fn apply(&self, team: &Team, x: &[R], y: &mut [R]) -> Result<PerColumn> {
        let width = width(self.size, x, y)?;
        (self.function)(x, y)?;
        let dots = vector::dot(team, (self.size, width), x, y);
        if dots.iter().any(|dot| !dot.is_finite()) && x.iter().all(|x| x.finite()) {
            require!(y.iter().all(|y| y.finite()), "{} returned NaN or infinity", self.name);
        }
        Ok(dots)
    }
}
