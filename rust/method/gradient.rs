//! Steepest descent, with the optimal step or a fixed one.

use super::{IterativeMethod, Progress, Step, System, Work};
use crate::Result;
use crate::dense::vector;
use crate::number::{PerColumn, Real};

/// Steps along `z = M⁻¹r`, the downhill direction in the inner product of M.
#[derive(Clone, Copy, Debug)]
pub enum Gradient {
    /// `α = rᵀz / zᵀAz`, which minimises f along the line.
    OptimalStep,
    /// The same `α` every time. With `α = 1` and `M = D` this is Jacobi's method.
    FixedStep(f64),
}

impl<R: Real> IterativeMethod<R> for Gradient {
    fn start(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<()> {
        let team = system.team;
        let (shape, [_, r, z, _]) = work.active();
        let rz = match system.preconditioner {
            Some(inverse) => inverse.apply(team, r, z)?,
            None => vector::dot(team, shape, r, r),
        };
        [work.rz] = system.sum([rz])?;
        Ok(())
    }

    fn step(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<Step> {
        let (team, rz) = (system.team, work.rz);
        let (shape, [x, r, z, q]) = work.active();
        let direction = system.preconditioner.map(|_| &*z);

        let [zq] = system.sum([system.operator.apply(team, direction.unwrap_or(r), q)?])?;
        let alpha = match (*self, system.breakdown(shape.1, &rz, &zq)) {
            (Self::FixedStep(step), failure) if failure.is_none() || !system.definite => {
                PerColumn::all(step)
            }
            (_, Some(failure)) => {
                if system.preconditioner.is_none() {
                    z.copy_from_slice(r);
                }
                return Ok(failure);
            }
            (_, None) => rz / zq,
        };

        let [rr, zz] = vector::descend(team, shape, &alpha, direction, q, [x, r]);
        let next_rz = system.preconditioner.map_or(Ok(rr), |inverse| inverse.apply(team, r, z))?;
        let [rr, zz, next_rz] = system.sum([rr, zz, next_rz])?;
        work.rz = next_rz;
        Ok(Step::Taken(Progress::along(alpha, zz, rr, alpha * (rz - alpha * zq / 2.0))))
    }

    fn is_stationary(&self) -> bool {
        matches!(self, Self::FixedStep(_))
    }
}
