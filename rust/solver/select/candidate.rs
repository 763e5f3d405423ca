//! One way to precondition, and what it is told of the system.

use std::sync::Arc;

use super::extent::Extent;
use super::inverse::{Inverse, Renumbered};
use super::rates::{self, Rate};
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
/// What may be spent on testing a candidate that may well lose, as a share of the price of the cheapest.
pub(crate) const TRIAL: f64 = 0.125;
/// The fall of the residual for which iterations are offered, as a natural logarithm: ten digits.
pub(crate) const FALL: f64 = 10.0 * std::f64::consts::LN_10;
/// Each constraint adds up to one iteration. Thousands of them, as for a divergence, add about this many.
#[cfg(feature = "cholesky")]
const MOST_ADDED: f64 = 200.0;
/// A vector shorter than this stays in the second-level cache, in whatever order it is read.
const CACHED_UNKNOWNS: usize = 60_000;

/// The digits that a solve with this `rtol` asks for, over those of [`FALL`].
fn demand<R: Real>(rtol: Option<f64>) -> f64 {
    let tolerance = rtol.unwrap_or(backward_tolerance(R::EPSILON));
    -tolerance.clamp(R::EPSILON, 0.1).ln() / FALL
}

/// What there is to build a preconditioner from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    Entries,
    Function,
    /// Some rows on each of several ranks.
    Ranks,
}

/// A preconditioner's price, and the two stages in which it is built.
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

    /// The first stage, from the pattern: the numbering that it works in, and whatever else the
    /// pattern is to hold for it.
    fn arrange(&self, cx: &Context<T>) -> Result<Arc<Numbering>> {
        cx.local()
    }

    /// The second stage, from the values: `a` is the definite matrix in that numbering.
    fn build(&self, cx: &Context<T>, numbering: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>>;
}

/// A price, in the units of the [`rates`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub setup: f64,
    /// One iteration, with its product.
    pub iteration: f64,
    /// The iterations of a solve.
    pub iterations: f64,
    /// False if this is only a hope, which [`Candidate::investigate`] would settle.
    pub reliable: bool,
    /// What it would cost to investigate, if the price may be far too high.
    pub inquiry: f64,
}

impl Offer {
    pub fn new(setup: f64, iteration: f64, iterations: f64) -> Self {
        Self { setup, iteration, iterations, reliable: true, inquiry: f64::INFINITY }
    }

    /// That of the set-up and of so many `solves`.
    pub fn total(&self, solves: f64) -> f64 {
        self.setup + solves * self.iteration * self.iterations
    }
}

/// A candidate that has been tried.
#[derive(Clone, Copy)]
pub(crate) struct Trial {
    /// Its place in the table.
    pub index: usize,
    pub kind: Kind,
    /// The iterations that it was last forecast to need in all, or zero.
    pub iterations: f64,
    /// Whether it was built, and is a complete factor in double precision.
    pub strongest: bool,
    /// What it had cost by then.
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
    /// The eigenvectors in a block, if the set-up is for those. Each counts as one of the solves.
    pub eigenvectors: usize,
    kept: bool,
    pub recycle: bool,
    #[cfg(feature = "cholesky")]
    pub(crate) factor: Option<Arc<crate::factor::Cholesky>>,
    #[cfg(feature = "cholesky")]
    pub(crate) in_place: bool,
    #[cfg(feature = "cholesky")]
    pub(crate) constraints: Option<Arc<crate::solver::setup::constraints::Constraints>>,
    local: Found<Renumbered<T>>,
    /// The iterations that a sample of A has foretold.
    pub(crate) jacobi_sample: Found<f64>,
    pub(crate) fsai_sample: Found<f64>,
    #[cfg(feature = "cholesky")]
    pub(crate) nystrom_sample: Found<f64>,
    /// The start of a function's sketch, and the products that it wants.
    #[cfg(feature = "cholesky")]
    pub(crate) sketch: std::sync::Mutex<Option<crate::preconditioner::Sketch>>,
    #[cfg(feature = "cholesky")]
    pub(crate) products: Found<f64>,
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
            eigenvectors: options.eigenvectors,
            kept: options.solves >= REUSES || options.recycle,
            recycle: options.recycle,
            #[cfg(feature = "cholesky")]
            factor: options.factor.clone(),
            #[cfg(feature = "cholesky")]
            in_place: options.in_place,
            #[cfg(feature = "cholesky")]
            constraints: options.constraints.clone(),
            local: Found::default(),
            jacobi_sample: Found::default(),
            fsai_sample: Found::default(),
            #[cfg(feature = "cholesky")]
            nystrom_sample: Found::default(),
            #[cfg(feature = "cholesky")]
            sketch: Default::default(),
            #[cfg(feature = "cholesky")]
            products: Found::default(),
        }
    }

    /// The factor by which the expected solves lower their residual.
    pub fn expected_fall(&self) -> f64 {
        (-FALL * self.demand).exp()
    }

    /// What is added to the price of an iteration with vectors of this `size`: the projections for constraints, or the
    /// products with a block of eigenvectors.
    pub fn added_work(&self, size: f64) -> f64 {
        #[cfg(feature = "cholesky")]
        if let Some(constraints) = &self.constraints {
            let Rate { per_entry, per_unknown } = rates::PROJECTIONS;
            return per_entry * constraints.border.entries() as f64
                + per_unknown * constraints.unknowns as f64;
        }
        match self.eigenvectors {
            0 => 0.0,
            width => size * (rates::LOBPCG_PASSES + rates::LOBPCG_PER_COLUMN * width as f64),
        }
    }

    /// The iterations that constraints add, or that eigenvectors take with even an exact inverse. Jacobi's offer counts
    /// them in its own way.
    pub fn added_iterations(&self) -> f64 {
        #[cfg(feature = "cholesky")]
        if let Some(constraints) = &self.constraints {
            return (constraints.count() as f64).min(MOST_ADDED);
        }
        if self.eigenvectors > 0 { rates::LOBPCG_LEAST } else { 0.0 }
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

    /// Takes a candidate through its two stages.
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

    /// The time of a pass over A.
    pub(crate) fn pass(&self, rate: Rate) -> f64 {
        rate.per_entry * self.entries() + rate.per_unknown * self.size() + rates::OVERHEAD
    }

    /// The same for a pass that reads a vector at the columns of each row, which takes longer if those are scattered.
    pub(crate) fn gathering_pass(&self, rate: Rate) -> f64 {
        let scattered = self.survey.scattered_rows as f64 / self.forms.grounded.order.max(1) as f64;
        self.pass(rate) * (1.0 + rates::SCATTERED * scattered)
    }

    /// The columns that share each pass.
    pub(crate) fn sharing(&self) -> f64 {
        self.columns.min(MAX_COLUMNS) as f64
    }

    /// The time of an iteration with a diagonal preconditioner.
    pub fn plain_iteration(&self) -> f64 {
        if self.matrix.is_sparse() {
            return self.gathering_pass(rates::JACOBI_ITERATION);
        }
        let per_entry = rates::DENSE_PRODUCT / self.sharing() + rates::DENSE_PRODUCT_PER_COLUMN;
        self.pass(Rate { per_entry, ..rates::JACOBI_ITERATION })
    }

    /// That of the graph of a sparse A, if it is known yet.
    pub(crate) fn extent(&self) -> Option<Extent> {
        let found = self.pattern.extent.get().map(|found| *found);
        found.or_else(|| Extent::of_survey(&self.matrix, self.survey))
    }

    pub(crate) fn find_extent(&self) -> Result<()> {
        self.pattern.extent.or(|| Extent::of_levels(self.team, &self.matrix)).map(drop)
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
