//! The diagonal of A.

use crate::Result;
use crate::dense::vector;
use crate::error::require_nonzero;
use crate::number::{PerColumn, Scalar, as_scalars, as_scalars_mut};
use crate::operator::{Matrix, Operator, Weights, width};
use crate::runtime::Team;
use crate::runtime::memory::collect;

/// `M = D`.
pub struct Jacobi<T: Scalar> {
    size: usize,
    inverse: Reciprocals<T>,
}

enum Reciprocals<T: Scalar> {
    Uniform(f64),
    /// One weight for each real part.
    Real(Vec<T::Real>),
    /// Only Jacobi's method on a matrix that is not Hermitian needs this.
    Complex(Vec<T>),
}

impl<T: Scalar> Jacobi<T> {
    /// Inverts the diagonal, which must hold no zero.
    pub fn new(team: &Team, a: &Matrix<T>) -> Result<Self> {
        Self::of_diagonal(team, &a.diagonal(team)?)
    }

    pub(crate) fn of_diagonal(team: &Team, diagonal: &[T]) -> Result<Self> {
        let size = diagonal.len() * T::PARTS;
        require_nonzero(diagonal.iter().map(|&d| d == T::ZERO))?;
        let inverse = if diagonal.iter().any(|d| d.im() != 0.0) {
            Reciprocals::Complex(collect(diagonal.iter().map(|d| d.reciprocal()))?)
        } else if diagonal.iter().all(|&d| d == diagonal[0]) {
            Reciprocals::Uniform(diagonal.first().map_or(1.0, |d| 1.0 / d.re()))
        } else {
            let weight = |k: usize| T::Real::of(1.0 / diagonal[k / T::PARTS].re());
            Reciprocals::Real(team.tabulate(size, vector::grain(size), weight)?)
        };
        Ok(Self { size, inverse })
    }
}

impl<T: Scalar> Operator<T::Real> for Jacobi<T> {
    fn size(&self) -> usize {
        self.size
    }

    fn apply(&self, team: &Team, r: &[T::Real], z: &mut [T::Real]) -> Result<PerColumn> {
        let shape = (self.size, width(self.size, r, z)?);
        let weigh = |w: f64, r: f64, [z]: &mut [f64; 1]| {
            *z = w * r;
            [r * *z]
        };
        Ok(match &self.inverse {
            Reciprocals::Uniform(w) => {
                vector::fuse(team, shape, [&PerColumn::all(*w)], [r], [z], |[w], [r], z| {
                    weigh(w, r, z)
                })[0]
            }
            Reciprocals::Real(w) => {
                vector::fuse(team, shape, [], [w, r], [z], |[], [w, r], z| weigh(w, r, z))[0]
            }
            Reciprocals::Complex(w) => {
                let pairs = as_scalars::<T>(r).iter().zip(w.iter().cycle());
                as_scalars_mut::<T>(z).iter_mut().zip(pairs).for_each(|(z, (&r, &w))| *z = w * r);
                vector::dot(team, shape, r, z)
            }
        })
    }

    fn weights(&self) -> Option<Weights<'_, T::Real>> {
        match &self.inverse {
            Reciprocals::Uniform(w) => Some(Weights::Uniform(*w)),
            Reciprocals::Real(w) => Some(Weights::PerRow(w)),
            Reciprocals::Complex(_) => None,
        }
    }
}
