//! Approximate inverses of A. Each is an [`Operator`](crate::operator::Operator) that applies M⁻¹.
//!
//! All but [`Jacobi`] are built in double precision from the real form of the matrix
//! ([`Matrix::real_form`](crate::operator::Matrix::real_form)), so one copy of each serves every
//! number type. [`Promoted`] adapts them to single-precision vectors.

mod amg;
mod blocked;
#[cfg(feature = "cholesky")]
mod cholesky;
mod factored;
mod fsai;
mod incomplete;
mod jacobi;
#[cfg(feature = "cholesky")]
mod nystrom;
mod promoted;

pub use amg::{Amg, AmgOptions, block_size};
#[cfg(feature = "python")]
pub(crate) use amg::{Part, Remainder};
#[cfg(feature = "cholesky")]
pub use cholesky::{Analysis, Cholesky, Measures, equilibration};
#[cfg(feature = "cholesky")]
pub(crate) use cholesky::{Estimate, is_narrow};
pub use factored::Factored;
pub use fsai::Fsai;
pub(crate) use incomplete::fastest_incomplete;
pub use incomplete::incomplete_cholesky;
pub use jacobi::Jacobi;
#[cfg(feature = "cholesky")]
pub use nystrom::Nystrom;
pub use promoted::Promoted;

use crate::kernel::{Sparse, Team};
use crate::{Error, Result};

fn require_positive(diagonal: impl IntoIterator<Item = f64>) -> Result<()> {
    match diagonal.into_iter().enumerate().find(|&(_, d)| !(d > 0.0 && d.is_finite())) {
        None => Ok(()),
        Some((i, d)) => Err(Error::NotPositiveDefinite(format!(
            "A is not positive definite: its diagonal holds {d} in row {i}"
        ))),
    }
}

fn positive_diagonal(team: &Team, a: &Sparse<f64>) -> Result<Vec<f64>> {
    let diagonal = a.diagonal(team)?;
    require_positive(diagonal.iter().copied()).map(|()| diagonal)
}
