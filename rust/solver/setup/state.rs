//! The set-up: the pattern of A, A as it was prepared, and the plan with its preconditioner.
//! It owns all of that, and borrows nothing.

use std::sync::{Arc, Mutex};

use super::pattern::Pattern;
use super::prepared::{Call, Prepared};
use crate::Result;
use crate::error::require;
use crate::method::backward_tolerance;
use crate::method::lanczos::{self, Tridiagonal};
use crate::method::{
    self, Columns, ConjugateGradient, Criterion, Ending, Hints, Outcome, Settings, WorkSpace, drive,
};
use crate::number::{MAX_COLUMNS, Scalar, noise};
use crate::runtime::memory::{Spares, collect, lock, zeros};
use crate::solver::iterate::problem::Problem;
use crate::solver::recycle::solutions::Solutions;
use crate::solver::select::inverse::Inverse;
use crate::solver::select::{Choice, Context, Plan, PreparedMethod};
use crate::solver::{Column, Input, Verdict};
use crate::solver::{Goal, Method, Reason, Report};

pub(crate) struct Setup<T: Scalar> {
    pub pattern: Arc<Pattern>,
    pub prepared: Prepared<T>,
    pub(crate) plan: Plan<T>,
    /// The work space of a solve, if there are to be many.
    pub(crate) spare: Option<Arc<WorkSpace<T::Real>>>,
    /// Given with recycling.
    pub(crate) solutions: Option<Mutex<Solutions<T::Real>>>,
}

/// The pattern of A, and the `earlier` set-up if it has the same one on every rank.
pub(crate) fn pattern_of<'e, T: Scalar>(
    call: &Call<T>,
    prepared: &Prepared<T>,
    earlier: Option<&'e Setup<T>>,
) -> Result<(Arc<Pattern>, Option<&'e Setup<T>>)> {
    let hash = prepared.forms.as_ref().map_or(1, |forms| forms.grounded.survey.pattern);
    let pattern = Pattern::shared(call.a.order(), hash, earlier.map(|old| &old.pattern));
    let changed = earlier.is_none_or(|old| !Arc::ptr_eq(&old.pattern, &pattern));
    #[cfg(feature = "cholesky")]
    if let Some(old) = earlier.filter(|_| changed)
        && let Ok((forms, lent)) = prepared.stored(call, "")
    {
        pattern.inherit(call.team, &forms.grounded.matrix(lent), &old.pattern)?;
    }
    let changed_anywhere = call.ranks.any(changed)?;
    Ok((pattern, earlier.filter(|_| !changed_anywhere)))
}

impl<T: Scalar> Setup<T> {
    /// Joins the parts, and takes over the work space and the solutions of an `earlier` set-up.
    pub fn new(
        call: &Call<T>,
        prepared: Prepared<T>,
        pattern: Arc<Pattern>,
        plan: Plan<T>,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let solutions = plan.workload.recycle.then(|| {
            let learned = earlier.and_then(|old| old.solutions.as_ref()).map(lock);
            Mutex::new(Solutions::after(learned.as_deref()))
        });
        let spare = plan.workload.is_kept().then(|| {
            earlier.and_then(|old| old.spare.clone()).unwrap_or_else(|| Arc::new(Spares::new()))
        });
        let setup = Self { pattern, prepared, plan, spare, solutions };
        setup.try_on_random_b(call)?;
        setup.choose_fixed_step(call)?;
        Ok(setup)
    }

    /// Whether the pivots of its factor show that no constant is a null vector of A.
    pub fn factor_rules_out_constants(&self) -> bool {
        self.inverse().rules_out_constants(&self.prepared)
    }

    /// For a set-up that assumed there to be none. One is sought only if the factor leaves that in doubt.
    pub fn has_constant_null_vector(&self, call: &Call<T>) -> Result<bool> {
        let prepared = &self.prepared;
        match prepared.stored(call, "") {
            Ok((forms, lent)) if prepared.default_method && !self.factor_rules_out_constants() => {
                Ok(forms
                    .constants(call.team, call.ranks, lent, prepared.handling)?
                    .facts()
                    .is_some())
            }
            _ => Ok(false),
        }
    }

    /// Adds to a `report` what was used and why. With `fell_back`, no preconditioner did best.
    pub fn described(&self, report: Report, fell_back: bool) -> Report {
        let Choice { inverse, reason, previous, .. } = match fell_back {
            true => Choice::settled(Inverse::none(), Reason::Fallback),
            false => self.plan.choice(),
        };
        Report {
            preconditioner: inverse.kind.filter(|_| self.plan.method != Method::Jacobi),
            detail: inverse.detail,
            reason,
            previous,
            parameter: self.plan.prepared_method.parameter(),
            repairs: self.prepared.repairs(),
            ..report
        }
    }

    /// As in [`Report`], for `columns` whose solve began with the `first` preconditioner.
    pub fn verifies(&self, call: &Call<T>, first: &Arc<Inverse<T>>, columns: &[Column]) -> bool {
        let tolerance = backward_tolerance(<T::Real as crate::Real>::EPSILON);
        let is_right = |column: &Column| {
            column.verdict == Verdict::Converged && column.backward_error <= tolerance
        };
        let given = self.prepared.forms.as_ref().is_some_and(|forms| forms.given.own.is_none());
        // Columns that were seen to be symmetric are read as rows, so a change could make x right for the transpose.
        let by_rows = matches!(call.a, Input::Stored(lent) if lent.is_by_rows());
        let same = first.is_exact() && Arc::ptr_eq(first, &self.inverse());
        given && by_rows && same && columns.iter().all(is_right)
    }

    /// The preconditioner in use.
    pub fn inverse(&self) -> Arc<Inverse<T>> {
        self.plan.choice().inverse
    }

