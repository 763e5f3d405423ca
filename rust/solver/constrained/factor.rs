//! The `LDLᵀ` factor of the saddle-point matrix, and what it shows of A.

use super::saddle::{INDEFINITE, Saddle};
use crate::factor::{Analysis, Cholesky, Ordering, Recipe, Regularised};
use crate::number::noise;
use crate::operator::{Matrix, Operator};
use crate::runtime::memory::{collect, zeros};
use crate::solver::direct::factor::{analyse, require_room};
use crate::solver::direct::ldl::{REGULARISATION, substituted};
use crate::{Error, Result};

/// The most steps in which a free motion is drawn out of noise.
const STEPS: usize = 12;
/// Noise that has shrunk below this held no free motion. The chance that it started with so small a component along one
/// is about one in a million.
const VANISHED: f64 = 1e-6;

/// The factor of K, which may take up to `budget` bytes. It is an error unless A is definite on the null space of C.
pub(super) fn factorise(saddle: &Saddle, k: &Matrix<f64>, budget: f64) -> Result<Cholesky> {
    let team = saddle.team;
    let n = saddle.unknowns();
    let diagonal = k.map_sorted_diagonal(team, |entry| entry)?;
    let analysis = analysis(saddle, k, &diagonal, budget)?;
    require_room(8.0 * analysis.peak() as f64, budget)?;
    let added = collect((0..diagonal.len()).map(|i| {
        let sign = if i < n { 1.0 } else { -1.0 };
        if diagonal[i] == 0.0 { sign * REGULARISATION / saddle.scale[i].powi(2) } else { 0.0 }
    }))?;
    let recipe = Recipe {
        signed: Some(Regularised { diagonal: &diagonal, added: &added }),
        ..Recipe::default()
    };
    let factor = Cholesky::attempt(team, k, &analysis, recipe, None)?.map_err(|_| {
        Error::Invalid(
            "the factor overflows. Scale the rows and columns of A and C nearer to 1".into(),
        )
    })?;
    require_no_free_motion(saddle, &factor)?;
    // The matrix has one negative eigenvalue for each constraint, and one for each that A has on their null space.
    let negative = factor.signs().iter().filter(|&&sign| sign < 0.0).count();
    if negative > saddle.constraints.count() {
        return Err(Error::NotPositiveDefinite(INDEFINITE.into()));
    }
    Ok(factor)
}

/// It is kept with the pattern, and bound to it from the second factor on.
fn analysis(saddle: &Saddle, k: &Matrix<f64>, diagonal: &[f64], budget: f64) -> Result<Analysis> {
    let team = saddle.team;
    let pattern = &saddle.constraints.pattern;
    let found = match (pattern.bound.get(), pattern.analysis.get()) {
        (Some(kept), _) if kept.is_bound() => return Ok(Analysis::clone(&kept)),
        (Some(kept), _) => kept.bound(team, k)?.unwrap_or_else(|| kept.unbound()),
        (None, Some(priced)) => priced.for_signed_pivots(team, k, diagonal)?,
        (None, None) => {
            analyse(team, k, &Ordering::Quick, budget, 8.0)?.for_signed_pivots(team, k, diagonal)?
        }
    };
    Ok(Analysis::clone(&pattern.bound.set(found)))
}

/// For the matrix F that was factorised, `v ← v − F⁻¹Kv` keeps each null vector of K and shrinks all else.
fn require_no_free_motion(saddle: &Saddle, factor: &Cholesky) -> Result<()> {
    let team = saddle.team;
    let n = saddle.unknowns();
    let start = |i: usize| if i < n { noise(i) * saddle.scale[i] } else { 0.0 };
    let mut v = collect((0..saddle.size()).map(start))?;
    for _ in 0..STEPS {
        let mut residual = zeros(v.len())?;
        saddle.subtract(team, &v, &mut residual)?;
        let correction = substituted(team, factor, &residual)?;
        v.iter_mut().zip(correction).for_each(|(v, correction)| *v += correction);
        if saddle.peak(&v[..n]) <= VANISHED / (n as f64).sqrt() {
            break;
        }
        saddle.require_definite_along(&v[..n])?;
    }
    Ok(())
}
