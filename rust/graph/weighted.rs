//! An undirected graph whose vertices each stand for some unknowns.

use super::nodes::Groups;
use super::{NONE, scramble};
use crate::Result;
use crate::number::Scalar;
use crate::runtime::memory::{Spares, collect, filled, reserve, zeros};
use crate::runtime::{Poll, Team, poll_at};
use crate::sparse::Sparse;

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

    /// The graph of `a + aᵀ` with each of `groups` merged into one vertex.
    pub fn of<T: Scalar>(team: &Team, a: &Sparse<T>, groups: &Groups) -> Result<Self> {
        let graph = Self::merged(team, &[a], groups)?;
        // The two directions of each edge cancel in this sum.
        let unmatched = team.map(graph.len(), a.grain(), |vertices| {
            let edge = |u: u32, v: u32| {
                let hash = scramble(scramble(u64::from(u.min(v)) << 32 | u64::from(u.max(v))) >> 7);
                if u < v { hash } else { hash.wrapping_neg() }
            };
            let edges =
                vertices.flat_map(|u| graph.around(u).iter().map(move |&v| edge(u as u32, v)));
            Ok(edges.fold(0, u64::wrapping_add))
        })?;
        if unmatched.into_iter().fold(0, u64::wrapping_add) == 0 {
            return Ok(graph);
        }
        Self::merged(team, &[a, &a.transpose(team)?], groups)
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
