//! The complete factor, in double or in single precision.
//!
//! Its price is a guess until a real ordering tells it. That runs under a budget, and goes further
//! whenever the other candidates are seen to cost more.

use std::sync::Arc;

use super::candidate::{Candidate, Context, LOSERS, Offer};
use super::held::{Held, NEGATIVE_PIVOT, factorise, pivoting};
use super::inverse::{Form, Inverse};
use super::profile::Profile;
use super::{costs, sample};
use crate::factor::{Analysis, Cholesky, is_narrow};
use crate::graph::Cost;
use crate::number::{MAX_COLUMNS, Scalar};
use crate::operator::{Matrix, Operator};
use crate::runtime::Team;
use crate::runtime::machine::{
    NEGLIGIBLE_BYTES, available_memory, describe_bytes, fits, require_memory,
};
use crate::solver::direct::skew::blame;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind, Reason};
use crate::{Error, Result};

/// An ordering that is taken up again goes on for so many times as long again, so that it has few turns.
const FURTHER: f64 = 2.0;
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
        Ok(cx.workload.factor.is_some().then(|| Offer::new(0.0, cx.step(), 0.0)))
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

/// The analysis, bound to the pattern. A factor that is asked for by name has no budget but the memory.
fn analysis<T: Scalar>(cx: &Context<T>) -> Result<Arc<Analysis>> {
    cx.pattern.bound.or(|| {
        let within = |bytes: f64| {
            cx.pattern.analyse(cx.team, &cx.matrix, &Cost { entries: bytes / 8.0, ..Cost::ANY })
        };
        // Asking what is free takes longer than a small ordering.
        let small = within(NEGLIGIBLE_BYTES)?;
        let room = if small.is_some() { f64::INFINITY } else { available_memory() };
        let Some(found) = within(room)? else {
            let room = describe_bytes(room);
            let cause = format!("the Cholesky factor needs more than the {room} that is available");
            return Err(Error::TooLarge(format!("{cause}. {ADVICE}")));
        };
        let changed = Error::Invalid("the matrix changed while it was in use".into());
        found.bound(cx.team, &cx.matrix)?.ok_or(changed)
    })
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
    let Some(corner) = sample::of(a, m, m)?.filter(|_| m > 0) else { return Ok(None) };
    let analysis = Analysis::whole(&corner.matrix())?;
    Ok(Cholesky::outlasts_rounding(team, &corner.matrix(), &analysis, 0.0, f32::EPSILON.into())?
        .err())
}

/// Whether the rows reach so little before the diagonal that the factor is probably a band.
fn seems_banded<T: Scalar>(cx: &Context<T>) -> Option<f64> {
    let width =
        (cx.survey.envelope_work / cx.matrix.order().max(1) as f64).sqrt() * T::PARTS as f64;
    is_narrow(width as usize, cx.entries() / cx.size()).then_some(width.max(1.0))
}

/// The factor's cost as far as it is known, with the effort of ordering that is still to come.
fn foreseen<T: Scalar>(cx: &Context<T>, band: Option<f64>) -> Cost {
    let n = cx.size();
    let stored = cx.entries();
    let shown = cx.pattern.least.get();
    let (entries, work, effort) = match (cx.pattern.analysis.get(), band, cx.workload.profile.get())
    {
        _ if !cx.matrix.is_sparse() => (n * n / 2.0, n * n * n / 3.0, 0.0),
        (Some(found), ..) => (found.entries as f64, found.work, 0.0),
        (None, Some(width), _) if shown.is_none() => (n * width, n * width * width, 0.0),
        (None, _, None) => (stored / 2.0, stored, n),
        (None, _, Some(profile)) => {
            let Profile { depth, twins, hubs, .. } = *profile;
            // The edges for each unknown beyond those of a tree, which has no fill.
            let cycles = ((stored / n - 3.0) / 2.0).max(n.recip().sqrt());
            let features = [1.0, n.ln(), cycles.ln(), depth.ln(), twins, profile.mixed()];
            let [entries, work, effort] =
                [&costs::FACTOR_ENTRIES, &costs::FACTOR_WORK, &costs::ORDERING_EFFORT]
                    .map(|model| cx.guess(model, features));
            // With hubs or few cycles it may be an expander, or nearly a tree. Only the ordering can tell.
            let doubt = hubs - cycles.ln().min(0.0);
            (entries.mode(), work.mode(), effort.less(doubt))
        }
    };
    let shown = shown.filter(|_| effort > 0.0).map_or(Cost::default(), |shown| *shown);
    // An ordering that is past half of its guess is expected to go on for as long again.
    let effort = (effort - shown.effort).max(shown.effort);
    Cost { entries: entries.max(shown.entries), work: work.max(shown.work), front: 0.0, effort }
}

