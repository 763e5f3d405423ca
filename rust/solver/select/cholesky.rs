//! The complete factor, in double or in single precision.
//!
//! Its price is a low estimate from the width of the graph until the ordering tells it. That is left off once
//! the factor is seen to cost more than the other candidates.
//!
//! With constraints it is the factor of the saddle-point matrix. That is priced here, and built by its user.

use std::sync::Arc;

use super::candidate::{Candidate, Context, Offer, TRIAL};
use super::extent::Extent;
use super::held::{EIGEN_SHIFT, Held, NEGATIVE_PIVOT, factorise, pivoting};
use super::inverse::{Form, Inverse};
use super::{rates, sample};
use crate::factor::{Analysis, Cholesky, Ordering, Recipe, is_narrow};
use crate::graph::fill::Cost;
use crate::number::Scalar;
use crate::operator::{Matrix, Operator};
use crate::runtime::Team;
use crate::runtime::machine::{describe_bytes, fits, require_memory, room_for_ordering};
use crate::solver::direct::skew::blame;
use crate::solver::setup::pattern::{Numbering, Pattern};
use crate::solver::{Detail, Kind, Reason};
use crate::sparse::Sparse;
use crate::{Error, Result};

/// Nested dissection of a strip of n unknowns and width w leaves so many times `n log₂ w` entries, and so many
/// times `nw` operations. Of a cube with the section w it leaves at least so many times `w²`, and `w³` operations.
const STRIP_ENTRIES: f64 = 4.0;
const STRIP_WORK: f64 = 12.0;
const CUBE_ENTRIES: f64 = 2.0;
/// An ordering that was left off is expected to take so many times the effort that it had taken.
const FURTHER: f64 = 3.0;
/// A factor in single precision takes half the time, but is lost where it breaks down. With that it costs this
/// share, and takes so many iterations.
const SINGLE_SHARE: f64 = 0.7;
const SINGLE_ITERATIONS: f64 = 4.0;
/// One in double precision takes one, and for a single solve often one more to measure its error.
const DOUBLE_ITERATIONS: f64 = 1.5;
/// The price of the best ordering, as a multiple of `rates::ORDERING`.
const BEST_ORDERING: f64 = 30.0;
/// The share of each later factorisation and solve that it saves. Its factor typically has a tenth fewer entries.
const BEST_SAVING: f64 = 0.1;
/// The part of a dense matrix that is tried before it is factorised in single precision: one row in so many.
/// That is 1/512 of the operations.
const CORNER: usize = 8;

const ADVICE: &str = "Try preconditioner='auto'";

pub(super) struct CholeskyCandidate {
    pub single: bool,
}

/// The factor of A less a small shift, which a proof has made and whose corrections want it.
pub(super) struct OfProof;

impl<T: Scalar> Candidate<T> for OfProof {
    fn kind(&self) -> Kind {
        Kind::Cholesky
    }

    fn reason(&self) -> Reason {
        Reason::Proof
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        Ok(cx.workload.factor.is_some().then(|| Offer::new(0.0, cx.plain_iteration(), 0.0)))
    }

    fn arrange(&self, cx: &Context<T>) -> Result<Arc<Numbering>> {
        cx.workload
            .factor
            .iter()
            .for_each(|factor| _ = cx.pattern.analysis.set(factor.analysis().clone()));
        Ok(cx.pattern.given.clone())
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        let factor = cx.workload.factor.clone().filter(|factor| factor.size() == a.size());
        Ok(inverse(factor.ok_or(Error::Invalid("the factor does not fit A".into()))?))
    }
}

fn inverse<T: Scalar>(factor: Arc<Cholesky>) -> Inverse<T> {
    let (shift, suspect) = pivoting(&factor);
    let single = factor.is_single();
    let plain =
        Inverse::of(Form::Factor(Held::new(factor)), Detail { shift, single, ..Detail::default() });
    Inverse { few_iterations: true, complete: true, suspect, ..plain }
}

