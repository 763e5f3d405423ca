//! A group of columns on its way: its start, the loop over preconditioners, and its end.

use std::time::Instant;

use super::problem::Problem;
use super::record::{Record, Relay};
use super::request::Request;
use crate::Result;
use crate::dense::vector;
use crate::method::{
    self, Accuracy, Budget, Columns, Criterion, Ending, ExactFactor, Hints, Observer, Settings,
    norms,
};
use crate::number::{PerColumn, Scalar};
use crate::runtime::memory::collect;
use crate::solver::select::inverse::Inverse;
use crate::solver::select::{Choice, PreparedMethod};
use crate::solver::setup::prepared::Call;
use crate::solver::setup::state::Setup;
use crate::solver::{Column, Goal, Leg, Reason};

/// A solution for the library's own use, of which nothing is claimed. Whatever part of b is outside the range
/// is left out.
pub(crate) fn approximate<T: Scalar>(
    setup: &Setup<T>,
    call: &Call<T>,
    goal: &Goal,
    block: Columns<T::Real>,
) -> Result<()> {
    let request = Request::new(setup, call, goal)?;
    let mut relay = Relay::new(None);
    for (first, Columns { b, x, width }) in block.into_groups() {
        let mut in_range = None;
        if setup.prepared.nullspace.is_some() {
            for column in in_range.insert(collect(b.iter().copied())?).chunks_mut(request.size()) {
                setup.prepared.project(call, column)?;
            }
        }
        let group = Columns { b: in_range.as_deref().unwrap_or(b), x, width };
        let mut run = GroupSolve::new(request, group, first, &mut relay);
        run.estimated = false;
        run.constrain()?;
        run.iterate()?;
    }
    Ok(())
}

/// Up to [`MAX_COLUMNS`](crate::MAX_COLUMNS) columns, which share each pass over A.
pub(crate) struct GroupSolve<'a, 'r, 'o, T: Scalar> {
    pub request: Request<'a, T>,
    pub problem: Problem<'a, T>,
    /// Whether anyone reads the estimate of the error.
    estimated: bool,
    /// Whether the caller's start is not zero.
    pub warm: bool,
    /// The real numbers in one column.
    pub size: usize,
    pub b: &'a [T::Real],
    pub x: &'a mut [T::Real],
    pub records: Vec<Record>,
    /// The number of the first column.
    pub first: usize,
    pub relay: &'a mut Relay<'r, 'o, T::Real>,
    /// The time that has gone to further preconditioners.
    pub setup_seconds: f64,
}

impl<'a, 'r, 'o, T: Scalar> GroupSolve<'a, 'r, 'o, T> {
    pub fn new(
        request: Request<'a, T>,
        group: Columns<'a, T::Real>,
        first: usize,
        relay: &'a mut Relay<'r, 'o, T::Real>,
    ) -> Self {
        Self {
            request,
            problem: Problem { call: request.call, prepared: &request.setup.prepared },
            estimated: true,
            warm: false,
            size: request.size(),
            b: group.b,
            x: group.x,
            records: (0..group.width).map(|_| Record::new()).collect(),
            first,
            relay,
            setup_seconds: 0.0,
        }
    }

    /// Where column `c` lies in b and in x.
    pub fn own(&self, c: usize) -> std::ops::Range<usize> {
        c * self.size..(c + 1) * self.size
    }

    /// Takes the caller's start. Returns a copy of it if the fallback may need one, and else nothing.
    pub fn start(&mut self) -> Result<Vec<T::Real>> {
        let Request { setup, call, settings, .. } = self.request;
        self.warm = call.ranks.any(!vector::is_zero(self.x))?;
        let improvable = self.warm && self.request.is_automatic();
        // The solution for b = 0 is known, and no iteration would reach it exactly.
        if improvable && settings.atol == 0.0 {
            let shape = (self.size, self.records.len());
            let b_norms = self.problem.with_system(|system| norms(system, shape, self.b))?;
            for (x, b_norm) in self.x.chunks_mut(self.size.max(1)).zip(*b_norms) {
                if b_norm == 0.0 {
                    x.fill(T::Real::ZERO);
                }
            }
        }
        self.constrain()?;
        if improvable && setup.plan.automatic {
            collect(self.x.iter().copied())
        } else {
            Ok(Vec::new())
        }
    }

    /// Makes each x meet the constraints that A puts on it.
    pub fn constrain(&mut self) -> Result<()> {
        let Request { setup, call, .. } = self.request;
        let size = self.size.max(1);
        for (b, x) in self.b.chunks(size).zip(self.x.chunks_mut(size)) {
            setup.prepared.constrain(call, Some(b), x)?;
        }
        Ok(())
    }

