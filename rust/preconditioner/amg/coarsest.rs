//! The exact solve on the last level, which tolerates a singular matrix.

use crate::Result;
use crate::dense::bordering::next_row;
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
        let mut l = zeros::<f64>(n * n)?;
        let mut row = zeros::<f64>(n)?;
        let mut softness = 1.0f64;
        for i in 0..n {
            row.fill(0.0);
            a.row(i).for_each(|(j, value)| row[j] += value * scale[i] * scale[j]);
            let pivot = next_row(&mut l, n, i, |j| row[j]);
            let share = pivot / scale[i] / scale[i] / uncancelled[i];
            l[i * n + i] = if share > NOISE * n as f64 {
                softness = softness.min(share);
                pivot.sqrt()
            } else {
                1.0
            };
            // A pivot far below zero would make the later rows overflow. Without this row's couplings they
            // stay bounded, and the iteration finds the negative curvature.
            if pivot < -1.0 {
                l[i * n..][..i].fill(0.0);
            }
        }
        (0..n).for_each(|i| l[i * n + i] = 1.0 / l[i * n + i]);
        let places = (0..n).map(|i| i / b * w + i % b).collect();
        Ok(Self { places, length: (n / b * w).max(1), factor: l, softness })
    }

    pub fn solve<H: Real>(&self, b: &[H], x: &mut [H]) {
        let n = self.places.len();
        let mut y = [0.0; MAX_ROWS];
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