/// The time of an ordering with so much `effort`.
fn ordering<T: Scalar>(cx: &Context<T>, effort: f64) -> f64 {
    cx.time(&costs::ORDERING, [effort, cx.entries(), cx.size(), 1.0])
}

impl CholeskyCandidate {
    /// The times to make a factor of this size, and to solve with it.
    fn times<T: Scalar>(&self, cx: &Context<T>, size: &Cost, band: bool) -> [f64; 2] {
        let (factor, solve) = match cx.matrix.is_sparse() {
            _ if band => (&costs::BAND_FACTOR, &costs::BAND_SOLVE),
            true if cx.pattern.bound.get().is_some() => {
                (&costs::SPARSE_FACTOR_AGAIN, &costs::SPARSE_SOLVE)
            }
            true => (&costs::SPARSE_FACTOR, &costs::SPARSE_SOLVE),
            false => (&costs::DENSE_FACTOR, &costs::DENSE_SOLVE),
        };
        let n = cx.size();
        let stored = cx.entries();
        let shared = size.entries / cx.columns.min(MAX_COLUMNS) as f64;
        let features = [1.0, (size.entries / n).max(1.0).ln()];
        let share = |model| if self.single { cx.guess(model, features).median } else { 1.0 };
        [
            cx.time(factor, [size.work, size.entries, stored, n, 1.0])
                * share(&costs::SINGLE_FACTOR),
            cx.time(solve, [size.entries, shared, stored, n, 1.0]) * share(&costs::SINGLE_SOLVE),
        ]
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
        let sparse = cx.matrix.is_sparse();
        let known = cx.pattern.analysis.get();
        let shown = cx.pattern.least.get();
        let width = seems_banded(cx).filter(|_| sparse && shown.is_none());
        let size = foreseen(cx, width);
        let reliable = known.is_some() || !sparse;
        let work_space = known.as_ref().map_or(0.0, |known| known.work_space as f64);
        let band = sparse && known.map_or(width.is_some(), |known| known.is_band());
        let least = if reliable { size.entries } else { shown.map_or(0.0, |shown| shown.entries) };
        let bytes = (least.max(cx.entries() / 2.0) + work_space) * self.bytes();
        if (sparse && !cx.is_indexable())
            || (self.single && band)
            || bytes > cx.workload.budget
            || (reliable && replaceable(cx).is_none() && !fits(bytes))
        {
            return Ok(None);
        }
        let [factor, solve] = self.times(cx, &size, band);
        let first = if size.effort > 0.0 { ordering(cx, size.effort) } else { 0.0 };
        let steps = if self.single { cx.guess(&costs::SINGLE_STEPS, [1.0]).mean() } else { 1.0 };
        let mut offer = Offer { reliable, ..Offer::new(first + factor, solve, steps) };
        if size.effort > 0.0 {
            // It is worth going on only for a solve that costs more than the ordering has shown.
            let shown = cx.pattern.least.get().map_or(Cost::default(), |shown| *shown);
            let usual = cx.guess(&costs::USUAL_VISITS, [1.0]).median * cx.entries();
            let begun = size.effort.min(usual.max(FURTHER * shown.effort));
            offer.inquiry = ordering(cx, begun).max(LOSERS * self.times(cx, &shown, band)[0]);
        }
        Ok(Some(offer))
    }

    fn investigate(&self, cx: &Context<T>, bar: f64, allowance: f64) -> Result<()> {
        if cx.workload.profile.get().is_none() && seems_banded(cx).is_none() {
            return cx.look_closer();
        }
        let shown = cx.pattern.least.get().map_or(Cost::default(), |shown| *shown);
        let [none, unit] = [0.0, 1.0].map(|work| self.times(cx, &Cost { work, ..shown }, false)[0]);
        let work = ((bar * cx.solves - none) / (unit - none)).max(FURTHER * shown.work);
        let effort = (allowance / (ordering(cx, 1.0) - ordering(cx, 0.0)))
            .max((1.0 + FURTHER) * shown.effort)
            .max(cx.size());
        let entries = cx.workload.budget / self.bytes();
        let most = Cost { entries, work: work.max(cx.entries()), effort, ..Cost::ANY };
        cx.pattern.analyse(cx.team, &cx.matrix, &most).map(drop)
    }

    fn arrange(&self, cx: &Context<T>) -> Result<Arc<Numbering>> {
        analysis(cx).map(|_| cx.pattern.given.clone())
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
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
        let factor = factorise(cx.team, a, &analysis, epsilon, self.single, old).map_err(
            |error| match error {
                Error::NotPositiveDefinite(_) if !self.single => {
                    blame(cx.team, a, &analysis, 0.0, cx.prepared.asymmetry(), error)
                }
                other => other,
            },
        )?;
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
