//! Solves for each `[b; d]` by corrections, and judges the answer by the residual of the whole system.

use super::projected::{Correction, correction};
use super::saddle::Saddle;
use super::state::{ConstrainedSetup, Way};
use crate::error::require;
use crate::factor::Cholesky;
use crate::method::{
    ALLOWANCE, Accuracy, Budget, Columns, ConjugateGradient, Criterion, Ending, Outcome, Settings,
    System, backward_tolerance,
};
use crate::number::Scalar;
use crate::operator::Operator;
use crate::runtime::memory::collect;
use crate::solver::direct::ldl::{Iterate, Refinement, scaled_peak, substituted};
use crate::solver::select::Choice;
use crate::solver::setup::prepared::Call;
use crate::solver::{Column, Goal, Kind, Reason, Report, Verdict};
use crate::{Error, Result};

/// Corrections go on while each leaves at most this share of the error.
const PROGRESS: f64 = 0.5;
/// Where they stall, a normwise backward error of so many times the tolerance is put down to rounding. So is
/// a contradiction among the constraints of that size.
const STALLED: f64 = 100.0;
/// Each run of conjugate gradient after the first aims at this share of the tolerance.
const MARGIN: f64 = 0.1;
/// The least relative residual that such a run is asked for.
const DEEPEST: f64 = 1e-10;
/// How often the part of λ in the null space of `Cᵀ` is taken out. Refinement brings back less of it each time.
const CLEANINGS: usize = 3;

/// Each column of the `block` is `[b; d]`. Its x is `[x; λ]`, and holds the start.
pub(crate) fn solve_constrained<T: Scalar<Real = f64>>(
    setup: &ConstrainedSetup<T>,
    call: &Call<T>,
    goal: &Goal,
    block: Columns<f64>,
) -> Result<Report> {
    setup.with_saddle(call, |saddle| {
        let size = saddle.size();
        require!(
            block.b.len() == block.width * size && block.x.len() == block.b.len(),
            "b and d must hold as many columns, of the order of A and of the rows of C"
        );
        require!(block.b.iter().all(|value| value.is_finite()), "b or d is not finite");
        let limit = goal.max_iterations.unwrap_or(call.a.order().saturating_mul(10).max(10_000));
        let settings = Settings { max_iterations: limit, ..goal.settings::<f64>()? };
        let mut report = Report::begin(0.0);
        for own in (0..block.width).map(|c| c * size..(c + 1) * size) {
            let (b, x) = (&block.b[own.clone()], &mut block.x[own]);
            let mut run = ColumnSolve::new(setup, call, saddle, goal, settings, b, x)?;
            run.correct()?;
            x.copy_from_slice(&run.best.x);
            report.columns.push(run.conclude()?);
        }
        Ok(match (&setup.unconstrained, setup.way(saddle)?) {
            (Some(unconstrained), _) => {
                Report { repairs: Default::default(), ..unconstrained.described(report, false) }
            }
            (None, Way::Factor(_)) => Report { preconditioner: Some(Kind::Cholesky), ..report },
            (None, Way::Iteration(_)) => Report { preconditioner: Some(Kind::Jacobi), ..report },
        })
    })
}

struct ColumnSolve<'a, T: Scalar> {
    setup: &'a ConstrainedSetup<T>,
    call: &'a Call<'a, T>,
    saddle: &'a Saddle<'a>,
    goal: &'a Goal,
    settings: Settings,
    refinement: Refinement<'a>,
    b: &'a [f64],
    best: Iterate,
    column: Column,
    /// Whether conjugate gradient has run to its end once, so that later runs only mend rounding.
    solved: bool,
}

