//! Products with tall blocks of columns, and the eigenvalues of the small matrices that come of them.
//!
//! A block is a flat slice that holds its columns of `n` numbers one after another. The rows are cut into strips by
//! `n` alone, and sums over strips are taken in order. So any number of threads gives the same bits.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};

use super::panels::{require_packing_room, strips};
use crate::runtime::memory::zeros;
use crate::runtime::simd::{Fma, fused, prefetch};
use crate::runtime::{Isa, Team};
use crate::{Error, Result};

/// So many rows of a few dozen columns stay in the second-level cache.
const ROWS: usize = 512;
/// The most strips. Each holds a sum of its own.
const MOST_STRIPS: usize = 32;
/// The numbers in a register of AVX-512.
const LANES: usize = 8;
/// Inner products are summed in squares of this side, and so many columns are combined at a time.
const TILE: usize = 4;
const DEPTH: usize = 8;
/// faer's product is the quicker only for more columns than this.
const NARROW: usize = 8;

fn strip_rows(n: usize) -> usize {
    n.div_ceil(MOST_STRIPS).next_multiple_of(ROWS)
}

fn view_mut(n: usize, block: &mut [f64]) -> MatMut<'_, f64> {
    MatMut::from_column_major_slice_mut(block, n, block.len() / n)
}

/// `XᵀY`.
pub(crate) fn inner(team: &Team, n: usize, x: &[f64], y: &[f64]) -> Result<Mat<f64>> {
    let isa = team.isa();
    let parts = team.map(n, strip_rows(n), |strip| {
        let mut sum = Mat::zeros(x.len() / n, y.len() / n);
        for first in strip.clone().step_by(ROWS) {
            let rows = first..strip.end.min(first + ROWS);
            fused!(isa, |fma| match fma.holds::<f64>(TILE * TILE * LANES) {
                true => add_inner::<TILE>(fma, n, &rows, x, y, &mut sum),
                false => add_inner::<{ TILE / 2 }>(fma, n, &rows, x, y, &mut sum),
            });
        }
        Ok(sum)
    })?;
    Ok(parts.into_iter().reduce(|sum, part| sum + part).expect("a block has rows"))
}

/// These `rows` of `N` columns from the `first` on. The last column of the block stands in for any beyond it.
#[inline(always)]
fn tile<'a, const N: usize>(
    n: usize,
    block: &'a [f64],
    first: usize,
    rows: &Range<usize>,
) -> [&'a [f64]; N] {
    let mut columns = [&block[..0]; N];
    for k in 0..N {
        columns[k] = &block[((first + k) * n).min(block.len() - n)..][rows.clone()];
    }
    columns
}

/// faer's product would first copy X, which takes longer than the sums where Y has few columns.
#[inline(always)]
fn add_inner<const N: usize>(
    fma: Fma,
    n: usize,
    rows: &Range<usize>,
    x: &[f64],
    y: &[f64],
    sum: &mut Mat<f64>,
) {
    let whole = rows.len() / LANES;
    for i in (0..sum.nrows()).step_by(N) {
        let x = tile::<N>(n, x, i, rows);
        for j in (0..sum.ncols()).step_by(N) {
            let y = tile::<N>(n, y, j, rows);
            let (xs, ys) = (lanes(x, whole), lanes(y, whole));
            let mut negated = [[[0.0; LANES]; N]; N];
            for at in 0..whole {
                for a in 0..N {
                    prefetch(xs[a].as_ptr().cast::<f64>().wrapping_add(at * LANES + N * n));
                    for b in 0..N {
                        negated[a][b] = fma.less_each(negated[a][b], xs[a][at], ys[b][at]);
                    }
                }
            }
            let negated = std::hint::black_box(negated);
            for a in 0..N.min(sum.nrows() - i) {
                for b in 0..N.min(sum.ncols() - j) {
                    let rest: f64 = (whole * LANES..rows.len()).map(|k| x[a][k] * y[b][k]).sum();
                    sum[(i + a, j + b)] += rest - negated[a][b].iter().sum::<f64>();
                }
            }
        }
    }
}

#[inline(always)]
fn lanes<const N: usize>(columns: [&[f64]; N], count: usize) -> [&[[f64; LANES]]; N] {
    let mut chunks = [&[][..]; N];
    for k in 0..N {
        chunks[k] = &columns[k].as_chunks().0[..count];
    }
    chunks
}

