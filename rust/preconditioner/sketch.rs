//! The Nyström approximation of an operator, from its products with random vectors (Frangella, Tropp
//! and Udell). It is a partial Cholesky factorisation whose pivots are those vectors. The seed is fixed.

use faer::{MatMut, MatRef};

use super::nystrom::{Nystrom, ROUNDING, STRIP, normalise};
use crate::Result;
use crate::dense::panels::{strips, subtract};
use crate::dense::vector;
use crate::number::{MAX_COLUMNS, Real, noise};
use crate::operator::Operator;
use crate::runtime::Team;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::{collect, reserve, zeros};

/// A factor F of `SAS` that is being grown.
pub(crate) struct Sketch {
    scale: Vec<f64>,
    /// By columns.
    factor: Vec<f64>,
    drawn: usize,
    /// The mean eigenvalue of what F left before its latest block.
    mean: f64,
    /// How many of those eigenvalues count: the square of their sum over the sum of their squares.
    dimension: f64,
}

impl Sketch {
    /// Takes a first block of products. S is the inverse root of the `diagonal`.
    pub fn new<R: Real>(team: &Team, a: &dyn Operator<R>, diagonal: &[f64]) -> Result<Self> {
        let scale = collect(diagonal.iter().map(|d| d.sqrt().recip()))?;
        let mut new = Self { scale, factor: Vec::new(), drawn: 0, mean: 0.0, dimension: 0.0 };
        new.extend(team, a).map(|()| new)
    }

    fn rank(&self) -> usize {
        self.factor.len() / self.scale.len().max(1)
    }

    /// The products so far, and one more for each eigenvalue that counts. Those are at least a block.
    pub fn wanted(&self) -> f64 {
        self.drawn as f64 + self.dimension.max(MAX_COLUMNS as f64)
    }

    /// Grows F for as long as a rank of at `most` this could take in the eigenvalues that count.
    pub fn complete<R: Real>(
        mut self,
        team: &Team,
        a: &dyn Operator<R>,
        most: usize,
    ) -> Result<Nystrom> {
        let n = self.scale.len();
        require_memory(8.0 * (n * most) as f64, "the Nyström factor", "")?;
        while self.wanted() <= most as f64 {
            self.extend(team, a)?;
        }
        // Woodbury's identity cancels as many digits as M's condition number has.
        let trace = vector::serial_dot(team.isa(), &self.factor, &self.factor);
        let rest = self.mean.max(1e-14 * trace).max(f64::MIN_POSITIVE);
        Nystrom::of(team, self.factor, &self.scale, &vec![rest; n])
    }

    fn extend<R: Real>(&mut self, team: &Team, a: &dyn Operator<R>) -> Result<()> {
        let n = self.scale.len();
        let rank = self.rank();
        let isa = team.isa();
        let count = MAX_COLUMNS.min(n);
        let first = self.drawn * n;
        let x = collect((0..count * n).map(|k| R::of(noise(first + k) * self.scale[k % n])))?;
        let mut product = zeros(x.len())?;
        let whole = a.apply(team, &x, &mut product)?;
        let probes = collect((0..x.len()).map(|k| x[k].re() / self.scale[k % n]))?;
        let probe = |c: usize| &probes[c * n..][..n];

        reserve(&mut self.factor, x.len())?;
        self.factor.extend((0..x.len()).map(|k| product[k].re() * self.scale[k % n]));
        let (old, new) = self.factor.split_at_mut(n * rank);
        let along =
            |at: usize| vector::serial_dot(isa, &old[at / count * n..][..n], probe(at % count));
        let own = team.tabulate(count * rank, count, along)?;
        let own = MatRef::from_column_major_slice(&own, count, rank);
        let old = MatRef::from_column_major_slice(old, n, rank);
        team.each(
            strips(MatMut::from_column_major_slice_mut(new, n, count), STRIP),
            |(row, strip)| {
                let rows = old.subrows(row, strip.nrows());
                subtract(strip, rows, own, false, false)
            },
        )?;

        let length = vector::serial_dot(isa, &probes, &probes);
        self.mean = vector::serial_dot(isa, &probes, new) / length;
        let squares: f64 = new.iter().map(|y| (y / self.mean).powi(2)).sum();
        let rounding = ROUNDING.max(10.0 * R::EPSILON.max(a.coarseness()));
        let read = |column: &[f64], c: usize| vector::serial_dot(isa, column, probe(c));
        let added = normalise(team, new, count, read, |c| rounding * whole[c].abs())?.len();
        // Where nothing is left but rounding, no further block can help.
        self.dimension = if added < count { f64::INFINITY } else { n as f64 * length / squares };
        self.factor.truncate(n * (rank + added));
        self.drawn += count;
        Ok(())
    }
}
