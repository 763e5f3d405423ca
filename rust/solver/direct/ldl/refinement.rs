//! Refinement against the entries of K, with the factor of a nearby matrix.
//!
//! Each round solves for the residual. It does so with the factor alone while that gains much, and otherwise by GMRES
//! with the factor as its preconditioner (Arioli, Duff, Gratton and Pralet, 2007).

use std::sync::Arc;

use crate::Result;
use crate::dense::vector::serial_dot;
use crate::factor::{Cholesky, Triangles};
use crate::operator::Operator;
use crate::runtime::Team;
use crate::runtime::memory::{Found, collect, zeros};

/// The factor alone serves while a round leaves at most this share of the backward error.
const QUICK: f64 = 0.1;
/// Refinement ends once a round of GMRES leaves more than this share.
const STALLED: f64 = 0.5;
/// The most iterations in such a round, and the least share of its residual that it aims at.
const KRYLOV: usize = 30;
const DEEPEST: f64 = 1e-8;

/// An x with its residual.
pub(in crate::solver) struct Iterate {
    pub x: Vec<f64>,
    pub residual: Vec<f64>,
    /// What the residual of each row is measured against.
    pub magnitudes: Vec<f64>,
    pub backward_error: f64,
}

/// With the `factor` alone.
pub(in crate::solver) fn substituted(
    team: &Team,
    factor: &Cholesky,
    b: &[f64],
) -> Result<Vec<f64>> {
    team.checkpoint()?;
    let mut x = zeros(b.len())?;
    factor.substitute(team, Triangles::Both, b, &mut x).map(|()| x)
}

/// The maximum norm of a residual or right-hand side, with each of its `rows` multiplied by its `scale`.
pub(in crate::solver) fn scaled_peak(rows: &[f64], scale: &[f64]) -> f64 {
    rows.iter().zip(scale).fold(0.0, |peak, (row, s)| (row * s).abs().max(peak))
}

/// K, and the backward error that is asked of x.
pub(in crate::solver) struct Refinement<'a> {
    team: &'a Team<'a>,
    k: &'a dyn Operator<f64>,
    /// The units of each unknown, and `|K|` times them.
    scale: &'a [f64],
    row_sizes: Found<Vec<f64>>,
    pub tolerance: f64,
}

impl<'a> Refinement<'a> {
    pub fn new(
        team: &'a Team<'a>,
        k: &'a dyn Operator<f64>,
        scale: &'a [f64],
        tolerance: f64,
    ) -> Self {
        Self { team, k, scale, row_sizes: Found::default(), tolerance }
    }

    /// The best x that the `factor` of a nearby matrix leads to.
    pub fn refined(&self, factor: &Cholesky, b: &[f64]) -> Result<Iterate> {
        self.refined_from(factor, b, substituted(self.team, factor, b)?)
    }

    /// The same from a `start` that is nearly right.
    pub fn refined_from(&self, factor: &Cholesky, b: &[f64], start: Vec<f64>) -> Result<Iterate> {
        let Self { team, tolerance, .. } = *self;
        let mut best = self.assessed(b, start)?;
        let mut by_factor = true;
        while best.backward_error > tolerance && best.backward_error.is_finite() {
            let mut x = match by_factor {
                true => substituted(team, factor, &best.residual)?,
                false => {
                    self.gmres(factor, &best, DEEPEST.max(QUICK * tolerance / best.backward_error))?
                }
            };
            x.iter_mut().zip(&best.x).for_each(|(x, old)| *x += old);
            let next = self.assessed(b, x)?;
            let left = next.backward_error / best.backward_error;
            let goes_on = by_factor || left <= STALLED;
            by_factor &= left <= QUICK;
            if left < 1.0 {
                best = next;
            }
            if !goes_on {
                break;
            }
        }
        Ok(best)
    }

