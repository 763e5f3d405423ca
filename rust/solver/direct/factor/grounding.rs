//! Makes a singular A definite, by a spring on one unknown for each null vector.

use super::options::NullVectors;
use super::projector::Projector;
use crate::error::{digits, require};
use crate::factor::{Cholesky, Triangles};
use crate::number::{Real, Scalar, noise};
use crate::operator::{Local, Matrix};
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::solver::setup::examine::Handling;
use crate::solver::setup::nullspace::Nullspace;
use crate::solver::setup::repair::Forms;
use crate::{Error, Result};

pub(super) struct Grounded {
    pub projector: Projector,
    /// If A annihilates the vectors only roughly: the row of each spring in the real form, and its stiffness.
    pub doubted: Vec<(usize, f64)>,
}

/// Checks the `null` vectors, and puts a spring on one unknown for each. `None` if there are none.
pub(super) fn ground<T: Scalar>(
    team: &Team,
    lent: Matrix<T>,
    forms: &mut Forms<T>,
    null: &NullVectors,
) -> Result<Option<Grounded>> {
    let handling = Handling { epsilon: T::Real::EPSILON, repack: false };
    let space = match null {
        _ if lent.order() == 0 => return Ok(None),
        NullVectors::Constants => forms.constants(team, &Local, lent, handling)?,
        NullVectors::Given { vectors, epsilon } => {
            let mut space = Nullspace::empty();
            let vectors = bytemuck::try_cast_slice(vectors);
            let vectors = vectors
                .map_err(|_| Error::Invalid("nullspace must hold whole complex numbers".into()))?;
            let largest = forms.inner.survey.highest_diagonal;
            space.state(
                team,
                &Local,
                &forms.inner.matrix(lent),
                largest,
                vectors,
                handling.epsilon.max(*epsilon),
            )?;
            space
        }
    };
    if space.facts().is_none() {
        return Ok(None);
    }
    forms.ground(team, &Local, lent, &space, handling)?;
    let pins = space.pins(&Local, lent.order())?;
    let springs = forms.springs(lent, &pins);
    let doubted = pins.iter().filter(|_| space.has_rough_vectors());
    let doubted = doubted.map(|&(pin, _)| (T::PARTS * pin, forms.spring(lent, pin))).collect();
    let (labels, components, vectors) = space.by_components(lent.order())?;
    Ok(Some(Grounded { projector: Projector { labels, components, vectors, springs }, doubted }))
}

/// Refuses an A that is not singular after all. A body that is free moves until its `springs` bear all of a load on
/// them. What A bears instead is about the relative error in the pseudo-inverse.
pub(super) fn require_free(
    team: &Team,
    cholesky: &Cholesky,
    springs: &[(usize, f64)],
    epsilon: f64,
) -> Result<()> {
    if springs.is_empty() {
        return Ok(());
    }
    let mut load = zeros(cholesky.scale().len())?;
    let mut moved = zeros(load.len())?;
    springs.iter().for_each(|&(row, stiffness)| load[row] = noise(row).signum() * stiffness.sqrt());
    cholesky.substitute(team, Triangles::Both, &load, &mut moved)?;
    let borne = |&(row, stiffness): &(usize, f64)| (1.0 - stiffness * moved[row] / load[row]).abs();
    let borne = springs.iter().map(borne).fold(0.0, f64::max);
    require!(
        borne <= epsilon.powf(0.25),
        "A is not singular along nullspace: it resists by enough to change the answers by about {}. Factorise it without a \
         nullspace, or take off what has been added to it",
        digits(borne, 2)
    );
    Ok(())
}
