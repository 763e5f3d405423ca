//! Solves with an `LdlFactor`, and what is said where refinement falls short.

use super::factor::LdlFactor;
use super::refinement::{Iterate, Refinement, scaled_peak, substituted};
use crate::error::{digits, require};
use crate::method::backward_tolerance;
use crate::operator::Matrix;
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::{Error, Result};

/// An x that leaves this share of the scaled b solves nothing, whatever its backward error.
const UNSOLVED: f64 = 1e-3;

/// The answer of [`LdlFactor::solve`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Refined {
    /// In the layout of b.
    pub x: Vec<f64>,
    /// The largest componentwise backward error of a column.
    pub backward_error: f64,
    /// Whether that is within the default tolerance of a solve.
    pub converged: bool,
}

impl LdlFactor {
    /// Solves for each column of `b`.
    ///
    /// Where a quasi-definite or saddle-point matrix is too near a singular one for the default backward error, the
    /// best x is returned, and has not `converged`. For any other matrix that is an error.
    pub fn solve(&self, team: &Team, b: &[f64]) -> Result<Refined> {
        let size = self.diagonal.len();
        require!(b.len().is_multiple_of(size), "b must hold whole columns of K's order");
        require!(b.iter().all(|value| value.is_finite()), "b is not finite");
        let k = self.k();
        let refinement =
            Refinement::new(team, &k, self.cholesky.scale(), backward_tolerance(self.epsilon));
        let mut x = zeros(b.len())?;
        let mut backward_error = 0.0f64;
        for (b, x) in b.chunks(size.max(1)).zip(x.chunks_mut(size.max(1))) {
            let found = refinement.refined(&self.cholesky, b)?;
            self.require_solved(b, &found)?;
            backward_error = backward_error.max(found.backward_error);
            x.copy_from_slice(&found.x);
        }
        Ok(Refined { x, backward_error, converged: backward_error <= refinement.tolerance })
    }

    pub(super) fn k(&self) -> Matrix<'_, f64> {
        Matrix::from(&*self.matrix).general()
    }

    /// With the factor alone.
    pub(in crate::solver) fn substituted(&self, team: &Team, b: &[f64]) -> Result<Vec<f64>> {
        substituted(team, &self.cholesky, b)
    }

    fn require_solved(&self, b: &[f64], found: &Iterate) -> Result<()> {
        let scale = self.cholesky.scale();
        let error = found.backward_error;
        require!(
            error.is_finite(),
            "the solution overflows. Scale the rows and columns of K nearer to 1"
        );
        if scaled_peak(&found.residual, scale) > UNSOLVED * scaled_peak(b, scale) {
            return Err(Error::Inconsistent(
                "no x was found that solves Kx = b. K is singular to within rounding and b is not in its range, or K is \
                 neither quasi-definite nor a saddle-point matrix, and needs pivoting"
                    .into(),
            ));
        }
        let has_two_blocks =
            || [1.0, -1.0].iter().all(|sign| self.diagonal.iter().any(|entry| sign * entry <= 0.0));
        require!(
            error <= backward_tolerance(self.epsilon) || has_two_blocks(),
            "K is neither quasi-definite nor a saddle-point matrix, and needs pivoting: refinement stalls at a backward \
             error of {}",
            digits(error, 2)
        );
        Ok(())
    }
}
