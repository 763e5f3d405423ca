//! The loop around every method. It moves vectors, and asks each column's [`StoppingTest`] what to do.

mod rounds;

use super::direct::Direct;
use super::passes::{add_correction, bring_in, bring_out, norms, objective, renumber};
use super::stopping::backward_error::of_updated;
use super::stopping::{Next, Recomputed, Rules, StoppingTest, Updated, backward_tolerance};
use super::{
    Criterion, Ending, Forecast, Hints, IterativeMethod, Observer, Outcome, Rule, Settings, Step,
    System, Work,
};
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::number::{MAX_COLUMNS, PerColumn, Real};
use crate::runtime::memory::{Spares, collect, zeros};

/// Solves for the `width` columns of the block `b`, starting from `x` and leaving the answer there.
pub fn solve<R: Real>(
    system: &System<R>,
    method: &mut dyn IterativeMethod<R>,
    settings: &Settings,
    (b, x, width): (&[R], &mut [R], usize),
    observer: Option<&mut dyn Observer<R>>,
) -> Result<Vec<Outcome>> {
    let block = Columns { b, x, width };
    let mut run = Run::new(system, Criterion::new(*settings), Hints::NONE, block)?;
    run.advance(method, Budget::UNLIMITED, observer)?;
    Ok(run.finish())
}

/// Solves for one column, with no budget and no observer.
pub(crate) fn drive<R: Real>(
    system: &System<R>,
    method: &mut dyn IterativeMethod<R>,
    criterion: Criterion,
    hints: Hints<R>,
    b: &[R],
    x: &mut [R],
) -> Result<Outcome> {
    let mut run = Run::new(system, criterion, hints, Columns { b, x, width: 1 })?;
    run.advance(method, Budget::UNLIMITED, None)?;
    Ok(run.finish().swap_remove(0))
}

/// Columns of b and of x, one after another.
pub(crate) struct Columns<'a, R> {
    pub b: &'a [R],
    pub x: &'a mut [R],
    pub width: usize,
}

impl<'a, R> Columns<'a, R> {
    /// Groups of up to [`MAX_COLUMNS`] columns, each with the number of its first.
    pub fn into_groups(self) -> impl Iterator<Item = (usize, Self)> {
        let Self { mut b, mut x, width } = self;
        let size = b.len() / width.max(1);
        (0..width).step_by(MAX_COLUMNS).map(move |first| {
            let width = MAX_COLUMNS.min(width - first);
            let b = b.split_off(..width * size).unwrap_or_default();
            let x = x.split_off_mut(..width * size).unwrap_or_default();
            (first, Self { b, x, width })
        })
    }
}

/// When a run reports back.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    /// It does once it is forecast to need more iterations than this.
    pub iterations: f64,
    /// The iterations that it is expected to take, which temper the first forecasts.
    pub expected: f64,
}

impl Budget {
    pub const UNLIMITED: Self = Self { iterations: f64::INFINITY, expected: 0.0 };
}

/// What the driver keeps for one column.
struct ActiveColumn<R> {
    test: StoppingTest,
    b_norm: f64,
    /// The size that r and the correction are divided by in this round.
    scale: f64,
    /// `‖D⁻¹r‖`, if a check has found it for the last iteration.
    scaled_norm: Option<f64>,
    /// `|A||x| + |b|`, if checks need it.
    magnitudes: Vec<R>,
    /// As in [`Outcome`].
    direction: Vec<f64>,
    failed_correction: Vec<f64>,
}

/// A run that can be taken up again.
pub(crate) struct Run<'a, R> {
    system: &'a System<'a, R>,
    rules: Rules,
    hints: Hints<'a, R>,
    b: &'a [R],
    x: &'a mut [R],
    /// `x` plus the correction, if anything needs it at each iteration.
    current: Vec<R>,
    work: Work<R>,
    columns: Vec<ActiveColumn<R>>,
    /// The column in each slot of the work blocks. Active columns are kept at the front.
    slots: [usize; MAX_COLUMNS],
    /// The columns of the round that is open, if one is.
    in_round: Option<usize>,
    rounds: usize,
}

