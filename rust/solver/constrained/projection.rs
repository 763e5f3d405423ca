//! The projection `P = I − D⁻¹Cᵀ(CD⁻¹Cᵀ)⁺C` onto the null space of C, which is orthogonal in the diagonal D.

use super::saddle::Saddle;
use crate::error::digits;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::{collect, zeros};
use crate::solver::direct::ldl::LdlFactor;
use crate::sparse::{Accumulator, Sparse};
use crate::{Error, Result};

/// The steps of refinement in which the constraints are met, if they can be.
const REFINEMENTS: usize = 4;

/// The factor of `CD⁻¹Cᵀ`. A row that depends on others has its pivot replaced, which makes it a generalised inverse.
pub(super) fn normal_factor(saddle: &Saddle) -> Result<LdlFactor> {
    let Saddle { team, scale, .. } = *saddle;
    let border = &saddle.constraints.border;
    let n = saddle.unknowns();
    let m = saddle.constraints.count();
    let terms: f64 = (0..n).map(|i| (border.pattern(i).len() as f64).powi(2)).sum();
    require_memory(
        12.0 * terms.min((m as f64).powi(2)),
        "the product of C with its transpose",
        "",
    )?;
    let grain = crate::runtime::grain(m, terms as usize + m, 1 << 16);
    let normal =
        Sparse::build(team, (m, m), grain, Accumulator::maker(team, m), |sums, k, out| {
            for (i, own) in border.row(n + k) {
                sums.add(border.row(i).map(|(l, other)| (l - n, other * scale[i])), own * scale[i]);
            }
            out.extend(sums.drain().map(|(l, sum)| (true, l, sum)));
        })?;
    LdlFactor::new(team, &normal, f64::INFINITY)
}

#[derive(Clone, Copy)]
pub(super) struct Projection<'a> {
    pub saddle: &'a Saddle<'a>,
    pub normal: &'a LdlFactor,
}

impl Projection<'_> {
    /// `x ← Px`.
    pub fn onto_null_space(&self, x: &mut [f64]) -> Result<()> {
        self.meet(&zeros(self.saddle.constraints.count())?, x)
    }

    /// Moves x to the nearest point with `Cx = d`.
    pub fn meet(&self, d: &[f64], x: &mut [f64]) -> Result<()> {
        let Saddle { team, constraints, scale, .. } = *self.saddle;
        let mut excess = constraints.times(team, |j| x[j])?;
        excess.iter_mut().zip(d).for_each(|(excess, d)| *excess -= d);
        let y = self.normal.substituted(team, &excess)?;
        constraints.add_transposed(&y, |i| -scale[i].powi(2), x);
        Ok(())
    }

    /// `g ← Pᵀg = g − Cᵀλ`. It returns those multipliers λ.
    pub fn take_out_reactions(&self, g: &mut [f64]) -> Result<Vec<f64>> {
        let Saddle { team, constraints, scale, .. } = *self.saddle;
        let weighted = constraints.times(team, |j| g[j] * scale[j] * scale[j])?;
        let multipliers = self.normal.substituted(team, &weighted)?;
        constraints.add_transposed(&multipliers, |_| -1.0, g);
        Ok(multipliers)
    }

    /// Raises an error unless some x meets `Cx = d` to this relative `tolerance`.
    pub fn require_consistent(&self, d: &[f64], tolerance: f64) -> Result<()> {
        let saddle = self.saddle;
        let n = saddle.unknowns();
        let mut x = zeros(n)?;
        let mut worst = (0, 0.0);
        for _ in 0..REFINEMENTS {
            self.meet(d, &mut x)?;
            let met = saddle.constraints.times(saddle.team, |j| x[j])?;
            let terms =
                |k: usize| saddle.constraints.border.row(n + k).map(|(j, c)| (c * x[j]).abs());
            let largest = (0..d.len())
                .map(|k| (d[k].abs() + terms(k).sum::<f64>()) * saddle.scale[n + k])
                .fold(0.0, f64::max);
            let misses =
                collect((0..d.len()).map(|k| (met[k] - d[k]).abs() * saddle.scale[n + k]))?;
            match (0..d.len()).max_by(|&k, &l| misses[k].total_cmp(&misses[l])) {
                Some(k) if misses[k] > tolerance * largest => worst = (k, (met[k] - d[k]).abs()),
                _ => return Ok(()),
            }
        }
        Err(Error::Inconsistent(format!(
            "the constraints contradict each other: to within rounding, row {} of C depends on other rows, but its \
             entry of d differs by {} from what they imply",
            worst.0 / saddle.parts,
            digits(worst.1, 3)
        )))
    }
}
