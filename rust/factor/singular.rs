//! Whether a matrix that could be factorised is singular to within rounding.
//!
//! Its pivots do not tell. The last is the rounding of the null vector over the square of one entry of
//! that, and the entry may be tiny.

use super::solve::Triangles;
use super::{Cholesky, ROUNDING};
use crate::Result;
use crate::dense::vector;
use crate::number::noise;
use crate::runtime::Team;
use crate::runtime::memory::zeros;

/// The square of the product of a unit vector with noise is less than this once in ten thousand times.
const LEAST_OVERLAP: f64 = 1e-8;
/// Solves that draw a null vector out of noise.
const INVERSIONS: usize = 3;

impl Cholesky {
    /// Where a null vector is largest, if the scaled matrix has an eigenvalue that is no more than the
    /// rounding of entries with this machine `epsilon`. Mostly that costs one substitution, or two.
    pub(crate) fn free_unknown(&self, team: &Team, epsilon: f64) -> Result<Option<usize>> {
        let scale = &self.scale[..];
        let least = ROUNDING * epsilon;
        let shape = (scale.len(), 1);
        let grain = vector::grain(scale.len());
        let mut r = team.tabulate(scale.len(), grain, |i| noise(i) / scale[i])?;
        let mut z = zeros(scale.len())?;
        self.substitute(team, Triangles::Forward, &r, &mut z)?;
        if vector::dot(team, shape, &z, &z)[0] * least < LEAST_OVERLAP {
            return Ok(None);
        }
        // Each solve lengthens the scaled vector, in the end by the reciprocal of the least eigenvalue.
        let mut length = 1.0;
        let mut null_part = 1.0;
        std::mem::swap(&mut r, &mut z);
        for turn in 0..INVERSIONS {
            let sweeps = if turn == 0 { Triangles::Backward } else { Triangles::Both };
            self.substitute(team, sweeps, &r, &mut z)?;
            let [squares] = vector::fuse(team, shape, [], [scale], [&mut z], |[], [s], [z]| {
                *z /= s;
                [*z * *z]
            });
            length = squares[0].sqrt();
            // The noise had no more than this along a null vector.
            null_part *= length * least;
            if null_part.powi(2) < LEAST_OVERLAP {
                return Ok(None);
            } else if !length.is_finite() {
                break;
            }
            vector::fuse(team, shape, [], [scale, &z], [&mut r], |[], [s, z], [r]| {
                *r = z / length / s;
                []
            });
        }
        let peak = (0..z.len()).max_by(|&i, &j| z[i].abs().total_cmp(&z[j].abs()));
        Ok(if length * least < 1.0 { None } else { peak })
    }
}
