//! One way to precondition, and what it is told of the system.

use std::sync::Arc;

use super::costs;
use super::inverse::{Inverse, Renumbered};
use super::model::{Count, Guess, Study, Time};
use super::profile::Profile;
use super::structure::{ElementBasis, Structure};
use crate::Result;
use crate::graph::ordering;
use crate::method::backward_tolerance;
use crate::number::{MAX_COLUMNS, Real, Scalar};
use crate::operator::{Matrix, Operator, Owned, Survey};
use crate::runtime::Team;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::Found;
use crate::solver::distributed::ranks::Ranks;
use crate::solver::setup::examine::{Surveyed, is_dominant};
use crate::solver::setup::pattern::{Numbering, Pattern};
use crate::solver::setup::prepared::Prepared;
use crate::solver::setup::repair::Forms;
use crate::solver::{Kind, Multigrid, Reason};
use crate::sparse::Sparse;

/// A solver that is kept is expected to spread its set-up over this many solves. Fewer solves than
/// this are the columns of one call.
pub(crate) const REUSES: usize = 30;
/// What may be spent on testing a candidate that was guessed to lose, as a share of the winner's price.
pub(crate) const LOSERS: f64 = 0.25;
/// The fall of the residual for which iterations are offered, as a natural logarithm: ten digits.
pub(crate) const FALL: f64 = 10.0 * std::f64::consts::LN_10;
/// Threads share the work on more entries than about this.
pub(crate) const UNSHARED: f64 = 100_000.0;
/// No more than about these stay in the last-level cache.
const CACHED: f64 = 3_000_000.0;
/// A vector shorter than this stays in the second-level cache, in whatever order it is read.
const CACHED_UNKNOWNS: usize = 60_000;

/// The digits that a solve with this `rtol` asks for, over those of [`FALL`].
fn demand<R: Real>(rtol: Option<f64>) -> f64 {
    let tolerance = rtol.unwrap_or(backward_tolerance(R::EPSILON));
    -tolerance.clamp(R::EPSILON, 0.1).ln() / FALL
}

fn uncached(entries: f64) -> f64 {
    (entries - CACHED).max(0.0)
}

/// What there is to build a preconditioner from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    Entries,
    Function,
    /// Some rows on each of several ranks.
    Ranks,
}

/// A preconditioner's price, and the two steps in which it is built.
pub(crate) trait Candidate<T: Scalar> {
    fn kind(&self) -> Kind;

    fn serves(&self, source: Source) -> bool {
        source == Source::Entries
    }

    /// Whether the iterations that it offers grow with the digits that are asked for.
    fn is_iterative(&self) -> bool {
        true
    }

    /// What it would cost, or `None` if `"auto"` should not use it on this matrix.
    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>>;

    /// Does work that makes its offer surer, and leaves the findings in the context. It may stop once
    /// a solve is seen to cost more than `bar`, or it has spent its `allowance`.
    fn investigate(&self, _cx: &Context<T>, _bar: f64, _allowance: f64) -> Result<()> {
        Ok(())
    }

    /// How often it may be tried on one matrix.
    fn turns(&self) -> usize {
        1
    }

    /// Why it is used, if it is the first choice.
    fn reason(&self) -> Reason {
        Reason::Cheapest
    }

    /// The first step, from the pattern: the numbering that it works in, and whatever else the
    /// pattern is to hold for it.
    fn arrange(&self, cx: &Context<T>) -> Result<Arc<Numbering>> {
        cx.local()
    }

    /// The second step, from the values: `a` is the definite matrix in that numbering.
    fn build(&self, cx: &Context<T>, numbering: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>>;
}

/// A predicted cost, in the units of [`Time`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub setup: f64,
    /// One step, with its product.
    pub step: f64,
    /// The steps of a solve, the fewest that can be hoped for, and the most that are to be feared.
    pub steps: f64,
    pub fewest: f64,
    pub most: f64,
    /// False if this is only a hopeful guess, which [`Candidate::investigate`] would settle.
    pub reliable: bool,
    /// What it would cost to investigate, if the guess may be far too high.
    pub inquiry: f64,
}

impl Offer {
    pub fn new(setup: f64, step: f64, steps: f64) -> Self {
        Self {
            setup,
            step,
            steps,
            fewest: steps,
            most: steps,
            reliable: true,
            inquiry: f64::INFINITY,
        }
    }

