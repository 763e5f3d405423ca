//! What `"auto"` does when a run has ended, and its x can still be bettered.

use super::nullspace::norm;
use super::plan::Built;
use super::{Column, Goal, Kind, Leg, Verdict};
use crate::Result;
use crate::kernel::memory::{collect, zeros};
use crate::kernel::{Real, Scalar};
use crate::method::{
    Aids, ConjugateGradient, DECISIVE, Ending, Observer, Outcome, Settings, drive,
};

use super::run::Run;

/// With a diagonal that spans more than this, a few rows can hide all others from the residual.
const WIDE_DIAGONAL: f64 = 1e7;
/// Each balancing gains the digits of a whole solve, so this many reach any scaling.
const MAX_BALANCINGS: usize = 3;

impl<T: Scalar> Run<'_, '_, '_, T> {
    /// On a matrix that is singular to working precision, a strong preconditioner fills x with
    /// rounding along the null vectors. Plain steps from `x0` never enter them. True if they did better.
    pub(super) fn fall_back(&mut self, c: usize, x0: Option<&[T::Real]>) -> Result<bool> {
        let (record, prepared, b) = (&self.records[c], &self.setup.prepared, &self.b[self.own(c)]);
        let (tolerance, left) = (
            self.settings.tolerance(record.reference),
            self.settings.max_iterations.saturating_sub(record.steps()),
        );
        let short =
            !matches!(record.ending, Ending::Converged | Ending::MaxIterations | Ending::Stopped);
        let reachable = tolerance.max(record.column.residual_norm / 1e3)
            > T::Real::EPSILON * record.column.b_norm;
        if !short || !reachable || left == 0 || self.relay.stopped {
            return Ok(false);
        }
        let mut x = x0.map_or_else(|| zeros(b.len()), |x0| collect(x0.iter().copied()))?;
        prepared.forms.iter().for_each(|forms| forms.fix(b, &mut x));
        let (built, vectors) = (self.setup.built(), (b, &self.x[self.own(c)]));
        let suspect = (built.kind == Some(Kind::Cholesky) && built.detail.shift > 0.0)
            || self.judge.verdict(record, &self.settings, vectors, false)? != Verdict::AtRounding;
        let patience = self.setup.plan.last_resort(self.call, prepared, suspect)?;
        let max_iterations = self.settings.max_iterations.min(2 * patience as usize);
        let settings = Settings { patience, max_iterations, ..self.settings };
        let project = prepared.nullspace.as_ref().map(|space| |v: &mut [T::Real]| space.project(v));
        let aids = Aids { project: project.as_ref().map(|project| project as _), ..Aids::NONE };
        let plain = prepared.with_system(self.call, &Built::none(), |system| {
            drive(system, &mut ConjugateGradient, (&settings, aids), (b, &mut x, 1), None)
        })?;
        let weighed = |x: &[T::Real]| self.judge.weigh(&self.judge.residual(b, x)?);
        let better = plain[0].ending == Ending::Converged
            || (plain[0].residual_norm < record.column.residual_norm
                && weighed(&self.x[self.own(c)])? >= DECISIVE * weighed(&x)?);
        if better {
            self.jump(c, &mut x)?;
            let column = &mut self.records[c].column;
            (column.error_estimate, column.doubt) = (plain[0].error_estimate, Some(f64::INFINITY));
            if plain[0].ending == Ending::Converged {
                self.records[c].ending = Ending::Converged;
            }
        }
        Ok(better)
    }

    /// Refines until the rule also holds with each row divided by its diagonal entry. With penalty
    /// boundary conditions one step meets the plain rule, and leaves the interior unsolved.
    pub(super) fn balance(&mut self, c: usize) -> Result<()> {
        let (call, own, b) = (self.call, self.own(c), &self.b[self.own(c)]);
        let Ok((forms, lent)) = self.setup.prepared.stored(call, "") else { return Ok(()) };
        let (survey, record) = (&forms.grounded.survey, &self.records[c]);
        let wide = survey.highest_diagonal > WIDE_DIAGONAL * survey.lowest_diagonal.0;
        if !wide || record.ending != Ending::Converged || record.column.b_norm == 0.0 {
            return Ok(());
        }
        let diagonal = forms.grounded.matrix(lent).diagonal(call.team)?;
        let d = |k: usize| diagonal[k / T::PARTS].re();
        let divided =
            |v: &[T::Real]| collect((0..v.len()).map(|k| v[k].re() / d(k))).map(|v| norm(&v));
        let tolerance = self.settings.tolerance(record.reference);
        let wanted = tolerance / record.column.b_norm * divided(b)?;
        for _ in 0..MAX_BALANCINGS.min(self.settings.max_iterations.saturating_sub(record.steps()))
        {
            let x = &self.x[own.clone()];
            let mut r = self.judge.residual(b, x)?;
            for (k, r) in r.iter_mut().enumerate() {
                if r.modulus() <= 8.0 * T::Real::EPSILON * (b[k].modulus() + d(k) * x[k].modulus())
                {
                    *r = T::Real::ZERO;
                }
            }
            let size = divided(&r)?;
            if size <= wanted || !size.is_finite() || self.relay.stopped {
                break;
            }
            let limit = Some(self.settings.max_iterations);
            let goal =
                Goal { rtol: Some(wanted / size / 10.0), max_iterations: limit, ..Goal::default() };
            let mut better = zeros(x.len())?;
            self.setup.approximate(call, &goal, (&r, &mut better))?;
            let correction = norm(&better);
            better.iter_mut().zip(x).for_each(|(d, &x)| *d += x);
            if !better.iter().all(|x| x.finite()) {
                break;
            }
            let left = self.judge.residual(b, &better)?;
            if norm(&left) > tolerance {
                break;
            }
            // A complete factor measures the error. Else it is taken to fall with the residual.
            let factored = self.setup.built().kind == Some(Kind::Cholesky);
            let error = if factored {
                self.setup.precondition(call, &left, &mut r)?;
                self.setup
                    .prepared
                    .nullspace
                    .as_ref()
                    .map(|space| space.project(&mut r))
                    .transpose()?;
                norm(&r)
            } else {
                correction * (divided(&left)? / size)
            };
            let estimate = (error / norm(&better)).max(T::Real::EPSILON / 4.0);
            self.jump(c, &mut better)?;
            let column = &mut self.records[c].column;
            let doubt = column.doubt.map(|most| most / column.error_estimate * estimate);
            (column.error_estimate, column.doubt) = (estimate, doubt.filter(|_| !factored));
        }
        Ok(())
    }

    /// Moves a column to `x`, and records that as one step.
    fn jump(&mut self, c: usize, x: &mut [T::Real]) -> Result<()> {
        let (own, record) = (self.own(c), &mut self.records[c]);
        let mut outcome = self.setup.measure(self.call, &self.b[own.clone()], x)?;
        let change =
            collect(x.iter().zip(&self.x[own.clone()]).map(|(new, old)| new.re() - old.re()))?;
        let history = &mut outcome.history;
        history.residual_norm.push(history.residual_norm[0]);
        history.objective.push(history.objective[0]);
        history.step.push(norm(&change));
        record.column.alpha.push(f64::NAN);
        self.x[own].copy_from_slice(x);
        let Column { error_estimate, spectrum, .. } = record.column;
        let outcome = Outcome { ending: record.ending, error_estimate, spectrum, ..outcome };
        record.extend(
            outcome,
            Leg { start: 0, preconditioner: None, refinement: true, inexact: false },
        )?;
        self.relay.columns = vec![self.first + c];
        self.relay.observe(&[0], &[record.column.residual_norm], x).map(drop)
    }
}
