//! `LDLᴴ` with no pivoting, in the order of a Cholesky factor.
//!
//! A quasi-definite matrix has such a factor in every order (Vanderbei, 1995). Zeros on the diagonal, and pivots that
//! vanish, are moved away from zero. So the factor is that of a nearby matrix, and all answers are checked against K.

use std::sync::Arc;

use crate::error::require;
use crate::factor::{Analysis, Cholesky, Ordering, Recipe, Regularised};
use crate::number::{Real, Scalar};
use crate::operator::Matrix;
use crate::runtime::Team;
use crate::runtime::memory::collect;
use crate::solver::direct::factor::{analyse, examined, require_room};
use crate::sparse::Sparse;
use crate::{Error, Result};

/// A zero on the diagonal is replaced by this share of what the elimination of its neighbours puts there.
pub(in crate::solver) const REGULARISATION: f64 = 1e-9;

/// The `LDLᴴ` factor of a quasi-definite or saddle-point matrix K, which it keeps a copy of.
///
/// Vectors are as for a [`Factor`](crate::solver::Factor). The factor is in double precision.
///
/// ```
/// use kantorovich::{Team, operator::Dense, solver::LdlFactor};
///
/// let (k, team) = (ndarray::array![[2.0, 1.0], [1.0, 0.0]], Team::new(1));
/// let factor = LdlFactor::new(&team, Dense::new(k.view())?, f64::INFINITY)?;
/// assert!((factor.solve(&team, &[4.0, 1.0])?.x[1] - 2.0).abs() < 1e-13);
/// assert_eq!(factor.inertia(&team)?.negative, 1);
/// # Ok::<(), kantorovich::Error>(())
/// ```
#[derive(Clone)]
pub struct LdlFactor {
    pub(super) cholesky: Arc<Cholesky>,
    /// The real form of K as it was given, and its diagonal.
    pub(super) matrix: Arc<Sparse<'static, f64>>,
    pub(super) diagonal: Arc<[f64]>,
    pub(super) parts: usize,
    /// The machine epsilon of K.
    pub(super) epsilon: f64,
    budget: f64,
    /// Whether K is symmetric but for rounding.
    symmetric: bool,
}

impl LdlFactor {
    /// Factorises, unless that takes more than `budget` bytes or the free memory.
    pub fn new<'a, T: Scalar>(
        team: &Team,
        k: impl Into<Matrix<'a, T>>,
        budget: f64,
    ) -> Result<Self> {
        Self::computed(team, k.into(), budget, None)
    }

    /// Takes a new K of the same order, with what the analysis of the old one still gives. If that fails, the old
    /// factor stays.
    pub fn factorize<'a, T: Scalar>(
        &mut self,
        team: &Team,
        k: impl Into<Matrix<'a, T>>,
    ) -> Result<()> {
        let k = k.into();
        let order = self.order();
        require!(
            k.order() == order,
            "factorize needs a matrix of order {order}, not {}",
            k.order()
        );
        *self =
            Self::computed(team, k, self.budget, Some(&*self).filter(|old| old.parts == T::PARTS))?;
        Ok(())
    }

    /// Whether K is symmetric but for rounding, so that a solve is one with its adjoint too.
    pub fn is_symmetric(&self) -> bool {
        self.symmetric
    }

    /// The real form of K, and the budget.
    #[cfg(feature = "python")]
    pub(crate) fn source(&self) -> (&Sparse<'static, f64>, f64) {
        (&self.matrix, self.budget)
    }

    /// The number of unknowns.
    pub fn order(&self) -> usize {
        self.diagonal.len() / self.parts
    }

    fn computed<T: Scalar>(
        team: &Team,
        lent: Matrix<T>,
        budget: f64,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let forms = examined(team, lent)?;
        let symmetric = forms.inner.matrix(lent);
        let matrix = forms.given.matrix(lent).real_form(team)?.into_owned();
        let mut diagonal = symmetric.map_sorted_diagonal(team, Scalar::re)?;
        if T::PARTS == 2 {
            diagonal = collect((0..matrix.rows()).map(|k| diagonal[k / 2]))?;
        }
        let kept = match earlier.map(|old| (&old.matrix, old.cholesky.analysis())) {
            Some((old, analysis))
                if analysis.is_bound()
                    && symmetric.is_sparse()
                    && old.starts == matrix.starts
                    && old.columns == matrix.columns =>
            {
                Some(analysis.clone())
            }
            Some((_, analysis)) => analysis.carried(team, &symmetric)?,
            None => None,
        };
        let analysis: Analysis = match kept {
            Some(analysis) => analysis,
            None => analyse(team, &symmetric, &Ordering::Quick, budget, 8.0)?
                .for_signed_pivots(team, &symmetric, &diagonal)?,
        };
        require_room(8.0 * analysis.peak() as f64, budget)?;

        let added = regularisation(team, &matrix, &diagonal)?;
        let recipe = Recipe {
            signed: Some(Regularised { diagonal: &diagonal, added: &added }),
            ..Recipe::default()
        };
        let cholesky = Cholesky::attempt(team, &symmetric, &analysis, recipe, None)?.map_err(|row| {
            Error::Invalid(format!(
                "the factor of K overflows in row {}: K needs pivoting, or its rows and columns need scaling",
                row / T::PARTS
            ))
        })?;
        Ok(Self {
            cholesky: Arc::new(cholesky),
            matrix: Arc::new(matrix),
            diagonal: diagonal.into(),
            parts: T::PARTS,
            epsilon: T::Real::EPSILON,
            symmetric: forms.asymmetry.is_none(),
            budget,
        })
    }
}

/// What is added to each entry of the `diagonal`: nothing, unless it is zero.
fn regularisation(team: &Team, k: &Sparse<f64>, diagonal: &[f64]) -> Result<Vec<f64>> {
    k.per_row(team, |i| {
        if diagonal[i] != 0.0 {
            return 0.0;
        }
        let mut received = 0.0f64;
        let mut largest = 0.0f64;
        for (j, value) in k.row(i) {
            let update = if diagonal[j] == 0.0 { 0.0 } else { -value * (value / diagonal[j]) };
            received = if update.abs() > received.abs() { update } else { received };
            largest = largest.max(value.abs());
        }
        let sizes = [received, -largest, -1.0].map(|size| REGULARISATION * size);
        sizes.into_iter().find(|size| size.is_normal()).unwrap_or(-1.0)
    })
}
