//! Public items that the rest of the crate has no use for, as wrappers of what it does use.

use std::sync::Arc;

use crate::Result;
use crate::error::require;
#[cfg(feature = "cholesky")]
use crate::factor::{Analysis, Cholesky, Recipe};
use crate::graph::directions::Directions;
use crate::kernel::memory::collect;
use crate::kernel::{PerColumn, Scalar, Sparse, Team};
use crate::operator::{Matrix, Operator, fingerprint};
use crate::preconditioner::amg::{Choices, product};
use crate::preconditioner::{Factored, Keep, Multigrid, Nodes, incomplete};
use crate::proof::{Enclosure, enclose};

/// How to build the hierarchy.
#[derive(Clone, Copy, Default)]
pub struct AmgOptions<'a> {
    /// Unknowns at each node, stored together. More than one selects smoothed aggregation.
    pub block_size: usize,
    /// Columns that A nearly annihilates, such as rigid-body modes. They select smoothed
    /// aggregation too.
    pub near_nullspace: Option<&'a [f64]>,
    /// Whether to keep what [`Amg::update`] and [`Amg::interpolation`] need.
    pub keep: bool,
}

/// One cycle of algebraic multigrid.
pub struct Amg {
    inner: Multigrid,
    /// The rows and entries of each level.
    pub levels: Vec<(usize, usize)>,
    /// Whether the hierarchy is stored in single precision.
    pub single_precision: bool,
}

impl Amg {
    fn of(inner: Multigrid) -> Self {
        Self { levels: inner.sizes.clone(), single_precision: inner.single, inner }
    }

    /// Builds the hierarchy of a symmetric positive semi-definite matrix.
    pub fn new(team: &Team, a: &Sparse<f64>, options: AmgOptions) -> Result<Self> {
        let (n, block) = (a.rows(), options.block_size.max(1));
        require!(n % block == 0, "the block size {block} does not divide the order {n}");
        let modes = options.near_nullspace.map(|v| collect(v.iter().copied())).transpose()?;
        let directions = (block > 1 || modes.is_some()).then(|| Directions::interleaved(n, block));
        let nodes = directions.transpose()?.map(|directions| Nodes { directions, modes });
        let keep = if options.keep { Keep::Interpolations } else { Keep::Nothing };
        Multigrid::new(team, a, nodes, keep).map(Self::of)
    }

    /// The hierarchy of a similar matrix, from this one's interpolations or aggregates.
    pub fn update(&self, team: &Team, a: &Sparse<f64>) -> Result<Self> {
        let fits = |_: &&Arc<Choices>| a.rows() == self.size();
        let refused = crate::Error::Invalid("this hierarchy cannot be updated".into());
        let choices = self.inner.choices.as_ref().filter(fits).ok_or(refused)?;
        Multigrid::refreshed(team, a, choices).map(Self::of)
    }

    /// The map from level `depth` to the finest, or from the coarsest if there are fewer. `None`
    /// if there is one level, or the interpolations were not kept.
    pub fn interpolation(&self, team: &Team, depth: usize) -> Result<Option<Sparse<'static, f64>>> {
        let kept = self.inner.choices.as_ref().and_then(|c| c.record.interpolations.as_deref());
        let mut steps = kept.unwrap_or_default().iter().take(depth).rev();
        let Some(coarsest) = steps.next() else { return Ok(None) };
        steps.try_fold(coarsest.clone(), |coarse, fine| product(team, fine, &coarse)).map(Some)
    }
}

impl Operator<f64> for Amg {
    fn size(&self) -> usize {
        self.inner.size()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        self.inner.apply(team, r, z)
    }
}

/// The factor of `A + shift · D` on the pattern of A, and that shift. Segments between `cuts` that
/// do not depend on each other are factorised and swept in parallel.
pub fn incomplete_cholesky(
    team: &Team,
    a: &Sparse<f64>,
    cuts: &[usize],
) -> Result<(Factored, f64)> {
    incomplete::factorise::<1, 1>(team, a, None, Some(cuts))
}

/// Encloses `b − A(x₁ + x₂ + …)`, with the sum of the `terms` taken exactly.
///
/// Each radius is at most a quarter of its centre, unless a product underflows, so a residual that
/// is exactly zero is shown to be. A sparse matrix must be stored by rows.
pub fn residual<T: Scalar>(
    team: &Team,
    a: &Matrix<T>,
    b: &[f64],
    terms: &[&[f64]],
) -> Result<Enclosure> {
    enclose(team, a, b, terms, true)
}

impl<T: Scalar> Matrix<'_, T> {
    /// A hash of the arrays, to tell whether they have been changed in place.
    pub fn fingerprint(&self, team: &Team) -> Result<[u64; 3]> {
        let [values, starts, columns] = self.arrays().map(|bytes| fingerprint(team, bytes));
        Ok([values?, starts?, columns?])
    }
}

#[cfg(feature = "cholesky")]
impl Analysis {
    /// Finds a narrow band, or else orders a sparse matrix by nested dissection or minimum degree.
    pub fn new<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Self> {
        use crate::graph::{Cost, nodes};
        let found = Self::within(team, (a, &|a| nodes::find(team, a)), &Cost::ANY, &mut None)?;
        found.ok_or(crate::Error::TooLarge("the Cholesky factor is too large to index".into()))
    }
}

#[cfg(feature = "cholesky")]
impl Cholesky {
    /// Factorises a matrix with the pattern that was analysed. `None` if a pivot is not positive.
    pub fn new<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        analysis: &Analysis,
        shift: f64,
    ) -> Result<Option<Self>> {
        Ok(Self::attempt(team, (a, analysis), Recipe { shift, ..Recipe::default() }, None)?.ok())
    }
}
