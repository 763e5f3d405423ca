//! The one loop over the plan's candidates, which takes each column as far as it will go.

use std::time::Instant;

use super::diagnosis::Judge;
use super::record::{Record, Relay};
use crate::Result;
use crate::method::{
    self, Accuracy, Block, Budget, Criterion, Ending, ExactFactor, Hints, Observer, Settings,
};
use crate::number::{PerColumn, Scalar};
use crate::runtime::memory::collect;
use crate::solver::select::inverse::Inverse;
use crate::solver::select::{Choice, Steps};
use crate::solver::setup::prepared::Call;
use crate::solver::setup::values::Values;
use crate::solver::{Goal, Leg, Reason};

/// Up to [`MAX_COLUMNS`](crate::MAX_COLUMNS) columns, which share each pass over A.
pub(crate) struct Run<'a, 'r, 'o, T: Scalar> {
    pub values: &'a Values<T>,
    pub call: &'a Call<'a, T>,
    pub judge: Judge<'a, T>,
    pub settings: Settings,
    goal: Goal,
    /// Whether anyone reads the estimate of the error.
    pub estimated: bool,
    pub size: usize,
    pub b: &'a [T::Real],
    pub x: &'a mut [T::Real],
    pub records: Vec<Record>,
    /// The number of the first column.
    pub first: usize,
    pub relay: &'a mut Relay<'r, 'o, T::Real>,
    pub setup_seconds: f64,
}

