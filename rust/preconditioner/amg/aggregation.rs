//! Groups of strongly coupled nodes, each of which becomes one node of the next level.

use std::array::from_fn;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::segments;
use crate::Result;
use crate::dense::block::{Block, squares, uniform};
use crate::runtime::Team;
use crate::runtime::memory::{collect, reserve, zeros};
use crate::sparse::sweeps::Blocks;
use crate::sparse::{Accumulator, Sparse};

/// Nodes are neighbours if their block has this share of the largest norm in the row. Translations
/// alone need small aggregates on the finest level, to follow a rotation.
const FINEST_STRENGTH: f64 = 0.35;
/// The same elsewhere, where small aggregates only fill the next level.
const STRENGTH: f64 = 0.1;
/// A mode that keeps less than this of its norm on an aggregate depends on the others there.
const DEPENDENT: f64 = 1e-8;

/// The vectors that the next level must represent exactly.
pub(super) struct Modes<const B: usize> {
    /// `count` for each block row.
    pub values: Vec<[f64; B]>,
    pub count: usize,
    /// The block rows of a node.
    pub span: usize,
    /// The last block rows, which are in no aggregate and are kept as they are.
    pub border: usize,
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

    /// The nodes of each aggregate, as the rows of a matrix.
    pub fn aggregates(
        &self,
        team: &Team,
        a: &Blocks<f64, B>,
        finest: bool,
    ) -> Result<Sparse<'static, f64>> {
        let nodes = (a.rows() - self.border) / self.span;
        let span = self.span as u32;
        let sums = Accumulator::maker(team, a.rows() / self.span);
        let scratch = || Ok((sums()?, Vec::new()));
        let strength =
            if finest && self.count <= B * self.span { FINEST_STRENGTH } else { STRENGTH };
        // The strong couplings between nodes, weighed by the squared norms of their blocks.
        let shape = (nodes, nodes);
        let grain = a.grain() / 4;
        let graph = Sparse::build(team, shape, grain, scratch, |(sums, couplings), node, out| {
            for i in self.rows(node) {
                sums.add(a.row(i).map(|(j, b)| ((j as u32 / span) as usize, squares(&b))), 1.0);
            }
            couplings.extend(
                sums.drain()
                    .filter(|&(other, weight)| other != node && other < nodes && weight > 0.0),
            );
            let most = couplings.iter().map(|coupling| coupling.1).fold(0.0, f64::max);
            let bar = strength * strength * most;
            out.extend(couplings.drain(..).map(|(other, weight)| (weight >= bar, other, weight)));
        })?;
        group(team, &graph)
    }

    /// The tentative interpolation, which is orthonormal on each aggregate, and the coarse modes.
    pub fn coarsen(
        &self,
        team: &Team,
        groups: &Sparse<f64>,
        rows: usize,
    ) -> Result<(Blocks<f64, B>, Self)> {
        let count = self.count;
        let members = |g: usize| groups.pattern(g).iter().flat_map(|&n| self.rows(n as usize));
        let factors = team.map(groups.rows(), 256, |part| {
            let factor = |g: usize| {
                let rows: Vec<_> = members(g).collect();
                orthonormalize(B * rows.len(), count, |k, mode| {
                    self.values[rows[k / B] * count + mode][k % B]
                })
            };
            part.map(factor).collect::<Result<Vec<_>>>()
        })?;
        let factors = Vec::from_iter(factors.into_iter().flatten());
        let span = count.div_ceil(B);
        let mut values: Vec<[f64; B]> = zeros(factors.len() * span * count)?;
        for (values, (_, r)) in values.chunks_mut(span * count).zip(&factors) {
            for (at, &value) in r.iter().enumerate() {
                values[at / count / B * count + at % count][at / count % B] = value;
            }
        }
        let aggregated = factors.len() * span;
        let inner = rows - self.border;
        reserve(&mut values, self.border * count)?;
        values.extend(&self.values[inner * count..]);
        let shape = (aggregated + self.border, rows);
        let columns = Sparse::of_rows(team, shape, 256, |c, out| {
            let Some((q, _)) = factors.get(c / span) else {
                return out.push(inner + c - aggregated, uniform(1.0));
            };
            for (k, i) in members(c / span).enumerate() {
                let column =
                    |at| q.get(at).map_or([0.0; B], |q: &Vec<_>| from_fn(|r| q[k * B + r]));
                out.push(i, from_fn(|lane| column(c % span * B + lane)));
            }
        })?;
        Ok((columns.transpose(team)?, Self { values, count, span, border: self.border }))
    }
}

/// Seeds aggregates with whole neighbourhoods, and joins the rest to them. A lone node is in none.
fn group(team: &Team, graph: &Sparse<f64>) -> Result<Sparse<'static, f64>> {
    let n = graph.rows();
    // For each node, one more than the node that seeded its aggregate, or zero.
    let seeds = zeros::<AtomicU32>(n)?;
    let seed_of = |node: usize| (seeds[node].load(Relaxed) as usize).checked_sub(1);
    let reaches = team.map(n, graph.grain(), |rows| Ok(segments::reach(graph, rows)))?;
    segments::sweep(team, n, reaches.into_iter().max().unwrap_or(0), |node| {
        let around = graph.pattern(node);
        let members = || [node].into_iter().chain(around.iter().map(|&j| j as usize));
        if !around.is_empty() && members().all(|j| seed_of(j).is_none()) {
            members().for_each(|j| seeds[j].store(node as u32 + 1, Relaxed));
        }
    })?;
    let mut count = 0;
    let seeds_before = collect((0..n).map(|node| {
        let before = count;
        count += u32::from(seed_of(node) == Some(node));
        before
    }))?;
    let membership = Sparse::of_rows(team, (n, count as usize), graph.grain(), |node, out| {
        let of_nearest = || {
            let seeded = graph.row(node).filter(|coupling| seed_of(coupling.0).is_some());
            seed_of(seeded.max_by(|a, b| a.1.total_cmp(&b.1))?.0)
        };
        if let Some(seed) = seed_of(node).or_else(of_nearest) {
            out.push(seeds_before[seed] as usize, 1.0);
        }
    })?;
    membership.transpose(team)
}

/// The columns of Q and the rows of R, for the matrix of so many `rows` and modes.
fn orthonormalize(
    rows: usize,
    count: usize,
    entry: impl Fn(usize, usize) -> f64,
) -> Result<(Vec<Vec<f64>>, Vec<f64>)> {
    let dot = |u: &[f64], v: &[f64]| u.iter().zip(v).map(|(u, v)| u * v).sum::<f64>();
    let mut q = Vec::<Vec<f64>>::new();
    let mut r = Vec::new();
    for mode in 0..count {
        let mut v = collect((0..rows).map(|k| entry(k, mode)))?;
        let size = v.iter().fold(f64::MIN_POSITIVE, |size, v| v.abs().max(size));
        v.iter_mut().for_each(|v| *v /= size);
        for (k, earlier) in q.iter().enumerate() {
            let c = dot(earlier, &v);
            v.iter_mut().zip(earlier).for_each(|(v, q)| *v -= c * q);
            r[k * count + mode] = c * size;
        }
        let norm = dot(&v, &v).sqrt();
        if norm > DEPENDENT {
            v.iter_mut().for_each(|v| *v /= norm);
            r.extend((0..count).map(|other| if other == mode { norm * size } else { 0.0 }));
            q.push(v);
        }
    }
    Ok((q, r))
}
