//! Starts from earlier solutions, and keeps the new ones.

use super::solutions::{Projection, Solutions};
use crate::Result;
use crate::dense::vector;
use crate::method::Observer;
use crate::number::{PerColumn, Scalar};
use crate::runtime::memory::{collect, lock};
use crate::solver::iterate::group::GroupSolve;
use crate::solver::iterate::request::Request;

/// Of a wider b, the other columns would only push each other out of what is kept.
const LEARNED_COLUMNS: usize = 4;

/// The earlier solutions as one call sees them.
pub(crate) struct Recalled<R> {
    known: Solutions<R>,
    /// Whether they are worth their work as directions.
    wanted: bool,
    /// The projection of the first column, if that is all there is to its start.
    start: Option<Projection<R>>,
}

/// Moves each x to the best point that earlier solutions reach from there. A run whose iterates are kept
/// starts from the caller's x.
pub(crate) fn recall<T: Scalar>(run: &mut GroupSolve<T>) -> Result<Option<Recalled<T::Real>>> {
    let Request { setup, call, settings, .. } = run.request;
    let usable = settings.is_on_residual() && settings.max_iterations > 0 && !run.relay.wants_x();
    let Some(kept) = setup.solutions.as_ref().filter(|_| usable) else { return Ok(None) };
    let mut known = lock(kept).clone();
    let problem = run.problem;
    let choice = setup.plan.choice();
    // A factor of A itself has too few iterations to save.
    let is_loss = choice.is_light() && known.is_in_debt();
    let wanted = !choice.inverse.complete && !is_loss;
    let mut first = None;
    if wanted && known.prepare(&problem)? {
        let one = PerColumn::all(1.0);
        let warm = run.warm || setup.prepared.repairs().fixed_rows > 0;
        for (c, (b, x)) in run.b.chunks(run.size).zip(run.x.chunks_mut(run.size)).enumerate() {
            let residual = warm.then(|| problem.residual(b, x)).transpose()?;
            let r = residual.as_deref().unwrap_or(b);
            run.records[c].reference = settings.reference(problem.norm(b)?, problem.norm(r)?);
            let start = known.project(&problem, r)?;
            if problem.norm(&start.point)?.is_finite() {
                vector::combine(call.team, (x.len(), 1), &one, &start.point, &one, x);
            }
            if c == 0 && !warm {
                first = Some(start);
            }
        }
    }
    run.constrain()?;
    Ok(Some(Recalled { known, wanted, start: first }))
}

/// Keeps the first few solutions. Of threads that do so at once, the last is the one that counts.
pub(crate) fn learn<T: Scalar>(
    run: &GroupSolve<T>,
    recalled: Option<Recalled<T::Real>>,
) -> Result<()> {
    let setup = run.request.setup;
    let (Some(recalled), Some(kept)) = (recalled, &setup.solutions) else { return Ok(()) };
    let Recalled { mut known, wanted, mut start } = recalled;
    for (c, record) in run.records.iter().enumerate().take(LEARNED_COLUMNS) {
        let start = start.take();
        if record.quality.suffices(record.ending) && !record.quality.inaccurate {
            let mut x = collect(run.x[run.own(c)].iter().copied())?;
            if let Some(forms) = &setup.prepared.forms {
                forms.release(&mut x);
            }
            let x = known.remember(x);
            known.repay(record.column.b_norm, &record.column.history.residual_norm);
            if wanted && record.iterations() > 0 {
                known.append(&run.problem, &x, start)?;
            }
        }
    }
    *lock(kept) = known;
    Ok(())
}
