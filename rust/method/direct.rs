//! The step of a direct solver.

use super::{IterativeMethod, Progress, Step, System, Work};
use crate::Result;
use crate::dense::vector;
use crate::number::{PerColumn, Real};

/// `x ← M⁻¹r`, where M is A's own factor. That is conjugate gradient's first step, whose length is
/// known to be 1. It leaves only rounding, so it ends its round.
pub(super) struct Direct {
    /// Whether someone is shown the updated residual, which alone takes a product.
    pub watched: bool,
}

impl<R: Real> IterativeMethod<R> for Direct {
    fn start(&mut self, _: &System<R>, _: &mut Work<R>) -> Result<()> {
        Ok(())
    }

    fn step(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<Step> {
        let team = system.team;
        let (shape, [x, r, _, _]) = work.active();
        let [zero, one] = [0.0, 1.0].map(PerColumn::all);
        let rz = system.preconditioner.map_or(Ok(zero), |factor| factor.apply(team, r, x))?;
        let [rz] = system.sum([rz])?;
        if let Some(failure) = system.breakdown(shape.1, &rz, &one) {
            vector::clear(team, x);
            return Ok(failure);
        }
        let mut rr = zero;
        if self.watched {
            system.operator.subtract(team, x, r)?;
            rr = vector::squares(team, shape, &one, r);
        }
        let [xx, rr] = system.sum([vector::squares(team, shape, &one, x), rr])?;
        let progress = Progress::along(one, xx, rr, rz / 2.0);
        Ok(Step::Taken(Progress { beta: Some(zero), ..progress }))
    }
}