/// The analysis, which is bound to the pattern from the second factor on. A factor that is asked for by name has
/// no budget but the memory.
fn analysis<T: Scalar>(cx: &Context<T>) -> Result<Arc<Analysis>> {
    let known = cx.pattern.analysis.get().is_some();
    let room = if known { f64::INFINITY } else { room_for_ordering(cx.matrix.entries()) };
    let most = Cost { entries: room / 8.0, ..Cost::ANY };
    let Ok(found) = cx.pattern.analyse(cx.team, &cx.matrix, &most)? else {
        let room = describe_bytes(room);
        let cause = format!("the Cholesky factor needs more than the {room} that is available");
        return Err(Error::TooLarge(format!("{cause}. {ADVICE}")));
    };
    if cx.pattern.spent() == 0.0 {
        return Ok(found);
    }
    cx.pattern.bound.or(|| bind(cx, &found))
}

fn bind<T: Scalar>(cx: &Context<T>, analysis: &Analysis) -> Result<Analysis> {
    let changed = Error::Invalid("the matrix changed while it was in use".into());
    analysis.bound(cx.team, &cx.matrix)?.ok_or(changed)
}

/// Counts the solves that are about to use the factor in an `old` inverse. Once the work with this pattern would
/// have paid for the best ordering, it returns the factor in that order, if that is better.
pub(super) fn reordered<T: Scalar>(
    cx: &Context<T>,
    old: &Inverse<T>,
) -> Result<Option<Inverse<T>>> {
    let own = matches!(*old.form, Form::Factor(_)) && old.complete && cx.workload.factor.is_none();
    let Some(quick) = cx.pattern.analysis.get().filter(|_| own && cx.matrix.is_sparse()) else {
        return Ok(None);
    };
    let candidate = CholeskyCandidate { single: old.detail.single };
    let offer = candidate.price(cx, quick.entries as f64, quick.work);
    cx.pattern.spend(cx.columns as f64 * offer.iteration * offer.iterations);
    let price = BEST_ORDERING * cx.pass(rates::ORDERING) + offer.setup;
    if quick.is_band() || BEST_SAVING * cx.pattern.spent() < price || !cx.pattern.begin_reordering()
    {
        return Ok(None);
    }
    let nodes = |a: &Sparse<f64>| cx.pattern.given.nodes(cx.team, a);
    let most = Cost { work: quick.work, ..Cost::ANY };
    let found = Analysis::within(cx.team, &cx.matrix, &nodes, &Ordering::Best, &most)?.ok();
    let Some(best) = found.filter(|best| best.work < quick.work && best.peak() <= quick.peak())
    else {
        return Ok(None);
    };
    cx.pattern.bound.set(bind(cx, &best)?);
    cx.pattern.analysis.set(best);
    match (Context { earlier: Some(old), ..*cx }).build(&candidate) {
        // The old factor still serves.
        Err(Error::NotPositiveDefinite(_) | Error::OutOfMemory(_) | Error::TooLarge(_)) => Ok(None),
        built => built.map(Some),
    }
}

/// The factor of an earlier matrix, if the new one may be written over it.
fn replaceable<'a, T: Scalar>(cx: &Context<'a, T>) -> Option<&'a Held> {
    let old = cx.earlier.filter(|_| cx.workload.in_place)?;
    if let Form::Factor(held) = &*old.form { Some(held) } else { None }
}

/// The row at which the leading corner of a dense matrix is singular in single precision. The whole is then
/// singular too, but may show it only near the end of its factorisation.
fn lost_in_single<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Option<usize>> {
    let m = a.order() / CORNER;
    let Some(corner) = sample::of_dense(a, m, m)?.filter(|_| m > 0) else { return Ok(None) };
    let analysis = Analysis::dense(&corner.matrix(), &Ordering::Quick)?;
    Ok(Cholesky::outlasts_rounding(team, &corner.matrix(), &analysis, 0.0, f32::EPSILON.into())?
        .err())
}

/// The half bandwidth, if the rows reach so little before the diagonal that the factor is probably a band.
fn seems_banded<T: Scalar>(cx: &Context<T>) -> Option<f64> {
    let width =
        (cx.survey.envelope_work / cx.matrix.order().max(1) as f64).sqrt() * T::PARTS as f64;
    is_narrow(width as usize, cx.entries() / cx.size()).then_some(width.max(1.0))
}