impl<'a, R: Real> Run<'a, R> {
    pub fn new(
        system: &'a System<'a, R>,
        criterion: Criterion,
        hints: Hints<'a, R>,
        block: Columns<'a, R>,
    ) -> Result<Self> {
        let size = system.matrix.size();
        let Columns { b, x, width } = block;
        require!(
            (1..=MAX_COLUMNS).contains(&width) && b.len() == size * width && x.len() == b.len(),
            "b and x must each hold {width} columns of {size} numbers, and at most {MAX_COLUMNS} columns"
        );
        system.require_consistent()?;
        let spare = hints.work_space.and_then(Spares::take).filter(|old| old[0].len() == b.len());
        let is_clear = spare.is_none();
        let blocks = match spare {
            Some(old) => old,
            None => [zeros(b.len())?, zeros(b.len())?, zeros(b.len())?, zeros(b.len())?],
        };
        let rules = Rules {
            criterion,
            epsilon: R::EPSILON,
            least_number: 1.0 / R::MAX,
            backward_tolerance: backward_tolerance(R::EPSILON.max(system.matrix.coarseness())),
            unknowns: system.sum([PerColumn::all(size as f64)])?[0][0],
            componentwise: system.matrix.entry_parts().is_some(),
            has_null_space: hints.project.is_some(),
        };
        let mut work = Work::new(size, width, blocks);
        work.is_clear = is_clear;
        let mut run = Self {
            system,
            rules,
            hints,
            b,
            x,
            current: Vec::new(),
            work,
            columns: Vec::with_capacity(width),
            slots: std::array::from_fn(|slot| slot),
            in_round: None,
            rounds: 0,
        };
        run.assess_start()?;
        Ok(run)
    }

