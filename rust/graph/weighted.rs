//! An undirected graph whose vertices each stand for some unknowns.

use super::nodes::Groups;
use super::{NONE, scramble};
use crate::Result;
use crate::number::Scalar;
use crate::runtime::memory::{Spares, collect, filled, push, reserve, zeros};
use crate::runtime::simd::prefetch;
use crate::runtime::{Poll, Team, grain, poll_at};
use crate::sparse::Sparse;

/// A hub has more than so many times the root of the order as neighbours.
const HUB: f64 = 10.0;
/// The most edges in a task.
const TASK_EDGES: usize = 1 << 16;
/// The places that are added at once to a list of edges.
const STOCK: usize = 4096;

/// It has no loops, and lists each edge at both ends.
#[derive(Default)]
pub(crate) struct Graph {
    pub starts: Vec<u32>,
    pub adjacent: Vec<u32>,
    pub weights: Vec<u32>,
}

impl Graph {
    pub fn len(&self) -> usize {
        self.weights.len()
    }

    #[inline(always)]
    pub fn span(&self, v: usize) -> std::ops::Range<usize> {
        self.starts[v] as usize..self.starts[v + 1] as usize
    }

    #[inline(always)]
    pub fn around(&self, v: usize) -> &[u32] {
        &self.adjacent[self.span(v)]
    }

    /// Asks for the neighbours of a vertex that comes soon after the `k`th of some `vertices`.
    #[inline(always)]
    pub fn prefetch(&self, vertices: &[u32], k: usize) {
        const AHEAD: usize = 8;
        if let Some(&later) = vertices.get(k + 2 * AHEAD) {
            prefetch(&self.starts[later as usize]);
            let soon = self.starts[vertices[k + AHEAD] as usize];
            prefetch(self.adjacent.as_ptr().wrapping_add(soon as usize));
        }
    }

    /// The entries of a matrix that has a full block for each vertex and each edge.
    pub fn entries(&self) -> f64 {
        let weight = |v: usize| f64::from(self.weights[v]);
        let row =
            |v: usize| weight(v) + self.around(v).iter().map(|&u| weight(u as usize)).sum::<f64>();
        (0..self.len()).map(|v| weight(v) * row(v)).sum()
    }

    /// A vertex with more neighbours than this is a hub, which no separator could do without.
    pub fn longest_usual_list(&self) -> usize {
        (HUB * (self.len() as f64).sqrt()) as usize
    }

    pub fn hubs(&self) -> Result<Vec<u32>> {
        let longest = self.longest_usual_list() as u32;
        let mut hubs = Vec::new();
        for (_, v) in
            self.starts.windows(2).zip(0..).filter(|(ends, _)| ends[1] - ends[0] > longest)
        {
            push(&mut hubs, v)?;
        }
        Ok(hubs)
    }

    /// The vertices in one task of a pass over the edges.
    pub fn grain(&self) -> usize {
        grain(self.len(), self.adjacent.len() + self.len(), TASK_EDGES)
    }

    /// The graph of `a + aᵀ` with each of `groups` merged into one vertex.
    pub fn of<T: Scalar>(team: &Team, a: &Sparse<T>, groups: &Groups) -> Result<Self> {
        let plain = if groups.len() == a.rows() { Self::off_diagonal(team, a)? } else { None };
        let graph = plain.map_or_else(|| Self::merged(team, &[a], groups), Ok)?;
        if graph.is_symmetric(team)? {
            return Ok(graph);
        }
        Self::merged(team, &[a, &a.transpose(team)?], groups)
    }

    /// Freivalds's test: `gᵀAf = fᵀAg` for two scrambled vectors. If it errs, the analysis finds an entry
    /// without a place.
    fn is_symmetric(&self, team: &Team) -> Result<bool> {
        let halves =
            |v: u32| [scramble(u64::from(v)) as u32, (scramble(u64::from(v)) >> 32) as u32];
        let differences = team.map(self.len(), self.grain(), |vertices| {
            let mut difference = 0u64;
            for v in vertices {
                let (mut all_f, mut all_g) = (0u64, 0u64);
                for [f, g] in self.around(v).iter().map(|&u| halves(u)) {
                    all_f += u64::from(f);
                    all_g += u64::from(g);
                }
                let [f, g] = halves(v as u32).map(u64::from);
                difference = difference
                    .wrapping_add(g.wrapping_mul(all_f))
                    .wrapping_sub(f.wrapping_mul(all_g));
            }
            Ok(difference)
        })?;
        Ok(differences.into_iter().fold(0, u64::wrapping_add) == 0)
    }

