//! Step 4: take each column as far as it will go.

use std::time::Instant;

use super::judge::Judge;
use super::plan::{Rung, Steps};
use super::setup::{Call, Setup};
use super::{Column, Goal, Kind, Leg, Method, Reason, Verdict};
use crate::Result;
use crate::kernel::memory::{collect, reserve};
use crate::kernel::{PerColumn, Scalar};
use crate::method::{
    Accuracy, Aids, Aim, Ending, History, Notes, Observer, Outcome, Rule, Settings, Standing,
    drive, norms,
};

/// One column on its way.
pub(super) struct Record {
    pub column: Column,
    pub ending: Ending,
    /// What `rtol` multiplies.
    pub reference: f64,
    /// A direction without positive curvature.
    pub direction: Vec<f64>,
    /// As in [`Notes`].
    pub standing: Standing,
    pub ceiling: f64,
    pub drift: Vec<f64>,
}

impl Record {
    pub fn steps(&self) -> usize {
        self.column.history.step.len()
    }

    /// Adds a stretch of the run.
    pub fn extend(&mut self, (outcome, notes): (Outcome, Notes), leg: Leg) -> Result<()> {
        let (start, column) = (self.steps(), &mut self.column);
        if notes.moved || column.legs.is_empty() {
            (column.error_estimate, column.doubt) = (outcome.error_estimate, notes.doubt);
            self.standing = notes.standing;
        }
        if !outcome.history.step.is_empty() || column.legs.is_empty() {
            column.legs.push(Leg { start, ..leg });
            column.spectrum = outcome.spectrum;
        }
        reserve(&mut column.alpha, notes.multipliers.len())?;
        column.alpha.extend(notes.multipliers);
        (self.ceiling, self.drift) = (notes.ceiling, notes.drift);
        let (old, new) = (&mut column.history, outcome.history);
        if old.residual_norm.is_empty() {
            *old = new;
        } else {
            let pairs = [
                (&mut old.residual_norm, &new.residual_norm[1..]),
                (&mut old.objective, &new.objective[1..]),
                (&mut old.step, &new.step[..]),
            ];
            for (old, new) in pairs {
                reserve(old, new.len())?;
                old.extend(new);
            }
        }
        (column.residual_norm, column.b_norm) = (outcome.residual_norm, outcome.b_norm);
        (self.ending, self.direction) = (outcome.ending, outcome.direction);
        Ok(())
    }
}

/// Tells the caller's observer which columns a block holds, and remembers its wish to stop.
pub(super) struct Relay<'a, 'o, R> {
    pub observer: Option<&'a mut (dyn Observer<R> + 'o)>,
    pub columns: Vec<usize>,
    pub stopped: bool,
}

impl<R> Observer<R> for Relay<'_, '_, R> {
    fn wants_x(&self) -> bool {
        self.observer.as_ref().is_some_and(|observer| observer.wants_x())
    }

    fn observe(&mut self, moved: &[usize], residuals: &[f64], x: &[R]) -> Result<bool> {
        if let Some(observer) = &mut self.observer {
            self.stopped |= !observer.observe_among(&self.columns, moved, residuals, x)?;
        }
        Ok(!self.stopped)
    }
}

