//! Starts from earlier solutions, and keeps the new ones.

use super::solutions::{Projection, Solutions};
use crate::Result;
use crate::dense::vector;
use crate::method::Observer;
use crate::number::{PerColumn, Scalar};
use crate::runtime::memory::{collect, lock};
use crate::solver::iterate::request::Request;
use crate::solver::iterate::run::Run;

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
pub(crate) fn recall<T: Scalar>(run: &mut Run<T>) -> Result<Option<Recalled<T::Real>>> {
    let Request { values, call, settings, .. } = run.request;
    let usable = settings.is_on_residual() && settings.max_iterations > 0 && !run.relay.wants_x();
    let Some(kept) = values.solutions.as_ref().filter(|_| usable) else { return Ok(None) };
    let mut known = lock(kept).clone();
    let gauge = run.judge.gauge;
    let choice = values.plan.choice();
    // A factor of A itself has too few iterations to save.
    let wanted = !choice.inverse.complete && !(choice.is_light() && known.is_in_debt());
    let mut first = None;
    if wanted && known.prepare(&gauge)? {
        let one = PerColumn::all(1.0);
        let warm = run.warm || values.prepared.repairs().fixed_rows > 0;
        for (c, (b, x)) in run.b.chunks(run.size).zip(run.x.chunks_mut(run.size)).enumerate() {
            let residual = warm.then(|| gauge.residual(b, x)).transpose()?;
            let r = residual.as_deref().unwrap_or(b);
            run.records[c].reference = settings.reference(gauge.norm(b)?, gauge.norm(r)?);
            let start = known.project(&gauge, r)?;
            if gauge.norm(&start.point)?.is_finite() {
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
pub(crate) fn learn<T: Scalar>(run: &Run<T>, recalled: Option<Recalled<T::Real>>) -> Result<()> {
    let values = run.request.values;
    let (Some(recalled), Some(kept)) = (recalled, &values.solutions) else { return Ok(()) };
    let Recalled { mut known, wanted, mut start } = recalled;
    for (c, record) in run.records.iter().enumerate().take(LEARNED_COLUMNS) {
        let start = start.take();
        if record.quality.suffices(record.ending) && !record.quality.inaccurate {
            let mut x = collect(run.x[run.own(c)].iter().copied())?;
            if let Some(forms) = &values.prepared.forms {
                forms.release(&mut x);
            }
            let x = known.remember(x);
            known.repay(record.column.b_norm, &record.column.history.residual_norm);
            if wanted && record.steps() > 0 {
                known.append(&run.judge.gauge, &x, start)?;
            }
        }
    }
    *lock(kept) = known;
    Ok(())
}