    pub(crate) fn context<'a>(&'a self, call: &Call<'a, T>) -> Result<Context<'a, T>> {
        self.plan.context(call, &self.prepared, &self.pattern)
    }

    /// The same for a solve with this `rtol`.
    pub(crate) fn context_for<'a>(
        &'a self,
        call: &Call<'a, T>,
        rtol: Option<f64>,
    ) -> Result<Context<'a, T>> {
        Ok(self.context(call)?.for_tolerance(rtol))
    }

    /// The bytes of the repacked matrix that one iteration reads, once there is one.
    pub fn packed_bytes(&self) -> Option<usize> {
        self.inverse().inner(&self.prepared)?.layout.bytes()
    }

    pub(crate) fn settings(&self, call: &Call<T>, goal: &Goal) -> Result<Settings> {
        let n = self.prepared.forms.as_ref().map_or(call.a.order(), |forms| forms.given.order);
        Ok(Settings {
            max_iterations: goal.max_iterations.unwrap_or(n.saturating_mul(10).max(10_000)),
            symmetric: self.prepared.forms.as_ref().is_none_or(|f| f.given.survey.is_symmetric()),
            ..goal.settings::<T::Real>()?
        })
    }

    /// Chooses a fixed step if one is still open.
    fn choose_fixed_step(&self, call: &Call<T>) -> Result<()> {
        let method = &self.plan.prepared_method;
        if !matches!(method, PreparedMethod::Fixed(_)) {
            return Ok(());
        }
        self.inverse().with_system(call, &self.prepared, |system| {
            method.choose_fixed_step(system, call.seed())
        })
    }

    /// If the first choice is a preconditioner with no set-up, such as Jacobi, this tries it with conjugate
    /// gradient, and replaces it if it is too slow. A solve finds that out by itself, but not with another
    /// method. And a kept solver that does not recycle must give the same bits in any order of its calls.
    fn try_on_random_b(&self, call: &Call<T>) -> Result<()> {
        let choice = self.plan.choice();
        let plan = &self.plan;
        let prepared = &self.prepared;
        let Choice { inverse, iteration_budget, .. } = &choice;
        let repeatable = plan.workload.is_kept() && !plan.workload.recycle;
        let needed = repeatable || !matches!(plan.prepared_method, PreparedMethod::Conjugate);
        if iteration_budget.is_infinite() || !choice.is_light() || !needed {
            return Ok(());
        }
        let cx = self.context(call)?;
        let diagonal = cx.matrix.diagonal(call.team)?;
        let entry =
            |k: usize| T::Real::of(noise(call.seed() + k) * diagonal[k / T::PARTS].re().sqrt());
        let mut b = collect((0..diagonal.len() * T::PARTS).map(entry))?;
        prepared.constrain(call, None, &mut b)?;
        let rtol = Some(plan.workload.expected_fall());
        let goal =
            Goal { rtol, max_iterations: Some(*iteration_budget as usize + 1), ..Goal::default() };
        let settings = Settings { gain: 1.0 / prepared.magnitude(), ..self.settings(call, &goal)? };
        let criterion = Criterion { keep_last: true, estimated: false, ..Criterion::new(settings) };
        let budget = choice.budget();
        let block = Columns { b: &b, x: &mut zeros(b.len())?, width: 1 };
        let outcome = inverse.with_system(call, prepared, |system| {
            let mut run = method::Run::new(system, criterion, Hints::NONE, block)?;
            plan.supervise(&choice, budget, || Ok(cx), &mut run, &mut ConjugateGradient, None)?;
            Ok(run.finish())
        })?;
        if matches!(outcome[0].ending, Ending::TooSlow | Ending::MaxIterations) {
            plan.switch(cx, &choice, Reason::Slow)?;
        }
        Ok(())
    }

    /// `z ← M⁻¹r` for each column, in the caller's numbering.
    pub fn precondition(&self, call: &Call<T>, r: &[T::Real], z: &mut [T::Real]) -> Result<()> {
        let inverse = self.inverse();
        let size = (call.a.order() * T::PARTS).max(1);
        require!(r.len() == z.len() && r.len().is_multiple_of(size), "r must hold whole columns");
        inverse.with_system_as_numbered(call, &self.prepared, |system| {
            for (r, z) in r.chunks(MAX_COLUMNS * size).zip(z.chunks_mut(MAX_COLUMNS * size)) {
                call.team.checkpoint()?;
                match system.preconditioner {
                    Some(inverse) => _ = inverse.apply(call.team, r, z)?,
                    None => z.copy_from_slice(r),
                }
            }
            Ok(())
        })
    }

    /// The Lanczos matrix of M⁻¹A, as [`lanczos::run`] gives it.
    pub fn lanczos(
        &self,
        call: &Call<T>,
        iterations: usize,
        low_tolerance: f64,
        high_tolerance: f64,
    ) -> Result<(Tridiagonal, bool)> {
        self.inverse().with_system(call, &self.prepared, |a| {
            lanczos::run(a, iterations, low_tolerance, high_tolerance, 0)
        })
    }

    /// Tests the symmetry of a function, which a run does only once it has failed.
    pub fn require_symmetric(&self, call: &Call<T>) -> Result<()> {
        Problem { call, prepared: &self.prepared }.require_symmetric()
    }

    /// The residual and the objective of one column's x, as a run of no iterations.
    pub(crate) fn measure(
        &self,
        call: &Call<T>,
        b: &[T::Real],
        x: &mut [T::Real],
    ) -> Result<Outcome> {
        let criterion = Criterion::new(Settings::default().for_iterations(0));
        Inverse::none().with_system(call, &self.prepared, |system| {
            drive(system, &mut ConjugateGradient, criterion, Hints::NONE, b, x)
        })
    }
}