/// `Y ← Y − XC`.
pub(crate) fn subtract(
    team: &Team,
    n: usize,
    y: &mut [f64],
    x: &[f64],
    c: MatRef<f64>,
) -> Result<()> {
    let isa = team.isa();
    team.each(strips(view_mut(n, y), strip_rows(n)), |(start, strip)| {
        strips(strip, ROWS).for_each(|(first, y)| subtract_rows(isa, y, n, x, start + first, c));
        Ok(())
    })
    .map(drop)
}

/// The same for a few rows, which in X start at the `first`.
fn subtract_rows(isa: Isa, mut y: MatMut<f64>, n: usize, x: &[f64], first: usize, c: MatRef<f64>) {
    let rows = first..first + y.nrows();
    fused!(isa, |fma| {
        for i in (0..c.nrows()).step_by(DEPTH) {
            let x = tile::<DEPTH>(n, x, i, &rows);
            for j in 0..c.ncols() {
                let mut times = [0.0; DEPTH];
                (i..c.nrows()).zip(&mut times).for_each(|(i, times)| *times = c[(i, j)]);
                let column =
                    y.rb_mut().col_mut(j).try_as_col_major_mut().expect("it is contiguous");
                // The next columns of X are fetched meanwhile, one for each column of Y.
                let ahead = x[j % DEPTH].as_ptr().wrapping_add(DEPTH * n);
                subtract_combination(fma, column.as_slice_mut(), x, times, ahead);
            }
        }
    })
}

#[inline(always)]
fn subtract_combination(
    fma: Fma,
    y: &mut [f64],
    x: [&[f64]; DEPTH],
    times: [f64; DEPTH],
    ahead: *const f64,
) {
    let (whole, rest) = y.as_chunks_mut::<LANES>();
    let xs = lanes(x, whole.len());
    for (at, y) in whole.iter_mut().enumerate() {
        prefetch(ahead.wrapping_add(at * LANES));
        let mut sum = *y;
        for k in 0..DEPTH {
            sum = fma.less_each(sum, xs[k][at], [times[k]; LANES]);
        }
        *y = sum;
    }
    for (at, y) in (whole.len() * LANES..).zip(rest) {
        (0..DEPTH).for_each(|k| *y = fma.less(*y, x[k][at], times[k]));
    }
}

/// Writes `XC` over the first columns of `block`. X is as many of its first columns as C has rows.
pub(crate) fn combine(team: &Team, n: usize, block: &mut [f64], c: MatRef<f64>) -> Result<()> {
    let isa = team.isa();
    let negated = -c;
    team.each_polling(strips(view_mut(n, block), strip_rows(n)), |(_, strip), poll| {
        require_packing_room()?;
        let mut room = zeros((2 * ROWS).min(n) * c.nrows())?;
        for (_, rows) in strips(strip, ROWS) {
            poll()?;
            let height = rows.nrows();
            let x = &mut room[..height * c.nrows()];
            for (j, column) in x.chunks_mut(height).enumerate() {
                column.copy_from_slice(
                    rows.rb().col(j).try_as_col_major().expect("it is contiguous").as_slice(),
                );
            }
            let mut product = rows.subcols_mut(0, c.ncols());
            if c.ncols() > NARROW {
                matmul(product, Accum::Replace, view_mut(height, x), c, 1.0, Par::Seq);
            } else {
                product.fill(0.0);
                subtract_rows(isa, product, height, x, 0, negated.as_ref());
            }
        }
        Ok(())
    })
    .map(drop)
}

/// The eigenvalues of a small symmetric matrix in falling order, and its eigenvectors.
pub(crate) struct Spectral {
    pub values: Vec<f64>,
    pub vectors: Mat<f64>,
}

impl Spectral {
    /// It reads the mean of the two triangles.
    pub fn of(a: MatRef<f64>) -> Result<Self> {
        let n = a.nrows();
        let failed = || {
            Error::Invalid(
                "the eigenvalues overflow. Scale the rows and columns of A and M nearer to 1"
                    .into(),
            )
        };
        if !a.is_all_finite() {
            return Err(failed());
        }
        require_packing_room()?;
        let unit = super::vector::power_of_two(a.norm_max());
        let mean = Mat::from_fn(n, n, |i, j| (a[(i, j)] + a[(j, i)]) / 2.0 / unit);
        let found = mean.self_adjoint_eigen(Side::Lower).map_err(|_| failed())?;
        Ok(Self {
            values: (0..n).rev().map(|k| found.S()[k] * unit).collect(),
            vectors: found.U().reverse_cols().to_owned(),
        })
    }
}