impl<'a, T: Scalar<Real = f64>> ColumnSolve<'a, T> {
    fn new(
        setup: &'a ConstrainedSetup<T>,
        call: &'a Call<'a, T>,
        saddle: &'a Saddle<'a>,
        goal: &'a Goal,
        settings: Settings,
        b: &'a [f64],
        start: &[f64],
    ) -> Result<Self> {
        let tolerance = backward_tolerance(saddle.a.coarseness());
        let refinement = Refinement::new(saddle.team, saddle, saddle.scale, tolerance);
        let b_norm = saddle.length(b)?;
        let best = refinement
            .assessed(b, collect(start.iter().map(|&x| if b_norm > 0.0 { x } else { 0.0 }))?)?;
        let column = Column { b_norm, error_estimate: f64::from(b_norm > 0.0), ..Column::open() };
        let mut new = Self {
            setup,
            call,
            saddle,
            goal,
            settings,
            refinement,
            b,
            best,
            column,
            solved: false,
        };
        new.column.history.residual_norm.push(saddle.length(&new.best.residual)?);
        new.column.history.objective.push(new.objective(&new.best));
        Ok(new)
    }

    fn iterations_left(&self) -> usize {
        self.settings.max_iterations.saturating_sub(self.column.history.step.len())
    }

    fn meets_rule(&self) -> Result<bool> {
        let residual = self.saddle.length(&self.best.residual)?;
        Ok(match self.goal.rtol {
            Some(_) => residual <= self.settings.tolerance(self.column.b_norm),
            None => residual <= self.goal.atol || self.is_backward_stable(),
        })
    }

    fn is_backward_stable(&self) -> bool {
        self.best.backward_error <= self.refinement.tolerance
    }

    /// Goes on until the rule is met, or no way is left that helps.
    fn correct(&mut self) -> Result<()> {
        let mut consistent = false;
        while self.iterations_left() > 0 && self.column.b_norm > 0.0 {
            let choice = match self.setup.way(self.saddle)? {
                Way::Factor(factor) => return self.by_factor(&factor),
                Way::Iteration(choice) => choice,
            };
            if !std::mem::replace(&mut consistent, true) {
                self.require_consistent()?;
            }
            let setback = self.by_iteration(choice.as_deref())?;
            if self.solved && (self.meets_rule()? || self.is_backward_stable()) {
                break;
            }
            let Some(reason) = setback else { continue };
            let unconstrained =
                self.setup.unconstrained.as_ref().filter(|setup| setup.plan.automatic);
            let Some((setup, choice)) = unconstrained.zip(choice) else { break };
            if self.is_within_rounding()
                || !setup.plan.switch(
                    setup.context_for(self.call, self.goal.rtol)?,
                    &choice,
                    reason,
                )?
            {
                break;
            }
            self.solved = false;
        }
        Ok(())
    }

    /// Solves to the backward error of a direct solver, and then refines while the error is large and falls.
    fn by_factor(&mut self, factor: &Cholesky) -> Result<()> {
        let mut next = self.refinement.refined(factor, self.b)?;
        require!(
            next.backward_error.is_finite(),
            "the solution overflows. Scale the rows and columns of A and C nearer to 1"
        );
        for _ in 0..CLEANINGS {
            let Some(mut reactions) = self.saddle.cancelling_reactions(&next.x)? else { break };
            let plain = self.setup.with_projection(self.saddle, |projection| {
                projection.take_out_reactions(&mut reactions)
            })?;
            next.x[reactions.len()..].copy_from_slice(&plain);
            next = self.refinement.refined_from(factor, self.b, next.x)?;
        }
        let mut before = f64::INFINITY;
        loop {
            self.record(&next, None)?;
            self.best = next;
            let correction = substituted(self.saddle.team, factor, &self.best.residual)?;
            let error = self.relative_size(&correction)?;
            self.column.error_estimate = error;
            if !(error > self.settings.rtol && error <= PROGRESS * before)
                || self.iterations_left() == 0
            {
                return Ok(());
            }
            before = error;
            next = self.corrected(correction)?;
            if next.backward_error > self.best.backward_error.max(self.refinement.tolerance) {
                return Ok(());
            }
        }
    }

