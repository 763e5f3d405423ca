//! From one level to the next: aggregates, the interpolation and the coarse matrix.

use std::array::from_fn;
use std::ops::Range;

use super::super::aggregation::{HUB, aggregates, orthonormalize};
use crate::Result;
use crate::kernel::block::{Block, BlockSums, add_product, squares, transposed, uniform};
use crate::kernel::memory::zeros;
use crate::kernel::sweeps::Blocks;
use crate::kernel::{Accumulator, Sparse, Team};

/// Nodes are neighbours if their block has this share of the largest norm in the row. Translations
/// alone need small aggregates on the finest level, to follow a rotation. Elsewhere that only fills
/// the next level.
const STRENGTH: (f64, f64) = (0.35, 0.1);
/// A little above the textbook's 4/3, since few eigenvalues of a solid lie near the largest.
const DAMPING: f64 = 1.5;

/// The vectors that the next level must represent exactly.
pub(super) struct Modes<const B: usize> {
    /// `count` for each block row.
    pub values: Vec<[f64; B]>,
    pub count: usize,
    /// The block rows of a node.
    pub span: usize,
    pub finest: bool,
}

impl<const B: usize> Modes<B> {
    /// Follows the change of basis by the `roots` of [`Scaling`](crate::preconditioner::blocked).
    pub fn rescale(&mut self, roots: &[[Block<f64, B>; 2]]) {
        for (modes, [root, _]) in self.values.chunks_mut(self.count).zip(roots) {
            for v in modes {
                *v = from_fn(|c| (c..B).map(|r| root[c][r] * v[r]).sum());
            }
        }
    }

    fn rows(&self, node: usize) -> Range<usize> {
        node * self.span..(node + 1) * self.span
    }

    /// The strong ties between nodes, weighed by the squared norms of their blocks.
    fn graph(&self, team: &Team, a: &Blocks<f64, B>) -> Result<Sparse<'static, f64>> {
        let (nodes, span) = (a.rows() / self.span, self.span as u32);
        let sums = Accumulator::maker(team, nodes);
        let scratch = || Ok((sums()?, Vec::new()));
        let strength =
            if self.finest && self.count <= B * self.span { STRENGTH.0 } else { STRENGTH.1 };
        Sparse::build(team, (nodes, nodes), a.grain() / 4, scratch, |(sums, ties), node, out| {
            for i in self.rows(node) {
                sums.add(a.row(i).map(|(j, b)| ((j as u32 / span) as usize, squares(&b))), 1.0);
            }
            ties.extend(sums.drain().filter(|&(other, weight)| other != node && weight > 0.0));
            let most = ties.iter().map(|tie| tie.1).fold(0.0, f64::max);
            let bar = strength * strength * most;
            out.extend(ties.drain(..).map(|(other, weight)| (weight >= bar, other, weight)));
        })
    }

    /// The tentative interpolation, which is orthonormal on each aggregate, and the coarse modes.
    pub fn coarsen(&self, team: &Team, a: &Blocks<f64, B>) -> Result<(Blocks<f64, B>, Self)> {
        let (groups, count) = (aggregates(team, &self.graph(team, a)?)?, self.count);
        let members = |g: usize| groups.pattern(g).iter().flat_map(|&n| self.rows(n as usize));
        let factors = team.map(groups.rows(), 256, |part| {
            let factor = |g: usize| {
                let rows: Vec<_> = members(g).collect();
                orthonormalize((B * rows.len(), count), |k, mode| {
                    self.values[rows[k / B] * count + mode][k % B]
                })
            };
            part.map(factor).collect::<Result<Vec<_>>>()
        })?;
        let (factors, span) = (Vec::from_iter(factors.into_iter().flatten()), count.div_ceil(B));
        let mut values: Vec<[f64; B]> = zeros(factors.len() * span * count)?;
        for (values, (_, r)) in values.chunks_mut(span * count).zip(&factors) {
            for (at, &value) in r.iter().enumerate() {
                values[at / count / B * count + at % count][at / count % B] = value;
            }
        }
        let shape = (factors.len() * span, a.rows());
        let columns = Sparse::build(
            team,
            shape,
            256,
            || Ok(()),
            |(), c, out| {
                let q = &factors[c / span].0;
                for (k, i) in members(c / span).enumerate() {
                    let column =
                        |at| q.get(at).map_or([0.0; B], |q: &Vec<_>| from_fn(|r| q[k * B + r]));
                    out.push(i, from_fn(|lane| column(c % span * B + lane)));
                }
            },
        )?;
        Ok((columns.transpose(team)?, Self { values, count, span, finest: false }))
    }
}

/// `(I − ωA) T`, where ω is [`DAMPING`] over the largest eigenvalue of A.
pub(super) fn smooth<const B: usize, const W: usize>(
    team: &Team,
    (a, largest): (&Blocks<f64, B>, f64),
    tentative: &Blocks<f64, B>,
) -> Result<Blocks<f64, B>> {
    let (isa, longest) = (team.isa(), HUB * (a.entries() / a.rows() + 4));
    let (shape, weight) = ((a.rows(), tentative.width), -DAMPING / largest);
    let scratch = || BlockSums::<B, W>::new(shape.1);
    Sparse::build(team, shape, a.grain() / 4, scratch, |sums, i, out| {
        isa.run(
            #[inline(always)]
            || {
                add_row(sums, &uniform(1.0 / weight), (tentative, i));
                if a.pattern(i).len() <= longest {
                    for (k, block) in a.row(i) {
                        add_row(sums, &block, (tentative, k));
                    }
                }
                out.extend(
                    sums.drain().map(|(c, sum)| (true, c, sum.map(|v| v.map(|v| v * weight)))),
                );
            },
        )
    })
}

/// Adds `left` times row i of `right`.
#[inline(always)]
fn add_row<const B: usize, const W: usize>(
    sums: &mut BlockSums<B, W>,
    left: &Block<f64, B>,
    (right, i): (&Blocks<f64, B>, usize),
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
pub(super) fn galerkin<const B: usize, const W: usize>(
    team: &Team,
    [columns, a, p]: [&Blocks<f64, B>; 3],
    stride: usize,
) -> Result<Blocks<f64, B>> {
    let (isa, shape) = (team.isa(), (p.width.div_ceil(stride), p.width));
    let scratch = || Ok((BlockSums::<B, W>::new(a.width)?, BlockSums::<B, W>::new(p.width)?));
    let grain = columns.grain() / (a.entries() / a.rows() + 4);
    Sparse::build(team, shape, grain, scratch, |(fine, coarse), c, out| {
        isa.run(
            #[inline(always)]
            || {
                for (i, block) in columns.row(c * stride) {
                    add_row(fine, &transposed(&block), (a, i));
                }
                coarse.add(std::iter::once((c * stride, ())), |_, ()| ());
                for (k, block) in fine.drain() {
                    add_row(coarse, &block, (p, k));
                }
                out.extend(coarse.drain().map(|(j, block)| (true, j, block)));
            },
        )
    })
}
