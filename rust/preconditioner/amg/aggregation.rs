//! Smoothed aggregation, after Vaněk, Mandel and Brezina, for systems such as elasticity.

use super::border::Border;
use super::galerkin;
use crate::Result;
use crate::graph::directions::Directions;
use crate::graph::nodes::Groups;
use crate::kernel::memory::{collect, reserve};
use crate::kernel::{Accumulator, Sparse, Team};

/// Nodes are neighbours if their block has this share of the largest norm in the row.
const STRENGTH: f64 = 0.1;
/// A mode that keeps less than this of its norm on an aggregate depends on the others there.
const DEPENDENT: f64 = 1e-8;
/// A row this many times the usual length is a hub. Smoothing it would make the next level dense.
pub(super) const HUB: usize = 8;
const NONE: u32 = u32::MAX;

/// The nodes of one level, and the vectors that the next must represent exactly.
pub(super) struct Nodes {
    groups: Groups,
    /// Row-major, `count` to a row.
    modes: Vec<f64>,
    count: usize,
}

impl Nodes {
    /// Without given modes, there is one constant for each direction.
    pub fn new(team: &Team, directions: &Directions, given: Option<&[f64]>) -> Result<Self> {
        let n = directions.label.len();
        let count = given.map_or(directions.count, |modes| modes.len() / n);
        let modes = team.tabulate(n * count, 1 << 16, |at| {
            let (i, mode) = (at / count, at % count);
            given.map_or(f64::from(directions.label[i] as usize == mode), |modes| {
                modes[mode * n + i]
            })
        })?;
        let label = collect(directions.nodes.label.iter().copied())?;
        Ok(Self { groups: Groups::from_labels(label, directions.nodes.len())?, modes, count })
    }

    fn len(&self) -> usize {
        self.groups.len()
    }

    fn unknowns(&self, node: usize) -> impl Iterator<Item = usize> {
        self.groups.members(node).iter().map(|&i| i as usize)
    }

    /// The value at an unknown of the mode that is largest there.
    #[cfg(feature = "python")]
    pub fn amplitude(&self, i: usize) -> f64 {
        let modes = self.modes[i * self.count..][..self.count].iter().copied();
        modes.max_by(|a, b| a.abs().total_cmp(&b.abs())).filter(|&v| v != 0.0).unwrap_or(1.0)
    }

    /// The strong ties between nodes off the border, weighed by the squared norms of the scaled blocks.
    fn graph(
        &self,
        team: &Team,
        a: &Sparse<f64>,
        scale: &[f64],
        border: &Border,
    ) -> Result<Sparse<'static, f64>> {
        let owner = &self.groups.label;
        let sums = Accumulator::maker(team, self.len());
        let scratch = || Ok((sums()?, Vec::new()));
        Sparse::build(
            team,
            (self.len(), self.len()),
            a.grain() / 4,
            scratch,
            |(sums, ties), node, out| {
                for i in self.unknowns(node).filter(|&i| !border.has(i)) {
                    sums.add(
                        a.row(i)
                            .map(|(j, v)| (owner[j] as usize, (v * scale[i] * scale[j]).powi(2))),
                        1.0,
                    );
                }
                let inside = |other| !self.unknowns(other).take(1).any(|i| border.has(i));
                ties.extend(sums.drain().filter(|&(other, weight)| {
                    other != node && weight > 0.0 && (border.rows.is_empty() || inside(other))
                }));
                let bar = STRENGTH.powi(2) * ties.iter().map(|tie| tie.1).fold(0.0, f64::max);
                ties.drain(..)
                    .filter(|tie| tie.1 >= bar)
                    .for_each(|(other, weight)| out.push(other, weight));
            },
        )
    }

    /// The tentative P, which is orthonormal on each aggregate, and the nodes of the next level.
    /// The border, which is of whole nodes, comes last and as it is.
    pub fn coarsen(
        &self,
        team: &Team,
        a: &Sparse<f64>,
        scale: &[f64],
        border: &Border,
    ) -> Result<(Sparse<'static, f64>, Self)> {
        let aggregates = aggregates(team, &self.graph(team, a, scale, border)?)?;
        let members =
            |g: usize| aggregates.pattern(g).iter().flat_map(|&node| self.unknowns(node as usize));
        let factors = team.map(aggregates.rows(), 256, |part| {
            part.map(|g| {
                let rows: Vec<_> = members(g).collect();
                orthonormalize((rows.len(), self.count), |k, mode| {
                    self.modes[rows[k] * self.count + mode] / scale[rows[k]]
                })
            })
            .collect::<Result<Vec<_>>>()
        })?;
        let factors: Vec<_> = factors.into_iter().flatten().collect();

        let (mut modes, mut label, mut columns, mut nodes) =
            (Vec::new(), Vec::new(), Vec::new(), 0);
        for (g, (q, r)) in factors.iter().enumerate().filter(|(_, factor)| !factor.0.is_empty()) {
            reserve(&mut modes, r.len())?;
            modes.extend(r);
            columns.extend(q.iter().map(|column| (g, column)));
            label.resize(columns.len(), nodes);
            nodes += 1;
        }
        let mut kept = Vec::new();
        for node in (0..self.len()).filter(|&node| self.unknowns(node).any(|i| border.has(i))) {
            for i in self.unknowns(node) {
                modes.extend(&self.modes[i * self.count..][..self.count]);
                label.push(nodes);
                kept.push(i);
            }
            nodes += 1;
        }
        let coarse =
            Self { groups: Groups::from_labels(label, nodes as usize)?, modes, count: self.count };
        let restriction = Sparse::build(
            team,
            (columns.len() + kept.len(), a.rows()),
            256,
            || Ok(()),
            |(), c, out| {
                let Some(&(g, column)) = columns.get(c) else {
                    return out.push(kept[c - columns.len()], 1.0);
                };
                members(g)
                    .zip(column)
                    .filter(|entry| *entry.1 != 0.0)
                    .for_each(|(i, q)| out.push(i, q * scale[i]));
            },
        )?;
        Ok((restriction.transpose(team)?, coarse))
    }
}

