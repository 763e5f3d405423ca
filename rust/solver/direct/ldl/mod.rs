//! The factor of a symmetric matrix that is not definite.

mod factor;
mod inertia;
mod refinement;

pub use factor::LdlFactor;
pub use inertia::Inertia;
pub use refinement::Refined;
