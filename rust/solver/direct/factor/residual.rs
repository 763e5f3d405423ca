//! The residual of a solve in the rows that changes have touched.
//!
//! A product `LM` passes the rounding of a substitution with L on to those rows, multiplied by c. That is small
//! beside the whole of x, but need not be beside the entries near c, which a stiff spring makes tiny.

use super::kept::{Factor, Term};
use crate::Result;
use crate::method::backward_tolerance;
use crate::number::doubled::two_sum;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::sparse::Sparse;

impl Factor {
    /// Those entries of `b − Ax` that are above the tolerance of a solve, with a row for each column of x.
    /// Nothing is found for a dense A, whose changes are kept smaller instead.
    pub(super) fn residuals_of_changes(
        &self,
        team: &Team,
        b: &[f64],
        x: &[f64],
    ) -> Result<Sparse<'static, f64>> {
        let changes = self.changes.as_deref().filter(|_| self.entries.pattern.is_some());
        let Some(changes) = changes else { return Ok(Sparse::default()) };
        let parts = self.parts;
        let size = self.real_order();
        let tolerance = backward_tolerance(self.epsilon()) / 2.0;
        let rows = collect(changes.touched.iter())?;
        let scratch = || zeros::<[f64; 2]>(parts * rows.len());
        Sparse::build(team, (x.len() / size, size), 1, scratch, |sums, k, out| {
            let b = &b[k * size..][..size];
            let x = &x[k * size..][..size];
            // A term that has been taken off again cancels exactly in these sums.
            for Term { sign, vector } in changes.terms.iter().map(|term| &**term) {
                let product: f64 = vector.iter().map(|&(p, value)| value * x[p]).sum();
                for &(p, value) in vector {
                    let at = parts * rows.partition_point(|row| *row.0 < p / parts) + p % parts;
                    let (high, error) = two_sum(sums[at][0], sign * value * product);
                    sums[at] = [high, sums[at][1] + error];
                }
            }
            for (at, sum) in sums.iter_mut().enumerate() {
                let (i, touched) = rows[at / parts];
                let p = parts * i + at % parts;
                let [high, low] = std::mem::take(sum);
                let mut residual = b[p] - (high + low) - self.options.beta * x[p];
                let mut magnitude = b[p].abs() + ((touched.now - touched.before) * x[p]).abs();
                for (q, value) in self.entries.real_row(p, parts) {
                    residual -= value * x[q];
                    magnitude += (value * x[q]).abs();
                }
                if residual.abs() > tolerance * magnitude {
                    out.push(p, residual);
                }
            }
        })
    }
}
