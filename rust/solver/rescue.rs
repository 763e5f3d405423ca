//! What `"auto"` does when every preconditioner has fallen short.

use super::nullspace::norm;
use super::plan::Built;
use super::{Kind, Leg, Verdict};
use crate::Result;
use crate::kernel::memory::{collect, zeros};
use crate::kernel::{Real, Scalar};
use crate::method::{
    Aids, ConjugateGradient, DECISIVE, Ending, Notes, Observer, Outcome, Settings, Standing, drive,
};

use super::run::Run;

impl<T: Scalar> Run<'_, '_, '_, T> {
    /// On a matrix that is singular to working precision, a strong preconditioner fills x with
    /// rounding along the null vectors. Plain steps from `x0` never enter them. True if they did better.
    pub(super) fn fall_back(&mut self, c: usize, x0: Option<&[T::Real]>) -> Result<bool> {
        let (record, prepared, b) = (&self.records[c], &self.setup.prepared, &self.b[self.own(c)]);
        let (tolerance, left) = (
            self.settings.tolerance(record.reference),
            self.settings.max_iterations.saturating_sub(record.steps()),
        );
        let short = record.ending.is_failure() && !(record.standing.met || record.standing.floor);
        let reachable = tolerance.max(record.column.residual_norm / 1e3)
            > T::Real::EPSILON * record.column.b_norm;
        if !short || !reachable || left == 0 || self.relay.stopped {
            return Ok(false);
        }
        let mut x = x0.map_or_else(|| zeros(b.len()), |x0| collect(x0.iter().copied()))?;
        prepared.forms.iter().for_each(|forms| forms.fix(b, &mut x));
        let (built, vectors) = (self.setup.built(), (b, &self.x[self.own(c)]));
        let suspect = (built.kind == Some(Kind::Cholesky) && built.detail.shift > 0.0)
            || self.judge.why_stalled(record, vectors)? != Verdict::AtRounding;
        let patience = self.setup.plan.last_resort(self.call, prepared, suspect)?;
        let max_iterations = self.settings.max_iterations.min(2 * patience as usize);
        let settings = Settings { patience, max_iterations, ..self.settings };
        let project = prepared.nullspace.as_ref().map(|space| |v: &mut [T::Real]| space.project(v));
        let aids = Aids { project: project.as_ref().map(|project| project as _), ..Aids::NONE };
        let plain = prepared.with_system(self.call, &Built::none(), |system| {
            drive(system, &mut ConjugateGradient, (&settings, aids), (b, &mut x, 1), None)
        })?;
        let weighed =
            |x: &[T::Real]| self.judge.gauge.weigh(&self.judge.gauge.residual(b, x)?, None);
        let better = plain[0].ending == Ending::Converged
            || (plain[0].residual_norm < record.column.residual_norm
                && weighed(&self.x[self.own(c)])? >= DECISIVE * weighed(&x)?);
        if better {
            self.jump(c, &mut x, &plain[0])?;
        }
        Ok(better)
    }

    /// Moves a column to the `x` of a `plain` run, and records that as one step.
    fn jump(&mut self, c: usize, x: &mut [T::Real], plain: &Outcome) -> Result<()> {
        let (own, record) = (self.own(c), &mut self.records[c]);
        let mut outcome = self.setup.measure(self.call, &self.b[own.clone()], x)?;
        let change =
            collect(x.iter().zip(&self.x[own.clone()]).map(|(new, old)| new.re() - old.re()))?;
        let history = &mut outcome.history;
        history.residual_norm.push(history.residual_norm[0]);
        history.objective.push(history.objective[0]);
        history.step.push(norm(&change));
        self.x[own].copy_from_slice(x);
        let (error_estimate, spectrum) = (plain.error_estimate, record.column.spectrum);
        let outcome = Outcome { ending: record.ending, error_estimate, spectrum, ..outcome };
        // Plain steps leave out the eigenvectors that defeated the others, so x may be far off.
        let met = plain.ending == Ending::Converged;
        let notes = Notes {
            multipliers: vec![f64::NAN],
            doubt: Some(f64::INFINITY),
            moved: true,
            standing: Standing { met, floor: false, inaccurate: met },
            ceiling: record.ceiling,
            drift: std::mem::take(&mut record.drift),
        };
        record.extend(
            (outcome, notes),
            Leg { start: 0, preconditioner: None, refinement: true, inexact: false },
        )?;
        self.relay.columns = vec![self.first + c];
        self.relay.observe(&[0], &[record.column.residual_norm], x).map(drop)
    }
}