/// A low estimate of the factor of a sparse A that has not been ordered. It is what nested dissection leaves on
/// a strip of the width of the mesh, or else on a cube with that section.
fn estimate<T: Scalar>(cx: &Context<T>) -> Cost {
    let n = cx.size();
    let width = match cx.extent() {
        Some(Extent::Mesh { width }) => width * T::PARTS as f64,
        Some(Extent::Network) | None => 1.0,
    };
    let entries = (STRIP_ENTRIES * n * width.log2())
        .max(CUBE_ENTRIES * width * width)
        .max(cx.entries() / 2.0);
    let work = (STRIP_WORK * n * width).max(width.powi(3));
    Cost { entries: entries.min(n * n / 2.0), work: work.min(n.powi(3) / 3.0), ..Cost::default() }
}

/// That of the matrix which would be factorised.
fn pattern<'a, T: Scalar>(cx: &Context<'a, T>) -> &'a Pattern {
    cx.workload.constraints.as_ref().map_or(cx.pattern, |constraints| &constraints.pattern)
}

impl CholeskyCandidate {
    /// That of a factor with so many `entries` and operations, once it has been ordered.
    fn price<T: Scalar>(&self, cx: &Context<T>, entries: f64, work: f64) -> Offer {
        let factor = rates::OPERATION * work + rates::FACTOR_ENTRY * entries + rates::OVERHEAD;
        let shared = rates::SUBSTITUTION / cx.sharing() * self.bytes() / 8.0;
        let product =
            if cx.matrix.is_sparse() { cx.pass(rates::RESIDUAL) } else { cx.plain_iteration() };
        let iteration = (shared + rates::SUBSTITUTION_PER_COLUMN) * entries + product;
        match self.single {
            true => Offer::new(SINGLE_SHARE * factor, iteration, SINGLE_ITERATIONS),
            false if cx.solves > 1.0 => Offer::new(factor, iteration, 1.0),
            false => Offer::new(factor, iteration, DOUBLE_ITERATIONS),
        }
    }

    fn bytes(&self) -> f64 {
        if self.single { 4.0 } else { 8.0 }
    }
}

impl<T: Scalar> Candidate<T> for CholeskyCandidate {
    fn kind(&self) -> Kind {
        Kind::Cholesky
    }

    fn is_iterative(&self) -> bool {
        self.single
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let affordable = |numbers: f64| numbers * self.bytes() <= cx.workload.budget;
        let has_room = |numbers: f64| {
            affordable(numbers) && (replaceable(cx).is_some() || fits(numbers * self.bytes()))
        };
        if self.single && cx.workload.constraints.is_some() {
            return Ok(None);
        } else if !cx.matrix.is_sparse() {
            let n = cx.size();
            return Ok(has_room(n * n / 2.0).then(|| self.price(cx, n * n / 2.0, n.powi(3) / 3.0)));
        } else if !cx.is_indexable() {
            return Ok(None);
        } else if let Some(known) = pattern(cx).analysis.get() {
            let possible = !(self.single && known.is_band()) && has_room(known.peak() as f64);
            return Ok(possible.then(|| self.price(cx, known.entries as f64, known.work)));
        }
        let shown = pattern(cx).least.get().map(|shown| *shown);
        let band = seems_banded(cx).filter(|_| shown.is_none());
        let shown = shown.unwrap_or_default();
        if !affordable(shown.entries.max(cx.entries() / 2.0)) || (self.single && band.is_some()) {
            return Ok(None);
        }
        if let Some(width) = band {
            let entries = cx.size() * width;
            return Ok(Some(Offer { reliable: false, ..self.price(cx, entries, entries * width) }));
        }
        // A network is ordered by one thread.
        let threads = if matches!(cx.extent(), Some(Extent::Network)) { 2.0 } else { 1.0 };
        let ordering =
            (threads * cx.pass(rates::ORDERING)).max(FURTHER * rates::VISIT * shown.effort);
        let hoped = estimate(cx);
        let price = self.price(cx, hoped.entries.max(shown.entries), hoped.work.max(shown.work));
        // It is worth ordering again only for a solve that costs more than was shown.
        let at_least = self.price(cx, shown.entries, shown.work).setup;
        let inquiry = ordering.max(FURTHER * TRIAL * at_least);
        Ok(Some(Offer { setup: ordering + price.setup, reliable: false, inquiry, ..price }))
    }

