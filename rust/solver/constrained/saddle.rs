//! The saddle-point matrix as one call sees it, with A as the caller gave it.

use crate::dense::vector;
use crate::factor::ROUNDING;
use crate::number::PerColumn;
use crate::operator::{Matrix, Operator};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::solver::direct::ldl::scaled_peak;
use crate::solver::setup::constraints::Constraints;
use crate::{Error, Result};

pub(super) const INDEFINITE: &str =
    "A is not positive definite on the null space of C, so the constraints leave no minimum";

/// Multipliers that are this much larger than their reactions cost x as many units of rounding.
const CANCELLATION: f64 = 1e4;

pub(super) struct Saddle<'a> {
    pub team: &'a Team<'a>,
    pub a: &'a dyn Operator<f64>,
    pub constraints: &'a Constraints,
    /// For x it is `D^-½`, with a D that stands for the diagonal of A. For λ it is the same of `CD⁻¹Cᵀ`.
    pub scale: &'a [f64],
    /// An estimate of `‖A‖`, if A is a function.
    pub norm: Option<f64>,
    /// The machine epsilon with which A was computed.
    pub epsilon: f64,
    /// The real numbers in each unknown.
    pub parts: usize,
}

impl Saddle<'_> {
    pub fn unknowns(&self) -> usize {
        self.constraints.unknowns
    }

    pub fn dot(&self, u: &[f64], v: &[f64]) -> f64 {
        vector::dot(self.team, (u.len(), 1), u, v)[0]
    }

    /// The 2-norm.
    pub fn length(&self, v: &[f64]) -> Result<f64> {
        let squares = |unit: &PerColumn| Ok(vector::squares(self.team, (v.len(), 1), unit, v));
        vector::safe_norm(1, squares).map(|norms| norms[0])
    }

    /// The largest entry of x, in the units of the scale.
    pub fn peak(&self, x: &[f64]) -> f64 {
        x.iter().zip(self.scale).fold(0.0, |peak, (x, s)| (x / s).abs().max(peak))
    }

    /// `Cᵀλ` for a `whole` vector `[x; λ]`, if its terms nearly cancel. Where rows of C are redundant, a factor can
    /// give λ a huge part that has no effect but its rounding.
    pub fn cancelling_reactions(&self, whole: &[f64]) -> Result<Option<Vec<f64>>> {
        let n = self.unknowns();
        let mut reactions = zeros::<f64>(n)?;
        self.constraints.add_transposed(&whole[n..], |_| 1.0, &mut reactions);
        let net = scaled_peak(&reactions, self.scale);
        let cancels =
            (n..whole.len()).any(|k| (whole[k] / self.scale[k]).abs() > CANCELLATION * net);
        Ok(cancels.then_some(reactions))
    }

    /// Raises an error if x lies in the null space of C, and its energy is negative or mere rounding.
    pub fn require_definite_along(&self, x: &[f64]) -> Result<()> {
        let n = self.unknowns();
        let peak = self.peak(x);
        if !peak.is_normal() {
            return Ok(());
        }
        let x = collect(x.iter().map(|x| x / peak))?;
        let breach = self.constraints.times(self.team, |j| x[j])?;
        if breach.iter().zip(&self.scale[n..]).any(|(sum, s)| (sum * s).abs() > f64::EPSILON.sqrt())
        {
            return Ok(());
        }
        let mut negated = zeros(n)?;
        self.a.subtract(self.team, &x, &mut negated)?;
        let scaled = collect(x.iter().zip(self.scale).map(|(x, s)| (x / s).abs()))?;
        let quotient = -self.dot(&x, &negated) / self.dot(&scaled, &scaled);
        let rounding = ROUNDING * self.epsilon.max(self.a.coarseness());
        let row = (0..n).max_by(|&i, &j| scaled[i].total_cmp(&scaled[j])).unwrap_or(0) / self.parts;
        if quotient < -rounding {
            Err(Error::indefinite(&format!("{INDEFINITE}. A direction of descent is largest"), row))
        } else if quotient <= rounding {
            let cause = "A is singular on the null space of C, to within rounding: a support, a tie or a condition \
                         on the mean may be missing. The constraints leave a motion free, which is largest";
            Err(Error::indefinite(cause, row))
        } else {
            Ok(())
        }
    }
}

impl Operator<f64> for Saddle<'_> {
    fn size(&self) -> usize {
        self.scale.len()
    }

    fn apply(&self, team: &Team, x: &[f64], y: &mut [f64]) -> Result<PerColumn> {
        y.fill(0.0);
        self.subtract(team, x, y)?;
        y.iter_mut().for_each(|y| *y = -*y);
        Ok(vector::dot(team, (x.len(), 1), x, y))
    }

    /// For one column. A function has no `|A||x|`, so `‖A‖‖x‖∞` stands in for each entry of that.
    fn residual(
        &self,
        team: &Team,
        x: &[f64],
        y: &mut [f64],
        magnitudes: &mut [f64],
    ) -> Result<()> {
        let n = self.unknowns();
        Matrix::from(&self.constraints.border).general().residual(team, x, y, magnitudes)?;
        let (x, y) = (&x[..n], &mut y[..n]);
        if magnitudes.is_empty() {
            return self.a.subtract(team, x, y);
        }
        let magnitudes = &mut magnitudes[..n];
        if let Some(norm) = self.norm {
            let largest = x.iter().fold(0.0, |largest, x| x.abs().max(largest));
            magnitudes.iter_mut().for_each(|magnitude| *magnitude += norm * largest);
            return self.a.subtract(team, x, y);
        }
        // A counts the y that it is given among its magnitudes.
        magnitudes.iter_mut().zip(&*y).for_each(|(magnitude, y)| *magnitude -= y.abs());
        let mut of_a = zeros(n)?;
        self.a.residual(team, x, y, &mut of_a)?;
        magnitudes.iter_mut().zip(of_a).for_each(|(magnitude, more)| *magnitude += more);
        Ok(())
    }
}
