//! Approximate inverses of A. Each is an [`Operator`](crate::operator::Operator) that applies M⁻¹.
//!
//! [`Jacobi`] can be joined to a method by hand. The others are asked for by name, through
//! [`Options`](crate::Options). They are built in double precision from the real form of the matrix, so one
//! copy of each serves every number type.

pub(crate) mod amg;
mod basis;
mod blocked;
mod factored;
mod fsai;
pub(crate) mod incomplete;
mod jacobi;
#[cfg(feature = "cholesky")]
mod nystrom;
mod permuted;
mod promoted;
#[cfg(feature = "cholesky")]
mod sketch;

pub(crate) use amg::{Amg, Keep, Nodes};
pub(crate) use factored::Factored;
pub(crate) use fsai::Fsai;
pub use jacobi::Jacobi;
#[cfg(feature = "cholesky")]
pub(crate) use nystrom::Nystrom;
pub(crate) use permuted::Permuted;
pub(crate) use promoted::Promoted;
#[cfg(feature = "cholesky")]
pub(crate) use sketch::Sketch;

use crate::Result;
use crate::error::require_positive;
use crate::runtime::Team;
use crate::sparse::Sparse;

fn positive_diagonal(team: &Team, a: &Sparse<f64>) -> Result<Vec<f64>> {
    let diagonal = a.diagonal(team)?;
    require_positive(diagonal.iter().copied()).map(|()| diagonal)
}