/// The nodes of each aggregate, as the rows of a matrix. A node without ties is in none.
pub(super) fn aggregates(team: &Team, graph: &Sparse<f64>) -> Result<Sparse<'static, f64>> {
    let (mut seeded, mut count) = (collect((0..graph.rows()).map(|_| NONE))?, 0);
    for node in 0..graph.rows() {
        team.checkpoint_at(node)?;
        let around = graph.pattern(node);
        if seeded[node] == NONE
            && !around.is_empty()
            && around.iter().all(|&j| seeded[j as usize] == NONE)
        {
            around.iter().for_each(|&j| seeded[j as usize] = count);
            seeded[node] = count;
            count += 1;
        }
    }
    let membership = Sparse::build(
        team,
        (graph.rows(), count as usize),
        graph.grain(),
        || Ok(()),
        |(), node, out| {
            let nearest = graph
                .row(node)
                .filter(|tie| seeded[tie.0] != NONE)
                .max_by(|a, b| a.1.total_cmp(&b.1));
            let home = if seeded[node] == NONE { nearest.map(|tie| tie.0) } else { Some(node) };
            home.into_iter().for_each(|home| out.push(seeded[home] as usize, 1.0));
        },
    )?;
    membership.transpose(team)
}

/// The columns of Q and the rows of R, for the matrix of so many `rows` and modes.
pub(super) fn orthonormalize(
    (rows, count): (usize, usize),
    entry: impl Fn(usize, usize) -> f64,
) -> Result<(Vec<Vec<f64>>, Vec<f64>)> {
    let dot = |u: &[f64], v: &[f64]| u.iter().zip(v).map(|(u, v)| u * v).sum::<f64>();
    let (mut q, mut r) = (Vec::<Vec<f64>>::new(), Vec::new());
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

/// `(I − ω S²A) T`, where `ω = 4/3` over the largest eigenvalue of `SAS`.
pub(super) fn smooth(
    team: &Team,
    a: &Sparse<f64>,
    (scale, largest): (&[f64], f64),
    border: &Border,
    tentative: &Sparse<f64>,
) -> Result<Sparse<'static, f64>> {
    let longest = HUB * (a.entries() / a.rows() + 4);
    galerkin::combine_rows(team, a, tentative, |i, sums| {
        let weight = if a.pattern(i).len() > longest || border.has(i) {
            0.0
        } else {
            -4.0 / 3.0 / largest * scale[i]
        };
        sums.add(tentative.row(i), 1.0);
        for (k, value) in a.row(i).take_while(|_| weight != 0.0) {
            sums.add(tentative.row(k), weight * value * scale[i]);
        }
    })
}
