//! Step 4: take each column as far as it will go.

use std::time::Instant;

use super::judge::Judge;
use super::nullspace::norm;
use super::plan::{Built, REUSES, Rung, Steps};
use super::setup::{Call, Setup};
use super::{Column, Goal, Kind, Leg, Method, Reason, Report, Verdict};
use crate::Result;
use crate::error::require;
use crate::kernel::machine::require_memory;
use crate::kernel::memory::{collect, reserve, zeros};
use crate::kernel::{MAX_COLUMNS, PerColumn, Real, Scalar};
use crate::method::lanczos::{self, Tridiagonal, noise};
use crate::method::{
    Aids, ConjugateGradient, DECISIVE, Ending, History, Observer, Outcome, Rule, Settings, System,
    drive, norms,
};

/// With a diagonal that spans more than this, a few rows can hide all others from the residual.
const WIDE_DIAGONAL: f64 = 1e7;
/// Each balancing gains the digits of a whole solve, so this many reach any scaling.
const MAX_BALANCINGS: usize = 3;

/// One column on its way.
pub(super) struct Record {
    pub column: Column,
    pub ending: Ending,
    /// What `rtol` multiplies.
    pub reference: f64,
    /// A direction without positive curvature.
    pub direction: Vec<f64>,
}

impl Record {
    fn steps(&self) -> usize {
        self.column.history.step.len()
    }