    /// Iterates, and changes the preconditioner for as long as the plan has a better one.
    pub fn iterate(&mut self) -> Result<()> {
        let Request { setup, call, goal, .. } = self.request;
        let plan = &setup.plan;
        let may_switch =
            plan.automatic && !matches!(plan.prepared_method, PreparedMethod::Fixed(_));
        let mut unfinished = Vec::from_iter(0..self.records.len());
        while !unfinished.is_empty() {
            let choice = plan.choice();
            self.advance(&choice, &unfinished)?;
            let mut reason = Reason::Slow;
            for c in std::mem::take(&mut unfinished) {
                let record = &self.records[c];
                let (b, x) = (&self.b[self.own(c)], &self.x[self.own(c)]);
                match record.ending {
                    Ending::Converged | Ending::MaxIterations | Ending::Stopped => {}
                    Ending::TooSlow => unfinished.push(c),
                    _ => {
                        self.problem.require_definite(
                            record,
                            &plan.prepared_method,
                            &choice.inverse,
                            b,
                            x,
                        )?;
                        if may_switch
                            && self.problem.can_be_improved(record, &goal, &choice.inverse, x)?
                        {
                            reason = Reason::Stalled;
                            unfinished.push(c);
                        }
                    }
                }
            }
            if !unfinished.is_empty() {
                let started = Instant::now();
                let switched = plan.switch(setup.context_for(call, goal.rtol)?, &choice, reason)?;
                if !switched {
                    unfinished.retain(|&c| self.records[c].ending == Ending::TooSlow);
                }
                self.setup_seconds += started.elapsed().as_secs_f64();
            }
        }
        Ok(())
    }

    /// Tells the plan how its preconditioner has done, and gives each column its status.
    pub fn conclude(mut self) -> Result<Vec<Column>> {
        let Request { setup, goal, settings, .. } = self.request;
        let inverse = setup.inverse();
        let records = std::mem::take(&mut self.records);
        let iterations = records.iter().map(Record::with_last_preconditioner).sum();
        let failed =
            |record: &Record| record.ending.is_failure() && !record.quality.right_to_rounding;
        setup.plan.count(&inverse, records.len(), iterations, records.iter().any(failed));
        let mut columns = Vec::new();
        for (c, record) in records.into_iter().enumerate() {
            let (b, x) = (&self.b[self.own(c)], &self.x[self.own(c)]);
            columns.push(self.problem.conclude(record, &settings, &goal, &inverse, b, x)?);
        }
        Ok(columns)
    }

    /// How the error that an exact factor leaves is found. For one b it is measured, by one more solve.
    /// For many, that solve is spent once, on the condition number.
    fn exact_factor(&self, inverse: &Inverse<T>, accuracy: Accuracy) -> Result<ExactFactor> {
        let prepared = &self.request.setup.prepared;
        if !(accuracy.includes_error() && self.request.setup.plan.workload.serves_many()) {
            return Ok(ExactFactor { solve_error: None });
        }
        if inverse.condition.get().is_none() {
            let condition = inverse.with_operator(self.request.call, prepared, |factor| {
                factor.map_or(Ok(1.0), |factor| self.problem.condition(factor))
            })?;
            _ = inverse.condition.set(condition);
        }
        let asymmetry = prepared.asymmetry().map_or(0.0, |asymmetry| asymmetry.size);
        let solve_error =
            inverse.condition.get().map(|condition| condition * asymmetry.max(f64::EPSILON));
        Ok(ExactFactor { solve_error: solve_error.filter(|error| error.is_finite()) })
    }

