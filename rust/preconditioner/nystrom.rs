//! `M = FFᵀ + μI`, with F from a randomly pivoted partial Cholesky factorisation (Chen, Epperly,
//! Tropp and Webber), applied by Woodbury's identity. The seed is fixed.
//!
//! Where what F leaves of the diagonal is proportional to the diagonal, as after a scaling of rows
//! and columns, the diagonal of A takes the place of I.

use faer::{MatMut, MatRef};

use super::require_positive;
use crate::Result;
use crate::dense::bordering::next_row;
use crate::dense::panels::{factor_square, solve_rows, strips, subtract};
use crate::dense::pivots::Pivots;
use crate::dense::vector;
use crate::number::{PerColumn, Scalar, noise};
use crate::operator::{Matrix, Operator, Storage, width};
use crate::runtime::machine::require_memory;
use crate::runtime::memory::{collect, zeros};
use crate::runtime::{Team, vectorized};

/// Pivots that are drawn at once.
const BLOCK: usize = 64;
/// Rows in a task.
pub(super) const STRIP: usize = 512;
/// A pivot is dropped if the others of its block leave less than this share of it.
const REDUNDANT: f64 = 0.02;
/// What is left of a diagonal entry below this share of it is rounding.
pub(super) const ROUNDING: f64 = 1e-12;
/// The rank stops growing once two blocks leave more than this share of the trace. Until then a
/// block saves more iterations than it costs.
const PAYS: f64 = 0.93;

/// A low-rank approximation of a dense matrix, plus a diagonal.
pub struct Nystrom {
    /// The inverse root W of the diagonal part.
    weight: Vec<f64>,
    /// `G = WF`, by columns.
    factor: Vec<f64>,
    /// The Cholesky factor of `I + GᵀG`, by columns.
    core: Vec<f64>,
}

impl Nystrom {
    /// The rank at which building costs about a tenth of a complete factor.
    pub(crate) fn highest_rank(size: usize) -> usize {
        (size / 8).clamp(BLOCK, 2048).min(size)
    }

    /// The columns of F.
    pub fn rank(&self) -> usize {
        self.core.len().isqrt()
    }

    /// Grows the rank until it pays no more.
    pub fn new<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Self> {
        Self::up_to(team, a, Self::highest_rank(a.size()))
    }

    /// The same with a rank of at `most` this.
    pub(crate) fn up_to<T: Scalar>(team: &Team, a: &Matrix<T>, most: usize) -> Result<Self> {
        let n = a.size();
        require_memory(8.0 * (n * most) as f64, "the Nyström factor", "")?;
        let own = a.diagonal(team)?;
        let diagonal = collect((0..n).map(|p| own[p / T::PARTS].re()))?;
        require_positive(diagonal.iter().copied())?;
        let scale = collect(diagonal.iter().map(|d| 1.0 / d.sqrt()))?;
        let sparse = a.is_sparse().then(|| a.real_form(team)).transpose()?;
        let storage = a.storage;
        let row = |p: usize, out: &mut [f64]| {
            match (&sparse, storage) {
                (Some(rows), _) => rows.row(p).for_each(|(q, value)| out[q] = value),
                (_, Storage::Dense(a)) => {
                    (0..).zip(&mut *out).for_each(|(q, v)| *v = a.real_entry(p, q))
                }
                _ => {}
            }
            out.iter_mut().zip(&scale).for_each(|(v, s)| *v = *v * s * scale[p]);
        };

        // The factor of A scaled to a unit diagonal, and what it leaves of that diagonal.
        let mut factor = zeros::<f64>(n * most)?;
        let mut left = collect((0..n).map(|_| 1.0))?;
        let mut rank = 0;
        let mut traces = vec![n as f64];
        while rank < most {
            let pivots = draw(&left, BLOCK.min(most - rank), traces.len());
            let added = extend(team, &mut factor, rank, &mut left, &pivots, &row)?;
            rank += added;
            traces.push(left.iter().sum::<f64>() * n as f64 / (n - rank).max(1) as f64);
            if added == 0 || matches!(traces[..], [.., old, _, new] if new > PAYS * old) {
                break;
            }
        }
        factor.truncate(n * rank);

        let rest = remainder(&left, &diagonal)?;
        Self::of(team, factor, &scale, &rest)
    }

