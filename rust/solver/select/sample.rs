//! Tries a preconditioner on a principal submatrix of a dense A, which tells much of how it will fare.

use super::candidate::{Context, LOSERS, Offer};
use crate::method::{self, ConjugateGradient, Settings, System};
use crate::number::{Scalar, noise};
use crate::operator::{Matrix, Operator, Owned, Storage};
use crate::runtime::memory::{collect, zeros};
use crate::{Error, Result};

/// The rows of the sample: at most so many, and at most one in so many of all.
const ROWS: usize = 384;
const FEW: usize = 4;
/// A sample that takes more steps than this is hopeless.
const STEPS: usize = 100;

fn rows<T: Scalar>(cx: &Context<T>) -> usize {
    ROWS.min(cx.matrix.order().div_ceil(FEW)).max(1)
}

/// The submatrix on `m` rows that are spread evenly over the first `n`, if A is dense.
pub(super) fn of<T: Scalar>(a: &Matrix<T>, m: usize, n: usize) -> Result<Option<Owned<T::Wide>>> {
    let Storage::Dense(a) = a.storage else { return Ok(None) };
    let entries = (0..m * m).map(|at| a.entry(at / m * n / m, at % m * n / m).to::<T::Wide>());
    Ok(Some(Owned::Dense(m, collect(entries)?)))
}

/// The features of a sample that took so many `steps`, or of one that is hoped to take a few.
pub(super) fn features<T: Scalar>(cx: &Context<T>, steps: Option<f64>) -> [f64; 3] {
    let coherence = cx.workload.profile.get().map_or(0.0, |profile| profile.coherence());
    [1.0, steps.unwrap_or(1.0).max(1.0).ln(), coherence]
}

/// An offer of these `steps`. Until the sample is `seen`, it must promise to repay that several times over.
pub(super) fn offer<T: Scalar>(
    cx: &Context<T>,
    [setup, step]: [f64; 2],
    steps: f64,
    seen: bool,
) -> Offer {
    if seen {
        return Offer::new(setup, step, steps);
    }
    let share = rows(cx) as f64 / cx.matrix.order() as f64;
    let price = share * setup + share * share * step * STEPS as f64;
    Offer { reliable: false, ..Offer::new(setup + price / LOSERS, step, steps) }
}

/// The steps that the sample takes with what `build` makes of it.
pub(super) fn steps<T: Scalar, M: Operator<f64>>(
    cx: &Context<T>,
    build: impl FnOnce(&Matrix<T::Wide>) -> Result<M>,
) -> Result<f64> {
    cx.profile()?;
    let Some(sample) = of(&cx.matrix, rows(cx), cx.matrix.order())? else {
        return Ok(STEPS as f64);
    };
    let matrix = sample.matrix();
    let size = rows(cx) * T::PARTS;
    let inverse = match build(&matrix) {
        // The steps on A itself will name the fault.
        Err(Error::NotPositiveDefinite(_)) => return Ok(STEPS as f64),
        built => built?,
    };
    let system = System { preconditioner: Some(&inverse), ..System::new(cx.team, &matrix) };
    let settings = Settings { max_iterations: STEPS, ..Settings::default() };
    let vectors = (&collect((0..size).map(noise))?[..], &mut zeros(size)?[..], 1);
    let run = method::solve(&system, &mut ConjugateGradient, &settings, vectors, None)?;
    Ok(run[0].history.step.len() as f64)
}
