//! Descent methods and preconditioners for positive definite systems `Ax = b`.
//!
//! [`Solver`] does the whole job. The layers beneath it can also be joined by hand:
//!
//! ```
//! use kantorovich::method::{ConjugateGradient, Ending, Settings, System, solve};
//! use kantorovich::operator::{Dense, Matrix};
//! use kantorovich::preconditioner::Jacobi;
//! use kantorovich::Team;
//!
//! let array = ndarray::array![[1.5, -0.5], [-0.5, 1.5]];
//! let a = Matrix::from(Dense::new(array.view())?);
//! let team = Team::new(4);
//! let jacobi = Jacobi::new(&team, &a)?;
//! let system = System::new(&team, &a).preconditioned(&jacobi);
//!
//! let (b, mut x) = ([1.0, 0.0], [0.0f64; 2]);
//! let outcomes = solve(&system, &mut ConjugateGradient, &Settings::default(), (&b, &mut x, 1), None)?;
//!
//! assert_eq!(outcomes[0].ending, Ending::Converged);
//! assert!((x[0] - 0.75).abs() < 1e-15 && (x[1] - 0.25).abs() < 1e-15);
//! # Ok::<(), kantorovich::Error>(())
//! ```
//!
//! Vectors are flat slices of real numbers. Several right-hand sides lie one after another, and a
//! complex vector is passed as its interleaved parts (`bytemuck::cast_slice` does that for free).
//! Bad input is an [`Error`], not a panic, and any number of threads gives the same bits.

// Much of the crate serves only the proofs, the theory and MPI, which are in the Python package.
#![cfg_attr(not(feature = "python"), allow(dead_code, unused_imports))]

/// The guide's example is run as a test.
#[cfg(all(doctest, feature = "cholesky"))]
#[doc = include_str!("../docs/crate.md")]
struct Guide;

mod dense;
#[cfg(feature = "cholesky")]
mod eigen;
mod error;
#[cfg(feature = "cholesky")]
mod factor;
mod graph;
pub mod method;
mod number;
pub mod operator;
pub mod preconditioner;
mod proof;
#[cfg(feature = "python")]
mod python;
mod runtime;
pub mod solver;
mod sparse;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod tests;

pub use error::{Error, Result};
pub use number::{MAX_COLUMNS, PerColumn, Real, Scalar};
pub use runtime::Team;
pub use solver::{Goal, Options, Solver};