impl<'a, 'r, 'o, T: Scalar> Run<'a, 'r, 'o, T> {
    pub fn new(
        (values, call): (&'a Values<T>, &'a Call<'a, T>),
        (settings, goal): (Settings, Goal),
        (b, x, width): (&'a [T::Real], &'a mut [T::Real], usize),
        relay: &'a mut Relay<'r, 'o, T::Real>,
    ) -> Self {
        Self {
            values,
            call,
            judge: Judge::new(call, &values.prepared),
            settings,
            goal,
            estimated: true,
            size: call.a.order() * T::PARTS,
            b,
            x,
            records: (0..width).map(|_| Record::new()).collect(),
            first: 0,
            relay,
            setup_seconds: 0.0,
        }
    }

    pub fn own(&self, c: usize) -> std::ops::Range<usize> {
        c * self.size..(c + 1) * self.size
    }

    /// Makes each start meet the constraints on x.
    pub fn start(&mut self) -> Result<()> {
        let (prepared, size) = (&self.values.prepared, self.size.max(1));
        let mut columns = self.b.chunks(size).zip(self.x.chunks_mut(size));
        columns.try_for_each(|(b, x)| prepared.constrain(self.call, Some(b), x))
    }

    /// Steps, and changes the preconditioner for as long as the policy has a better one.
    pub fn finish(&mut self) -> Result<()> {
        let (plan, mut open) = (&self.values.plan, Vec::from_iter(0..self.records.len()));
        let free = plan.automatic && !matches!(plan.steps, Steps::Fixed(_));
        while !open.is_empty() {
            let choice = plan.choice();
            self.advance(&choice, &open)?;
            let mut reason = Reason::Slow;
            for c in std::mem::take(&mut open) {
                let (record, x) = (&self.records[c], &self.x[self.own(c)]);
                match record.ending {
                    Ending::Converged | Ending::MaxIterations | Ending::Stopped => {}
                    Ending::TooSlow => open.push(c),
                    _ => {
                        let vectors = (&self.b[self.own(c)], x);
                        self.judge.require_fit(record, &plan.steps, &choice.inverse, vectors)?;
                        if free
                            && self.judge.can_be_bettered(record, &self.goal, &choice.inverse, x)?
                        {
                            (reason, _) = (Reason::Stalled, open.push(c));
                        }
                    }
                }
            }
            if !open.is_empty() {
                let started = Instant::now();
                if !plan.switch(
                    self.values.context_for(self.call, self.goal.rtol)?,
                    &choice,
                    reason,
                )? {
                    open.retain(|&c| self.records[c].ending == Ending::TooSlow);
                }
                self.setup_seconds += started.elapsed().as_secs_f64();
            }
        }
        Ok(())
    }

    /// How the error that an exact factor leaves is found. For one b it is measured, by one more solve.
    /// For many, that solve is spent once, on the condition number.
    fn exact_factor(&self, inverse: &Inverse<T>, accuracy: Accuracy) -> Result<ExactFactor> {
        let prepared = &self.values.prepared;
        if !(accuracy.includes_error() && self.values.plan.terms.serves_many()) {
            return Ok(ExactFactor { solve_error: None });
        }
        if inverse.condition.get().is_none() {
            let condition = inverse.with_operator((self.call, prepared), |factor| {
                factor.map_or(Ok(1.0), |factor| self.judge.gauge.condition(factor))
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
        let (prepared, plan, inverse) =
            (&self.values.prepared, &self.values.plan, &*choice.inverse);
        let taken = chosen.iter().map(|&c| self.records[c].steps()).max().unwrap_or(0);
        let left = self.settings.max_iterations.saturating_sub(taken);
        let scaled =
            matches!(plan.steps, Steps::Sweeps(_) | Steps::Directions(_)) || inverse.is_scaled();
        let settings = Settings {
            max_iterations: if self.relay.stopped { 0 } else { left },
            gain: if scaled { 1.0 / prepared.magnitude() } else { 1.0 },
            ..self.settings
        };
        let accuracy = match self.judge.accuracy(&self.goal) {
            accuracy if accuracy.includes_error() && !self.estimated => Accuracy::AsAsked,
            accuracy => accuracy,
        };
        let normwise = accuracy.includes_error() && prepared.forms.is_none();
        Ok(Criterion {
            settings,
            accuracy,
            exact: inverse.is_exact().then(|| self.exact_factor(inverse, accuracy)).transpose()?,
            least_eigenvalue: prepared.least_eigenvalue(self.call),
            norm: if normwise { self.judge.gauge.norm_of_function()? } else { 0.0 },
            null_quotient: self.judge.null_quotient(),
            singular: accuracy.includes_error() && self.judge.is_singular(inverse)?,
            estimated: self.estimated,
            taking_over: !self.records[chosen[0]].column.legs.is_empty(),
            keep_last: self.goal.keep_last,
            // The other half is for the last resort.
            stagnant_after: if choice.forlorn { left / 2 } else { usize::MAX },
        })
    }

    /// Iterates on the `chosen` columns with one preconditioner, until they end or the plan leaves it.
    fn advance(&mut self, choice: &Choice<T>, chosen: &[usize]) -> Result<()> {
        let (call, values, inverse) = (self.call, self.values, &*choice.inverse);
        let (prepared, plan) = (&values.prepared, &values.plan);
        let criterion = self.criterion(choice, chosen)?;
        let (fresh, stopped) = (self.records[chosen[0]].reference.is_nan(), self.relay.stopped);
        let mut references = PerColumn::default();
        for (slot, &c) in chosen.iter().enumerate() {
            references[slot] = self.records[c].reference;
        }
        let project = |v: &mut [T::Real]| prepared.project(call, v);
        let constrain = |b: &[T::Real], x: &mut [T::Real]| prepared.constrain(call, Some(b), x);
        let scaled_norm = |r: &[T::Real], order: Option<&[u32]>| self.judge.gauge.weigh(r, order);
        let hints = Hints {
            project: prepared.nullspace.is_some().then_some(&project),
            constrain: Some(&constrain),
            scaled_norm: (prepared.forms.is_some() || prepared.careful).then_some(&scaled_norm),
            references: (!fresh).then_some(references),
            work_space: values.spare.as_deref().filter(|_| matches!(plan.steps, Steps::Conjugate)),
        };
        let budget = match plan.steps {
            Steps::Fixed(_) => Budget::UNLIMITED,
            _ => Budget { iterations: choice.patience, expected: choice.expected },
        };
        let rtol = self.goal.rtol;
        let context = || values.context_for(call, rtol);

        let (size, whole) = (self.size, chosen.len() == self.records.len());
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
        let outcomes = inverse.with_system((call, prepared), |system| {
            let mut run =
                method::Run::new(system, criterion, hints, Block { b, x, width: chosen.len() })?;
            plan.steps.with_method(call, prepared, |method| {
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
                record.reference =
                    self.settings.reference(outcome.b_norm, outcome.history.residual_norm[0]);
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
