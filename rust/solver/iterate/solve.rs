//! The third stage: one solve, of any number of columns.

use std::time::Instant;

use super::fallback::fall_back;
use super::record::{Record, Relay};
use super::run::Run;
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::method::{Observer, Rule, Settings, norms};
use crate::number::{MAX_COLUMNS, PerColumn, Scalar};
use crate::runtime::machine::require_memory;
use crate::runtime::memory::{collect, lock};
use crate::solver::recycle::solutions::{Projection, Solutions};
use crate::solver::select::Choice;
use crate::solver::select::inverse::Inverse;
use crate::solver::setup::prepared::Call;
use crate::solver::setup::values::Values;
use crate::solver::{Column, Goal, Method, Reason, Report};

/// Of a wider b, the other columns would only push each other out of what is kept.
const LEARNED_COLUMNS: usize = 4;

/// The earlier solutions as one call sees them.
struct Recalled<R> {
    known: Solutions<R>,
    /// Whether they are worth their work as directions.
    wanted: bool,
    /// The projection of the first column, if that is all there is to its start.
    start: Option<Projection<R>>,
}

/// A goal for some values of A. It serves any number of right-hand sides.
pub(crate) struct Solve<'a, T: Scalar> {
    values: &'a Values<T>,
    call: &'a Call<'a, T>,
    goal: Goal,
    settings: Settings,
}

impl<'a, T: Scalar> Solve<'a, T> {
    pub fn new(values: &'a Values<T>, call: &'a Call<'a, T>, goal: &Goal) -> Result<Self> {
        Ok(Self { values, call, goal: *goal, settings: values.settings(call, goal)? })
    }

