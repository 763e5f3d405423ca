//! A good ω for SOR, at a share of the cost of a solve.
//!
//! Write `σ = (2 − ω)/ω`. Smooth errors fall as Young's formula says for the least eigenvalue of
//! `D⁻¹A`, and ever more slowly as σ rises above his optimum. A short trial cannot see them. It does
//! see the rough errors, which on a matrix that is not consistently ordered may want a larger σ. So
//! σ is raised from Young's value for as long as the slower of the two rates improves.

use std::cell::RefCell;

use super::sweeps::Relaxations;
use crate::Result;
use crate::graph::ordering::Ordering;
use crate::method::{Criterion, Hints, Settings, System, drive, lanczos};
use crate::number::{Real, Scalar, noise};
use crate::operator::{Callback, Matrix, Operator, Survey};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::solver::Sweep;

/// The ratio of one σ to the one before.
const SIGMA_RATIO: f64 = 1.5;
/// The last σ, which is ω = 0.15.
const LAST_SIGMA: f64 = 12.0;
/// A trial lasts for this over σ sweeps, which is two thirds of a solve at Young's rate.
const TRIAL: f64 = 6.0;
/// The fewest sweeps of a trial.
const FEWEST_SWEEPS: f64 = 16.0;
/// The most.
const MOST_SWEEPS: f64 = 2000.0;
/// A small matrix gets at least as many as read this many entries.
const CHEAP_ENTRIES: f64 = 2e7;

pub(super) fn choose<T: Scalar>(
    team: &Team,
    a: &Matrix<T>,
    colors: Option<&Ordering>,
    survey: &Survey,
    sweep: Sweep,
) -> Result<f64> {
    if a.order() == 0 {
        return Ok(1.0);
    }
    let size = a.order() * T::PARTS;
    let diagonal = a.diagonal(team)?;
    let scale = collect((0..size).map(|k| 1.0 / diagonal[k / T::PARTS].modulus().sqrt()))?;
    let sign = survey.highest_diagonal.signum();
    let symmetric = survey.is_symmetric() && sign * survey.lowest_diagonal.0 > 0.0;

    // The rate over the second half of a run on Ax = 0, in the A-norm if there is one.
    let observed = |sigma: f64, sweep: Sweep| {
        let count = (TRIAL / sigma)
            .max(CHEAP_ENTRIES / a.entries() as f64)
            .clamp(FEWEST_SWEEPS, MOST_SWEEPS);
        let mut x = collect((0..size).map(|k| T::Real::of(noise(k) * scale[k])))?;
        let rtol = 100.0 * T::Real::EPSILON.max(if symmetric { 1e-8 } else { 0.0 });
        let settings = Settings { max_iterations: count as usize, rtol, ..Settings::default() };
        let system = System { order: colors.map(|c| &c.order[..]), ..System::new(team, a) };
        let b = zeros(size)?;
        let criterion = Criterion { keep_last: true, ..Criterion::new(settings) };
        let outcome = Relaxations::new(team, a, colors, 2.0 / (1.0 + sigma), sweep)?
            .with_method(a, |method| drive(&system, method, criterion, Hints::NONE, &b, &mut x))?;
        let history = &outcome.history;
        let energies: Vec<f64> = history.objective.iter().map(|f| (sign * f).sqrt()).collect();
        let clear = energies.iter().take_while(|&&e| e > rtol * energies[0]).count();
        let sizes =
            if symmetric && clear > 2 { &energies[..clear] } else { &history.residual_norm };
        let half = (sizes.len() - 1) / 2;
        let last = sizes.len() - 1;
        let rate = (sizes[last] / sizes[half]).powf(1.0 / (last - half).max(1) as f64);
        Ok::<_, crate::Error>(if rate.is_nan() { f64::INFINITY } else { rate })
    };

    let least = if symmetric { least_eigenvalue(team, a, &scale, sign)? } else { None };
    let gap = match least {
        Some(least) => least.min(1.0),
        None => {
            Some(1.0 - observed(1.0, Sweep::Forward)?.sqrt()).filter(|&g| g > 0.0).unwrap_or(1.0)
        }
    };
    let mut sigma = (gap * (2.0 - gap)).sqrt();
    if least.is_some()
        && sweep != Sweep::Symmetric
        && colors.map_or(a.is_consistently_ordered(team)?, |c| c.cuts.len() <= 3)
    {
        return Ok(2.0 / (1.0 + sigma));
    }
    let smooth = |sigma: f64| {
        young(1.0 - gap, 2.0 / (1.0 + sigma)).powi(1 + i32::from(sweep == Sweep::Symmetric))
    };
    let mut best = (sigma, f64::INFINITY);
    while sigma < LAST_SIGMA && smooth(sigma) < best.1 {
        let rate = observed(sigma, sweep)?.max(smooth(sigma));
        best = if rate < best.1 { (sigma, rate) } else { best };
        // Gauss–Seidel itself is never skipped.
        sigma = if sigma < 1.0 { (SIGMA_RATIO * sigma).min(1.0) } else { SIGMA_RATIO * sigma };
    }
    Ok(2.0 / (1.0 + best.0))
}

/// The spectral radius of SOR on a consistently ordered matrix, from that of Jacobi's method.
fn young(jacobi: f64, omega: f64) -> f64 {
    let half = omega * jacobi / 2.0;
    let discriminant = half * half - (omega - 1.0);
    if discriminant <= 0.0 { omega - 1.0 } else { (half + discriminant.sqrt()).powi(2) }
}

/// That of `D⁻¹A`, if it is positive beyond rounding.
fn least_eigenvalue<T: Scalar>(
    team: &Team,
    a: &Matrix<T>,
    scale: &[f64],
    sign: f64,
) -> Result<Option<f64>> {
    let scaled = RefCell::new(zeros::<T::Real>(scale.len())?);
    let function = |x: &[T::Real], y: &mut [T::Real]| {
        let scaled = &mut *scaled.borrow_mut();
        (0..x.len()).for_each(|k| scaled[k] = T::Real::of(x[k].re() * scale[k]));
        a.apply(team, scaled, y)?;
        // A product that overflows shows only that the matrix is not definite.
        let finite = |value: f64| T::Real::of(if value.abs() < 1e30 { value } else { -1.0 });
        y.iter_mut().zip(scale).for_each(|(y, s)| *y = finite(sign * s * y.re()));
        Ok(())
    };
    let operator = Callback { name: "A", size: scale.len(), function };
    let (found, _) =
        lanczos::run(&System::new(team, &operator), 4 * a.order() + 100, 1e-3, 1e-3, 0)?;
    Ok(found.extremes(18).map(|ends| ends.0).filter(|&least| least > 8.0 * T::Real::EPSILON))
}
