//! The factor of a symmetric matrix that is not definite.

mod factor;
mod inertia;
mod refinement;
mod solve;

pub use factor::LdlFactor;
pub use inertia::Inertia;
pub use solve::Refined;
pub(in crate::solver) use {
    factor::REGULARISATION,
    refinement::{Iterate, Refinement, scaled_peak, substituted},
};
