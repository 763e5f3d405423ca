//! Descent on a strongly convex function.

use super::{Ending, History};
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::number::PerColumn;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};

/// A line search ends once the slope has fallen by this factor. The guarantee of steepest descent
/// needs the exact step.
const EXACT_FLATNESS: f64 = 1e-8;
/// The same for conjugate gradient, which gains little from more.
const LOOSE_FLATNESS: f64 = 1e-3;
/// Gradients in one line search. Secants need three or four. The rest is for a bad first guess.
const MAX_TRIALS: usize = 100;
/// Steps without a new low in the gradient or the value before the run is called stagnant.
const IDLE_STEPS: usize = 30;
/// Growth of the gradient that means divergence.
const DIVERGENT_GROWTH: f64 = 1e8;
/// Curvature is read only from steps this much larger than the rounding of x and of the gradient.
const SIGNIFICANT: f64 = 1e-7;

/// A differentiable function.
pub trait Objective {
    /// `f(x)`.
    fn value(&mut self, x: &[f64]) -> Result<f64>;
    /// Writes `∇f(x)`.
    fn gradient(&mut self, x: &[f64], out: &mut [f64]) -> Result<()>;
    /// Called after each step with the new point and its gradient's norm. Returns whether to go on.
    fn observe(&mut self, _x: &[f64], _gradient_norm: f64) -> Result<bool> {
        Ok(true)
    }
}

/// How to step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LineSearch {
    /// `x ← x − ρ∇f`.
    FixedStep(f64),
    /// The minimum along `−∇f`.
    SteepestDescent,
    /// Polak–Ribière directions, restarted where their β is negative.
    ConjugateGradient,
}

/// How a minimisation ended.
#[derive(Clone, Debug)]
pub struct Minimum {
    /// Why it stopped.
    pub ending: Ending,
    /// The norms of the gradients, the values, and the lengths of the steps.
    pub history: History,
    /// The step that led to the returned x.
    pub best: usize,
    /// The least `Δgᵀ Δx / ‖Δx‖²` and the greatest `‖Δg‖ / ‖Δx‖` that the steps showed.
    pub curvature: (f64, f64),
}

struct LinePoint {
    x: Vec<f64>,
    g: Vec<f64>,
}

