//! The Cholesky factor as a tool of its own: solves with no verdict, samples, entries of the inverse, changes of
//! low rank, and Schur complements.

mod build;
mod change;
mod compressed;
mod entries;
mod grounding;
mod inverse;
mod kept;
mod options;
mod product;
mod projector;
mod residual;
mod row_sums;
#[cfg(feature = "python")]
mod saved;
mod schur;
mod solve;
mod substituted;
mod triangle;

pub(in crate::solver) use build::{analyse, examined, examined_for, require_room};
pub use compressed::Compressed;
pub use kept::Factor;
pub use options::{FactorOptions, NullVectors};
pub use schur::schur_complement;
pub use solve::Equation;
