//! What `"auto"` does when every preconditioner has fallen short.

use super::group::GroupSolve;
use super::request::Request;
use crate::Result;
use crate::method::{
    self, Budget, Columns, ConjugateGradient, Criterion, Ending, Hints, Observer, Outcome, Quality,
    Settings,
};
use crate::number::{Real, Scalar};
use crate::runtime::memory::{collect, zeros};
use crate::solver::select::Choice;
use crate::solver::select::inverse::Inverse;
use crate::solver::{Leg, Verdict};

/// Where A shows signs of being singular, the last resort may take this many plain iterations.
const SUSPECT_ITERATIONS: f64 = 1000.0;
/// It may take more, up to this much work.
const SUSPECT_WORK: f64 = 3e9;
/// The iterations where it shows none.
const UNSUSPECTED_ITERATIONS: f64 = 100.0;
/// The work there.
const UNSUSPECTED_WORK: f64 = 3e7;

/// An x with less than this share of another's scaled residual is the better of the two.
const DECISIVE: f64 = 1e-2;

/// Gives each column that has fallen short a run with no preconditioner, from `x0` or from zero if that is
/// empty. True if one of them did better.
pub(crate) fn try_unpreconditioned<T: Scalar>(
    run: &mut GroupSolve<T>,
    x0: &[T::Real],
) -> Result<bool> {
    let setup = run.request.setup;
    let mut better = false;
    if run.request.is_automatic() && setup.plan.automatic && setup.inverse().kind.is_some() {
        for c in 0..run.records.len() {
            better |= try_column(run, c, x0.get(run.own(c)))?;
        }
    }
    Ok(better)
}

/// On a matrix that is singular to working precision, a strong preconditioner fills x with
/// rounding along the null vectors. Plain iterations from `x0` never enter them. True if they did better.
fn try_column<T: Scalar>(
    run: &mut GroupSolve<T>,
    c: usize,
    x0: Option<&[T::Real]>,
) -> Result<bool> {
    let Request { setup, call, settings, .. } = run.request;
    let prepared = &setup.prepared;
    let record = &run.records[c];
    let b = &run.b[run.own(c)];
    let tolerance = settings.tolerance(record.reference);
    let left = settings.max_iterations.saturating_sub(record.iterations());
    let Quality { meets_rule, excused, right_to_rounding, .. } = record.quality;
    let short = record.ending.is_failure() && !(meets_rule || excused || right_to_rounding);
    let reachable =
        tolerance.max(record.column.residual_norm / 1e3) > T::Real::EPSILON * record.column.b_norm;
    if !short || !reachable || left == 0 || run.relay.stopped {
        return Ok(false);
    }
    let mut x = x0.map_or_else(|| zeros(b.len()), |x0| collect(x0.iter().copied()))?;
    let constrain = |b: &[T::Real], x: &mut [T::Real]| prepared.constrain(call, Some(b), x);
    constrain(b, &mut x)?;
    let Choice { inverse, suspected_singular, .. } = setup.plan.choice();
    let suspect = suspected_singular
        || (inverse.complete && inverse.detail.shift > 0.0)
        || run.problem.why_stalled(record, b, &run.x[run.own(c)])? != Verdict::AtRounding;
    let (iterations, work) = if suspect {
        (SUSPECT_ITERATIONS, SUSPECT_WORK)
    } else {
        (UNSUSPECTED_ITERATIONS, UNSUSPECTED_WORK)
    };
    let iteration_budget = iterations.max(work / setup.context(call)?.plain_iteration());
    let max_iterations = settings.max_iterations.min(2 * iteration_budget as usize);
    let criterion = Criterion::new(Settings { max_iterations, ..settings });
    let project = |v: &mut [T::Real]| prepared.project(call, v);
    let hints = Hints {
        project: prepared.nullspace.is_some().then_some(&project),
        constrain: Some(&constrain),
        ..Hints::NONE
    };
    let plain = Inverse::none().with_system(call, prepared, |system| {
        let mut plain =
            method::Run::new(system, criterion, hints, Columns { b, x: &mut x, width: 1 })?;
        let budget = Budget { iterations: iteration_budget, expected: 0.0 };
        while let Some(forecast) = plain.advance(&mut ConjugateGradient, budget, None)? {
            if forecast.remaining > iteration_budget {
                plain.abandon();
            }
        }
        Ok(plain.finish())
    })?;
    let scaled_residual =
        |x: &[T::Real]| run.problem.scaled_norm(&run.problem.residual(b, x)?, None);
    let better = plain[0].ending == Ending::Converged
        || (plain[0].residual_norm < record.column.residual_norm
            && scaled_residual(&run.x[run.own(c)])? >= DECISIVE * scaled_residual(&x)?);
    if better {
        jump(run, c, &mut x, &plain[0])?;
    }
    Ok(better)
}

/// Moves a column to the `x` of a `plain` run, and records that as one step.
fn jump<T: Scalar>(
    run: &mut GroupSolve<T>,
    c: usize,
    x: &mut [T::Real],
    plain: &Outcome,
) -> Result<()> {
    let own = run.own(c);
    let record = &mut run.records[c];
    let mut outcome = run.request.setup.measure(run.request.call, &run.b[own.clone()], x)?;
    let change = collect(x.iter().zip(&run.x[own.clone()]).map(|(new, old)| new.re() - old.re()))?;
    let history = &mut outcome.history;
    history.residual_norm.push(history.residual_norm[0]);
    history.objective.push(history.objective[0]);
    history.step.push(run.request.call.ranks.norm(&change)?);
    run.x[own].copy_from_slice(x);
    // Plain iterations leave out the eigenvectors that defeated the others, so x may be far off.
    let met = plain.ending == Ending::Converged;
    let outcome = Outcome {
        ending: record.ending,
        error_estimate: plain.error_estimate,
        backward_error: plain.backward_error,
        spectrum: record.column.spectrum,
        alphas: vec![f64::NAN],
        unsure: true,
        moved: true,
        quality: Quality { meets_rule: met, inaccurate: met, ..Quality::default() },
        failed_correction: std::mem::take(&mut record.failed_correction),
        ..outcome
    };
    record.extend(
        outcome,
        Leg { start: 0, preconditioner: None, refinement: true, inexact: false },
    )?;
    run.relay.columns = vec![run.first + c];
    run.relay.observe(&[0], &[record.column.residual_norm], x).map(drop)
}
