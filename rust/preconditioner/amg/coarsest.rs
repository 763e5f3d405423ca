//! The exact solve on the last level, which tolerates a singular matrix.

use crate::Result;
use crate::kernel::memory::zeros;
use crate::kernel::{Real, Sparse};

/// The most rows that are solved exactly. The substitution then takes a few microseconds.
pub(super) const MAX_ROWS: usize = 96;

pub(super) struct Coarsest {
    n: usize,
    /// The Cholesky factor by rows, with reciprocals on its diagonal.
    factor: Vec<f64>,
    /// The least ratio of a pivot to the mass of its row.
    pub softness: f64,
}

impl Coarsest {
    /// Factorises `SAS`. A pivot below `noise` times the mass of its row is only rounding. It
    /// belongs to a null vector, which is then held by a spring of ordinary stiffness.
    pub fn new(a: &Sparse<f64>, scale: &[f64], mass: &[f64], noise: f64) -> Result<Self> {
        let n = a.rows();
        let (mut l, mut softness) = (zeros::<f64>(n * n)?, 1.0f64);
        for i in 0..n {
            a.row(i).for_each(|(j, value)| l[i * n + j] += value * scale[i] * scale[j]);
            for j in 0..=i {
                let rest = l[i * n + j] - (0..j).map(|k| l[i * n + k] * l[j * n + k]).sum::<f64>();
                let share = rest / scale[i] / scale[i] / mass[i];
                l[i * n + j] = if j < i {
                    rest * l[j * n + j]
                } else if share > noise * n as f64 {
                    softness = softness.min(share);
                    1.0 / rest.sqrt()
                } else {
                    1.0
                };
            }
        }
        Ok(Self { n, factor: l, softness })
    }

    pub fn solve<H: Real>(&self, b: &[H], x: &mut [H]) {
        let (n, mut y) = (self.n, [0.0; MAX_ROWS]);
        for (b, x) in b.chunks(n.max(1)).zip(x.chunks_mut(n.max(1))) {
            for (i, row) in self.factor.chunks(n).enumerate() {
                y[i] =
                    (b[i].re() - row[..i].iter().zip(&y).map(|(l, y)| l * y).sum::<f64>()) * row[i];
            }
            for (i, row) in self.factor.chunks(n).enumerate().rev() {
                let solved = y[i] * row[i];
                y.iter_mut().zip(&row[..i]).for_each(|(y, l)| *y -= l * solved);
                x[i] = H::of(solved);
            }
        }
    }
}
