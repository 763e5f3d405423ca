//! The Schur complement on some unknowns.

use super::build::{PIVOT, SINGULAR, examined, require_room, too_large};
use crate::error::require;
use crate::factor::{Analysis, Cholesky, Recipe};
use crate::graph::fill::Cost;
use crate::number::{Real, Scalar};
use crate::operator::Matrix;
use crate::runtime::Team;
use crate::runtime::machine::room_for_ordering;
use crate::runtime::memory::zeros;
use crate::solver::direct::skew::SkewPart;
use crate::{Error, Result};

/// `A_KK − A_KE A_EE⁻¹ A_EK`, row by row, for the unknowns K that it is to `keep`, in their order, and the
/// others E. Only `A_EE` need be positive definite. The work may take `budget` bytes.
///
/// ```
/// use kantorovich::{Team, operator::Dense, solver::schur_complement};
///
/// let a = ndarray::array![[4.0, 2.0], [2.0, 0.0]];
/// assert_eq!(schur_complement(&Team::new(1), Dense::new(a.view())?, &[1], f64::INFINITY)?, [-1.0]);
/// # Ok::<(), kantorovich::Error>(())
/// ```
pub fn schur_complement<'a, T: Scalar>(
    team: &Team,
    a: impl Into<Matrix<'a, T>>,
    keep: &[usize],
    budget: f64,
) -> Result<Vec<T>> {
    let lent = a.into();
    let n = lent.order();
    let mut is_kept = zeros::<bool>(n)?;
    for &i in keep {
        require!(i < n, "keep holds {i}, which is out of range for order {n}");
        require!(!std::mem::replace(&mut is_kept[i], true), "keep holds {i} twice");
    }
    let forms = examined(team, lent)?;
    let a = forms.inner.matrix(lent);
    let refusal = |cause: &str, row: usize| {
        Error::indefinite(
            &format!("the part of A that is eliminated is not positive definite: {cause}"),
            row,
        )
    };
    let diagonal = a.diagonal(team)?;
    if let Some(row) = (0..n).find(|&i| !is_kept[i] && diagonal[i].re() <= 0.0) {
        return Err(refusal(&format!("its diagonal holds {}", diagonal[row].re()), row));
    }
    if keep.is_empty() {
        return Ok(Vec::new());
    }

    let kept = T::PARTS * keep.len();
    let result = (size_of::<T>() * keep.len()) as f64 * keep.len() as f64;
    require_room(result + 4.0 * (kept as f64).powi(2), budget)?;
    let room = budget.min(room_for_ordering(a.entries()));
    let most = Cost { entries: room / 8.0, ..Cost::ANY };
    let analysis =
        Analysis::keeping_last(team, &a, &is_kept, &most)?.map_err(|_| too_large("", room))?;
    require_room(result + 8.0 * analysis.peak() as f64, budget)?;
    let recipe = Recipe { kept, ..Recipe::default() };
    let mut cholesky = Cholesky::attempt(team, &a, &analysis, recipe, None)?
        .map_err(|row| refusal(PIVOT, row / T::PARTS))?;
    let complement = cholesky.take_complement::<T>(team, keep)?;
    if let Some(row) = cholesky.free_unknown(team, T::Real::EPSILON)? {
        return Err(refusal(SINGULAR, row / T::PARTS));
    }
    if let Some(asymmetry) = &forms.asymmetry {
        SkewPart::new(team, &forms.given.matrix(lent), &cholesky, asymmetry)?;
    }
    require!(complement.iter().all(|entry| entry.finite()), "the Schur complement overflows");
    Ok(complement)
}
