//! Extreme eigenvalues of M⁻¹A by the Lanczos process. They lie inside the spectrum.

use super::System;
use crate::dense::vector;
use crate::number::{PerColumn, Real, noise};
use crate::runtime::memory::{reserve, zeros};
use crate::runtime::{Isa, vectorized};
use crate::{Error, Result};

/// Shifts tried at once at each end of the spectrum. Their divisions share SIMD registers.
const SHIFTS: usize = 8;

/// The symmetric tridiagonal matrix that Lanczos, or conjugate gradient, has built.
#[derive(Clone, Debug, Default)]
pub struct Tridiagonal {
    /// Each diagonal entry, with the entry to its right.
    pub rows: Vec<(f64, f64)>,
    /// The α of conjugate gradient's last iteration.
    alpha: f64,
}

impl Tridiagonal {
    fn push(&mut self, diagonal: f64, beside: f64) -> Result<()> {
        reserve(&mut self.rows, 1)?;
        self.rows.push((diagonal, beside));
        Ok(())
    }

    /// Adds the row of an iteration of conjugate gradient, whose direction took `beta` times the one
    /// before. A β of zero starts an independent block.
    pub(super) fn push_cg(&mut self, alpha: f64, beta: f64) -> Result<()> {
        let before = std::mem::replace(&mut self.alpha, alpha);
        let Some(last) = self.rows.last_mut().filter(|_| beta != 0.0) else {
            return self.push(1.0 / alpha, 0.0);
        };
        last.1 = beta.abs().sqrt() / before;
        self.push(1.0 / alpha + beta / before, 0.0)
    }

    /// The least and greatest eigenvalues, if positive, to a digit for each of `rounds`, less two.
    pub fn extremes(&self, rounds: usize) -> Option<(f64, f64)> {
        let largest = self.rows.iter().map(|row| row.0).fold(0.0, f64::max);
        if !(largest > 0.0 && self.rows.iter().all(|row| row.0.is_finite())) {
            return None;
        }
        // Positive numbers rise with their bit patterns, so this divides a logarithmic scale.
        let mut brackets =
            [(1e-30, 1.001), (0.999, 3.0)].map(|(a, z)| (f64::to_bits(a), f64::to_bits(z)));
        for _ in 0..rounds {
            let point = |(a, z): (u64, u64), k: usize| a + (z - a) / (SHIFTS as u64 + 1) * k as u64;
            let shifts = std::array::from_fn(|k| {
                f64::from_bits(point(brackets[k / SHIFTS], k % SHIFTS + 1))
            });
            let counts = vectorized!(Isa::best(), || self.count_below(1.0 / largest, shifts));
            for (end, wanted) in [1, self.rows.len()].into_iter().enumerate() {
                let below =
                    counts[end * SHIFTS..][..SHIFTS].iter().filter(|&&c| c < wanted as f64).count();
                brackets[end] = (point(brackets[end], below), point(brackets[end], below + 1));
            }
        }
        let (low, high) = (f64::from_bits(brackets[0].1), f64::from_bits(brackets[1].0));
        Some((low.min(high) * largest, high * largest))
    }

    /// Sturm's count of the eigenvalues of `scale · T` below each shift.
    #[inline(always)]
    fn count_below(&self, scale: f64, shifts: [f64; 2 * SHIFTS]) -> [f64; 2 * SHIFTS] {
        let mut pivots = [1.0; 2 * SHIFTS];
        let mut counts = [0.0; 2 * SHIFTS];
        let mut coupling = 0.0;
        for &(diagonal, beside) in &self.rows {
            for k in 0..2 * SHIFTS {
                pivots[k] = diagonal * scale - shifts[k] - coupling / pivots[k];
                counts[k] += if pivots[k] < 0.0 { 1.0 } else { 0.0 };
            }
            coupling = (beside * scale).powi(2).max(1e-200);
        }
        counts
    }
}

/// Runs until the least and the greatest value change by less than their tolerances over the
/// last fifth of the steps. Returns the matrix, and whether they settled within `max_steps`.
/// `seed` picks the start: each process of a distributed run needs its own.
pub fn run<R: Real>(
    system: &System<R>,
    max_steps: usize,
    low_tolerance: f64,
    high_tolerance: f64,
    seed: usize,
) -> Result<(Tridiagonal, bool)> {
    let team = system.team;
    let n = system.operator.size();
    let shape = (n, 1);
    let all = PerColumn::all;
    let mut u = team.tabulate(n, vector::GRAIN, |i| R::of(noise(seed.wrapping_add(i))))?;
    let (mut previous, mut v, mut w) = (zeros(n)?, zeros(n)?, zeros(n)?);
    let mut t = Tridiagonal::default();
    let mut seen = (0.0, 0.0);
    let mut review = 8;
    let mut top: f64 = 0.0;
    loop {
        team.checkpoint()?;
        // u is brought to unit length first, since the square of its norm in M⁻¹ could overflow.
        let length = vector::safe_norm(1, |f| {
            system.sum([vector::squares(team, shape, f, &u)]).map(|s| s[0])
        })?[0];
        vector::fuse(team, shape, [], [], [&mut u[..]], |[], [], [u]| {
            *u *= 1.0 / length.max(f64::MIN_POSITIVE);
            []
        });
        let form = match system.preconditioner {
            Some(inverse) if length > 0.0 => system.sum([inverse.apply(team, &u, &mut w)?])?[0][0],
            _ => 1.0,
        };
        if form.is_nan() || form <= 0.0 {
            let message = format!("the preconditioner is not positive definite: r'z = {form:.3e}");
            return Err(Error::NotPositiveDefinite(message));
        }
        let beta = length * form.sqrt();
        let steps = t.rows.len();
        t.rows.last_mut().into_iter().for_each(|row| row.1 = beta);
        if beta <= 16.0 * R::EPSILON * top || steps >= max_steps {
            return Ok((t, steps < max_steps));
        }
        if steps == review {
            let now = t.extremes(12).unwrap_or_default();
            if seen.0 - now.0 <= low_tolerance * now.0 && now.1 - seen.1 <= high_tolerance * now.1 {
                return Ok((t, true));
            }
            (seen, review) = (now, steps + (steps / 4).max(4));
        }

        let root = form.sqrt();
        let z = if system.preconditioner.is_some() { &w } else { &u };
        vector::assign(team, shape, &all(1.0 / root), z, &mut v);
        let alpha = system.sum([system.operator.apply(team, &v, &mut w)?])?[0][0];
        let back = if steps == 0 { 0.0 } else { beta };
        let latest = [&mut u[..], &mut previous[..]];
        vector::fuse(team, shape, [], [&w[..]], latest, |[], [w], [u, previous]| {
            let current = *u * (1.0 / root);
            (*u, *previous) = (w - alpha * current - back * *previous, current);
            []
        });
        top = top.max(alpha.abs());
        t.push(alpha, 0.0)?;
    }
}
