//! Algebraic multigrid: classical for scalar problems, smoothed aggregation for systems.

mod border;
mod classical;
mod coarsest;
mod cycle;
mod galerkin;
mod nodal;
#[cfg(feature = "python")]
mod part;
mod points;
mod setup;
mod shape;

use std::sync::Arc;

#[cfg(feature = "python")]
pub(crate) use part::{Part, Remainder};
pub use shape::block_size;

use crate::Result;
use crate::error::require;
use crate::graph::directions::Directions;
use crate::kernel::{PerColumn, Sparse, Team};
use crate::operator::Operator;

/// How to build the hierarchy.
#[derive(Clone, Copy, Default)]
pub struct AmgOptions<'a> {
    /// Unknowns at each node, stored together. More than one selects smoothed aggregation.
    pub block_size: usize,
    /// Columns that A nearly annihilates, such as rigid-body modes. They select smoothed
    /// aggregation too.
    pub near_nullspace: Option<&'a [f64]>,
    /// Whether to keep the interpolations, for [`Amg::update`] and [`Amg::interpolation`].
    pub keep: bool,
}

/// The fine levels' view of the coarse ones.
struct Transfers {
    aggregated: bool,
    /// The smooth vector by which the matrix was scaled first, if the constant was not smooth.
    candidate: Option<Vec<f64>>,
    interpolations: Vec<Sparse<'static, f64>>,
}

/// One cycle.
pub struct Amg {
    cycle: Box<dyn Operator<f64> + Send + Sync>,
    transfers: Option<Arc<Transfers>>,
    /// The rows and entries of each level.
    pub levels: Vec<(usize, usize)>,
    /// Whether the hierarchy is stored in single precision.
    pub single_precision: bool,
}

impl Amg {
    /// Builds the hierarchy of a symmetric positive semi-definite matrix.
    pub fn new(team: &Team, a: &Sparse<f64>, options: AmgOptions) -> Result<Self> {
        let (n, block) = (a.rows(), options.block_size.max(1));
        require!(n % block == 0, "the block size {block} does not divide the order {n}");
        let aggregated = block > 1 || options.near_nullspace.is_some();
        let directions = aggregated.then(|| Directions::interleaved(n, block)).transpose()?;
        Self::with_nodes(team, a, options, directions.as_ref())
    }

    /// As `new`, with `directions` in place of the block size.
    pub(crate) fn with_nodes(
        team: &Team,
        a: &Sparse<f64>,
        options: AmgOptions,
        directions: Option<&Directions>,
    ) -> Result<Self> {
        let n = a.rows();
        let fits = |modes: &[f64]| n > 0 && !modes.is_empty() && modes.len().is_multiple_of(n);
        require!(options.near_nullspace.is_none_or(fits), "near_nullspace must have {n} rows");
        match directions {
            Some(directions) => nodal::build(team, a, directions, options),
            None => setup::build(team, a, options.keep, None),
        }
    }

    /// Whether [`Self::update`] can be used.
    pub(crate) fn is_kept(&self) -> bool {
        self.transfers.is_some()
    }

    /// The hierarchy of a similar matrix, from this one's interpolations.
    pub fn update(&self, team: &Team, a: &Sparse<f64>) -> Result<Self> {
        require!(
            self.transfers.is_some() && a.rows() == self.size(),
            "this hierarchy cannot be updated"
        );
        setup::build(team, a, false, self.transfers.clone())
    }

    /// The map from level `depth` to the finest, or from the coarsest if there are fewer. `None`
    /// if there is one level, or the interpolations were not kept.
    pub fn interpolation(&self, team: &Team, depth: usize) -> Result<Option<Sparse<'static, f64>>> {
        let Some(Transfers { candidate, interpolations, .. }) = self.transfers.as_deref() else {
            return Ok(None);
        };
        let mut steps = interpolations.iter().take(depth).rev();
        let Some(coarsest) = steps.next() else { return Ok(None) };
        let mut whole = steps
            .try_fold(coarsest.clone(), |coarse, fine| galerkin::product(team, fine, &coarse))?;
        if let Some(v) = candidate {
            whole.values =
                whole.map_values(team, |i, _, value| v[i] * value)?.values.into_owned().into();
        }
        Ok(Some(whole))
    }
}

impl Operator<f64> for Amg {
    fn size(&self) -> usize {
        self.cycle.size()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        self.cycle.apply(team, r, z)
    }
}
