//! Minimises `½xᴴAx − bᴴx` subject to `Cx = d`, by solving `[A Cᴴ; C 0][x; λ] = [b; d]`.
//!
//! There are two ways: the `factor` of that matrix, and conjugate gradient on the null space of C (`projected`).
//! The policy that chooses a preconditioner chooses between them, with this factor in the place of A's own.
//! `column` judges both by the residual of the whole system.

mod column;
mod factor;
mod kept;
mod projected;
mod projection;
mod saddle;
mod state;

pub use kept::{ConstrainedSolution, ConstrainedSolver};
#[cfg(feature = "python")]
pub(crate) use {column::solve_constrained, state::ConstrainedSetup};