/// Moves `x` until `‖∇f‖ ≤ max(atol, rtol ‖∇f(x₀)‖)`.
pub fn minimize(
    team: &Team,
    f: &mut dyn Objective,
    search: LineSearch,
    x: &mut [f64],
    rtol: f64,
    atol: f64,
    max_iterations: usize,
) -> Result<Minimum> {
    let n = x.len();
    let all = PerColumn::all;
    let norm =
        |v: &[f64]| vector::safe_norm(1, |f| Ok(vector::squares(team, (n, 1), f, v))).map(|v| v[0]);
    let dot = |u: &[f64], v: &[f64]| vector::dot(team, (n, 1), u, v)[0];
    let mut here = LinePoint { x: collect(x.iter().copied())?, g: zeros(n)? };
    let mut next = LinePoint { x: zeros(n)?, g: zeros(n)? };
    let mut p = zeros(n)?;
    f.gradient(&here.x, &mut here.g)?;
    let (first, value): (f64, f64) = (norm(&here.g)?, f.value(&here.x)?);
    require!(first.is_finite() && value.is_finite(), "fun or jac returned NaN or infinity at x0");
    let history = History { residual_norm: vec![first], objective: vec![value], step: Vec::new() };
    let mut out =
        Minimum { ending: Ending::Converged, history, best: 0, curvature: (f64::INFINITY, 0.0) };
    // Directions are in units of the first gradient, so that no slope overflows.
    let unit = vector::power_of_two(first);
    let mut size = first;
    let mut beta = 0.0;
    let mut t = 1.0;
    let mut lowest = (first, value);
    let mut idle = 0;

    while size > atol.max(rtol * first) {
        let k = out.history.step.len();
        if k >= max_iterations || idle > IDLE_STEPS + k / 8 {
            out.ending =
                if k >= max_iterations { Ending::MaxIterations } else { Ending::Stagnated };
            break;
        }
        team.checkpoint()?;
        let mut pp =
            vector::combine(team, (n, 1), &all(-1.0 / unit), &here.g, &all(beta), &mut p)[0];
        if dot(&here.g, &p) >= 0.0 {
            pp = vector::combine(team, (n, 1), &all(-1.0 / unit), &here.g, &all(0.0), &mut p)[0];
        }
        let mut slope_at = |t: f64| {
            next.x.iter_mut().zip(&here.x).zip(&p).for_each(|((next, x), p)| *next = x + t * p);
            f.gradient(&next.x, &mut next.g).map(|()| dot(&next.g, &p))
        };
        t = match search {
            LineSearch::FixedStep(step) => slope_at(step * unit).map(|_| step * unit)?,
            LineSearch::SteepestDescent => {
                line_search(slope_at, dot(&here.g, &p), t, EXACT_FLATNESS)?
            }
            LineSearch::ConjugateGradient => {
                line_search(slope_at, dot(&here.g, &p), t, LOOSE_FLATNESS)?
            }
        };

        let new_size = norm(&next.g)?;
        let value = f.value(&next.x)?;
        let length = t * pp.sqrt();
        let finite = new_size.is_finite() && value.is_finite();
        if new_size > DIVERGENT_GROWTH * first || (!finite && size > first) {
            out.ending = Ending::Diverged;
            break;
        }
        require!(finite, "fun or jac returned NaN or infinity at step {}", k + 1);
        here.g.iter_mut().zip(&next.g).for_each(|(change, g)| *change = g - *change);
        let change = &here.g;
        if length > SIGNIFICANT * norm(&next.x)? && size > SIGNIFICANT * first {
            let (low, high) = out.curvature;
            out.curvature = (low.min(dot(change, &p) / (t * pp)), high.max(norm(change)? / length));
        }
        if search == LineSearch::ConjugateGradient {
            let overlap: f64 =
                change.iter().zip(&next.g).map(|(c, g)| (c / size) * (g / size)).sum();
            beta = overlap.max(0.0);
        }
        std::mem::swap(&mut here, &mut next);

        size = new_size;
        out.history.residual_norm.push(size);
        out.history.objective.push(value);
        out.history.step.push(length);
        let gained = size < lowest.0 || value < lowest.1;
        if gained {
            x.copy_from_slice(&here.x);
            (out.best, lowest) = (k + 1, (lowest.0.min(size), lowest.1.min(value)));
        }
        idle = if gained || size > first { 0 } else { idle + 1 };
        if !f.observe(&here.x, size)? && size > atol.max(rtol * first) {
            out.ending = Ending::Stopped;
            break;
        }
    }
    Ok(out)
}

/// The zero of the rising function `slope`, which is `start < 0` at 0. It is last called there.
///
/// Near a minimum, differences in f are lost in rounding long before the slope is, so values of f
/// are not used at all.
fn line_search(
    mut slope: impl FnMut(f64) -> Result<f64>,
    start: f64,
    guess: f64,
    flatness: f64,
) -> Result<f64> {
    let mut low = (0.0, start);
    let mut high = f64::INFINITY;
    let mut last = (0.0, start);
    let mut t = guess;
    for trial in 1..MAX_TRIALS {
        let s = slope(t)?;
        // On a parabola the first secant is exact, so the first guess is never accepted loosely.
        let flat = s.abs() <= -start * if trial == 1 { EXACT_FLATNESS } else { flatness };
        // A convex function's slope cannot fall. If it seems to, only rounding is left.
        let noisy = trial > 2 && (s - last.1) * (t - last.0) <= 0.0 && s.abs() < -start / 2.0;
        if flat || noisy || (s.is_finite() && high - low.0 <= 1e-12 * t) {
            return Ok(t);
        }
        if s < 0.0 {
            low = (t, s)
        } else {
            high = t
        }
        let secant = t - s * (t - last.0) / (s - last.1);
        let crawling = trial > 4 && s.abs() > last.1.abs() / 2.0;
        last = if s.is_finite() { (t, s) } else { low };
        t = match high {
            _ if secant > low.0 && secant < high && !crawling => secant.min(1e3 * t),
            f64::INFINITY => 8.0 * t,
            _ if low.0 == 0.0 => high / 8.0,
            _ if high > 8.0 * low.0 => (low.0 * high).sqrt(),
            _ => (low.0 + high) / 2.0,
        };
    }
    slope(t).map(|_| t)
}