    /// Adds a stretch of the run.
    fn extend(&mut self, outcome: Outcome, leg: Leg) -> Result<()> {
        let (start, column) = (self.steps(), &mut self.column);
        if !outcome.history.step.is_empty() || column.legs.is_empty() {
            column.legs.push(Leg { start, ..leg });
            (column.error_estimate, column.spectrum) = (outcome.error_estimate, outcome.spectrum);
        }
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
struct Relay<'a, 'o, R> {
    observer: Option<&'a mut (dyn Observer<R> + 'o)>,
    columns: Vec<usize>,
    stopped: bool,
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
struct Run<'a, 'r, 'o, T: Scalar> {
    setup: &'a Setup<T>,
    call: &'a Call<'a, T>,
    judge: Judge<'a, T>,
    settings: Settings,
    keep_last: bool,
    size: usize,
    b: &'a [T::Real],
    x: &'a mut [T::Real],
    records: Vec<Record>,
    /// The number of the first column.
    first: usize,
    relay: &'a mut Relay<'r, 'o, T::Real>,
    setup_seconds: f64,
}

impl<T: Scalar> Setup<T> {
    /// Solves for the `width` columns of `b`, from `x`.
    pub fn solve(
        &self,
        call: &Call<T>,
        goal: &Goal,
        (b, x, width): (&[T::Real], &mut [T::Real], usize),
        observer: Option<&mut (dyn Observer<T::Real> + '_)>,
    ) -> Result<Report> {
        let (size, prepared) = (call.a.order() * T::PARTS, &self.prepared);
        require!(
            b.len() == width * size && x.len() == b.len(),
            "b and x must hold whole columns of A's order"
        );
        let settings = self.settings(call, goal)?;
        let at_once = width.min(MAX_COLUMNS) * size * size_of::<T::Real>();
        require_memory(5.0 * at_once as f64, "the vectors of this solve", "")?;
        let signed = prepared.forms.as_ref().map(|forms| forms.signed(b)).transpose()?.flatten();
        let b = signed.as_deref().unwrap_or(b);
        for (k, b) in b.chunks(size.max(1)).enumerate() {
            if let Some(nullspace) = &prepared.nullspace {
                let tolerance = settings.atol.max(settings.rtol * norm(b));
                let epsilon = prepared.terms.epsilon.max(goal.epsilon);
                nullspace.require_in_range((b, (width > 1).then_some(k)), tolerance, epsilon)?;
            }
        }
        self.settle(call)?;

        let mut relay = Relay { observer, columns: Vec::new(), stopped: false };
        let (mut columns, mut setup_seconds, mut fell_back) = (Vec::new(), 0.0, false);
        for first in (0..width).step_by(MAX_COLUMNS) {
            let count = MAX_COLUMNS.min(width - first);
            let own = first * size..(first + count) * size;
            let vectors = (&b[own.clone()], &mut x[own], count);
            let mut run = Run::new((self, call), (settings, goal), vectors, &mut relay);
            run.first = first;
            fell_back |= run.complete()?;
            setup_seconds += run.setup_seconds;
            for (c, mut record) in run.records.into_iter().enumerate() {
                let own = c * size..(c + 1) * size;
                let vectors = (&run.b[own.clone()], &run.x[own]);
                record.column.verdict =
                    run.judge.verdict(&record, &settings, vectors, goal.rounded)?;
                if record.column.b_norm == 0.0 {
                    record.column.b_norm = record.column.history.residual_norm[0];
                }
                columns.push(record.column);
            }
        }
        let rung = if fell_back {
            Rung::settled(Built::none(), Reason::Fallback)
        } else {
            self.plan.rung()
        };
        Ok(Report {
            columns,
            preconditioner: rung.built.kind.filter(|_| self.plan.method != Method::Jacobi),
            detail: rung.built.detail,
            reason: rung.reason,
            previous: rung.previous,
            parameter: self.plan.steps.parameter(),
            repairs: prepared.repairs(),
            setup_seconds,
        })
    }

    fn settings(&self, call: &Call<T>, goal: &Goal) -> Result<Settings> {
        let n = self.prepared.share.map_or(call.a.order(), |share| share.total);
        let rtol = goal.rtol.unwrap_or(if T::Real::EPSILON > 1e-10 { 1e-5 } else { 1e-8 });
        require!(rtol >= 0.0 && goal.atol >= 0.0, "rtol and atol must not be negative");
        Ok(Settings {
            rule: goal.rule,
            rtol,
            atol: goal.atol,
            max_iterations: goal.max_iterations.unwrap_or(n.saturating_mul(10).max(10_000)),
            symmetric: self.prepared.forms.as_ref().is_none_or(|f| f.given.survey.is_symmetric()),
            ..Settings::default()
        })
    }

    /// The preconditioner in use.
    pub fn built(&self) -> std::sync::Arc<Built<T>> {
        self.plan.rung().built
    }

    /// Chooses a fixed step if one is still open. Across processes this communicates.
    pub fn settle(&self, call: &Call<T>) -> Result<()> {
        let seed = self.prepared.share.map_or(0, |share| 2 * share.first);
        match &self.plan.steps {
            steps @ Steps::Fixed(_) => {
                self.prepared.with_system(call, &self.built(), |system| steps.settle(system, seed))
            }
            _ => Ok(()),
        }
    }

    /// Tries Jacobi on a random b, so that no later solve has to find out that it is too slow. Only
    /// a set-up that is kept needs this, or one for a method whose pace says little.
    pub(super) fn rehearse(&self, call: &Call<T>) -> Result<()> {
        let (rung, plan) = (self.plan.rung(), &self.plan);
        let needed = plan.solves() >= REUSES || !matches!(plan.steps, Steps::Conjugate);
        if !needed || rung.built.kind != Some(Kind::Jacobi) || rung.patience.is_infinite() {
            return Ok(());
        }
        let (forms, lent) = self.prepared.stored(call, "Jacobi")?;
        let diagonal = forms.grounded.matrix(lent).diagonal(call.team)?;
        let entry = |k: usize| T::Real::of(noise(k) * diagonal[k / T::PARTS].re().sqrt());
        let mut b = collect((0..diagonal.len() * T::PARTS).map(entry))?;
        self.prepared.nullspace.as_ref().map(|space| space.project(&mut b)).transpose()?;
        forms.fixed.iter().for_each(|&(i, _)| b[i * T::PARTS..][..T::PARTS].fill(T::Real::ZERO));
        let goal = Goal { max_iterations: Some(rung.patience as usize + 1), ..Goal::default() };
        let settings = Settings { patience: rung.patience, ..self.settings(call, &goal)? };
        let review = |forecast| plan.review((call, &self.prepared), &rung, forecast);
        let aids = Aids { review: Some(&review), keep_last: true, ..Aids::NONE };
        let outcome = self.prepared.with_system(call, &rung.built, |system| {
            let settings = Settings { gain: 1.0 / self.prepared.magnitude(), ..settings };
            drive(
                system,
                &mut ConjugateGradient,
                (&settings, aids),
                (&b, &mut zeros(b.len())?, 1),
                None,
            )
        })?;
        if matches!(outcome[0].ending, Ending::TooSlow | Ending::MaxIterations) {
            plan.climb((call, &self.prepared), &rung, Reason::Slow)?;
        }
        Ok(())
    }

    /// A solution for the library's own use, of which nothing is claimed. Whatever part of b is
    /// outside the range is left out.
    pub fn approximate(
        &self,
        call: &Call<T>,
        goal: &Goal,
        (b, x): (&[T::Real], &mut [T::Real]),
    ) -> Result<()> {
        let (size, settings) = (call.a.order() * T::PARTS, self.settings(call, goal)?);
        let mut relay = Relay { observer: None, columns: Vec::new(), stopped: false };
        let block = (MAX_COLUMNS * size).max(1);
        for (b, x) in b.chunks(block).zip(x.chunks_mut(block)) {
            let mut inside = Vec::new();
            if let Some(nullspace) = &self.prepared.nullspace {
                inside = collect(b.iter().copied())?;
                inside.chunks_mut(size).try_for_each(|b| nullspace.project(b).map(drop))?;
            }
            let vectors = (if inside.is_empty() { b } else { &inside }, x, b.len() / size);
            let mut run = Run::new((self, call), (settings, goal), vectors, &mut relay);
            run.start()?;
            run.climb()?;
        }
        Ok(())
    }

    /// `z ← M⁻¹r` for each column, in the caller's numbering.
    pub fn precondition(&self, call: &Call<T>, r: &[T::Real], z: &mut [T::Real]) -> Result<()> {
        let (built, size) = (self.built(), (call.a.order() * T::PARTS).max(1));
        require!(r.len() == z.len() && r.len().is_multiple_of(size), "r must hold whole columns");
        let order = built.order();
        let old = |k: usize| match order {
            Some(order) => {
                k - k % size + order[k % size / T::PARTS] as usize * T::PARTS + k % T::PARTS
            }
            None => k,
        };
        built.with_inverse(call, |inverse| {
            for (r, z) in r.chunks(MAX_COLUMNS * size).zip(z.chunks_mut(MAX_COLUMNS * size)) {
                call.team.checkpoint()?;
                match (inverse, order) {
                    (None, _) => z.copy_from_slice(r),
                    (Some(inverse), None) => _ = inverse.apply(call.team, r, z)?,
                    (Some(inverse), Some(_)) => {
                        let mut new = zeros(r.len())?;
                        inverse.apply(
                            call.team,
                            &collect((0..r.len()).map(|k| r[old(k)]))?,
                            &mut new,
                        )?;
                        new.into_iter().enumerate().for_each(|(k, value)| z[old(k)] = value);
                    }
                }
            }
            Ok(())
        })
    }

    /// The Lanczos matrix of M⁻¹A, as [`lanczos::run`] gives it.
    pub fn lanczos(
        &self,
        call: &Call<T>,
        steps: usize,
        tolerances: (f64, f64),
    ) -> Result<(Tridiagonal, bool)> {
        let system = |system: &System<T::Real>| lanczos::run(system, steps, tolerances, 0);
        self.prepared.with_system(call, &self.built(), system)
    }

    /// Tests the symmetry of a function, which a run does only once it has failed.
    pub fn require_symmetric(&self, call: &Call<T>) -> Result<()> {
        Judge::new(call, &self.prepared).require_symmetric()
    }

    /// The residual and the objective of one column's x, as a run of no steps.
    pub fn measure(&self, call: &Call<T>, b: &[T::Real], x: &mut [T::Real]) -> Result<Outcome> {
        let settings = Settings { max_iterations: 0, ..Settings::default() };
        let mut outcomes = self.prepared.with_system(call, &Built::none(), |system| {
            drive(system, &mut ConjugateGradient, (&settings, Aids::NONE), (b, x, 1), None)
        })?;
        Ok(outcomes.swap_remove(0))
    }
}

impl<'a, 'r, 'o, T: Scalar> Run<'a, 'r, 'o, T> {
    fn new(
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
                spectrum: None,
                error_estimate: f64::NAN,
                legs: Vec::new(),
            },
            ending: Ending::TooSlow,
            reference: f64::NAN,
            direction: Vec::new(),
        };
        let (records, size) = ((0..width).map(record).collect(), call.a.order() * T::PARTS);
        let (judge, keep_last) = (Judge::new(call, &setup.prepared), goal.keep_last);
        Self {
            setup,
            call,
            judge,
            settings,
            keep_last,
            size,
            b,
            x,
            records,
            first: 0,
            relay,
            setup_seconds: 0.0,
        }
    }