    /// The pattern without its diagonal. `None` unless each row rises and has a diagonal entry, so that its
    /// place is known beforehand.
    fn off_diagonal<T: Scalar>(team: &Team, a: &Sparse<T>) -> Result<Option<Self>> {
        let n = a.rows();
        let starts = collect((0..n + 1).map(|i| a.starts[i].wrapping_sub(i as u32)))?;
        if a.starts[0] != 0
            || a.starts.windows(2).fold(false, |empty, ends| empty | (ends[0] == ends[1]))
        {
            return Ok(None);
        }
        let mut adjacent = zeros::<u32>(a.entries() - n)?;
        let mut rest = &mut adjacent[..];
        let tasks = (0..n).step_by(a.grain()).map(|first| {
            let rows = first..n.min(first + a.grain());
            let length = (starts[rows.end] - starts[first]) as usize;
            (rows, rest.split_off_mut(..length).unwrap_or_default())
        });
        let tidy = team.each(tasks, |(rows, mut out)| {
            let mut tidy = true;
            for i in rows {
                let row = a.pattern(i);
                let own = out.split_off_mut(..row.len() - 1).unwrap_or_default();
                let mut before = 0;
                for (out, pair) in own.iter_mut().zip(row.windows(2)) {
                    let is_before = (pair[0] as usize) < i;
                    *out = if is_before { pair[0] } else { pair[1] };
                    before += usize::from(is_before);
                    tidy &= pair[0] < pair[1];
                }
                tidy &= row[before] as usize == i;
            }
            Ok(tidy)
        })?;
        let weights = filled(n, 1)?;
        Ok(tidy.into_iter().all(|tidy| tidy).then_some(Self { starts, adjacent, weights }))
    }

    fn merged<T: Scalar>(team: &Team, sides: &[&Sparse<T>], groups: &Groups) -> Result<Self> {
        let n = groups.len();
        let marks = Spares::new();
        let parts = team.map(n, sides[0].grain() * n / sides[0].rows().max(1), |vertices| {
            let unmarked = || zeros::<u32>(n);
            marks.with(unmarked, |seen| {
                let label = &groups.label[..];
                let seen = &mut seen[..];
                let mut ends = zeros(vertices.len())?;
                let mut adjacent = Vec::new();
                let mut length = 0;
                for (v, end) in vertices.zip(&mut ends) {
                    let stamp = v as u32 + 1;
                    let mut before = &[][..];
                    seen[v] = stamp;
                    for side in sides {
                        for pattern in groups.members(v).iter().map(|&i| side.pattern(i as usize)) {
                            if std::mem::replace(&mut before, pattern) == pattern {
                                continue;
                            }
                            if adjacent.len() < length + pattern.len() {
                                reserve(&mut adjacent, pattern.len().max(STOCK))?;
                                adjacent.resize(adjacent.len() + pattern.len().max(STOCK), 0);
                            }
                            // A group's unknowns mostly come in a run, which then costs one mark.
                            let new = &mut adjacent[length..];
                            let mut count = 0;
                            let mut last = NONE;
                            for u in pattern.iter().map(|&j| label[j as usize]) {
                                new[count] = u;
                                count += usize::from(std::mem::replace(&mut last, u) != u);
                            }
                            let mut kept = 0;
                            for k in 0..count {
                                let u = new[k];
                                new[kept] = u;
                                kept += usize::from(
                                    std::mem::replace(&mut seen[u as usize], stamp) != stamp,
                                );
                            }
                            length += kept;
                        }
                    }
                    *end = length as u32;
                }
                adjacent.truncate(length);
                Ok((ends, adjacent))
            })
        })?;
        let weights = collect((0..n).map(|v| groups.members(v).len() as u32))?;
        let mut graph = Self { starts: vec![0], adjacent: Vec::new(), weights };
        reserve(&mut graph.starts, n)?;
        reserve(&mut graph.adjacent, parts.iter().map(|part| part.1.len()).sum())?;
        for (ends, adjacent) in parts {
            let before = graph.adjacent.len() as u32;
            graph.starts.extend(ends.iter().map(|end| before + end));
            graph.adjacent.extend(adjacent);
        }
        Ok(graph)
    }

    /// The graph on `vertices`, numbered in their order.
    pub fn induced(&self, vertices: &[u32], poll: Poll) -> Result<Self> {
        let mut number = filled(self.len(), NONE)?;
        vertices.iter().zip(0..).for_each(|(&v, new)| number[v as usize] = new);
        let most: usize = vertices.iter().map(|&v| self.span(v as usize).len()).sum();
        let mut starts = zeros(vertices.len() + 1)?;
        let mut adjacent = zeros(most + 1)?;
        let mut length = 0;
        for (k, (&v, end)) in vertices.iter().zip(&mut starts[1..]).enumerate() {
            poll_at(poll, k)?;
            for &u in self.around(v as usize) {
                adjacent[length] = number[u as usize];
                length += usize::from(number[u as usize] != NONE);
            }
            *end = length as u32;
        }
        adjacent.truncate(length);
        Ok(Self {
            starts,
            adjacent,
            weights: collect(vertices.iter().map(|&v| self.weights[v as usize]))?,
        })
    }
}
