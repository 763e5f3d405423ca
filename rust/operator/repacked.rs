//! A sparse matrix that moves to the SIMD layout once enough products have run to repay it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Matrix, Operator, width};
use crate::Result;
use crate::number::{PerColumn, Scalar};
use crate::runtime::Team;
use crate::sparse::packed::as_stored;
use crate::sparse::square::Square;

/// The private copy of one matrix, kept from call to call.
pub struct Layout<T> {
    packed: OnceLock<Square<T>>,
    products: AtomicUsize,
    delay: usize,
    hermitian: bool,
}

impl<T: Scalar> Layout<T> {
    /// A layout that is built after `delay` products on the caller's arrays.
    pub fn after(delay: usize) -> Self {
        Self { packed: OnceLock::new(), products: AtomicUsize::new(0), delay, hermitian: false }
    }

    /// States whether the matrix is Hermitian to the last digits, so that one triangle will do.
    pub fn hermitian(self, hermitian: bool) -> Self {
        Self { hermitian, ..self }
    }

    /// Builds it now.
    pub fn build(&self, team: &Team, matrix: &Matrix<T>) -> Result<()> {
        if self.packed.get().is_none() {
            let packed = Square::new(team, &matrix.sparse(team)?, self.hermitian, as_stored)?;
            self.packed.get_or_init(|| packed);
        }
        Ok(())
    }

    /// The bytes of the matrix that one product reads, once it is built.
    pub fn bytes(&self) -> Option<usize> {
        self.packed.get().map(Square::bytes)
    }
}

/// A matrix together with its [`Layout`]. Residuals still come from the caller's arrays.
pub struct Repacked<'a, T> {
    /// The matrix as given.
    pub matrix: Matrix<'a, T>,
    /// Its private copy.
    pub layout: &'a Layout<T>,
}

impl<T: Scalar> Operator<T::Real> for Repacked<'_, T> {
    fn size(&self) -> usize {
        self.matrix.size()
    }

    fn apply(&self, team: &Team, x: &[T::Real], y: &mut [T::Real]) -> Result<PerColumn> {
        let layout = self.layout;
        let width = width(self.size(), x, y)?;
        if layout.packed.get().is_none()
            && layout.products.fetch_add(width, Relaxed) >= layout.delay
        {
            layout.build(team, &self.matrix)?;
        }
        match layout.packed.get() {
            Some(packed) if packed.rows() == self.matrix.order() => {
                Ok(packed.apply_dot(team, x, y))
            }
            _ => self.matrix.apply(team, x, y),
        }
    }

    fn residual(
        &self,
        team: &Team,
        x: &[T::Real],
        y: &mut [T::Real],
        magnitudes: &mut [T::Real],
    ) -> Result<()> {
        self.matrix.residual(team, x, y, magnitudes)
    }

    fn entry_parts(&self) -> Option<usize> {
        Some(T::PARTS)
    }
}
