//! What is recomputed from an x and the matrix as given, for the stopping test to judge.

use super::passes::{bring_in, norms};
use super::stopping::{Assessment, BackwardError, Rules};
use super::{Hints, System};
use crate::Result;
use crate::dense::vector;
use crate::number::{PerColumn, Real};
use crate::runtime::memory::zeros;

/// One column of x, with its recomputed residual.
pub(super) struct Iterate<'a, R> {
    pub b: &'a [R],
    pub b_norm: f64,
    pub x: &'a [R],
    pub x_norm: f64,
    pub r: &'a mut [R],
    pub r_norm: f64,
    /// `|A||x| + |b|`, if A has entries.
    pub magnitudes: &'a [R],
    /// At most `‖A‖`, if it is a function.
    pub a_norm: f64,
}

impl<R: Real> Iterate<'_, R> {
    /// The residual loses its part in the known null space on the way.
    pub fn assess(
        &mut self,
        system: &System<R>,
        rules: &Rules,
        hints: &Hints<R>,
    ) -> Result<Assessment> {
        let mut backward = self.backward_error(system, rules, self.r_norm)?;
        let mut outside_range = 0.0;
        if let Some(project) = hints.project {
            outside_range = project(self.r)?;
            if backward.value > rules.backward_tolerance {
                let inside = norms(system, (self.r.len(), 1), self.r)?[0];
                backward = BackwardError {
                    value: backward.value,
                    ..self.backward_error(system, rules, inside)?
                };
            }
        }
        let (residual, x_norm) = (self.r_norm, self.x_norm);
        Ok(Assessment { residual, outside_range, x_norm, backward, null_dominated: false })
    }

    fn backward_error(
        &self,
        system: &System<R>,
        rules: &Rules,
        r_norm: f64,
    ) -> Result<BackwardError> {
        match system.matrix.entry_parts() {
            _ if r_norm == 0.0 => Ok(BackwardError::default()),
            Some(parts) if self.x_norm > 0.0 && r_norm.is_finite() => {
                let tolerance = rules.backward_tolerance;
                BackwardError::componentwise(system, self.r, self.magnitudes, parts, tolerance)
            }
            _ => Ok(BackwardError::normwise(r_norm / (self.product_bound() + self.b_norm), r_norm)),
        }
    }

    /// At most `‖A‖‖x‖`.
    fn product_bound(&self) -> f64 {
        (self.a_norm * self.x_norm).max((self.b_norm - self.r_norm).abs())
    }

    /// Whether `xᵀAx` is no more than the rounding of A could make of a null vector.
    pub fn is_null_dominated(&self, system: &System<R>, rules: &Rules) -> Result<bool> {
        let team = system.team;
        let shape = (self.x.len(), 1);
        let criterion = &rules.criterion;
        let per_length = PerColumn::all(1.0 / self.x_norm);
        let is_rounding =
            |energy: f64, most: f64| energy < criterion.null_quotient * R::EPSILON * most;
        let sums = vector::fuse(
            team,
            shape,
            [&per_length],
            [self.x, self.b, self.r],
            [],
            |[s], [x, b, r], []| [s * x * (b - r)],
        );
        let energy = system.sum(sums)?[0][0];
        if !rules.componentwise {
            return Ok(is_rounding(energy, self.product_bound()));
        }
        let sums = vector::fuse(
            team,
            shape,
            [&per_length],
            [self.x, self.magnitudes],
            [],
            |[s], [x, w], []| [(s * x).abs() * w],
        );
        let most = system.sum(sums)?[0][0];
        if criterion.settings.symmetric || !is_rounding(energy, most) {
            return Ok(is_rounding(energy, most));
        }
        // Identity rows upset that form. It is taken again of the symmetric matrix that the method sees.
        let (mut unit, mut negated) = (zeros(shape.0)?, zeros(shape.0)?);
        bring_in(system, self.x, self.x_norm, &mut unit);
        system.operator.subtract(team, &unit, &mut negated)?;
        let quotient = -system.sum([vector::dot(team, shape, &unit, &negated)])?[0][0];
        Ok(is_rounding(quotient * self.x_norm, most))
    }
}