    pub fn assessed(&self, b: &[f64], x: Vec<f64>) -> Result<Iterate> {
        let Self { team, k, scale, tolerance, .. } = *self;
        let mut residual = collect(b.iter().copied())?;
        let mut magnitudes = zeros(b.len())?;
        k.residual(team, &x, &mut residual, &mut magnitudes)?;
        // Where b and the solution vanish throughout a row, no computed x has a small backward error. Such a row is
        // measured as if its unknowns were a small share of the largest, in the units of the scale.
        let mut floor = None;
        let mut backward_error = 0.0;
        for (i, (r, magnitude)) in residual.iter().zip(&mut magnitudes).enumerate() {
            if b[i] == 0.0 && (r.abs() > tolerance * *magnitude || *magnitude == 0.0) {
                if floor.is_none() {
                    let peak =
                        x.iter().zip(scale).fold(0.0, |peak, (x, s)| (x / s).abs().max(peak));
                    floor = Some((f64::EPSILON.sqrt() * peak, self.row_sizes()?));
                }
                *magnitude += floor.as_ref().map_or(0.0, |(share, sizes)| share * sizes[i]);
            }
            *magnitude = magnitude.max(f64::MIN_POSITIVE);
            if r.abs() > backward_error * *magnitude || !(r + *magnitude).is_finite() {
                backward_error =
                    if (r + *magnitude).is_finite() { r.abs() / *magnitude } else { f64::INFINITY };
            }
        }
        Ok(Iterate { x, residual, magnitudes, backward_error })
    }

    fn row_sizes(&self) -> Result<Arc<Vec<f64>>> {
        self.row_sizes.or(|| {
            let mut sizes = zeros(self.scale.len())?;
            self.k
                .residual(self.team, self.scale, &mut zeros(self.scale.len())?, &mut sizes)
                .map(|()| sizes)
        })
    }

    /// A correction that leaves this `share` of the residual, with each row over its magnitude.
    fn gmres(&self, factor: &Cholesky, start: &Iterate, share: f64) -> Result<Vec<f64>> {
        let team = self.team;
        let weights = &start.magnitudes;
        let dot = |u: &[f64], v: &[f64]| serial_dot(team.isa(), u, v);
        let add = |to: &mut [f64], times: f64, v: &[f64]| {
            to.iter_mut().zip(v).for_each(|(to, v)| *to += times * v)
        };
        let mut next = collect(start.residual.iter().zip(weights).map(|(r, w)| r / w))?;
        let mut length = dot(&next, &next).sqrt();
        let aim = share * length;
        let mut basis = Vec::new();
        let mut directions = Vec::new();
        // The columns of the Hessenberg matrix and its right-hand side, both under the rotations that make it a triangle.
        let mut triangle = Vec::<Vec<f64>>::new();
        let mut side = vec![length];
        let mut rotations = Vec::<[f64; 2]>::new();
        for k in 0..KRYLOV {
            let unit = collect(next.iter().map(|value| value / length))?;
            let direction =
                substituted(team, factor, &collect(unit.iter().zip(weights).map(|(v, w)| v * w))?)?;
            basis.push(unit);
            next.fill(0.0);
            self.k.subtract(team, &direction, &mut next)?;
            next.iter_mut().zip(weights).for_each(|(v, w)| *v /= -w);
            let mut column = Vec::new();
            for earlier in &basis {
                let along = dot(earlier, &next);
                add(&mut next, -along, earlier);
                column.push(along);
            }
            length = dot(&next, &next).sqrt();
            for (j, &[c, s]) in rotations.iter().enumerate() {
                (column[j], column[j + 1]) =
                    (c * column[j] + s * column[j + 1], c * column[j + 1] - s * column[j]);
            }
            let pivot = column[k].hypot(length);
            if !pivot.is_normal() {
                break;
            }
            let [c, s] = [column[k] / pivot, length / pivot];
            column[k] = pivot;
            side.push(-s * side[k]);
            side[k] *= c;
            rotations.push([c, s]);
            triangle.push(column);
            directions.push(direction);
            if side[k + 1].abs() <= aim {
                break;
            }
        }
        let mut correction = zeros(next.len())?;
        for (k, (column, direction)) in triangle.iter().zip(&directions).enumerate().rev() {
            let times = side[k] / column[k];
            add(&mut side[..k], -times, column);
            add(&mut correction, times, direction);
        }
        Ok(correction)
    }
}
