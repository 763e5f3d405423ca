//! The diagonal: no set-up to speak of, and the most iterations.

use super::candidate::{Candidate, Context, FALL, Offer, Source};
use super::extent::Extent;
use super::inverse::{Form, Inverse};
use super::rates::{self, Rate};
use super::sample;
use crate::Result;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::preconditioner::Jacobi;
use crate::solver::setup::examine::is_dominant;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};

/// An iteration carries news one coupling further, and it must cross a mesh about so many times.
const CROSSINGS: f64 = 4.0;
/// The greatest eigenvalue is about 2, and the least about half of the quotient of a constant.
const SPREAD: f64 = 4.0;
/// It takes at least so many times the iterations of any other preconditioner.
const WEAKER: f64 = 3.0;
/// Iterations seldom gain more than a digit each.
const FEWEST: f64 = 10.0;
/// No set-up is repaid in so few as this.
const FEW: f64 = 40.0;

pub(super) struct JacobiCandidate;

/// The iterations that conjugate gradient takes by Chebyshev's bound, at this condition number.
pub(crate) fn iterations_at(condition: f64) -> f64 {
    let root = condition.sqrt();
    1.0 + FALL / (2.0 / (root - 1.0)).ln_1p()
}

/// The iterations that smooth errors take on a mesh. The least eigenvalue of `D⁻¹A` is at most the Rayleigh
/// quotient of a constant, unless that is a null vector. In a network it stands alone, and costs little.
fn by_constant<T: Scalar>(cx: &Context<T>) -> Option<f64> {
    let (total, trace) = cx.survey.sums;
    let is_null = cx.prepared.nullspace.is_some() || total <= trace / cx.size();
    (!is_null).then(|| iterations_at((SPREAD * trace / total).max(1.0)))
}

/// The price of an iteration once A has been repacked. A stencil with constant coefficients then takes no bytes.
pub(super) fn iteration_as_stored<T: Scalar>(cx: &Context<T>, inverse: &Inverse<T>) -> f64 {
    // Only a layout that is made at the first product is sure to be there, and only alone is it the whole.
    let certain = cx.source() == Source::Entries && !is_dominant(cx.survey);
    let bytes = inverse.inner(cx.prepared).and_then(|a| a.layout.bytes()).filter(|_| certain);
    bytes.map_or(f64::INFINITY, |bytes| {
        let per_entry = rates::PRODUCT_BYTE * bytes as f64 / cx.entries();
        cx.gathering_pass(Rate { per_entry, ..rates::JACOBI_ITERATION })
    })
}

impl<T: Scalar> Candidate<T> for JacobiCandidate {
    fn kind(&self) -> Kind {
        Kind::Jacobi
    }

    fn serves(&self, source: Source) -> bool {
        source != Source::Function
    }

    /// It is returned to if the factor fails.
    fn turns(&self) -> usize {
        2
    }

    /// It offers the fewest iterations that can be hoped for, from all that is known so far.
    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let mut since_factor =
            cx.trials.rsplit(|trial| trial.strongest).next().into_iter().flatten();
        if since_factor.any(|trial| trial.kind == Kind::Jacobi) {
            return Ok(None);
        }
        let sparse = cx.matrix.is_sparse();
        let setup = if sparse { cx.pass(rates::REPACKING) } else { 0.0 };
        // Gershgorin's theorem bounds the condition number where the diagonal dominates.
        let dominance = cx.survey.dominance;
        let bound = match sparse && dominance < 1.0 {
            true => iterations_at((1.0 + dominance) / (1.0 - dominance)),
            false => FALL * cx.size(),
        };
        if bound <= FEW || cx.source() == Source::Ranks {
            return Ok(Some(Offer::new(setup, cx.plain_iteration(), bound)));
        }
        let sampled = cx.workload.jacobi_sample.get().map(|iterations| *iterations);
        let extent = cx.extent().filter(|_| sparse);
        let smooth = match extent {
            Some(Extent::Mesh { width }) => {
                by_constant(cx).unwrap_or(CROSSINGS * cx.matrix.order() as f64 / width)
            }
            Some(Extent::Network) | None => 0.0,
        };
        // What a stronger preconditioner has been seen or is expected to need, this one needs several times over.
        let seen = cx
            .trials
            .iter()
            .filter(|trial| trial.kind != Kind::Custom)
            .map(|trial| trial.iterations);
        let stronger = WEAKER * seen.fold(cx.workload.added_iterations(), f64::max) / cx.demand;
        let iterations = sampled.unwrap_or(FEWEST).max(smooth).max(stronger).min(bound);
        let needs_extent = |sampled: f64| {
            sparse
                && extent.is_none()
                && by_constant(cx).is_none_or(|smooth| smooth > 2.0 * sampled)
        };
        let reliable = sampled.is_some_and(|sampled| !needs_extent(sampled));
        Ok(Some(Offer { reliable, ..Offer::new(setup, cx.plain_iteration(), iterations) }))
    }

    fn investigate(&self, cx: &Context<T>, bar: f64, _: f64) -> Result<()> {
        if cx.workload.jacobi_sample.get().is_some() {
            return cx.find_extent();
        }
        cx.workload.jacobi_sample.or(|| sample::iterations(cx, 0.0, bar, Jacobi::new)).map(drop)
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        let diagonal = a.map_sorted_diagonal(cx.team, |entry| entry)?;
        Ok(Inverse::of(Form::Diagonal(Jacobi::of_diagonal(cx.team, &diagonal)?), Detail::default()))
    }
}