    /// `M = S⁻¹(FFᵀ + R)S⁻¹`, for a `factor` F by columns and the diagonals S and R.
    pub(super) fn of(
        team: &Team,
        mut factor: Vec<f64>,
        scale: &[f64],
        rest: &[f64],
    ) -> Result<Self> {
        let n = scale.len();
        let rank = factor.len() / scale.len().max(1);
        let weight = collect((0..n).map(|p| scale[p] / rest[p].sqrt()))?;
        team.each(factor.chunks_mut(n.max(1)), |column| {
            column.iter_mut().zip(rest).for_each(|(f, rest)| *f /= rest.sqrt());
            Ok(())
        })?;
        let mut core = zeros(rank * rank)?;
        let g = MatRef::from_column_major_slice(&factor, n, rank);
        let blocks = strips(MatMut::from_column_major_slice_mut(&mut core, rank, rank), BLOCK);
        team.each_in_turn(blocks, |(first, block), _| {
            let count = block.nrows();
            let end = first + block.nrows();
            let left = g.subcols(first, count).transpose();
            let right = g.subcols(0, end).transpose();
            subtract(block.subcols_mut(0, end), left, right, false, true)
        })?;
        (0..).zip(&mut core).for_each(|(at, c)| *c = f64::from(at % (rank + 1) == 0) - *c);
        if factor_square(
            team.isa(),
            Pivots::Positive,
            MatMut::from_column_major_slice_mut(&mut core, rank, rank),
        )?
        .is_some()
        {
            (factor, core) = Default::default();
        }
        Ok(Self { weight, factor, core })
    }
}

/// Up to `count` rows, each drawn in proportion to its weight.
fn draw(weights: &[f64], count: usize, turn: usize) -> Vec<usize> {
    let total = weights.iter().sum::<f64>();
    let mut sum = 0.0;
    let mut rows = Vec::new();
    // One from each of `count` equal parts of the total.
    let mark = |k: usize| {
        (k as f64 + 0.5 + 0.49 * noise(turn * BLOCK + k).clamp(-1.0, 1.0)) * total / count as f64
    };
    let mut next = 0;
    for (p, &weight) in weights.iter().enumerate() {
        sum += weight;
        if next < count && sum > mark(next) {
            rows.push(p);
        }
        while next < count && sum > mark(next) {
            next += 1;
        }
    }
    rows
}

/// Adds a column to the factor for each of `pivots` that the others leave something of.
fn extend(
    team: &Team,
    factor: &mut [f64],
    rank: usize,
    left: &mut [f64],
    pivots: &[usize],
    row: &(dyn Fn(usize, &mut [f64]) + Sync),
) -> Result<usize> {
    let (n, count) = (left.len(), pivots.len());
    let (old, new) = factor[..n * (rank + count)].split_at_mut(n * rank);
    team.each(new.chunks_mut(n).zip(pivots), |(column, &p)| {
        column.fill(0.0);
        row(p, column);
        Ok(())
    })?;
    let own = collect((0..count * rank).map(|at| old[at / count * n + pivots[at % count]]))?;
    let own = MatRef::from_column_major_slice(&own, count, rank);
    let old = MatRef::from_column_major_slice(old, n, rank);
    let block = MatMut::from_column_major_slice_mut(new, n, count);
    team.each(strips(block, STRIP), |(first, strip)| {
        let rows = old.subrows(first, strip.nrows());
        subtract(strip, rows, own, false, false)
    })?;

    let least = |c: usize| ROUNDING.max(REDUNDANT * left[pivots[c]]);
    let kept = normalise(team, new, count, |column, c| column[pivots[c]], least)?;
    for column in new.chunks(n).take(kept.len()) {
        left.iter_mut().zip(column).for_each(|(left, f)| *left = (*left - f * f).max(0.0));
    }
    kept.iter().for_each(|&c| left[pivots[c]] = 0.0);
    Ok(kept.len())
}