    /// The rule for the `chosen` columns, with the preconditioner of this `choice`.
    fn criterion(&self, choice: &Choice<T>, chosen: &[usize]) -> Result<Criterion> {
        let Setup { prepared, plan, .. } = self.request.setup;
        let inverse = &*choice.inverse;
        let taken = chosen.iter().map(|&c| self.records[c].iterations()).max().unwrap_or(0);
        let left = self.request.settings.max_iterations.saturating_sub(taken);
        let scaled = matches!(
            plan.prepared_method,
            PreparedMethod::Sweeps(_) | PreparedMethod::Directions(_)
        ) || inverse.is_scaled();
        let settings = Settings {
            max_iterations: if self.relay.stopped { 0 } else { left },
            gain: if scaled { 1.0 / prepared.magnitude() } else { 1.0 },
            ..self.request.settings
        };
        let accuracy = match self.problem.accuracy(&self.request.goal) {
            accuracy if accuracy.includes_error() && !self.estimated => Accuracy::AsAsked,
            accuracy => accuracy,
        };
        let normwise = accuracy.includes_error() && prepared.forms.is_none();
        Ok(Criterion {
            settings,
            accuracy,
            exact: inverse.is_exact().then(|| self.exact_factor(inverse, accuracy)).transpose()?,
            least_eigenvalue: prepared.least_eigenvalue(self.request.call),
            norm: if normwise { self.problem.norm_of_function()? } else { 0.0 },
            null_quotient: self.problem.null_quotient(),
            singular: accuracy.includes_error() && self.problem.is_singular(inverse)?,
            estimated: self.estimated,
            taking_over: !self.records[chosen[0]].column.legs.is_empty(),
            keep_last: self.request.goal.keep_last,
            // The other half is for the last resort.
            stagnant_after: if choice.suspected_singular { left / 2 } else { usize::MAX },
        })
    }

    /// Iterates on the `chosen` columns with one preconditioner, until they end or the plan leaves it.
    fn advance(&mut self, choice: &Choice<T>, chosen: &[usize]) -> Result<()> {
        let Request { setup, call, .. } = self.request;
        let Setup { prepared, plan, .. } = setup;
        let inverse = &*choice.inverse;
        let criterion = self.criterion(choice, chosen)?;
        let fresh = self.records[chosen[0]].reference.is_nan();
        let stopped = self.relay.stopped;
        let mut references = PerColumn::default();
        for (slot, &c) in chosen.iter().enumerate() {
            references[slot] = self.records[c].reference;
        }
        let project = |v: &mut [T::Real]| prepared.project(call, v);
        let constrain = |b: &[T::Real], x: &mut [T::Real]| prepared.constrain(call, Some(b), x);
        let scaled_norm = |r: &[T::Real], order: Option<&[u32]>| self.problem.scaled_norm(r, order);
        let hints = Hints {
            project: prepared.nullspace.is_some().then_some(&project),
            constrain: Some(&constrain),
            scaled_norm: (prepared.forms.is_some() || prepared.default_method)
                .then_some(&scaled_norm),
            references: (!fresh).then_some(references),
            work_space: setup
                .spare
                .as_deref()
                .filter(|_| matches!(plan.prepared_method, PreparedMethod::Conjugate)),
        };
        let budget = match plan.prepared_method {
            PreparedMethod::Fixed(_) => Budget::UNLIMITED,
            _ => choice.budget(),
        };
        let rtol = self.request.goal.rtol;
        let context = || setup.context_for(call, rtol);

        let size = self.size;
        let whole = chosen.len() == self.records.len();
        let gather = |block: &[T::Real]| match whole {
            true => Ok(Vec::new()),
            false => {
                collect((0..chosen.len() * size).map(|k| block[chosen[k / size] * size + k % size]))
            }
        };
        let (some_b, mut some_x) = (gather(self.b)?, gather(self.x)?);
        let (b, x) = if whole { (self.b, &mut *self.x) } else { (&some_b[..], &mut some_x[..]) };
        self.relay.columns = chosen.iter().map(|c| self.first + c).collect();
        let observer =
            self.relay.observer.is_some().then_some(&mut *self.relay as &mut dyn Observer<_>);
        let outcomes = inverse.with_system(call, prepared, |system| {
            let mut run =
                method::Run::new(system, criterion, hints, Columns { b, x, width: chosen.len() })?;
            plan.prepared_method.with_method(call, prepared, |method| {
                plan.supervise(choice, budget, context, &mut run, method, observer)
            })?;
            Ok(run.finish())
        })?;
        for (x, &c) in some_x.chunks(size.max(1)).zip(chosen) {
            self.x[c * size..][..size].copy_from_slice(x);
        }
        for (outcome, &c) in outcomes.into_iter().zip(chosen) {
            let record = &mut self.records[c];
            if fresh {
                record.reference = self
                    .request
                    .settings
                    .reference(outcome.b_norm, outcome.history.residual_norm[0]);
            }
            let inexact = inverse.detail.single || inverse.detail.shift < 0.0;
            let leg = Leg { start: 0, preconditioner: inverse.kind, refinement: false, inexact };
            record.extend(outcome, leg)?;
            if stopped && record.ending == Ending::MaxIterations {
                record.ending = Ending::Stopped;
            }
        }
        Ok(())
    }
}
