//! `M = CCᵀ` for a sparse lower triangle C: the form of both SSOR and incomplete Cholesky.

use super::positive_diagonal;
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::number::PerColumn;
use crate::operator::{Operator, width};
use crate::runtime::Team;
use crate::sparse::Sparse;
use crate::sparse::triangle::Triangle;

/// A forward sweep, then a backward one.
pub struct Factored(Box<dyn Operator<f64> + Send + Sync>);

struct TriangularPair {
    size: usize,
    forward: Triangle<f64>,
    backward: Triangle<f64>,
}

impl Factored {
    pub(super) fn of(sweeps: impl Operator<f64> + Send + Sync + 'static) -> Self {
        Self(Box::new(sweeps))
    }

    /// Symmetric SOR: `M = ω/(2 − ω) · (D/ω + L) D⁻¹ (D/ω + L)ᵀ`. Segments between `cuts` that do
    /// not depend on each other are swept in parallel.
    pub fn ssor(team: &Team, a: &Sparse<f64>, omega: f64, cuts: &[usize]) -> Result<Self> {
        require!(
            omega > 0.0 && omega < 2.0,
            "omega must lie strictly between 0 and 2, not {omega}"
        );
        let d = positive_diagonal(team, a)?;
        let scale = a.per_row(team, |i| (omega / (2.0 - omega)).sqrt() / d[i].sqrt())?;
        let strict = Sparse::of_rows(team, (a.rows(), a.width), a.grain(), |i, out| {
            out.extend(a.row(i).map(|(j, value)| (j < i, j, value * scale[j])));
        })?;
        let inverse = || a.per_row(team, |i| 1.0 / (d[i] / omega * scale[i]));
        Ok(Self::of(TriangularPair {
            size: a.rows(),
            forward: Triangle::of(team, &strict, inverse()?, cuts, false)?,
            backward: Triangle::of(team, &strict.transpose(team)?, inverse()?, cuts, true)?,
        }))
    }
}

impl Operator<f64> for Factored {
    fn size(&self) -> usize {
        self.0.size()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        self.0.apply(team, r, z)
    }
}

impl Operator<f64> for TriangularPair {
    fn size(&self) -> usize {
        self.size
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        let shape = (self.size, width(self.size, r, z)?);
        self.forward.solve(team, Some(r), z);
        let rz = vector::dot(team, shape, z, z);
        self.backward.solve(team, None, z);
        Ok(rz)
    }
}
