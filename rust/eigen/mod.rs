//! The lowest eigenpairs of `Ax = λMx`, in the real form and in double precision.
//!
//! `lanczos` finds them with a factor of A, and `lobpcg` with any preconditioner. Whichever found them, `pairs`
//! recomputes their residuals from A and M, and alone says whether they have converged.

mod complex;
mod lanczos;
mod lobpcg;
mod mass;
mod orthonormal;
mod pairs;
mod pencil;
mod ritz;

pub(crate) use complex::select_complex;
pub(crate) use lanczos::{inverse_iteration, lanczos};
pub(crate) use lobpcg::{Lobpcg, block_width};
pub(crate) use mass::Mass;
pub(crate) use pairs::Pairs;
pub(crate) use pencil::{Pencil, Stiffness, Wanted};