    /// The same with so many times the iterations.
    pub fn lengthened(self, times: f64) -> Self {
        let [steps, fewest, most] = [self.steps, self.fewest, self.most].map(|count| count * times);
        Self { steps, fewest, most, ..self }
    }
}

/// A candidate that has been tried.
#[derive(Clone, Copy)]
pub(crate) struct Trial {
    /// Its place in the table.
    pub index: usize,
    pub kind: Kind,
    /// The steps that it was offered for, and those that it was last forecast to need in all, or zero.
    pub offered: f64,
    pub steps: f64,
    /// What it has cost.
    pub spent: f64,
    /// The later matrices for which it is not tried again.
    pub remembered: usize,
}

/// The options that candidates read, and what they have found out about these values.
pub(crate) struct Workload<T: Scalar> {
    pub(crate) multigrid: Multigrid<T::Wide>,
    pub(super) coordinates: Option<crate::solver::Coordinates>,
    pub budget: f64,
    /// The solves that the first set-up is to serve, and the columns in each call.
    pub(crate) solves: f64,
    pub(crate) columns: usize,
    /// As in [`Context`], for the solves that are expected.
    pub(crate) demand: f64,
    kept: bool,
    pub recycle: bool,
    #[cfg(feature = "cholesky")]
    pub(crate) factor: Option<Arc<crate::factor::Cholesky>>,
    #[cfg(feature = "cholesky")]
    pub(crate) in_place: bool,
    local: Found<Renumbered<T>>,
    pub(crate) profile: Found<Profile>,
    pub(crate) structure: Found<Structure>,
    /// The steps that a sample took, and for Nyström the share of its trace that was left.
    pub(crate) fsai_steps: Found<f64>,
    #[cfg(feature = "cholesky")]
    pub(crate) nystrom_steps: Found<[f64; 2]>,
    /// The start of a function's sketch, and the products that it wants.
    #[cfg(feature = "cholesky")]
    pub(crate) sketch: std::sync::Mutex<Option<crate::preconditioner::Sketch>>,
    #[cfg(feature = "cholesky")]
    pub(crate) products: Found<f64>,
    study: Option<Arc<Study>>,
}

impl<T: Scalar> Workload<T> {
    pub(crate) fn new(options: &crate::Options<T>) -> Self {
        Self {
            multigrid: options.multigrid.clone(),
            coordinates: options.coordinates.clone(),
            budget: options.factor_budget,
            solves: options.solves.max(options.columns).max(1) as f64,
            columns: if options.solves < REUSES {
                options.columns.max(options.solves).max(1)
            } else {
                options.columns.max(1)
            },
            demand: demand::<T::Real>(options.rtol),
            kept: options.solves >= REUSES || options.recycle,
            recycle: options.recycle,
            #[cfg(feature = "cholesky")]
            factor: options.factor.clone(),
            #[cfg(feature = "cholesky")]
            in_place: options.in_place,
            local: Found::default(),
            profile: Found::default(),
            structure: Found::default(),
            fsai_steps: Found::default(),
            #[cfg(feature = "cholesky")]
            nystrom_steps: Found::default(),
            #[cfg(feature = "cholesky")]
            sketch: Default::default(),
            #[cfg(feature = "cholesky")]
            products: Found::default(),
            study: options.study.clone(),
        }
    }

    /// The factor by which the expected solves lower their residual.
    pub fn expected_fall(&self) -> f64 {
        (-FALL * self.demand).exp()
    }

    /// Whether the set-up serves more than one right-hand side.
    pub fn serves_many(&self) -> bool {
        self.kept || self.solves > 1.0
    }

