//! What can be asked of a set-up: a solve, and the parts of one.

use super::judge::Judge;
use super::nullspace::norm;
use super::plan::{Built, REUSES, Rung, Steps};
use super::setup::{Call, Setup};
use super::{Goal, Kind, Method, Reason, Report};
use crate::Result;
use crate::error::require;
use crate::kernel::machine::require_memory;
use crate::kernel::memory::{collect, zeros};
use crate::kernel::{MAX_COLUMNS, Real, Scalar};
use crate::method::lanczos::{self, Tridiagonal, noise};
use crate::method::{Aids, ConjugateGradient, Ending, Observer, Outcome, Settings, System, drive};

use super::run::{Relay, Run};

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
                run.judge.pronounce(&mut record, (&settings, goal), &self.built(), vectors)?;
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

    pub(super) fn settings(&self, call: &Call<T>, goal: &Goal) -> Result<Settings> {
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
            run.estimated = false;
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
