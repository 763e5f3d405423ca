//! Orders that keep a Cholesky factor small, and the shape of that factor.
//!
//! `search` chooses among the orderings. Each of those parts the graph, as `slabs` or by `dissection`, and
//! then has `parts` eliminate greedily.

mod chains;
mod coarsening;
mod cost;
mod dissection;
mod elimination;
mod minimum_degree;
mod parts;
mod queue;
mod score;
mod search;
mod separator;
mod shape;
mod slabs;

pub(crate) use cost::Cost;
pub(crate) use elimination::Elimination;
pub(crate) use parts::Outcome;
pub(crate) use search::{best, quick, widest_mesh};
pub(crate) use shape::{FactorShape, Supernode, broken};
