//! Which symmetric matrix stands for A. Every factor and every preconditioner is made from that one.
//!
//! If A is symmetric to within the backward error of a direct solver, either triangle will do, and A is
//! used as it is. Otherwise it is the symmetric part `H = (A + Aᴴ)/2`. One triangle would differ from H by
//! a symmetric matrix, which moves the least eigenvalue. The skew part `K = A − H` does not. Solves are
//! refined against A as given, and where that fails the asymmetry is blamed.

use std::sync::Arc;

use super::examine::{Handling, Surveyed, describe_asymmetry};
use crate::method::backward_tolerance;
use crate::number::{Real, Scalar};
use crate::operator::{Owned, Survey};
use crate::runtime::Team;
use crate::solver::distributed::rows::Rows;
use crate::{Error, Result};

/// Whether the symmetric part of a matrix with this `survey` must be formed.
pub(crate) fn needs_symmetric_part<T: Scalar>(survey: &Survey) -> bool {
    survey.is_symmetric() && survey.asymmetry.0 > backward_tolerance(T::Real::EPSILON)
}

/// The symmetric part of these `rows`.
pub(crate) fn symmetric_part<T: Scalar>(
    team: &Team,
    rows: Rows<T>,
    handling: Handling,
) -> Result<Arc<Surveyed<T>>> {
    let block = Surveyed::owned(team, Owned::half_sum(team, &rows.block, 1.0)?, handling)?;
    let couplings = rows.couplings.symmetric_part()?;
    block.joined(rows.ranks, rows.block, couplings.into(), handling).map(Arc::new)
}

/// An asymmetry that is more than the rounding of A's entries.
pub(crate) struct Asymmetry {
    /// As in [`Survey::asymmetry`].
    pub size: f64,
    /// The pair of entries that differ most.
    description: String,
}

impl Asymmetry {
    pub fn of<T: Scalar>(
        rows: &Rows<T>,
        survey: &Survey,
        handling: Handling,
    ) -> Result<Option<Self>> {
        let size = survey.asymmetry.0;
        let found = || Ok(Self { size, description: describe_asymmetry(rows, survey)? });
        (size > backward_tolerance(handling.epsilon)).then(found).transpose()
    }

    /// The error for a matrix on which it has proved to matter.
    pub fn refusal(&self) -> Error {
        Error::NotSymmetric(format!(
            "{}. A is so ill-conditioned that this asymmetry matters. If it is only rounding, pass \
             (A + A.T) / 2, conjugated if it is complex. Otherwise use a solver for general matrices",
            self.description
        ))
    }
}
