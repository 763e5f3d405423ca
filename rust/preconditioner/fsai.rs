//! A factorised sparse approximate inverse: `M⁻¹ = GᵀG`, with G sparse and lower triangular.
//!
//! Row i of G regresses unknown i on the earlier unknowns that it is most strongly coupled to. For a
//! covariance matrix that is Vecchia's approximation. Rows do not depend on each other.

use super::{positive_diagonal, require_positive};
use crate::Result;
use crate::dense::vector;
use crate::number::{PerColumn, Scalar};
use crate::operator::{Dense, Matrix, Operator, Storage, width};
use crate::runtime::memory::Spares;
use crate::runtime::{Isa, Team, vectorized};
use crate::sparse::packed::{Packed, as_stored, copy_and_dot};
use crate::sparse::{Accumulator, RowSink, Sparse};

/// The most entries in a row of G. Set-up grows with its cube, and kernels gain little from more.
const SIDE: usize = 64;
/// A sparse row gets at least this many earlier entries, if two steps in the graph reach them.
const MIN_SPARSE: usize = 11;
/// A neighbour that explains less than this of itself beyond the others is left out.
const MIN_PIVOT: f64 = 1e-12;

/// G and its transpose.
pub struct Fsai {
    factor: Packed<f64>,
    transpose: Packed<f64>,
    spare: Spares<Vec<f64>>,
}

impl Fsai {
    /// Builds G. The columns of a sparse matrix must be sorted.
    pub fn new<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Self> {
        let g = match &a.storage {
            Storage::Dense(dense) => dense_factor(team, dense)?,
            Storage::Csr(_) => sparse_factor(team, &a.real_form(team)?)?,
        };
        let pack = |matrix: &Sparse<f64>| Packed::new(team, matrix, as_stored);
        Ok(Self { factor: pack(&g)?, transpose: pack(&g.transpose(team)?)?, spare: Spares::new() })
    }
}

impl Operator<f64> for Fsai {
    fn size(&self) -> usize {
        self.factor.rows()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        width(self.size(), r, z)?;
        self.spare.buffer(r.len(), |y| {
            self.factor.apply(team, r, y);
            Ok(self.transpose.multiply(team, y, z, &copy_and_dot(team.isa(), r)))
        })
    }
}

fn dense_factor<T: Scalar>(team: &Team, a: &Dense<T>) -> Result<Sparse<'static, f64>> {
    let n = a.order() * T::PARTS;
    let isa = team.isa();
    let d = team.tabulate(n, vector::GRAIN, |p| a.real_entry(p, p))?;
    require_positive(d.iter().copied())?;
    let scale = team.tabulate(n, vector::GRAIN, |p| 1.0 / d[p].sqrt())?;
    let scratch = || Ok(Regression::new());
    Sparse::build(team, (n, n), 64, scratch, |local, p, out| {
        // Both parts of a complex neighbour are weighed alike, so that they are chosen together.
        let weight =
            |q: usize| (0..T::PARTS).map(|k| a.real_entry(p, q ^ k).abs()).sum::<f64>() * scale[q];
        let mut bar = 0.0;
        for q in (0..p).rev() {
            if weight(q) > bar {
                bar = local.offer(weight(q), q, SIDE - 1).unwrap_or(bar);
            }
        }
        local.choose(p, SIDE - 1);
        local.solve(isa, &scale, |row, column| a.real_entry(row, column), out);
    })
}

