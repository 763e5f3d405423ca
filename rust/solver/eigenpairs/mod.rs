//! The lowest eigenpairs of `Ax = λMx`, with the set-up that a solve would use.
//!
//! The policy prices an iteration here as it does for a solve. If it takes the exact factor, that serves Lanczos. Any
//! other preconditioner serves LOBPCG, and is left if that proves too slow.

mod matrices;
mod request;
mod search;

pub use request::{EigenGoal, Eigenpairs, eigenpairs};
#[cfg(feature = "python")]
pub(crate) use request::{EigenRequest, with_new_setup, with_setup};
