//! The skew part K of a matrix whose symmetric part H has been factorised.

use crate::dense::vector;
use crate::factor::{Analysis, Cholesky, Recipe};
use crate::number::{Scalar, noise};
use crate::operator::{Matrix, Operator, Owned};
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::solver::setup::symmetric::Asymmetry;
use crate::sparse::Sparse;
use crate::{Error, Result};

/// The largest spectral radius of `H⁻¹K` with which the factor of H stands for A. The determinant and the
/// variances of A then differ from those of H by about its square.
const LARGEST_RADIUS: f64 = 0.01;
/// Steps of the power method that estimate it.
const POWER_STEPS: usize = 4;

pub(crate) struct SkewPart {
    /// Its real form.
    pub rows: Sparse<'static, f64>,
    /// The steps of refinement that bring a solve with H to one with A.
    pub refinements: usize,
}

impl SkewPart {
    /// That of `a`, which is stored by rows. It is refused if it is too large beside the `factor` of H.
    pub(crate) fn new<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        factor: &Cholesky,
        asymmetry: &Asymmetry,
    ) -> Result<Self> {
        let skew = Owned::half_sum(team, a, -1.0)?;
        let found = Self { rows: skew.matrix().real_form(team)?.into_owned(), refinements: 0 };
        let radius = found.radius(team, factor)?;
        if radius.is_nan() || radius > LARGEST_RADIUS {
            return Err(asymmetry.refusal());
        }
        let solves = (f64::EPSILON.ln() / radius.ln()).ceil() as usize;
        Ok(Self { refinements: solves.saturating_sub(1), ..found })
    }

    /// `y ← y − Kx`.
    pub fn subtract(&self, team: &Team, x: &[f64], y: &mut [f64]) -> Result<()> {
        Matrix::from(&self.rows).subtract(team, x, y)
    }

    /// The norm of `H⁻¹K` in the inner product of H, by the power method.
    fn radius(&self, team: &Team, factor: &Cholesky) -> Result<f64> {
        let size = factor.size();
        let grain = vector::grain(factor.size());
        let mut r = team.tabulate(size, grain, |i| noise(i) / factor.scale()[i])?;
        let mut v = zeros(size)?;
        let mut length = 1.0;
        for _ in 0..=POWER_STEPS {
            length = factor.apply(team, &r, &mut v)?[0].sqrt();
            if length == 0.0 {
                break;
            }
            v.iter_mut().for_each(|v| *v /= length);
            r.fill(0.0);
            self.subtract(team, &v, &mut r)?;
        }
        Ok(length)
    }
}

/// The error for an H that has no factor: the `refusal`, unless H is definite but for a change as large as
/// the asymmetry.
pub(crate) fn blame<T: Scalar>(
    team: &Team,
    symmetric: &Matrix<T>,
    analysis: &Analysis,
    beta: f64,
    asymmetry: Option<&Asymmetry>,
    refusal: Error,
) -> Error {
    let Some(asymmetry) = asymmetry else { return refusal };
    // The scaled diagonal is at most 4, and the changes in a row add up like random ones.
    let shift = -8.0 * asymmetry.size * (analysis.longest_row as f64).sqrt();
    match Cholesky::exists(team, symmetric, analysis, Recipe { beta, shift, ..Recipe::default() }) {
        Ok(Ok(())) => asymmetry.refusal(),
        Ok(Err(_)) => refusal,
        Err(error) => error,
    }
}
