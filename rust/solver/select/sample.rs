//! Tries a preconditioner on a principal submatrix of A. Its eigenvalues lie within those of A, so the whole
//! takes at least about as many iterations.

use super::candidate::{Context, FALL, Offer, TRIAL};
use crate::method::{self, ConjugateGradient, Settings, System};
use crate::number::{Scalar, noise};
use crate::operator::{Matrix, Operator, Owned, Storage};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::sparse::Sparse;
use crate::{Error, Result};

/// The most unknowns of a sample.
const ROWS: usize = 384;
/// It has at most one in so many of those of a dense A, and of a sparse one.
const FEW_OF_DENSE: usize = 4;
const FEW_OF_SPARSE: usize = 64;
/// With fewer than this, conjugate gradient ends before it has shown anything.
const FEWEST_ROWS: usize = 64;
/// A sample is given up once it foretells too dear a solve, but not before the first of these iterations nor
/// after the second.
const FEWEST_ITERATIONS: usize = 8;
const MOST_ITERATIONS: usize = 100;
/// The whole takes about so many times the iterations of the sample.
const GROWTH: f64 = 2.5;

pub(super) fn rows<T: Scalar>(cx: &Context<T>) -> usize {
    let few = if cx.matrix.is_sparse() { FEW_OF_SPARSE } else { FEW_OF_DENSE };
    (cx.matrix.order() / few).clamp(FEWEST_ROWS, ROWS).min(cx.matrix.order())
}

/// The submatrix on `m` rows that are spread evenly over the first `n`, if A is dense.
pub(super) fn of_dense<T: Scalar>(
    a: &Matrix<T>,
    m: usize,
    n: usize,
) -> Result<Option<Owned<T::Wide>>> {
    let Storage::Dense(a) = a.storage else { return Ok(None) };
    let entries = (0..m * m).map(|at| a.entry(at / m * n / m, at % m * n / m).to::<T::Wide>());
    Ok(Some(Owned::Dense(m, collect(entries)?)))
}

/// That on up to `m` unknowns around the middle one of a sparse A.
fn of_sparse<T: Scalar>(team: &Team, a: &Matrix<T>, m: usize) -> Result<Owned<T::Wide>> {
    let n = a.order();
    // One more than the place of each unknown in the patch.
    let mut place = zeros::<u16>(n)?;
    let mut patch = Vec::with_capacity(m);
    let mut roots = (n / 2..n).chain(0..n / 2);
    let mut done = 0;
    while patch.len() < m {
        let from = patch.get(done).copied();
        let mut take = |j: usize| {
            if patch.len() < m && place[j] == 0 {
                patch.push(j);
                place[j] = patch.len() as u16;
            }
        };
        match from {
            Some(i) => a.visit_line(i, |j, _| take(j))?,
            None => roots.next().into_iter().for_each(take),
        }
        done += usize::from(from.is_some());
    }
    let rows = Sparse::of_rows(team, (m, m), m * m, |k, out| {
        // The matrix has been surveyed, so its lines can be read.
        _ = a.visit_line(patch[k], |j, value| {
            let own = usize::from(place[j]);
            out.extend(std::iter::once((own > 0, own.wrapping_sub(1), value.to::<T::Wide>())));
        });
    });
    rows.map(Owned::Sparse)
}

/// The offer of a preconditioner with this `setup`, which is expected to take so many iterations if its sample
/// has been `seen`. Until then it must promise to repay the sample several times over.
pub(super) fn offer<T: Scalar>(cx: &Context<T>, setup: f64, seen: Option<f64>) -> Offer {
    let iteration = cx.plain_iteration();
    if let Some(seen) = seen {
        return Offer::new(setup, iteration, seen);
    }
    let share = rows(cx) as f64 / cx.matrix.order() as f64;
    let price = share * setup + share * share * iteration * MOST_ITERATIONS as f64;
    Offer { reliable: false, ..Offer::new(setup + price / (2.0 * TRIAL), iteration, 1.0) }
}

/// The iterations that are expected of A with what `build` makes of it. They grow with what the sample takes,
/// and with the digits that it lacks once a solve with this `setup` is seen to cost more than `bar`.
pub(super) fn iterations<T: Scalar, M: Operator<f64>>(
    cx: &Context<T>,
    setup: f64,
    bar: f64,
    build: impl FnOnce(&Team, &Matrix<T::Wide>) -> Result<M>,
) -> Result<f64> {
    let m = rows(cx);
    let alone = Team::new(1);
    let team = if cx.matrix.is_sparse() { &alone } else { cx.team };
    let sample = of_dense(&cx.matrix, m, cx.matrix.order())?;
    let sample = sample.map_or_else(|| of_sparse(team, &cx.matrix, m), Ok)?;
    let matrix = sample.matrix();
    let inverse = match build(team, &matrix) {
        // The iterations on A itself will name the fault.
        Err(Error::NotPositiveDefinite(_)) => return Ok(cx.size()),
        built => built?,
    };
    // This b is in the range of a singular sample, and weighs the unknowns alike in any units.
    let diagonal = matrix.diagonal(team)?;
    let x = collect((0..m * T::PARTS).map(|k| noise(k) / diagonal[k / T::PARTS].re().sqrt()))?;
    let mut b = zeros(x.len())?;
    matrix.apply(team, &x, &mut b)?;
    let system = System { preconditioner: Some(&inverse), ..System::new(team, &matrix) };
    let affordable = (bar - setup / cx.solves) / cx.plain_iteration() / cx.demand / GROWTH;
    let settings = Settings {
        rtol: (-FALL).exp(),
        max_iterations: (affordable as usize + 1).clamp(FEWEST_ITERATIONS, MOST_ITERATIONS),
        ..Settings::default()
    };
    let run = match method::solve(
        &system,
        &mut ConjugateGradient,
        &settings,
        (&b, &mut zeros(b.len())?, 1),
        None,
    ) {
        Ok(run) => run,
        Err(Error::OutOfMemory(bytes)) => return Err(Error::OutOfMemory(bytes)),
        Err(_) => return Ok(cx.size()),
    };
    let taken = run[0].history.step.len() as f64;
    let fall = (run[0].b_norm / run[0].residual_norm).ln().clamp(1.0, FALL);
    Ok(GROWTH * taken * FALL / if fall.is_nan() { 1.0 } else { fall })
}
