//! Things that multiply a vector.

mod callback;
mod csr;
mod dense;
mod matrix;
mod owned;
mod reduction;
mod repacked;
mod residual;
mod survey;

pub(crate) use callback::Callback;
pub use csr::{Csr, Indices};
pub use dense::Dense;
pub(crate) use dense::real_form;
pub use matrix::Matrix;
pub(crate) use matrix::Storage;
pub(crate) use owned::Owned;
pub(crate) use reduction::{Local, Reduction};
pub(crate) use repacked::{Layout, Repacked};
pub(crate) use survey::Survey;
pub(crate) use survey::{ASYMMETRY, PRINTED, fingerprint, is_balanced, is_nearly_balanced};

use crate::Result;
pub use crate::dense::vector::Weights;
use crate::error::require;
use crate::number::{MAX_COLUMNS, PerColumn, Real};
use crate::runtime::Team;
use crate::runtime::memory::zeros;

/// A linear map on blocks of real columns: a matrix, or the inverse of a preconditioner.
///
/// A complex operator acts on interleaved real and imaginary parts.
pub trait Operator<R: Real> {
    /// The numbers in one column: the order of the matrix, doubled if it is complex.
    fn size(&self) -> usize;

    /// `y ← Ax` for each column, and `xᵀy`.
    fn apply(&self, team: &Team, x: &[R], y: &mut [R]) -> Result<PerColumn>;

    /// `y ← y − Ax` with every entry as given, as accurately as the operator can.
    fn subtract(&self, team: &Team, x: &[R], y: &mut [R]) -> Result<()> {
        self.residual(team, x, y, &mut [])
    }

    /// As [`Self::subtract`]. An operator that [has entries](Self::entry_parts) also sets `magnitudes`
    /// to `|A||x| + |y|` for the y that was given, unless that block is empty. Both parts of a complex
    /// row get its magnitude.
    fn residual(&self, team: &Team, x: &[R], y: &mut [R], _magnitudes: &mut [R]) -> Result<()> {
        width(self.size(), x, y)?;
        let mut product = zeros(y.len())?;
        self.apply(team, x, &mut product)?;
        y.iter_mut().zip(product).for_each(|(y, product)| *y -= product);
        Ok(())
    }

    /// The real numbers in each of its entries: 1, or 2 if they are complex. `None` for a function.
    fn entry_parts(&self) -> Option<usize> {
        None
    }

    /// The relative accuracy of the products so far, if it is worse than that of `R`.
    fn coarseness(&self) -> f64 {
        0.0
    }

    /// The diagonal, if that is all there is. Methods fuse it into their other passes.
    fn weights(&self) -> Option<Weights<'_, R>> {
        None
    }
}

/// The number of columns in two blocks that an operator of this size is to read and write.
pub(crate) fn width<R>(size: usize, x: &[R], y: &[R]) -> Result<usize> {
    let width = x.len() / size.max(1);
    require!(
        x.len() == y.len() && x.len() == width * size && width <= MAX_COLUMNS,
        "expected two blocks of up to {MAX_COLUMNS} columns of {size} numbers, not {} and {} numbers",
        x.len(),
        y.len()
    );
    Ok(width)
}