    fn investigate(&self, cx: &Context<T>, bar: f64, allowance: f64) -> Result<()> {
        if cx.extent().is_none() && seems_banded(cx).is_none() {
            return cx.find_extent();
        }
        // An attempt that is left off is lost, so each goes far, and much further than the one before.
        let shown = pattern(cx).least.get().map_or(Cost::default(), |shown| *shown);
        let most = Cost {
            entries: cx.workload.budget / size_of::<f32>() as f64,
            work: FURTHER * (bar * cx.solves / rates::OPERATION).max(shown.work).max(cx.entries()),
            effort: (allowance.max(super::multigrid::offer(cx).total(cx.demand) / 2.0)
                / rates::VISIT)
                .max(FURTHER * shown.effort)
                .max(cx.size()),
            ..Cost::ANY
        };
        // A mesh is ordered in a few visits of each edge. Only a network may take hundreds.
        let most = match cx.extent() {
            Some(Extent::Mesh { .. }) => Cost { effort: f64::INFINITY, ..most },
            _ => most,
        };
        match cx.workload.constraints.as_ref().and_then(|constraints| constraints.saddle.as_ref()) {
            Some(saddle) => pattern(cx).analyse(cx.team, &saddle.matrix(), &most).map(drop),
            None => cx.pattern.analyse(cx.team, &cx.matrix, &most).map(drop),
        }
    }

    fn arrange(&self, cx: &Context<T>) -> Result<Arc<Numbering>> {
        Ok(cx.pattern.given.clone())
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        if cx.workload.constraints.is_some() {
            return Ok(Inverse { kind: Some(Kind::Cholesky), complete: true, ..Inverse::none() });
        }
        let analysis = analysis(cx)?;
        if self.single
            && let Some(row) = lost_in_single(cx.team, a)?
        {
            return Err(Error::indefinite(NEGATIVE_PIVOT, row / T::PARTS));
        }
        let old = replaceable(cx).and_then(Held::take).filter(|old| old.is_single() == self.single);
        if old.is_none() {
            require_memory(analysis.peak() as f64 * self.bytes(), "the Cholesky factor", ADVICE)?;
        }
        let epsilon = cx.prepared.handling.epsilon;
        let shift = if cx.workload.eigenvectors > 0 && !self.single { -EIGEN_SHIFT } else { 0.0 };
        let recipe = Recipe { shift, single: self.single, ..Recipe::default() };
        let factor =
            factorise(cx.team, a, &analysis, epsilon, recipe, old).map_err(
                |error| match error {
                    Error::NotPositiveDefinite(_) if !self.single => {
                        blame(cx.team, a, &analysis, 0.0, cx.prepared.asymmetry(), error)
                    }
                    other => other,
                },
            )?;
        cx.pattern.spend(self.price(cx, analysis.entries as f64, analysis.work).setup);
        Ok(inverse(Arc::new(factor)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::operator::Owned;

    #[test]
    fn a_corner_shows_an_eigenvalue_that_single_precision_would_lose() {
        let lost = |least: f64| {
            let entries = (0..80 * 80).map(|at| 1.0 + if at % 81 == 0 { least } else { 0.0 });
            let a = Owned::Dense(80, entries.collect());
            lost_in_single(&Team::new(1), &a.matrix()).unwrap()
        };
        assert_eq!((lost(1e-4), lost(1e-7)), (None, Some(1)));
    }

    #[test]
    fn the_corner_is_an_eighth_of_the_rows() {
        // The identity, but for a row that repeats the one before.
        let lost = |row: usize| {
            let same = |i: usize| if i == row { i - 1 } else { i };
            let entries = (0..80 * 80).map(|at| f64::from(same(at / 80) == same(at % 80)));
            lost_in_single(&Team::new(1), &Owned::Dense(80, entries.collect()).matrix()).unwrap()
        };
        assert_eq!((lost(9), lost(10)), (Some(9), None));
    }
}