/// Up to [`MAX_COLUMNS`] columns, which share each pass over A.
pub(super) struct Run<'a, 'r, 'o, T: Scalar> {
    pub setup: &'a Setup<T>,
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
        (setup, call): (&'a Setup<T>, &'a Call<'a, T>),
        (settings, goal): (Settings, &Goal),
        (b, x, width): (&'a [T::Real], &'a mut [T::Real], usize),
        relay: &'a mut Relay<'r, 'o, T::Real>,
    ) -> Self {
        let record = |_| Record {
            column: Column {
                verdict: Verdict::Stopped,
                residual_norm: f64::NAN,
                b_norm: f64::NAN,
                history: History::default(),
                alpha: Vec::new(),
                spectrum: None,
                error_estimate: f64::NAN,
                doubt: None,
                at_floor: false,
                inaccurate: false,
                free_unknown: None,
                legs: Vec::new(),
            },
            ending: Ending::TooSlow,
            reference: f64::NAN,
            direction: Vec::new(),
            standing: Standing::default(),
            ceiling: f64::INFINITY,
            drift: Vec::new(),
        };
        let (records, size) = ((0..width).map(record).collect(), call.a.order() * T::PARTS);
        let judge = Judge::new(call, &setup.prepared);
        Self {
            setup,
            call,
            judge,
            settings,
            goal: *goal,
            estimated: true,
            size,
            b,
            x,
            records,
            first: 0,
            relay,
            setup_seconds: 0.0,
        }
    }

    pub fn own(&self, c: usize) -> std::ops::Range<usize> {
        c * self.size..(c + 1) * self.size
    }

    /// The whole run. True if a column had to fall back on plain steps.
    pub fn complete(&mut self) -> Result<bool> {
        let automatic =
            self.setup.plan.method == Method::Auto && self.settings.rule == Rule::Residual;
        let warm = self.call.peers.is_some() || self.x.iter().any(|&x| x != T::Real::ZERO);
        if automatic && warm && self.settings.atol == 0.0 {
            let shape = (self.size, self.records.len());
            let sizes = self.judge.gauge.with_system(|system| norms(system, shape, self.b))?;
            let columns = self.x.chunks_mut(self.size.max(1)).zip(*sizes);
            columns.filter(|column| column.1 == 0.0).for_each(|(x, _)| x.fill(T::Real::ZERO));
        }
        self.start()?;
        let resort = automatic && self.setup.plan.automatic;
        let x0 = if resort && warm { collect(self.x.iter().copied())? } else { Vec::new() };
        self.climb()?;

        let mut fell_back = false;
        for c in (0..self.records.len()).filter(|_| resort) {
            fell_back |= self.fall_back(c, x0.get(self.own(c)))?;
        }
        Ok(fell_back)
    }

    /// Moves each start to where the repairs need it.
    pub fn start(&mut self) -> Result<()> {
        let (prepared, size) = (&self.setup.prepared, self.size.max(1));
        for (b, x) in self.b.chunks(size).zip(self.x.chunks_mut(size)) {
            prepared.forms.iter().for_each(|forms| forms.fix(b, x));
            prepared.nullspace.as_ref().map(|nullspace| nullspace.project(x)).transpose()?;
        }
        Ok(())
    }

    /// Steps, and changes the preconditioner for as long as the policy has a better one.
    pub fn climb(&mut self) -> Result<()> {
        let (plan, mut open) = (&self.setup.plan, Vec::from_iter(0..self.records.len()));
        loop {
            let rung = plan.rung();
            self.advance(&rung, &open)?;
            let (mut unfinished, mut reason) = (Vec::new(), Reason::Slow);
            for &c in &open {
                match self.records[c].ending {
                    Ending::Converged | Ending::MaxIterations | Ending::Stopped => {}
                    Ending::TooSlow => unfinished.push(c),
                    _ => {
                        let vectors = (&self.b[self.own(c)], &self.x[self.own(c)]);
                        self.judge.require_fit(&self.records[c], plan, &rung.built, vectors)?;
                        let free = plan.automatic && !matches!(plan.steps, Steps::Fixed(_));
                        if free
                            && self.judge.can_be_bettered(
                                &self.records[c],
                                &rung.built,
                                vectors.1,
                            )?
                        {
                            (reason, _) = (Reason::Stalled, unfinished.push(c));
                        }
                    }
                }
            }
            if unfinished.is_empty() {
                return Ok(());
            }
            let started = Instant::now();
            if !plan.climb((self.call, &self.setup.prepared), &rung, reason)? {
                unfinished.retain(|&c| self.records[c].ending == Ending::TooSlow);
            }
            self.setup_seconds += started.elapsed().as_secs_f64();
            open = unfinished;
        }
    }

    /// One stretch of steps for the `chosen` columns.
    fn advance(&mut self, rung: &Rung<T>, chosen: &[usize]) -> Result<()> {
        let (call, prepared, plan) = (self.call, &self.setup.prepared, &self.setup.plan);
        let Some(taken) = chosen.iter().map(|&c| self.records[c].steps()).max() else {
            return Ok(());
        };
        let (fresh, stopped) = (self.records[chosen[0]].reference.is_nan(), self.relay.stopped);
        let scaled = matches!(plan.steps, Steps::Sweeps(_) | Steps::Directions(_))
            || rung.built.kind.is_some_and(|kind| kind != Kind::Custom);
        let settings = Settings {
            max_iterations: if stopped {
                0
            } else {
                self.settings.max_iterations.saturating_sub(taken)
            },
            patience: if matches!(plan.steps, Steps::Fixed(_)) {
                f64::INFINITY
            } else {
                rung.patience
            },
            gain: if scaled { 1.0 / prepared.magnitude() } else { 1.0 },
            ..self.settings
        };
        let (mut references, mut ceilings) = (PerColumn::default(), PerColumn::default());
        for (slot, record) in chosen.iter().map(|&c| &self.records[c]).enumerate() {
            (references[slot], ceilings[slot]) = (record.reference, record.ceiling);
        }
        let at_floor =
            |b: &[T::Real], x: &[T::Real], residual| self.judge.is_at_floor((b, x), residual);
        // At the floor, rounding A or b has done as much harm as rounding x, and no estimate sees it.
        let forgiving = prepared.careful && self.goal.rtol.is_none() && !self.goal.rounded;
        let pursued = match self.goal.aim {
            Aim::Residual => prepared.careful,
            Aim::Error => matches!(plan.steps, Steps::Conjugate),
            Aim::Solution(_) => false,
        };
        // A singular matrix has no one solution to pursue.
        let pursued = self.estimated && pursued && !self.judge.is_singular(&rung.built)?;
        let accuracy = pursued.then(|| Accuracy {
            least_eigenvalue: prepared.least_eigenvalue(call),
            exact: rung.built.is_exact(),
            at_floor: forgiving.then_some(&at_floor as _),
            ceilings,
        });
        let review = |forecast| plan.review((call, prepared), rung, forecast);
        let project = prepared.nullspace.as_ref().map(|space| |v: &mut [T::Real]| space.project(v));
        let weigh = |r: &[T::Real], order: Option<&[u32]>| self.judge.gauge.weigh(r, order);
        let notes = std::cell::RefCell::default();
        let aids = Aids {
            notes: Some(&notes),
            amplification: (rung.built.kind == Some(Kind::Cholesky))
                .then_some(&rung.built.amplification),
            inverse_norm: prepared.inverse_norm(call.a.order()),
            project: project.as_ref().map(|project| project as _),
            weigh: (prepared.forms.is_some() || prepared.careful).then_some(&weigh),
            stored: prepared.forms.is_some(),
            estimated: self.estimated,
            accuracy,
            review: Some(&review),
            expected: rung.expected,
            references: (!fresh).then_some(references),
            keep_last: self.goal.keep_last,
            aim: self.goal.aim,
            alone: call.peers.is_none(),
        };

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
        let outcomes = prepared.with_system(call, &rung.built, |system| {
            plan.steps.with_method(call, prepared, |method| {
                drive(system, method, (&settings, aids), (b, x, chosen.len()), observer)
            })
        })?;
        for (x, &c) in some_x.chunks(size.max(1)).zip(chosen) {
            self.x[c * size..][..size].copy_from_slice(x);
        }
        for ((outcome, notes), &c) in outcomes.into_iter().zip(notes.take()).zip(chosen) {
            let record = &mut self.records[c];
            if fresh {
                record.reference =
                    settings.reference(outcome.b_norm, outcome.history.residual_norm[0]);
            }
            record.extend(
                (outcome, notes),
                Leg {
                    start: 0,
                    preconditioner: rung.built.kind,
                    refinement: false,
                    inexact: rung.built.detail.single || rung.reason == Reason::Proof,
                },
            )?;
            if stopped && record.ending == Ending::MaxIterations {
                record.ending = Ending::Stopped;
            }
        }
        Ok(())
    }
}
