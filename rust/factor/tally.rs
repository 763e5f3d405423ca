//! Sums over the columns of a factor L, taken as each is finished, so that L need not be kept.

use crate::Result;
use crate::dense::panels::{Float, Trapezoid};
use crate::dense::vector;
use crate::runtime::memory::zeros;
use crate::runtime::{Isa, vectorized};

pub(crate) struct Tally {
    /// The row sums of `|L||Lᵀ|`, which bound the rounding of the factorisation.
    rows: Vec<f64>,
    /// The sum of the logarithms of the diagonal.
    pub logarithm: f64,
}

impl Tally {
    pub(super) fn new(rows: usize) -> Result<Self> {
        Ok(Self { rows: zeros(rows)?, logarithm: 0.0 })
    }

    /// `‖|L||Lᵀ|‖∞`, as rounded sums of terms that are not negative. Infinite if it overflowed.
    pub fn norm(&self) -> f64 {
        self.rows
            .iter()
            .fold(0.0, |most, &sum| if sum.is_nan() { f64::INFINITY } else { sum.max(most) })
    }

    /// Adds column `j`, whose entries `below` the diagonal lie in these `rows`.
    pub(super) fn add_column(
        &mut self,
        j: usize,
        diagonal: f64,
        below: &[f64],
        rows: impl Iterator<Item = usize>,
    ) {
        let sum = diagonal + below.iter().map(|l| l.abs()).sum::<f64>();
        self.rows[j] += diagonal * sum;
        rows.zip(below).for_each(|(i, l)| self.rows[i] += l.abs() * sum);
        self.logarithm += diagonal.ln();
    }

    /// Adds the columns of a front, whose rows are its own from `first` on, and then the `later`.
    pub(super) fn add_front<F: Float>(
        &mut self,
        isa: Isa,
        shape: Trapezoid,
        values: &[F],
        first: usize,
        later: &[u32],
    ) -> Result<()> {
        let mut rows = zeros::<f64>(shape.height)?;
        vectorized!(isa, || {
            for j in 0..shape.width {
                let column = &values[shape.column(j)];
                let [sum] = vector::zip([column], [], |[l], []| [l.abs()]);
                rows[j..].iter_mut().zip(column).for_each(|(row, l)| *row += l.modulus() * sum);
                self.logarithm += column[0].re().ln();
            }
        });
        let places = (first..first + shape.width).chain(later.iter().map(|&i| i as usize));
        places.zip(rows).for_each(|(i, sum)| self.rows[i] += sum);
        Ok(())
    }

    pub(super) fn absorb(&mut self, part: Self, rows: impl Iterator<Item = usize>) {
        rows.zip(part.rows).for_each(|(i, sum)| self.rows[i] += sum);
        self.logarithm += part.logarithm;
    }
}