    fn own(&self, c: usize) -> std::ops::Range<usize> {
        c * self.size..(c + 1) * self.size
    }

    /// The whole run. True if a column had to fall back on plain steps.
    fn complete(&mut self) -> Result<bool> {
        let automatic =
            self.setup.plan.method == Method::Auto && self.settings.rule == Rule::Residual;
        let warm = self.call.peers.is_some() || self.x.iter().any(|&x| x != T::Real::ZERO);
        if automatic && warm && self.settings.atol == 0.0 {
            let shape = (self.size, self.records.len());
            let sizes = self.judge.with_system(|system| norms(system, shape, self.b))?;
            let columns = self.x.chunks_mut(self.size.max(1)).zip(*sizes);
            columns.filter(|column| column.1 == 0.0).for_each(|(x, _)| x.fill(T::Real::ZERO));
        }
        self.start()?;
        let resort = automatic && self.setup.plan.automatic;
        let x0 = if resort && warm { collect(self.x.iter().copied())? } else { Vec::new() };
        self.climb()?;

        let mut fell_back = false;
        for c in 0..self.records.len() {
            if resort {
                fell_back |= self.fall_back(c, x0.get(self.own(c)))?;
            }
            if automatic && self.call.peers.is_none() {
                self.balance(c)?;
            }
        }
        Ok(fell_back)
    }

