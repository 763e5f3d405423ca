//! Algebraic multigrid: one `hierarchy` and one `cycle`, over a coarsening, a smoother and a coarsest
//! solve. Scalar problems are coarsened classically, and systems by aggregates of their nodes.

mod aggregation;
mod border;
mod chebyshev;
mod classical;
mod coarsest;
mod cycle;
mod galerkin;
mod gauss_seidel;
mod hierarchy;
mod multigrid;
mod nodal;
mod part;
mod points;
mod scalar;
mod segments;
mod smooth;
mod transfer;

pub(crate) use multigrid::{Amg, Keep};
pub(crate) use nodal::Nodes;
pub(crate) use {
    hierarchy::Remainder,
    part::{Known, Part},
};
