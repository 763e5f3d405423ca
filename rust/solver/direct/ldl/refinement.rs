//! Solves with K, by refinement against its own entries.
//!
//! Each round solves for the residual. It does so with the factor alone while that gains much, and otherwise by GMRES
//! with the factor as its preconditioner (Arioli, Duff, Gratton and Pralet, 2007).

use super::factor::LdlFactor;
use crate::dense::vector::serial_dot;
use crate::error::{digits, require};
use crate::factor::Triangles;
use crate::method::backward_tolerance;
use crate::operator::{Matrix, Operator};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::{Error, Result};

/// The factor alone serves while a round leaves at most this share of the backward error.
const QUICK: f64 = 0.1;
/// Refinement ends once a round of GMRES leaves more than this share.
const STALLED: f64 = 0.5;
/// The most iterations in such a round, and the least share of its residual that it aims at.
const KRYLOV: usize = 30;
const DEEPEST: f64 = 1e-8;
/// An x that leaves this share of the scaled b solves nothing, whatever its backward error.
const UNSOLVED: f64 = 1e-3;

/// The answer of [`LdlFactor::solve`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Refined {
    /// In the layout of b.
    pub x: Vec<f64>,
    /// The largest componentwise backward error of a column.
    pub backward_error: f64,
    /// Whether that is within the default tolerance of a solve.
    pub converged: bool,
}

/// An x with its residual.
struct Iterate {
    x: Vec<f64>,
    residual: Vec<f64>,
    /// What the residual of each row is measured against.
    magnitudes: Vec<f64>,
    backward_error: f64,
}

impl LdlFactor {
    /// Solves for each column of `b`.
    ///
    /// Where a quasi-definite or saddle-point matrix is too near a singular one for the default backward error, the
    /// best x is returned, and has not `converged`. For any other matrix that is an error.
    pub fn solve(&self, team: &Team, b: &[f64]) -> Result<Refined> {
        let size = self.diagonal.len();
        require!(b.len().is_multiple_of(size), "b must hold whole columns of K's order");
        require!(b.iter().all(|value| value.is_finite()), "b is not finite");
        let mut x = zeros(b.len())?;
        let mut backward_error = 0.0f64;
        for (b, x) in b.chunks(size.max(1)).zip(x.chunks_mut(size.max(1))) {
            let found = self.refined(team, b)?;
            self.require_solved(b, &found)?;
            backward_error = backward_error.max(found.backward_error);
            x.copy_from_slice(&found.x);
        }
        Ok(Refined {
            x,
            backward_error,
            converged: backward_error <= backward_tolerance(self.epsilon),
        })
    }

    pub(super) fn k(&self) -> Matrix<'_, f64> {
        Matrix::from(&*self.matrix).general()
    }

    /// With the factor alone.
    pub(super) fn substituted(&self, team: &Team, b: &[f64]) -> Result<Vec<f64>> {
        team.checkpoint()?;
        let mut x = zeros(b.len())?;
        self.cholesky.substitute(team, Triangles::Both, b, &mut x).map(|()| x)
    }

    fn refined(&self, team: &Team, b: &[f64]) -> Result<Iterate> {
        let tolerance = backward_tolerance(self.epsilon);
        let mut best = self.assessed(team, b, self.substituted(team, b)?)?;
        let mut by_factor = true;
        while best.backward_error > tolerance && best.backward_error.is_finite() {
            let mut x = match by_factor {
                true => self.substituted(team, &best.residual)?,
                false => {
                    self.gmres(team, &best, DEEPEST.max(QUICK * tolerance / best.backward_error))?
                }
            };
            x.iter_mut().zip(&best.x).for_each(|(x, old)| *x += old);
            let next = self.assessed(team, b, x)?;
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

    fn assessed(&self, team: &Team, b: &[f64], x: Vec<f64>) -> Result<Iterate> {
        let mut residual = collect(b.iter().copied())?;
        let mut magnitudes = zeros(b.len())?;
        self.k().residual(team, &x, &mut residual, &mut magnitudes)?;
        // Where b and the solution vanish throughout a row, no computed x has a small backward error. Such a row is
        // measured as if its unknowns were a small share of the largest, in the units of the factor.
        let scale = self.cholesky.scale();
        let tolerance = backward_tolerance(self.epsilon);
        let mut floor = None;
        let mut backward_error = 0.0;
        for (i, (r, magnitude)) in residual.iter().zip(&mut magnitudes).enumerate() {
            if b[i] == 0.0 && (r.abs() > tolerance * *magnitude || *magnitude == 0.0) {
                let peak = || x.iter().zip(scale).fold(0.0, |peak, (x, s)| (x / s).abs().max(peak));
                let floor = *floor.get_or_insert_with(|| f64::EPSILON.sqrt() * peak());
                *magnitude += floor
                    * self.matrix.row(i).map(|(j, value)| value.abs() * scale[j]).sum::<f64>();
            }
            *magnitude = magnitude.max(f64::MIN_POSITIVE);
            let ratio = r.abs() / *magnitude;
            if ratio > backward_error || ratio.is_nan() {
                backward_error = ratio;
            }
        }
        Ok(Iterate { x, residual, magnitudes, backward_error })
    }

    /// A correction that leaves this `share` of the residual, with each row over its magnitude.
    fn gmres(&self, team: &Team, start: &Iterate, share: f64) -> Result<Vec<f64>> {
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
                self.substituted(team, &collect(unit.iter().zip(weights).map(|(v, w)| v * w))?)?;
            basis.push(unit);
            next.fill(0.0);
            self.k().subtract(team, &direction, &mut next)?;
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

    fn require_solved(&self, b: &[f64], found: &Iterate) -> Result<()> {
        let largest = |v: &[f64]| {
            v.iter().zip(self.cholesky.scale()).fold(0.0, |most, (v, s)| (v * s).abs().max(most))
        };
        let error = found.backward_error;
        require!(
            error.is_finite(),
            "the solution overflows. Scale the rows and columns of K nearer to 1"
        );
        if largest(&found.residual) > UNSOLVED * largest(b) {
            return Err(Error::Inconsistent(
                "no x was found that solves Kx = b. K is singular to within rounding and b is not in its range, or K is \
                 neither quasi-definite nor a saddle-point matrix, and needs pivoting"
                    .into(),
            ));
        }
        let has_two_blocks =
            || [1.0, -1.0].iter().all(|sign| self.diagonal.iter().any(|entry| sign * entry <= 0.0));
        require!(
            error <= backward_tolerance(self.epsilon) || has_two_blocks(),
            "K is neither quasi-definite nor a saddle-point matrix, and needs pivoting: refinement stalls at a backward \
             error of {}",
            digits(error, 2)
        );
        Ok(())
    }
}
