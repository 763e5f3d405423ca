//! A correction by conjugate gradient on the null space of C.
//!
//! The matrix is `PᵀAP` and the preconditioner `PM⁻¹Pᵀ`, for A's own M. Each constraint changes one eigenvalue
//! of `M⁻¹A`, and so adds at most about one iteration.

use super::projection::Projection;
use crate::Result;
use crate::dense::vector;
use crate::method::{Columns, Criterion, Hints, Outcome, Run, System};
use crate::number::PerColumn;
use crate::operator::Operator;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};

/// What is left after a second projection is rounding, if that took away more than this share (Parlett, 1980).
const CANCELLED: f64 = 0.5;

/// `PᵀA`, for vectors in the null space of C.
struct ProjectedMatrix<'a> {
    a: &'a dyn Operator<f64>,
    projection: Projection<'a>,
}

impl Operator<f64> for ProjectedMatrix<'_> {
    fn size(&self) -> usize {
        self.a.size()
    }

    fn apply(&self, team: &Team, p: &[f64], q: &mut [f64]) -> Result<PerColumn> {
        let energy = self.a.apply(team, p, q)?;
        self.projection.take_out_reactions(q).map(|_| energy)
    }

    fn coarseness(&self) -> f64 {
        self.a.coarseness()
    }
}

/// `PM⁻¹Pᵀ`. Without an `inverse`, M is the diagonal of the projection.
struct ProjectedInverse<'a> {
    inverse: Option<&'a dyn Operator<f64>>,
    projection: Projection<'a>,
}

impl Operator<f64> for ProjectedInverse<'_> {
    fn size(&self) -> usize {
        self.projection.saddle.unknowns()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        let scale = self.projection.saddle.scale;
        let mut projected = team.tabulate(r.len(), vector::grain(r.len()), |i| r[i])?;
        self.projection.take_out_reactions(&mut projected)?;
        match self.inverse {
            Some(inverse) => _ = inverse.apply(team, &projected, z)?,
            None => team.fill(z, vector::grain(r.len()), |i| projected[i] * scale[i] * scale[i])?,
        }
        let rz = vector::dot(team, (r.len(), 1), &projected, z);
        self.projection.onto_null_space(z).map(|()| rz)
    }
}

/// What is added to `[x; λ]`, and the run that found it, if one was needed.
pub(super) struct Correction {
    pub whole: Vec<f64>,
    pub outcome: Option<Outcome>,
}

/// The correction for a `residual` of the whole system. `unconstrained` has A and M⁻¹, and `advance` takes the run to
/// its end.
pub(super) fn correction(
    projection: Projection,
    unconstrained: &System<f64>,
    criterion: Criterion,
    residual: &[f64],
    advance: &dyn Fn(&mut Run<f64>) -> Result<()>,
) -> Result<Correction> {
    let saddle = projection.saddle;
    let team = saddle.team;
    let (forces, breaches) = residual.split_at(saddle.unknowns());
    let unbalanced = |x: &[f64]| {
        let mut left = collect(forces.iter().copied())?;
        saddle.a.subtract(team, x, &mut left).map(|()| left)
    };

    let mut x = zeros(forces.len())?;
    projection.meet(breaches, &mut x)?;
    let mut gradient = unbalanced(&x)?;
    projection.take_out_reactions(&mut gradient)?;
    let once = saddle.length(&gradient)?;
    projection.take_out_reactions(&mut gradient)?;

    let mut outcome = None;
    if saddle.length(&gradient)? > CANCELLED * once {
        let matrix = ProjectedMatrix { a: unconstrained.matrix, projection };
        let inverse = ProjectedInverse { inverse: unconstrained.preconditioner, projection };
        let system = System::new(team, &matrix).preconditioned(&inverse);
        let mut free = zeros(x.len())?;
        let block = Columns { b: &gradient, x: &mut free, width: 1 };
        let mut run = Run::new(&system, criterion, Hints::NONE, block)?;
        advance(&mut run)?;
        let ended = outcome.insert(run.finish().swap_remove(0));
        for met in [&mut ended.direction, &mut ended.failed_correction, &mut free] {
            if !met.is_empty() {
                projection.onto_null_space(met)?;
                saddle.require_definite_along(met)?;
            }
        }
        x.iter_mut().zip(free).for_each(|(x, free)| *x += free);
    }
    projection.meet(breaches, &mut x)?;
    let multipliers = projection.take_out_reactions(&mut unbalanced(&x)?)?;
    let whole = collect(
        (0..residual.len()).map(|i| *x.get(i).unwrap_or_else(|| &multipliers[i - x.len()])),
    )?;
    Ok(Correction { whole, outcome })
}
