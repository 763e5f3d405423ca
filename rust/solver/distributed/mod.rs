//! A matrix whose rows are spread over processes, or *ranks*.
//!
//! The rest of the solver takes its sums and exchanges through the trait in `ranks`, and sees its own rows
//! through `rows`. One process is the case of one rank. The other files build preconditioners across ranks.
//! Rows may move to other ranks inside those, while the caller's own stay where they are.

pub(super) mod candidates;
pub(super) mod couplings;
mod moving;
mod partition;
pub(super) mod ranks;
mod route;
pub(super) mod rows;
mod spread;
mod stages;

#[cfg(feature = "cholesky")]
pub(super) use moving::gathered;
#[cfg(feature = "python")]
pub(crate) use route::halo;
pub(super) use route::{Apply, Joint};
pub(super) use spread::Spread;
pub(super) use stages::multigrid;
