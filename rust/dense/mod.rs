//! Kernels on dense data: passes over vectors, the symmetric product, and the panels of Cholesky.
#![allow(unsafe_code)]

pub(crate) mod block;
pub(crate) mod bordering;
#[cfg(feature = "cholesky")]
pub(crate) mod narrow;
#[cfg(feature = "cholesky")]
pub(crate) mod panels;
#[cfg(feature = "cholesky")]
pub(crate) mod pivots;
#[cfg(feature = "cholesky")]
pub(crate) mod small_front;
#[cfg(feature = "cholesky")]
pub(crate) mod substitution;
pub(crate) mod symmetric;
#[cfg(feature = "cholesky")]
pub(crate) mod tall;
pub(crate) mod vector;