    /// Moves each start to where the repairs need it.
    fn start(&mut self) -> Result<()> {
        let (prepared, size) = (&self.setup.prepared, self.size.max(1));
        for (b, x) in self.b.chunks(size).zip(self.x.chunks_mut(size)) {
            prepared.forms.iter().for_each(|forms| forms.fix(b, x));
            prepared.nullspace.as_ref().map(|nullspace| nullspace.project(x)).transpose()?;
        }
        Ok(())
    }

    /// Steps, and changes the preconditioner for as long as the policy has a better one.
    fn climb(&mut self) -> Result<()> {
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
                        if free && !self.judge.is_at_rounding(&self.records[c], vectors.1)? {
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
        let mut references = PerColumn::default();
        references.iter_mut().zip(chosen).for_each(|(to, &c)| *to = self.records[c].reference);
        let review = |forecast| plan.review((call, prepared), rung, forecast);
        let project = prepared.nullspace.as_ref().map(|space| |v: &mut [T::Real]| space.project(v));
        let weigh = |r: &[T::Real]| self.judge.weigh(r);
        let aids = Aids {
            project: project.as_ref().map(|project| project as _),
            weigh: Some(&weigh),
            review: Some(&review),
            references: (!fresh).then_some(references),
            keep_last: self.keep_last,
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
        for (outcome, &c) in outcomes.into_iter().zip(chosen) {
            let record = &mut self.records[c];
            if fresh {
                record.reference =
                    settings.reference(outcome.b_norm, outcome.history.residual_norm[0]);
            }
            record.extend(
                outcome,
                Leg { start: 0, preconditioner: rung.built.kind, refinement: false },
            )?;
            if stopped && record.ending == Ending::MaxIterations {
                record.ending = Ending::Stopped;
            }
        }
        Ok(())
    }

    /// On a matrix that is singular to working precision, a strong preconditioner fills x with
    /// rounding along the null vectors. Plain steps from `x0` never enter them. True if they did better.
    fn fall_back(&mut self, c: usize, x0: Option<&[T::Real]>) -> Result<bool> {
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
            self.records[c].column.error_estimate = plain[0].error_estimate;
            if plain[0].ending == Ending::Converged {
                self.records[c].ending = Ending::Converged;
            }
        }
        Ok(better)
    }

    /// Refines until the rule also holds with each row divided by its diagonal entry. With penalty
    /// boundary conditions one step meets the plain rule, and leaves the interior unsolved.
    fn balance(&mut self, c: usize) -> Result<()> {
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
            better.iter_mut().zip(x).for_each(|(d, &x)| *d += x);
            if !better.iter().all(|x| x.finite())
                || norm(&self.judge.residual(b, &better)?) > tolerance
            {
                break;
            }
            self.jump(c, &mut better)?;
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
        self.x[own].copy_from_slice(x);
        let Column { error_estimate, spectrum, .. } = record.column;
        let outcome = Outcome { ending: record.ending, error_estimate, spectrum, ..outcome };
        record.extend(outcome, Leg { start: 0, preconditioner: None, refinement: true })?;
        self.relay.columns = vec![self.first + c];
        self.relay.observe(&[0], &[record.column.residual_norm], x).map(drop)
    }
}