    /// Whether the values are kept for many calls, and not just for the columns of one.
    pub fn is_kept(&self) -> bool {
        self.kept
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Context<'a, T: Scalar> {
    pub team: &'a Team<'a>,
    pub ranks: &'a dyn Ranks,
    /// Given if A is one. All that follows is then about its diagonal.
    pub function: Option<&'a dyn Operator<T::Real>>,
    /// The definite matrix to build from.
    pub matrix: Matrix<'a, T>,
    pub survey: &'a Survey,
    pub workload: &'a Workload<T>,
    pub pattern: &'a Pattern,
    pub prepared: &'a Prepared<T>,
    pub forms: &'a Forms<T>,
    /// The caller's arrays.
    pub lent: Matrix<'a, T>,
    /// The solves over which a set-up is spread, and how many of them come in one call.
    pub solves: f64,
    pub columns: usize,
    /// The iterations that the accuracy of these solves takes, over those that candidates offer.
    pub(crate) demand: f64,
    pub(crate) trials: &'a [Trial],
    /// The preconditioner of an earlier matrix with this pattern.
    pub earlier: Option<&'a Inverse<T>>,
    /// What it would cost to use that as it is, if that is allowed.
    pub(crate) recycled: Option<Offer>,
}

impl<T: Scalar> Context<'_, T> {
    /// The same for solves with this `rtol`.
    pub fn for_tolerance(self, rtol: Option<f64>) -> Self {
        Self { demand: demand::<T::Real>(rtol), ..self }
    }

    /// Takes a candidate through its two steps.
    pub(crate) fn build(&self, candidate: &dyn Candidate<T>) -> Result<Inverse<T>> {
        let numbering = candidate.arrange(self)?;
        let renumbered = self.renumbered(&numbering)?;
        let a = renumbered.as_ref().map_or(self.matrix, |new| new.grounded.matrix(self.lent));
        let inverse = candidate.build(self, &numbering, &a)?;
        let kind = inverse.kind.or(inverse.is_scaled().then(|| candidate.kind()));
        Ok(Inverse { kind, renumbered, ..inverse })
    }

    pub(crate) fn source(&self) -> Source {
        match self.function {
            Some(_) => Source::Function,
            None if self.ranks.is_alone() => Source::Entries,
            None => Source::Ranks,
        }
    }

    /// The unknowns of the real form, on all ranks.
    pub fn size(&self) -> f64 {
        (self.forms.grounded.order * T::PARTS) as f64
    }

    /// Its entries.
    pub fn entries(&self) -> f64 {
        self.forms.grounded.entries as f64 * (T::PARTS * T::PARTS) as f64
    }

    /// Whether it is sparse, and small enough for 32-bit indices.
    pub fn is_indexable(&self) -> bool {
        self.matrix.is_sparse() && self.entries() < f64::from(i32::MAX)
    }

    pub(crate) fn time<const N: usize>(&self, model: &Time<N>, counts: [f64; N]) -> f64 {
        model.of(counts, self.workload.study.as_deref())
    }

    /// The time of something that goes by the entries and the unknowns of A.
    pub(crate) fn pass(&self, model: &Time<6>) -> f64 {
        let entries = self.entries();
        let n = self.size();
        let irregular = self.workload.profile.get().map_or(0.0, |profile| 1.0 - profile.regular);
        self.time(
            model,
            [entries, irregular * entries, entries.min(UNSHARED), uncached(entries), n, 1.0],
        )
    }

    pub(crate) fn guess<const N: usize>(&self, model: &Count<N>, features: [f64; N]) -> Guess {
        model.of(features, self.workload.study.as_deref())
    }

    /// A guess at steps, raised by as much as the candidates so far have been slower than they offered.
    pub(crate) fn steps<const N: usize>(&self, model: &Count<N>, features: [f64; N]) -> Guess {
        let own = self.trials.iter().filter(|trial| trial.kind != Kind::Custom);
        let slower = own.map(|trial| trial.steps / trial.offered).fold(1.0, f64::max);
        let guess = self.guess(model, features);
        let median =
            guess.median * self.guess(&costs::SURPRISE, [guess.spread * slower.ln()]).median;
        Guess { median: median.max(1.0), ..guess }
    }

    /// The cost of a step with a diagonal preconditioner.
    pub fn step(&self) -> f64 {
        match self.matrix.is_sparse() {
            true => self.pass(&costs::SPARSE_STEP),
            false => self.dense_step(&costs::DENSE_STEP, 1.0),
        }
    }

    /// That of a step on a dense A, with a preconditioner that holds so many `numbers` for each unknown.
    pub(crate) fn dense_step(&self, model: &Time<4>, numbers: f64) -> f64 {
        let entries = self.entries();
        let columns = self.columns.min(MAX_COLUMNS) as f64;
        self.time(model, [entries, uncached(entries) / columns, numbers * self.size(), 1.0])
    }