fn sparse_factor(team: &Team, a: &Sparse<f64>) -> Result<Sparse<'static, f64>> {
    let n = a.rows();
    let isa = team.isa();
    let d = positive_diagonal(team, a)?;
    let scale = a.per_row(team, |i| 1.0 / d[i].sqrt())?;
    let sums = Accumulator::maker(team, n);
    let scratch = || Ok((Regression::new(), sums()?));
    Sparse::build(team, (n, n), a.grain() / 16, scratch, |(local, couplings), i, out| {
        let earlier = |k: usize| a.row(k).filter(|e| e.0 < i).map(|(j, v)| (j, v.abs() * scale[j]));
        let direct = earlier(i).count();
        couplings.add(earlier(i), scale[i]);
        for (k, value) in
            a.row(i).filter(|&(k, _)| direct < MIN_SPARSE && k != i && a.pattern(k).len() <= SIDE)
        {
            couplings.add(earlier(k), value.abs() * scale[i] * scale[k] * scale[k]);
        }
        let count = direct.clamp(MIN_SPARSE, SIDE - 1);
        couplings.drain().for_each(|(j, weight)| _ = local.offer(weight, j, count));
        local.choose(i, count);
        let entry = |row: usize, column: usize| {
            let at = a.pattern(row).binary_search(&(column as u32));
            at.map_or(0.0, |at| a.values[a.starts[row] as usize + at])
        };
        local.solve(isa, &scale, entry, out);
    })
}

/// The small dense problem of one row.
struct Regression {
    /// Weights and columns. After `choose`, the columns rise and end with the row's own.
    chosen: Vec<(f64, usize)>,
    /// The columns of the Cholesky factor of the scaled block.
    factor: Vec<[f64; SIDE]>,
}

impl Regression {
    fn new() -> Self {
        Self { chosen: Vec::with_capacity(2 * SIDE), factor: vec![[0.0; SIDE]; SIDE] }
    }

    /// Adds a candidate. When the list is cut back to `count`, returns the weight needed from now on.
    fn offer(&mut self, weight: f64, column: usize, count: usize) -> Option<f64> {
        self.chosen.push((weight, column));
        (self.chosen.len() == 2 * SIDE).then(|| self.keep(count))
    }

    fn keep(&mut self, count: usize) -> f64 {
        let heavier = |a: &(f64, usize), b: &(f64, usize)| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1));
        let bar = if self.chosen.len() > count {
            self.chosen.select_nth_unstable_by(count, heavier).1.0
        } else {
            0.0
        };
        self.chosen.truncate(count);
        bar
    }

    fn choose(&mut self, own: usize, count: usize) {
        self.keep(count);
        self.chosen.push((0.0, own));
        self.chosen.sort_unstable_by_key(|candidate| candidate.1);
    }

    /// Writes the last row of the inverse of the block's Cholesky factor.
    fn solve(
        &mut self,
        isa: Isa,
        scale: &[f64],
        entry: impl Fn(usize, usize) -> f64,
        out: &mut RowSink<f64>,
    ) {
        let m = self.chosen.len();
        let l = &mut self.factor;
        for (k, &(_, row)) in self.chosen.iter().enumerate() {
            for (j, &(_, column)) in self.chosen[..=k].iter().enumerate() {
                l[j][k] = entry(row, column) * scale[row] * scale[column];
            }
        }
        let mut g = [0.0; SIDE];
        vectorized!(isa, || {
            for j in 0..m {
                let (done, rest) = l.split_at_mut(j);
                // Whole registers at a time. What lands outside the triangle is never read.
                for at in (j / 16..m.div_ceil(16)).map(|chunk| chunk * 16) {
                    let mut part = [0.0; 16];
                    part.copy_from_slice(&rest[0][at..at + 16]);
                    for column in &*done {
                        part.iter_mut()
                            .zip(&column[at..at + 16])
                            .for_each(|(p, c)| *p -= column[j] * c);
                    }
                    rest[0][at..at + 16].copy_from_slice(&part);
                }
                let pivot = if j + 1 == m { rest[0][j].max(MIN_PIVOT) } else { rest[0][j] };
                let inverse = if pivot >= MIN_PIVOT { 1.0 / pivot.sqrt() } else { 0.0 };
                rest[0][j..m].iter_mut().for_each(|value| *value *= inverse);
                rest[0][..j].fill(0.0);
                rest[0][m..].fill(0.0);
                g[j] = inverse;
            }
            for j in (0..m - 1).rev() {
                g[j] *= -(j + 1..m).map(|k| l[j][k] * g[k]).sum::<f64>();
            }
        });
        self.chosen
            .drain(..)
            .zip(g)
            .for_each(|((_, column), g)| out.push(column, g * scale[column]));
    }
}