/// Turns `count` products of what F leaves into the first few `new` columns of F, and says which it
/// took. `read` is the inner product with the vector that gave product `c`. One whose pivot is not
/// above the `least` is dropped.
pub(super) fn normalise(
    team: &Team,
    new: &mut [f64],
    count: usize,
    read: impl Fn(&[f64], usize) -> f64,
    least: impl Fn(usize) -> f64,
) -> Result<Vec<usize>> {
    let n = new.len() / count.max(1);
    let isa = team.isa();
    let mut l = [[0.0; BLOCK]; BLOCK];
    let mut kept = Vec::<usize>::new();
    for c in 0..count {
        let k = kept.len();
        let entry = |j: usize| read(&new[if j < k { j } else { c } * n..][..n], c);
        let pivot = next_row(l.as_flattened_mut(), BLOCK, k, entry);
        if pivot > least(c) {
            l[k][k] = pivot.sqrt();
            new.copy_within(c * n..(c + 1) * n, k * n);
            kept.push(c);
        }
    }
    let count = kept.len();
    let l =
        MatRef::from_row_major_slice(l.as_flattened(), BLOCK, BLOCK).submatrix(0, 0, count, count);
    let new = MatMut::from_column_major_slice_mut(&mut new[..n * count], n, count);
    team.each(strips(new, STRIP), |(_, strip)| solve_rows(isa, l, strip)).map(|_| kept)
}

/// The diagonal part of M, as a share of the diagonal of A, from what is `left` of that.
fn remainder(left: &[f64], diagonal: &[f64]) -> Result<Vec<f64>> {
    let fit = |power: i32| {
        let pairs = left.iter().zip(diagonal).filter(|pair| *pair.0 > 0.0);
        let mut sizes: Vec<f64> = pairs.map(|(left, d)| left * d.powi(power)).collect();
        sizes.sort_by(f64::total_cmp);
        let quartile = |k: usize| sizes.get(sizes.len() * k / 4).copied().unwrap_or(0.0);
        (quartile(3) / quartile(1), quartile(2), power)
    };
    let (uniform, scaled) = (fit(1), fit(0));
    let (_, median, power) = if uniform.0 <= scaled.0 { uniform } else { scaled };
    // Woodbury's identity cancels as many digits as M's condition number has.
    let least = 1e-14 * left.len() as f64;
    collect(diagonal.iter().map(|d| (median / d.powi(power)).clamp(least, 1.0)))
}

impl Operator<f64> for Nystrom {
    fn size(&self) -> usize {
        self.weight.len()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        let n = self.size();
        let rank = self.rank();
        let isa = team.isa();
        let width = width(n, r, z)?;
        for (r, z) in r.chunks(n.max(1)).zip(z.chunks_mut(n.max(1))) {
            z.iter_mut().zip(r).zip(&self.weight).for_each(|((z, r), w)| *z = r * w);
            let mut y = team.tabulate(rank, 16, |k| {
                let column = &self.factor[k * n..][..n];
                vectorized!(isa, || vector::zip([column, z], [], |[g, z], []| [g * z])[0])
            })?;
            for (k, column) in self.core.chunks(rank.max(1)).enumerate() {
                let solved = y[k] / column[k];
                y[k..].iter_mut().zip(&column[k..]).for_each(|(y, l)| *y -= l * solved);
                y[k] = solved;
            }
            for (k, column) in self.core.chunks(rank.max(1)).enumerate().rev() {
                let known: f64 = column[k + 1..].iter().zip(&y[k + 1..]).map(|(l, y)| l * y).sum();
                y[k] = (y[k] - known) / column[k];
            }
            team.pass((n, 1), STRIP, [z], |rows, _, [z]| {
                vectorized!(isa, || {
                    for (column, y) in self.factor.chunks(n).zip(&y) {
                        z.iter_mut().zip(&column[rows.clone()]).for_each(|(z, g)| *z -= g * y);
                    }
                });
                z.iter_mut().zip(&self.weight[rows]).for_each(|(z, w)| *z *= w);
                []
            });
        }
        Ok(vector::dot(team, (n, width), r, z))
    }
}