    /// One correction by conjugate gradient. It returns the reason to leave this `choice`, if there is one.
    fn by_iteration(&mut self, choice: Option<&Choice<T>>) -> Result<Option<Reason>> {
        let Correction { whole, outcome } = self.projected_correction(choice)?;
        let ending = outcome.as_ref().map_or(Ending::Converged, |outcome| outcome.ending);
        let share_wrong =
            outcome.as_ref().map_or(f64::EPSILON, |outcome| outcome.error_estimate.min(1.0));
        let error = share_wrong * self.relative_size(&whole)?.min(1.0);
        let next = self.corrected(whole)?;
        self.record(&next, outcome)?;

        let left = f64::min(
            next.backward_error / self.best.backward_error,
            scaled_peak(&next.residual, self.saddle.scale)
                / scaled_peak(&self.best.residual, self.saddle.scale),
        );
        // Descent may raise the residual on its way.
        let descended = !self.solved && !ending.is_failure();
        if next.backward_error.is_finite() && (left < 1.0 || descended) {
            self.best = next;
            self.column.error_estimate = error;
        }
        if ending == Ending::IndefinitePreconditioner
            && self.call.inverse.is_some()
            && !self.is_within_rounding()
        {
            let cause = "the preconditioner is not positive definite: r'M⁻¹r <= 0";
            return Err(Error::NotPositiveDefinite(cause.into()));
        }
        self.solved |= ending != Ending::TooSlow;
        Ok(match ending {
            Ending::TooSlow => Some(Reason::Slow),
            _ if left <= PROGRESS || descended => None,
            _ => Some(Reason::Stalled),
        })
    }

    fn projected_correction(&self, choice: Option<&Choice<T>>) -> Result<Correction> {
        let Self { call, saddle, .. } = *self;
        let criterion = self.criterion()?;
        let residual = &self.best.residual;
        self.setup.with_projection(saddle, |projection| {
            let Some((setup, choice)) = self.setup.unconstrained.as_ref().zip(choice) else {
                return correction(
                    projection,
                    &System::new(saddle.team, saddle.a),
                    criterion,
                    residual,
                    &|run| run.advance(&mut ConjugateGradient, Budget::UNLIMITED, None).map(drop),
                );
            };
            choice.inverse.with_system_as_numbered(call, &setup.prepared, |system| {
                correction(projection, system, criterion, residual, &|run| {
                    let context = || setup.context_for(call, self.goal.rtol);
                    setup.plan.supervise(
                        choice,
                        choice.budget(),
                        context,
                        run,
                        &mut ConjugateGradient,
                        None,
                    )
                })
            })
        })
    }

    /// The first run has the rule of a solve with a function. A later one gains the digits that are missing.
    fn criterion(&self) -> Result<Criterion> {
        let saddle = self.saddle;
        let settings = Settings { max_iterations: self.iterations_left(), ..self.settings };
        let missing = match self.goal.rtol {
            Some(_) => {
                settings.tolerance(self.column.b_norm) / saddle.length(&self.best.residual)?
            }
            None => self.refinement.tolerance / self.best.backward_error,
        };
        if self.solved {
            let rtol = (MARGIN * missing).clamp(DEEPEST, MARGIN);
            return Ok(Criterion::new(Settings { rtol, atol: 0.0, ..settings }));
        }
        let scale = &saddle.scale[..saddle.unknowns()];
        let mean_diagonal = scale.iter().map(|s| s.powi(-2) / scale.len() as f64).sum();
        let accuracy =
            if self.goal.rtol.is_some() { Accuracy::SmallError } else { Accuracy::BackwardStable };
        Ok(Criterion {
            accuracy,
            norm: saddle.norm.unwrap_or(mean_diagonal),
            ..Criterion::new(settings)
        })
    }

    fn corrected(&self, mut correction: Vec<f64>) -> Result<Iterate> {
        correction.iter_mut().zip(&self.best.x).for_each(|(new, old)| *new += old);
        self.refinement.assessed(self.b, correction)
    }

