//! How long and how wide the graph of a sparse matrix is.

use crate::Result;
use crate::graph::breadth_first::level_sizes;
use crate::graph::fill::widest_mesh;
use crate::graph::nodes::sample;
use crate::number::Scalar;
use crate::operator::{Matrix, Survey};
use crate::runtime::Team;

/// A graph is mostly trees and chains if its rows have fewer entries than this on average.
const MOSTLY_CHAINS: f64 = 4.5;

#[derive(Clone, Copy)]
pub(crate) enum Extent {
    /// A cut across it takes about so many unknowns.
    Mesh { width: f64 },
    /// Everything is a few couplings from everything else, and cuts say nothing of the factor.
    Network,
}

impl Extent {
    /// From the envelope of the caller's numbering, if that is no wider than a cube's. A graph that is mostly
    /// trees and chains counts as one chain, since it has as little fill.
    pub fn of_survey<T: Scalar>(a: &Matrix<T>, survey: &Survey) -> Option<Self> {
        let n = a.order().max(1) as f64;
        if (a.entries() as f64) < MOSTLY_CHAINS * n {
            return Some(Self::Mesh { width: 1.0 });
        }
        let width = (survey.envelope_work / n).sqrt().max(1.0);
        (width <= n.powf(2.0 / 3.0) + 1.0).then_some(Self::Mesh { width })
    }

    /// From the levels of a breadth-first search, which starts where a row is short.
    pub fn of_levels<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Self> {
        let a = a.sparse(team)?;
        let n = a.rows();
        let root = sample(n).min_by_key(|&i| a.pattern(i).len()).unwrap_or(0);
        let widest = 2 * widest_mesh(n) as usize;
        let levels = level_sizes(n, |i| a.pattern(i), (root..n).chain(0..root), widest, &|| {
            team.checkpoint()
        })?;
        // The level of a typical unknown.
        let width = levels
            .map(|sizes| sizes.iter().map(|&size| f64::from(size).powi(2)).sum::<f64>() / n as f64);
        Ok(width
            .filter(|&width| width <= widest_mesh(n))
            .map_or(Self::Network, |width| Self::Mesh { width }))
    }
}
