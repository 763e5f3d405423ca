//! Algebraic multigrid.

use std::sync::Arc;

use super::candidate::{Candidate, Context, Offer};
use super::inverse::{Form, Inverse};
use super::rates;
use crate::Result;
use crate::error::require;
use crate::graph::directions::Directions;
use crate::graph::nodes::block_size;
use crate::graph::rigid_body;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::preconditioner::{Amg, Keep, Nodes};
use crate::runtime::memory::collect;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Coordinates, Detail, Kind};
use crate::sparse::Sparse;

/// Values of A that are kept, to tell later whether it has changed evenly.
const SAMPLES: usize = 20_000;
/// An old coarsening serves if no value has grown this many times more than another.
const UNEVEN: f64 = 4.0;

/// The iterations that are expected where no coupling is positive, as in diffusion and on graphs.
const DIFFUSION_ITERATIONS: f64 = 18.0;
/// And elsewhere. Solids take about so many, and plates and edge elements far more.
const OTHER_ITERATIONS: f64 = 45.0;

/// The usual price.
pub(crate) fn offer<T: Scalar>(cx: &Context<T>) -> Offer {
    let iterations =
        if cx.survey.positive_couplings { OTHER_ITERATIONS } else { DIFFUSION_ITERATIONS };
    Offer::new(
        cx.gathering_pass(rates::MULTIGRID_SETUP),
        cx.gathering_pass(rates::MULTIGRID_ITERATION),
        iterations,
    )
}

pub(super) struct MultigridCandidate;

impl<T: Scalar> Candidate<T> for MultigridCandidate {
    fn kind(&self) -> Kind {
        Kind::Multigrid
    }

    /// It is returned to if incomplete Cholesky proves slower still.
    fn turns(&self) -> usize {
        2
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let mut trials = cx.trials.iter();
        let kind = Kind::Multigrid;
        let seen = trials.find(|trial| trial.kind == kind).map(|trial| trial.iterations);
        let returning = seen != Some(0.0) && trials.any(|trial| trial.kind == Kind::Incomplete);
        if !cx.is_indexable() || (seen.is_some() && !returning) {
            return Ok(None);
        }
        let usual = offer(cx);
        Ok(Some(Offer {
            iterations: usual.iterations.max(seen.unwrap_or(0.0) / cx.demand),
            ..usual
        }))
    }

    fn build(&self, cx: &Context<T>, numbering: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        let rows = cx.rows(a, "multigrid")?;
        let values = cx.matrix.values();
        let mut sample: Arc<[f64]> =
            values.iter().step_by((values.len() / SAMPLES) | 1).map(|value| value.re()).collect();
        let earlier = cx.earlier.filter(|old| old.order().is_none() == numbering.order().is_none());
        let multigrid = match earlier.map(|old| &*old.form) {
            Some(Form::Multigrid(Amg { choices: Some(choices), .. }, then))
                if changed_evenly(then, &sample) =>
            {
                sample = then.clone();
                Amg::refreshed(cx.team, &rows, choices)?
            }
            _ => {
                let keep = if cx.workload.is_kept() { Keep::Choices } else { Keep::Nothing };
                Amg::new(cx.team, &rows, nodes(cx, &rows, numbering)?, keep)?
            }
        };
        let sizes = &multigrid.sizes;
        let levels = multigrid.sizes.len();
        let complexity =
            sizes.iter().map(|size| size.1 as f64).sum::<f64>() / sizes[0].1.max(1) as f64;
        let detail = Detail { levels, complexity, ..Detail::default() };
        Ok(Inverse::of(Form::Multigrid(multigrid, sample), detail))
    }
}

/// What the caller has told of them, or else what the matrix shows. `None` for a scalar problem.
fn nodes<T: Scalar>(cx: &Context<T>, rows: &Sparse<f64>, new: &Numbering) -> Result<Option<Nodes>> {
    let n = cx.matrix.order();
    let told = &cx.workload.multigrid;
    let guessed = || if T::PARTS == 2 { block_size(rows) } else { 1 };
    let mut block = told.block_size.map_or_else(guessed, |block| block * T::PARTS);
    require!(
        rows.rows().is_multiple_of(block),
        "block_size {} does not divide the order of A, {n}",
        block / T::PARTS
    );
    if T::PARTS == 2 {
        // Real and imaginary parts that nothing couples are two scalar problems.
        let coupled = block > 2 || cx.matrix.values().iter().any(|value| value.im() != 0.0);
        block = if !coupled {
            1
        } else if block.is_multiple_of(2) {
            block
        } else {
            2
        };
    }
    // In the real form a complex mode is two: v and iv.
    let real_form = |modes: &Vec<T::Wide>| {
        require!(n > 0 && modes.len().is_multiple_of(n), "near_nullspace must have {n} rows");
        collect((0..modes.len() * T::PARTS * T::PARTS).map(|at| {
            let mode = at / rows.rows();
            let part = at % T::PARTS;
            let i = at % rows.rows() / T::PARTS;
            let v = modes[mode / T::PARTS * n + new.old(i)];
            [[v.re(), v.im()], [-v.im(), v.re()]][mode % T::PARTS][part]
        }))
    };
    let mut modes = told.near_nullspace.as_ref().map(real_form).transpose()?;
    let mut directions = None;
    if told.block_size.is_none() && T::PARTS == 1 {
        directions = Directions::find(cx.team, rows, &|a| new.nodes(cx.team, a))?;
    }
    if directions.is_none() && (block > 1 || modes.is_some()) {
        directions = Some(Directions::interleaved(rows.rows(), block)?);
    }
    if let (Some(Coordinates { dimension, points }), Some(directions)) =
        (rotations_from(cx), &directions)
        && directions.count == *dimension
    {
        modes = rigid_body::motions(cx.team, rows, directions, points, &|i| new.old(i))?;
    }
    Ok(directions.map(|directions| Nodes { directions, modes }))
}

/// The coordinates, if they may be those of a solid whose motions the caller has not given.
fn rotations_from<'a, T: Scalar>(cx: &Context<'a, T>) -> Option<&'a Coordinates> {
    let wanted = T::PARTS == 1 && cx.workload.multigrid.near_nullspace.is_none();
    cx.workload.coordinates.as_ref().filter(|given| wanted && given.dimension > 1)
}

fn changed_evenly(old: &[f64], new: &[f64]) -> bool {
    let [old_peak, new_peak] = [old, new].map(|v| v.iter().fold(0.0, |peak, v| v.abs().max(peak)));
    let large =
        |pair: &(&f64, &f64)| (pair.0 / old_peak).abs().max((pair.1 / new_peak).abs()) > 1e-12;
    let ratios = old.iter().zip(new).filter(large).map(|(old, new)| new / old);
    let (low, high) = ratios.fold((f64::INFINITY, 0.0f64), |(l, h), r| (l.min(r), h.max(r)));
    old.len() == new.len() && low > 0.0 && low.is_finite() && high <= UNEVEN * low
}