    /// That of a change in x. Where the reactions balance all of b, x is zero, and what b would move stands in for it.
    fn relative_size(&self, change: &[f64]) -> Result<f64> {
        let saddle = self.saddle;
        let n = saddle.unknowns();
        let unresisted = collect((0..n).map(|i| self.b[i] * saddle.scale[i].powi(2)))?;
        let least = f64::EPSILON.sqrt() * saddle.length(&unresisted)?;
        let size = saddle.length(&self.best.x[..n])?.max(least).max(f64::MIN_POSITIVE);
        Ok(saddle.length(&change[..n])? / size)
    }

    fn is_within_rounding(&self) -> bool {
        let allowed = STALLED * self.refinement.tolerance;
        scaled_peak(&self.best.residual, self.saddle.scale)
            <= allowed * scaled_peak(&self.best.magnitudes, self.saddle.scale)
    }

    /// `f(x)`. For the residuals r and s, `Ax = b − r − Cᵀλ` and `Cx = d − s`.
    fn objective(&self, at: &Iterate) -> f64 {
        let n = self.saddle.unknowns();
        let dot = |u, v| self.saddle.dot(u, v);
        let (x, multipliers) = at.x.split_at(n);
        let reactions = dot(multipliers, &self.b[n..]) - dot(multipliers, &at.residual[n..]);
        -(dot(x, &self.b[..n]) + dot(x, &at.residual[..n]) + reactions) / 2.0
    }

    /// Adds to the history the iterations that led to `next`, or else one step.
    fn record(&mut self, next: &Iterate, outcome: Option<Outcome>) -> Result<()> {
        let objective = self.objective(next);
        let column = &mut self.column;
        let history = &mut column.history;
        match outcome.filter(|outcome| !outcome.history.step.is_empty()) {
            Some(Outcome { history: run, alphas, spectrum, .. }) => {
                let steps = run.step.len();
                let offset = objective - run.objective[steps];
                history.objective.extend(run.objective[1..steps].iter().map(|f| f + offset));
                history.residual_norm.extend(&run.residual_norm[1..steps]);
                history.step.extend(run.step);
                column.alpha.extend(alphas);
                column.spectrum = column.spectrum.or(spectrum);
            }
            None => {
                let moved =
                    collect((0..self.saddle.unknowns()).map(|i| next.x[i] - self.best.x[i]))?;
                history.step.push(self.saddle.length(&moved)?);
                column.alpha.push(f64::NAN);
            }
        }
        history.objective.push(objective);
        history.residual_norm.push(self.saddle.length(&next.residual)?);
        Ok(())
    }

    fn require_consistent(&self) -> Result<()> {
        let rounding = STALLED * backward_tolerance(self.goal.epsilon);
        let tolerance = rounding.max(self.goal.rtol.unwrap_or(0.0));
        let d = &self.b[self.saddle.unknowns()..];
        self.setup
            .with_projection(self.saddle, |projection| projection.require_consistent(d, tolerance))
    }

    fn conclude(self) -> Result<Column> {
        let met = self.meets_rule()?;
        if !met {
            self.require_consistent()?;
        }
        let verdict = match self.is_within_rounding() {
            _ if met => Verdict::Converged,
            _ if self.iterations_left() == 0 => Verdict::MaxIterations,
            true if self.goal.rtol.is_none() => Verdict::Converged,
            true => Verdict::AtRounding,
            false => Verdict::LooksSingular,
        };
        Ok(Column {
            verdict,
            stopped_short: verdict == Verdict::Converged && !met,
            inaccurate: verdict == Verdict::Converged
                && self.column.error_estimate > ALLOWANCE * self.settings.rtol.max(f64::EPSILON)
                && self.goal.atol == 0.0,
            residual_norm: self.saddle.length(&self.best.residual)?,
            backward_error: self.best.backward_error,
            ..self.column
        })
    }
}
