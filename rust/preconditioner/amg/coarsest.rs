//! The exact solve on the last level, which tolerates a singular matrix.

use crate::Result;
use crate::number::Real;
use crate::preconditioner::blocked::NOISE;
use crate::runtime::memory::zeros;
use crate::sparse::Sparse;

/// The most rows that are solved exactly. The substitution then takes a few microseconds.
pub(super) const MAX_ROWS: usize = 96;

pub(super) struct Coarsest {
    /// Where each unknown lies in a column, and the length of one.
    places: Vec<usize>,
    length: usize,
    /// The Cholesky factor by rows, with reciprocals on its diagonal.
    factor: Vec<f64>,
    /// The least ratio of a pivot to the uncancelled diagonal.
    pub softness: f64,
}

impl Coarsest {
    /// Factorises `SAS`. A pivot that is only rounding belongs to a null vector, which is then held
    /// by a spring of ordinary stiffness. In a column, each `b` unknowns take `w` numbers.
    pub fn new(
        a: &Sparse<f64>,
        scale: &[f64],
        uncancelled: &[f64],
        [b, w]: [usize; 2],
    ) -> Result<Self> {
        let n = a.rows();
        let (mut l, mut softness) = (zeros::<f64>(n * n)?, 1.0f64);
        for i in 0..n {
            a.row(i).for_each(|(j, value)| l[i * n + j] += value * scale[i] * scale[j]);
            for j in 0..=i {
                let rest = l[i * n + j] - (0..j).map(|k| l[i * n + k] * l[j * n + k]).sum::<f64>();
                let share = rest / scale[i] / scale[i] / uncancelled[i];
                l[i * n + j] = if j < i {
                    rest * l[j * n + j]
                } else if share > NOISE * n as f64 {
                    softness = softness.min(share);
                    1.0 / rest.sqrt()
                } else {
                    // A pivot far below zero would make the later rows overflow. Without this row's
                    // couplings they stay bounded, and the iteration finds the negative curvature.
                    if rest < -1.0 {
                        l[i * n..][..i].fill(0.0);
                    }
                    1.0
                };
            }
        }
        let places = (0..n).map(|i| i / b * w + i % b).collect();
        Ok(Self { places, length: (n / b * w).max(1), factor: l, softness })
    }

    pub fn solve<H: Real>(&self, b: &[H], x: &mut [H]) {
        let (n, mut y) = (self.places.len(), [0.0; MAX_ROWS]);
        for (b, x) in b.chunks(self.length).zip(x.chunks_mut(self.length)) {
            for (i, row) in self.factor.chunks(n).enumerate() {
                let known: f64 = row[..i].iter().zip(&y).map(|(l, y)| l * y).sum();
                y[i] = (b[self.places[i]].re() - known) * row[i];
            }
            for (i, row) in self.factor.chunks(n).enumerate().rev() {
                let solved = y[i] * row[i];
                y.iter_mut().zip(&row[..i]).for_each(|(y, l)| *y -= l * solved);
                x[self.places[i]] = H::of(solved);
            }
        }
    }
}
