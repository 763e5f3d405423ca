//! What uses a Cholesky factor with no iteration around it.

#[cfg(feature = "cholesky")]
mod determinant;
#[cfg(feature = "cholesky")]
pub(super) mod factor;
#[cfg(feature = "cholesky")]
pub(super) mod ldl;
#[cfg(feature = "cholesky")]
pub(super) mod skew;
pub(super) mod stack;
