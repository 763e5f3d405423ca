//! Approximate inverses of A. Each is an [`Operator`](crate::operator::Operator) that applies M⁻¹.
//!
//! All but [`Jacobi`] are built in double precision from the real form of the matrix
//! ([`Matrix::real_form`](crate::operator::Matrix::real_form)), so one copy of each serves every
//! number type. [`Promoted`] adapts them to single-precision vectors.

mod amg;
mod blocked;
mod factored;
mod fsai;
mod incomplete;
mod jacobi;
#[cfg(feature = "cholesky")]
mod nystrom;
mod promoted;

#[cfg(feature = "cholesky")]
pub use crate::factor::{Analysis, Cholesky, Measures, equilibration};
pub use amg::{Amg, AmgOptions, block_size};
#[cfg(feature = "python")]
pub(crate) use amg::{Part, Remainder};
pub use factored::Factored;
pub use fsai::Fsai;
pub(crate) use incomplete::fastest_incomplete;
pub use incomplete::incomplete_cholesky;
pub use jacobi::Jacobi;
#[cfg(feature = "cholesky")]
pub use nystrom::Nystrom;
pub use promoted::Promoted;

use crate::Result;
use crate::error::require_positive;
use crate::kernel::{Sparse, Team};

fn positive_diagonal(team: &Team, a: &Sparse<f64>) -> Result<Vec<f64>> {
    let diagonal = a.diagonal(team)?;
    require_positive(diagonal.iter().copied()).map(|()| diagonal)
}
