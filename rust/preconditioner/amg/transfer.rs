//! The interpolation in blocks from the next level, and that level's matrix.

use std::array::from_fn;

use crate::Result;
use crate::dense::block::{Block, add_product, transposed, uniform};
use crate::dense::vector;
use crate::method::{System, lanczos};
use crate::number::{PerColumn, Real};
use crate::operator::Operator;
use crate::runtime::{Team, vectorized};
use crate::sparse::sweeps::{BlockSweeps, Blocks, multiply};
use crate::sparse::{BlockSums, Sparse};

/// A little above the textbook's 4/3, since few eigenvalues of a solid lie near the largest.
const DAMPING: f64 = 1.5;
/// Steps of Lanczos for the largest eigenvalue. Only the interpolation depends on it.
const LANCZOS_STEPS: usize = 6;

/// `(I − ωA) T`, where ω is [`DAMPING`] over the largest eigenvalue of A. Only the `inner` rows
/// are smoothed, and no hub, which would make the next level dense.
pub(super) fn smooth<const B: usize, const W: usize>(
    team: &Team,
    a: &Blocks<f64, B>,
    inner: usize,
    largest: f64,
    tentative: &Blocks<f64, B>,
) -> Result<Blocks<f64, B>> {
    let isa = team.isa();
    let longest = a.longest_usual_row();
    let shape = (a.rows(), tentative.width);
    let weight = -DAMPING / largest;
    let scratch = BlockSums::<B, W>::maker(team, shape.1);
    Sparse::build(team, shape, a.grain() / 4, scratch, |sums, i, out| {
        vectorized!(isa, || {
            add_row(sums, &uniform(1.0 / weight), tentative, i);
            if i < inner && a.pattern(i).len() <= longest {
                for (k, block) in a.row(i) {
                    add_row(sums, &block, tentative, k);
                }
            }
            out.extend(sums.drain().map(|(c, sum)| (true, c, sum.map(|v| v.map(|v| v * weight)))));
        })
    })
}

/// Adds `left` times row i of `right`.
#[inline(always)]
fn add_row<const B: usize, const W: usize>(
    sums: &mut BlockSums<B, W>,
    left: &Block<f64, B>,
    right: &Blocks<f64, B>,
    i: usize,
) {
    let terms = right.pattern(i).iter().zip(&right.values[right.span(i..i + 1)]);
    sums.add(
        terms.map(|(&j, block)| (j as usize, block)),
        #[inline(always)]
        |sum, block| add_product(sum, left, block),
    );
}

/// Every `stride`th row of `PᵀAP`, with its diagonal block first. `columns` holds the blocks of P,
/// column by column.
pub(super) fn coarse_matrix<const B: usize, const W: usize>(
    team: &Team,
    [columns, a, p]: [&Blocks<f64, B>; 3],
    stride: usize,
) -> Result<Blocks<f64, B>> {
    let isa = team.isa();
    let shape = (p.width.div_ceil(stride), p.width);
    let [fine, coarse] = [a, p].map(|matrix| BlockSums::<B, W>::maker(team, matrix.width));
    let scratch = || Ok((fine()?, coarse()?));
    let grain = columns.grain() / (a.entries() / a.rows() + 4);
    Sparse::build(team, shape, grain, scratch, |(fine, coarse), c, out| {
        vectorized!(isa, || {
            for (i, block) in columns.row(c * stride) {
                add_row(fine, &transposed(&block), a, i);
            }
            coarse.add(std::iter::once((c * stride, ())), |_, ()| ());
            for (k, block) in fine.drain() {
                add_row(coarse, &block, p, k);
            }
            out.extend(coarse.drain().map(|(j, block)| (true, j, block)));
        })
    })
}

pub(super) fn largest_eigenvalue<H: Real, const B: usize, const W: usize>(
    team: &Team,
    matrix: &BlockSweeps<H, B>,
) -> Result<f64> {
    /// The lanes beyond B are rows of the identity.
    struct BlockProduct<'a, H: Real, const B: usize, const W: usize>(&'a BlockSweeps<H, B>);

    impl<H: Real, const B: usize, const W: usize> Operator<H> for BlockProduct<'_, H, B, W> {
        fn size(&self) -> usize {
            W * self.0.rows()
        }

        fn apply(&self, team: &Team, x: &[H], y: &mut [H]) -> Result<PerColumn> {
            let halves = [self.0.lower(), self.0.upper()];
            let lanes = x.as_chunks::<W>().0;
            let used: [H; W] = from_fn(|k| H::of(f64::from(k < B)));
            multiply(team, halves, lanes, y.as_chunks_mut().0, |i, sum, y| {
                *y = from_fn(|k| lanes[i][k] + used[k] * sum[k])
            });
            Ok(vector::dot(team, (x.len(), 1), x, y))
        }
    }

    let product = BlockProduct::<H, B, W>(matrix);
    let (tridiagonal, _) = lanczos::run(&System::new(team, &product), LANCZOS_STEPS, 0.0, 0.0, 0)?;
    Ok(tridiagonal.extremes(6).map_or(1.0, |(_, top)| top.max(1.0)))
}