    /// Solves for the `width` columns of `b`, from `x`.
    pub fn run(
        &self,
        (b, x, width): (&[T::Real], &mut [T::Real], usize),
        observer: Option<&mut (dyn Observer<T::Real> + '_)>,
    ) -> Result<Report> {
        let Self { values, call, goal, settings } = *self;
        let (size, prepared, plan) = (call.a.order() * T::PARTS, &values.prepared, &values.plan);
        require!(
            b.len() == width * size && x.len() == b.len(),
            "b and x must hold whole columns of A's order"
        );
        let at_once = width.min(MAX_COLUMNS) * size * size_of::<T::Real>();
        require_memory(5.0 * at_once as f64, "the vectors of this solve", "")?;
        let signed = prepared.forms.as_ref().map(|forms| forms.signed(b)).transpose()?.flatten();
        let b = signed.as_deref().unwrap_or(b);
        for (k, b) in b.chunks(size.max(1)).enumerate() {
            if let Some(nullspace) = &prepared.nullspace {
                let (tolerance, epsilon) = (|size| settings.tolerance(size), prepared.precision());
                let column = (b, (width > 1).then_some(k));
                nullspace.require_in_range(
                    call.ranks,
                    column,
                    tolerance,
                    epsilon.max(goal.epsilon),
                )?;
            }
        }
        let started = Instant::now();
        if plan.automatic && (width > 1 || plan.terms.recycle) && settings.max_iterations > 0 {
            plan.reconsider(values.context_for(call, goal.rtol)?, width)?;
        }

        let (mut relay, mut columns) = (Relay::new(observer), Vec::new());
        let (mut setup_seconds, mut fell_back) = (started.elapsed().as_secs_f64(), false);
        for first in (0..width).step_by(MAX_COLUMNS) {
            let count = MAX_COLUMNS.min(width - first);
            let own = first * size..(first + count) * size;
            let vectors = (&b[own.clone()], &mut x[own], count);
            let mut run = Run::new((values, call), (settings, goal), vectors, &mut relay);
            run.first = first;
            fell_back |= self.complete(&mut run)?;
            setup_seconds += run.setup_seconds;
            self.pronounce(run, &mut columns)?;
        }
        let Choice { inverse, reason, previous, .. } = match fell_back {
            true => Choice::settled(Inverse::none(), Reason::Fallback),
            false => plan.choice(),
        };
        Ok(Report {
            columns,
            preconditioner: inverse.kind.filter(|_| plan.method != Method::Jacobi),
            detail: inverse.detail,
            reason,
            previous,
            parameter: plan.steps.parameter(),
            repairs: prepared.repairs(),
            setup_seconds,
        })
    }

    /// Takes a block of columns as far as it will go. True if one had to fall back on plain steps.
    fn complete(&self, run: &mut Run<T>) -> Result<bool> {
        let automatic = self.values.prepared.careful && self.settings.rule == Rule::Residual;
        let warm = self.call.ranks.any(!vector::is_zero(run.x))?;
        if automatic && warm && self.settings.atol == 0.0 {
            let shape = (run.size, run.records.len());
            let sizes = run.judge.gauge.with_system(|system| norms(system, shape, run.b))?;
            let columns = run.x.chunks_mut(run.size.max(1)).zip(*sizes);
            columns.filter(|column| column.1 == 0.0).for_each(|(x, _)| x.fill(T::Real::ZERO));
        }
        run.start()?;
        let resort = automatic && self.values.plan.automatic;
        let x0 = if resort && warm { collect(run.x.iter().copied())? } else { Vec::new() };
        let starts = self.recall(run, warm)?;
        if starts.is_some() {
            run.start()?;
        }
        run.finish()?;
        self.learn(run, starts)?;
        let resort = resort && self.values.inverse().kind.is_some();
        let mut columns = (0..run.records.len()).filter(|_| resort);
        columns.try_fold(false, |any, c| Ok(any | fall_back(run, c, x0.get(run.own(c)))?))
    }

    /// Moves each x to the best point that earlier solutions reach from there. A run whose iterates are
    /// kept starts from the caller's x.
    fn recall(&self, run: &mut Run<T>, warm: bool) -> Result<Option<Recalled<T::Real>>> {
        let usable = self.settings.is_on_residual() && self.settings.max_iterations > 0;
        let kept = self.values.solutions.as_ref().filter(|_| usable && !run.relay.wants_x());
        let Some(mut known) = kept.map(|kept| lock(kept).clone()) else { return Ok(None) };
        let (team, gauge, mut first) = (self.call.team, &run.judge.gauge, None);
        let choice = self.values.plan.choice();
        // A factor of A itself has too few steps to save.
        let wanted = !choice.inverse.complete && !(choice.is_light() && known.is_in_debt());
        if !wanted || !known.prepare(gauge)? {
            return Ok(Some(Recalled { known, wanted, start: None }));
        }
        let (one, warm) =
            (PerColumn::all(1.0), warm || self.values.prepared.repairs().fixed_rows > 0);
        let columns = run.b.chunks(run.size).zip(run.x.chunks_mut(run.size));
        for (c, (b, x)) in columns.enumerate() {
            let residual = warm.then(|| gauge.residual(b, x)).transpose()?;
            let r = residual.as_deref().unwrap_or(b);
            run.records[c].reference = self.settings.reference(gauge.norm(b)?, gauge.norm(r)?);
            let start = known.project(gauge, r)?;
            if gauge.norm(&start.point)?.is_finite() {
                vector::combine(team, (x.len(), 1), (&one, &start.point), (&one, x));
            }
            first = first.or((c == 0 && !warm).then_some(start));
        }
        Ok(Some(Recalled { known, wanted, start: first }))
    }

    /// Keeps the first few solutions. Of threads that do so at once, the last is the one that counts.
    fn learn(&self, run: &Run<T>, recalled: Option<Recalled<T::Real>>) -> Result<()> {
        let Some((Recalled { mut known, wanted, mut start }, kept)) =
            recalled.zip(self.values.solutions.as_ref())
        else {
            return Ok(());
        };
        for (c, record) in run.records.iter().enumerate().take(LEARNED_COLUMNS) {
            let start = start.take();
            if record.quality.suffices(record.ending) && !record.quality.inaccurate {
                let mut x = collect(run.x[run.own(c)].iter().copied())?;
                self.values.prepared.forms.iter().for_each(|forms| forms.release(&mut x));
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

    fn pronounce(&self, mut run: Run<T>, columns: &mut Vec<Column>) -> Result<()> {
        let (rule, inverse) = ((&self.settings, &self.goal), self.values.inverse());
        let last =
            |record: &Record| record.steps() - record.column.legs.last().map_or(0, |leg| leg.start);
        let failed = run
            .records
            .iter()
            .any(|record| record.ending.is_failure() && !record.quality.right_to_rounding);
        self.values.plan.count(
            &inverse,
            run.records.len(),
            run.records.iter().map(last).sum(),
            failed,
        );
        for (c, record) in std::mem::take(&mut run.records).into_iter().enumerate() {
            let vectors = (&run.b[run.own(c)], &run.x[run.own(c)]);
            columns.push(run.judge.pronounce(record, rule, &inverse, vectors)?);
        }
        Ok(())
    }

    /// A solution for the library's own use, of which nothing is claimed. Whatever part of b is
    /// outside the range is left out.
    pub fn approximate(&self, b: &[T::Real], x: &mut [T::Real]) -> Result<()> {
        let Self { values, call, goal, settings } = *self;
        let (size, mut relay) = ((call.a.order() * T::PARTS).max(1), Relay::new(None));
        for (b, x) in b.chunks(MAX_COLUMNS * size).zip(x.chunks_mut(MAX_COLUMNS * size)) {
            let mut inside = Vec::new();
            if values.prepared.nullspace.is_some() {
                inside = collect(b.iter().copied())?;
                inside
                    .chunks_mut(size)
                    .try_for_each(|b| values.prepared.project(call, b).map(drop))?;
            }
            let vectors = (if inside.is_empty() { b } else { &inside }, x, b.len() / size);
            let mut run = Run::new((values, call), (settings, goal), vectors, &mut relay);
            run.estimated = false;
            run.start().and_then(|()| run.finish())?;
        }
        Ok(())
    }
}