    pub(crate) fn profile(&self) -> Result<Arc<Profile>> {
        self.workload.profile.or(|| Profile::new(&self.matrix, self.survey, self.pattern))
    }

    /// Finds the profile, or if that is known, the structure.
    pub(crate) fn look_closer(&self) -> Result<()> {
        match self.workload.profile.get() {
            None => self.profile().map(drop),
            Some(profile) => self
                .workload
                .structure
                .or(|| Structure::new(self.team, &self.matrix, &profile))
                .map(drop),
        }
    }

    /// The structure as far as it is known, once the profile is.
    pub(crate) fn structure(&self) -> Option<(Arc<Profile>, Structure)> {
        let profile = self.workload.profile.get()?;
        let found = self.workload.structure.get();
        let structure = found.map_or(Structure::hoped(&profile), |found| *found);
        Some((profile, structure))
    }

    /// An offer whose steps go by the structure, with one model for diffusion and one for the rest.
    /// `costs` gives those of the set-up and of a step.
    pub(crate) fn by_structure(
        &self,
        models: [&Count<13>; 2],
        costs: impl Fn(ElementBasis) -> [f64; 2],
    ) -> Offer {
        let reliable = self.workload.structure.get().is_some();
        let (basis, steps) =
            self.structure().map_or((ElementBasis::Nodes, 1.0), |(profile, structure)| {
                let guess = self.steps(profile.model(models), structure.features(&profile));
                (structure.basis, if reliable { guess.mean() } else { guess.range()[0] })
            });
        let [setup, step] = costs(basis);
        Offer { reliable, ..Offer::new(setup, step, steps) }
    }

    /// The real form of `matrix` by rows, for `what`, which makes a few sparse copies of it.
    pub fn rows<'b>(&self, matrix: &Matrix<'b, T>, what: &str) -> Result<Sparse<'b, f64>> {
        if !matrix.is_sparse() {
            let entries = matrix.values().iter().filter(|&&value| value != T::ZERO).count();
            require_memory(48.0 * entries as f64, &format!("{what} on this dense matrix"), "")?;
        }
        matrix.real_form(self.team)
    }

    /// Whether neighbouring rows have little to do with each other.
    pub fn is_scattered(&self) -> bool {
        2 * self.survey.scattered_rows > self.matrix.order()
    }

    /// A numbering for the cache, if the caller's is arbitrary and that matters. Or else the caller's.
    pub fn local(&self) -> Result<Arc<Numbering>> {
        let worthwhile = self.prepared.handling.repack
            && self.ranks.is_alone()
            && self.is_indexable()
            && self.survey.is_symmetric()
            && self.matrix.order() >= CACHED_UNKNOWNS
            && self.is_scattered()
            && !is_dominant(self.survey);
        let find = || ordering::breadth_first(self.team, &self.matrix.sparse(self.team)?);
        match worthwhile {
            true => self.pattern.local.or(|| find().map(Numbering::new)),
            false => Ok(self.pattern.given.clone()),
        }
    }

    /// The values in a numbering, unless that is the caller's. Candidates share those in the local one.
    pub fn renumbered(&self, numbering: &Arc<Numbering>) -> Result<Option<Arc<Renumbered<T>>>> {
        let permute = |form: &Surveyed<T>| -> Result<_> {
            let rows = form.matrix(self.lent).sparse(self.team)?;
            let rows =
                Owned::Sparse(ordering::permute(self.team, &rows, &numbering.ordering.order)?);
            Ok(Arc::new(form.with_block(rows, self.prepared.handling)))
        };
        let make = || {
            let grounded = permute(&self.forms.grounded)?;
            let same = Arc::ptr_eq(&self.forms.inner, &self.forms.grounded);
            let inner = if same { grounded.clone() } else { permute(&self.forms.inner)? };
            Ok(Renumbered { numbering: numbering.clone(), inner, grounded })
        };
        match self.pattern.local.get() {
            _ if numbering.order().is_none() => Ok(None),
            Some(local) if Arc::ptr_eq(&local, numbering) => self.workload.local.or(make).map(Some),
            _ => make().map(|made| Some(Arc::new(made))),
        }
    }
}