    /// Iterates until every column has ended. It returns early with a forecast that exceeds the `budget`.
    /// The caller then advances again with a larger budget, or after [`Self::abandon`].
    pub fn advance(
        &mut self,
        method: &mut dyn IterativeMethod<R>,
        budget: Budget,
        mut observer: Option<&mut (dyn Observer<R> + '_)>,
    ) -> Result<Option<Forecast>> {
        let settings = self.rules.criterion.settings;
        let is_direct = self.rules.criterion.is_direct();
        let recomputes = settings.rule == Rule::Step || !settings.symmetric;
        let shown = observer.as_ref().is_some_and(|observer| observer.wants_x());
        if (recomputes || shown) && self.current.is_empty() {
            self.current = collect(self.x.iter().copied())?;
        }
        let mut direct = Direct { watched: observer.is_some() || recomputes };
        loop {
            let stepper = if is_direct && self.rounds == 0 { &mut direct } else { &mut *method };
            if self.in_round.is_none() {
                self.open_round()?;
                if self.work.width == 0 {
                    return Ok(None);
                }
                stepper.start(self.system, &mut self.work)?;
            }
            while self.work.width > 0 {
                self.system.team.checkpoint()?;
                self.iterate(stepper, recomputes, observer.as_deref_mut())?;
                let mut active = self.slots[..self.work.width].iter();
                let forecast =
                    |&c: &usize| self.columns[c].test.forecast(budget.iterations, budget.expected);
                if let Some(forecast) = active.find_map(forecast) {
                    return Ok(Some(forecast));
                }
            }
            self.close_round(stepper)?;
        }
    }

    /// Ends every column that is not finished as [`Ending::TooSlow`].
    pub fn abandon(&mut self) {
        self.cut_all(Ending::TooSlow);
    }

    pub fn finish(self) -> Vec<Outcome> {
        if let Some(spares) = self.hints.work_space {
            spares.give_back(self.work.blocks);
        }
        let outcome = |ActiveColumn { test, direction, failed_correction, .. }| Outcome {
            direction,
            failed_correction,
            ..test.finish()
        };
        self.columns.into_iter().map(outcome).collect()
    }

    fn cut_all(&mut self, why: Ending) {
        self.columns.iter_mut().for_each(|column| column.test.cut_short(why));
        self.work.width = 0;
    }

    /// One iteration of every active column.
    fn iterate(
        &mut self,
        method: &mut dyn IterativeMethod<R>,
        recomputes: bool,
        observer: Option<&mut (dyn Observer<R> + '_)>,
    ) -> Result<()> {
        let progress = match method.step(self.system, &mut self.work)? {
            Step::Taken(progress) => progress,
            Step::Failed(slot, ending) => return self.fail(slot, ending),
        };
        let width = self.work.width;
        let mut leaving = [false; MAX_COLUMNS];
        for slot in 0..width {
            if !self.current.is_empty() {
                self.form_iterate(slot);
            }
            let recomputed = recomputes.then(|| self.recompute(slot)).transpose()?;
            let ActiveColumn { test, scale, scaled_norm, .. } = &mut self.columns[self.slots[slot]];
            *scaled_norm = None;
            let mut next =
                test.record(&progress, slot, *scale, recomputed, method.is_stationary())?;
            if next == Next::Check {
                next = self.check(slot)?;
            }
            leaving[slot] = next == Next::Leave;
        }
        if let Some(observer) = observer {
            let last =
                |c: usize| self.columns.get(c).map_or(0.0, |column| column.test.last_residual());
            let residuals = &std::array::from_fn::<_, MAX_COLUMNS, _>(last)[..self.columns.len()];
            if !observer.observe(&self.slots[..width], residuals, &self.current)? {
                self.cut_all(Ending::Stopped);
            }
        }
        (0..self.work.width).rev().filter(|&slot| leaving[slot]).for_each(|slot| self.park(slot));
        Ok(())
    }

    /// Lets the stopping test look at the iterate of one slot.
    fn check(&mut self, slot: usize) -> Result<Next> {
        let system = self.system;
        let size = self.work.size;
        let c = self.slots[slot];
        let cancelled = self.cancelled();
        let own = c * size..(c + 1) * size;
        let [d, r, _, spare] = self.work.slot(slot);
        let ActiveColumn { test, scale, scaled_norm, magnitudes, .. } = &mut self.columns[c];
        if let Some(project) = self.hints.project {
            // Rounding takes the updated residual out of the range of A, and it could not fall below that.
            bring_out(system, r, 1.0, spare);
            project(spare)?;
            bring_in(system, spare, 1.0, r);
        }
        add_correction(system, &self.x[own.clone()], *scale, d, cancelled, spare);
        let x_norm = norms(system, (size, 1), spare)?[0];
        let mut found = Updated { x_norm, scaled_norm: 0.0, backward_error: None };
        if test.wants_scaled_norm() {
            found.scaled_norm = *scaled_norm.insert(*scale * self.hints.scaled(r, system.order)?);
        }
        if self.rules.is_by_rows() {
            if !test.has_magnitudes() {
                *magnitudes = zeros(size)?;
                let residual = &mut collect(self.b[own].iter().copied())?;
                system.matrix.residual(system.team, spare, residual, magnitudes)?;
            }
            found.backward_error = Some(of_updated(system, r, *scale, magnitudes, spare)?);
        }
        Ok(test.check(&found))
    }

    /// The share of itself under which an entry of x counts as cancelled by its correction.
    fn cancelled(&self) -> f64 {
        if self.rules.is_by_rows() { R::EPSILON.sqrt() } else { 0.0 }
    }

    fn fail(&mut self, slot: usize, ending: Ending) -> Result<()> {
        let size = self.work.size;
        let column = &mut self.columns[self.slots[slot]];
        column.test.cut_short(ending);
        if ending == Ending::IndefiniteMatrix {
            let [_, _, p, _] = self.work.slot(slot);
            column.direction = collect(p.iter().map(|p| p.re()))?;
            if let Some(order) = self.system.order {
                renumber(order, size, |new, old| column.direction[old] = p[new].re());
            }
        }
        self.park(slot);
        Ok(())
    }

    fn form_iterate(&mut self, slot: usize) {
        let size = self.work.size;
        let c = self.slots[slot];
        let cancelled = self.cancelled();
        let own = c * size..(c + 1) * size;
        let [d, ..] = self.work.slot(slot);
        let x = &self.x[own.clone()];
        let current = &mut self.current[own];
        add_correction(self.system, x, self.columns[c].scale, d, cancelled, current);
    }

    /// The norm of the iterate that has been formed, and its objective if that cannot be updated.
    fn recompute(&mut self, slot: usize) -> Result<Recomputed> {
        let system = self.system;
        let size = self.work.size;
        let c = self.slots[slot];
        let ActiveColumn { test, scale, .. } = &self.columns[c];
        let own = c * size..(c + 1) * size;
        let current = &self.current[own.clone()];
        let [_, r, _, spare] = self.work.slot(slot);
        let mut found =
            Recomputed { x_norm: norms(system, (size, 1), current)?[0], objective: None };
        if !self.rules.criterion.settings.symmetric {
            bring_out(system, r, *scale, spare);
            found.objective = Some(objective(system, test.unit(), current, &self.b[own], spare)?);
        }
        Ok(found)
    }

    /// Moves a slot behind the active ones.
    fn park(&mut self, slot: usize) {
        self.work.width -= 1;
        let (size, last) = (self.work.size, self.work.width);
        if slot == last {
            return;
        }
        self.slots.swap(slot, last);
        for scalars in [&mut self.work.rz, &mut self.work.pp, &mut self.work.beta] {
            scalars.swap(slot, last);
        }
        for block in &mut self.work.blocks {
            let (front, back) = block.split_at_mut(last * size);
            let pair = [&mut front[slot * size..][..size], &mut back[..size]];
            self.system.team.pass((size, 1), vector::GRAIN, pair, |_, _, [a, b]| {
                a.swap_with_slice(b);
                []
            });
        }
    }
}
