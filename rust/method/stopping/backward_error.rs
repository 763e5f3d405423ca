//! The componentwise backward error `ω = maxᵢ |rᵢ| / wᵢ`, with the *magnitudes* `w = |A||x| + |b|`.
//!
//! It is the least ω for which x solves exactly a system whose entries differ from those of A and b by
//! a relative ω (Oettli and Prager, 1964).
//!
//! Where x spans many decades, a round settles only the rows within about 14 decades of the largest
//! residual. The rounding of x in those rows would hide the others in every later round. So the next
//! round [leaves out](leave_out_settled) the settled rows, and reaches 14 decades further.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::outcome::BackwardError;
use crate::Result;
use crate::dense::vector;
use crate::method::System;
use crate::method::passes::bring_out;
use crate::number::{PerColumn, Real};
use crate::runtime::memory::{collect, filled, zeros};
use crate::runtime::simd::{LANES, total};
use crate::runtime::vectorized;

/// A row is *settled* if its backward error is within this share of the tolerance. The rest is for the
/// residual that a later round adds to it.
const SETTLED: f64 = 0.25;

impl BackwardError {
    /// That of a function, whose rows cannot be told apart, or of x = 0.
    pub fn normwise(value: f64, residual: f64) -> Self {
        Self {
            value,
            in_range: value,
            norm: value,
            settled_rows: 0.0,
            unsettled_residual: residual,
        }
    }

    /// That of the residual `r`, whose entries have so many `parts`.
    pub fn componentwise<R: Real>(
        system: &System<R>,
        r: &[R],
        magnitudes: &[R],
        parts: usize,
        tolerance: f64,
    ) -> Result<Self> {
        let (value, norm) = ratios(system, r, magnitudes, parts)?;
        let mut found = Self { value, in_range: value, norm, ..Self::default() };
        if value <= tolerance {
            return Ok(found);
        }
        let limit = PerColumn::all(SETTLED * tolerance);
        found.unsettled_residual = vector::safe_norm(1, |unit| {
            let terms = |[limit, unit]: [f64; 2], [r, w]: [f64; 2], _: &mut [f64; 0]| {
                let settled = r.abs() <= limit * w;
                [if settled { 0.0 } else { (unit * r).powi(2) }, f64::from(settled && w > 0.0)]
            };
            let shape = (r.len(), 1);
            let own = vector::fuse(system.team, shape, [&limit, unit], [r, magnitudes], [], terms);
            let [squares, settled] = system.sum(own)?;
            found.settled_rows = settled[0];
            Ok::<_, crate::Error>(squares)
        })?[0];
        Ok(found)
    }
}

#[inline(always)]
fn ratio<R: Real>(r: R, magnitude: R) -> f64 {
    let magnitude = magnitude.re();
    r.re().abs() / if magnitude > f64::MIN_POSITIVE { magnitude } else { f64::MIN_POSITIVE }
}

/// The largest of the `|rᵢ| / wᵢ`, and their 2-norm.
fn ratios<R: Real>(
    system: &System<R>,
    r: &[R],
    magnitudes: &[R],
    parts: usize,
) -> Result<(f64, f64)> {
    // Numbers that are not negative rise with their bits, and a maximum does not depend on the order.
    let isa = system.team.isa();
    let largest = AtomicU64::new(0);
    let grain = vector::grain(r.len());
    let sums = system.team.pass::<R, 0, 1>((r.len(), 1), grain, [], |rows, _, []| {
        let (r, r_tail) = r[rows.clone()].as_chunks::<LANES>();
        let (w, w_tail) = magnitudes[rows].as_chunks::<LANES>();
        let padded = |tail: &[R]| std::array::from_fn(|k| tail.get(k).map_or(R::ZERO, |&v| v));
        let (mut most, mut sums) = ([0.0; LANES], [0.0; LANES]);
        vectorized!(isa, || {
            for (r, w) in r.iter().zip(w).chain([(&padded(r_tail), &padded(w_tail))]) {
                let mut squares = [0.0; LANES];
                for k in 0..LANES {
                    squares[k] = ratio(r[k], w[k]).powi(2);
                    sums[k] += squares[k];
                }
                for k in 0..LANES {
                    let whole = squares[k] + if parts == 2 { squares[k ^ 1] } else { 0.0 };
                    most[k] = if whole > most[k] { whole } else { most[k] };
                }
            }
        });
        largest.fetch_max(most.into_iter().fold(0.0, f64::max).to_bits(), Relaxed);
        [total(sums)]
    });
    let norm = system.sum(sums)?[0][0].sqrt();
    Ok((system.reduction.max(f64::from_bits(largest.into_inner()))?.sqrt(), norm))
}

/// ω for the updated residual `scale · r`, which is in the numbering of the iteration. `spare` is
/// overwritten.
pub(in crate::method) fn of_updated<R: Real>(
    system: &System<R>,
    r: &[R],
    scale: f64,
    magnitudes: &[R],
    spare: &mut [R],
) -> Result<f64> {
    bring_out(system, r, scale, spare);
    Ok(ratios(system, spare, magnitudes, system.matrix.entry_parts().unwrap_or(1))?.0)
}

/// Sets the residual of each settled row to zero.
pub(in crate::method) fn leave_out_settled<R: Real>(
    system: &System<R>,
    r: &mut [R],
    magnitudes: &[R],
    tolerance: f64,
) {
    let limit = PerColumn::all(SETTLED * tolerance);
    vector::fuse(system.team, (r.len(), 1), [&limit], [magnitudes], [r], |[limit], [w], [r]| {
        *r = if r.abs() <= limit * w { 0.0 } else { *r };
        []
    });
}

/// ω with the rows in which x and b vanish measured against `‖Aᵢ‖₁‖x‖∞` (Arioli, Demmel and Duff, 1989).
/// Where the solution is exactly zero or underflows, a computed x has no small ω otherwise.
pub(in crate::method) fn with_vanishing_rows<R: Real>(
    system: &System<R>,
    b: &[R],
    x: &[R],
    r: &[R],
    magnitudes: &[R],
    parts: usize,
) -> Result<f64> {
    let peak = system.reduction.max(x.iter().fold(0.0, |peak, x| x.modulus().max(peak)))?;
    let level = collect((0..x.len()).map(|k| R::of(if k % parts == 0 { peak } else { 0.0 })))?;
    let mut relaxed = zeros(x.len())?;
    system.matrix.residual(system.team, &level, &mut filled(x.len(), R::ZERO)?, &mut relaxed)?;
    for (k, (relaxed, &own)) in relaxed.iter_mut().zip(magnitudes).enumerate() {
        let loaded = b[k - k % parts..][..parts].iter().any(|&b| b != R::ZERO);
        if loaded || own.re() > R::EPSILON * relaxed.re() {
            *relaxed = own;
        }
    }
    Ok(ratios(system, r, &relaxed, parts)?.0)
}
