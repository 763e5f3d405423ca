//! An order of elimination with its tree, and what that costs.

use crate::Result;
use crate::graph::NONE;
use crate::graph::ordering::numbers;
use crate::graph::weighted::Graph;
use crate::runtime::Team;
use crate::runtime::memory::{collect, filled, push, reserve, zeros};

/// Vertices that are eliminated together.
#[derive(Clone, Copy)]
pub(super) struct Pivot {
    /// Where they end in the order.
    pub end: u32,
    /// Their weight.
    pub width: u32,
    /// The weight of the later vertices in their columns of the factor.
    pub below: u32,
    /// A later pivot whose front has all of those.
    pub parent: u32,
}

impl Pivot {
    /// The mean length of its columns.
    #[inline(always)]
    fn middle(&self) -> f64 {
        f64::from(self.below) + (f64::from(self.width) + 1.0) / 2.0
    }

    #[inline(always)]
    pub fn entries(&self) -> f64 {
        f64::from(self.width) * self.middle()
    }

    #[inline(always)]
    pub fn work(&self) -> f64 {
        let width = f64::from(self.width);
        width * (self.middle().powi(2) + (width * width - 1.0) * (1.0 / 12.0))
    }
}

/// Some or all vertices of a graph, in the order of their elimination.
#[derive(Default)]
pub(crate) struct Elimination {
    pub(super) order: Vec<u32>,
    pub(super) pivots: Vec<Pivot>,
}

impl Elimination {
    /// The entries of the factor.
    pub fn entries(&self) -> f64 {
        self.pivots.iter().map(Pivot::entries).sum()
    }

    /// Its operations.
    pub fn work(&self) -> f64 {
        self.pivots.iter().map(Pivot::work).sum()
    }

    pub fn order(&self) -> &[u32] {
        &self.order
    }

    /// The same with one last pivot for some vertices, which no other follows in the tree. Each vertex must be a
    /// pivot, as it is [in a given order](Self::in_order).
    pub fn ending_together(&self, is_last: &[bool]) -> Result<Self> {
        let is_last = |k: usize| is_last[self.order[k] as usize];
        let mut sequence = collect(0..self.order.len() as u32)?;
        sequence.sort_by_key(|&k| is_last(k as usize));
        let (others, last) = sequence.split_at(sequence.partition_point(|&k| !is_last(k as usize)));
        let number = numbers(&sequence, sequence.len())?;
        let mut pivots = collect(others.iter().enumerate().map(|(new, &k)| {
            let pivot = self.pivots[k as usize];
            let parent = number
                .get(pivot.parent as usize)
                .map_or(NONE, |&parent| parent.min(others.len() as u32));
            Pivot { end: new as u32 + 1, parent, ..pivot }
        }))?;
        let width = last.iter().map(|&k| self.pivots[k as usize].width).sum();
        push(&mut pivots, Pivot { end: sequence.len() as u32, width, below: 0, parent: NONE })?;
        Ok(Self { order: collect(sequence.iter().map(|&k| self.order[k as usize]))?, pivots })
    }

    /// The vertices of the `k`th pivot.
    #[inline(always)]
    pub(super) fn vertices(&self, k: usize) -> &[u32] {
        let start = k.checked_sub(1).map_or(0, |before| self.pivots[before].end);
        &self.order[start as usize..self.pivots[k].end as usize]
    }

    /// Renames the vertices of a subgraph, given the `names` that they have in the whole.
    pub(super) fn renamed(mut self, names: &[u32]) -> Self {
        self.order.iter_mut().for_each(|v| *v = names[*v as usize]);
        self
    }

    /// Goes on with the pivots of `later`.
    pub(super) fn append(&mut self, later: &Self) -> Result<()> {
        let vertices = self.order.len() as u32;
        let pivots = self.pivots.len() as u32;
        reserve(&mut self.order, later.order.len())?;
        reserve(&mut self.pivots, later.pivots.len())?;
        self.order.extend(&later.order);
        self.pivots.extend(later.pivots.iter().map(|pivot| Pivot {
            end: pivot.end + vertices,
            parent: pivot.parent.saturating_add(pivots),
            ..*pivot
        }));
        Ok(())
    }

    /// The elimination of all vertices in a given `order`, or in another that has the same factor. Each
    /// vertex is a pivot, and its parent is the first later one that it updates.
    pub fn in_order(team: &Team, graph: &Graph, order: &[u32]) -> Result<Self> {
        let n = graph.len();
        let mut number = numbers(order, n)?;
        let mut tree = filled(n, NONE)?;
        let mut ancestor = filled(n, NONE)?;
        for (k, &v) in (0u32..).zip(order) {
            team.checkpoint_at(k as usize)?;
            for &u in graph.around(v as usize) {
                let mut j = number[u as usize];
                while j < k {
                    let next = std::mem::replace(&mut ancestor[j as usize], k);
                    if next == NONE {
                        tree[j as usize] = k;
                    }
                    j = next;
                }
            }
        }
        let (place, parent) = postorder(&tree)?;
        number.iter_mut().for_each(|k| *k = place[*k as usize]);
        let order = numbers(&number, n)?;

        // Row i of the factor is a subtree. Its weight is added at each of its entries in A, and taken
        // away where two paths meet, so that a sum over any subtree counts it once (Gilbert, Ng, Peyton).
        let mut sums = zeros::<i64>(n)?;
        let mut latest = filled(n, NONE)?;
        let mut set = collect(0..n as u32)?;
        let mut pivots = Vec::new();
        reserve(&mut pivots, n)?;
        for (k, &v) in order.iter().enumerate() {
            team.checkpoint_at(k)?;
            let width = graph.weights[v as usize];
            sums[k] -= if latest[k] == NONE { 0 } else { i64::from(width) };
            for &u in graph.around(v as usize) {
                let i = number[u as usize] as usize;
                let weight = i64::from(graph.weights[u as usize]);
                if i > k {
                    sums[k] += weight;
                    let mut meeting = std::mem::replace(&mut latest[i], k as u32) as usize;
                    if meeting < n {
                        while set[meeting] as usize != meeting {
                            set[meeting] = set[set[meeting] as usize];
                            meeting = set[meeting] as usize;
                        }
                        sums[meeting] -= weight;
                    }
                }
            }
            pivots.push(Pivot {
                end: k as u32 + 1,
                width,
                below: sums[k] as u32,
                parent: parent[k],
            });
            if parent[k] != NONE {
                set[k] = parent[k];
                sums[parent[k] as usize] += sums[k];
            }
        }
        Ok(Self { order, pivots })
    }
}

/// The place of each vertex of a forest in postorder, and the forest in that order. Parents must come
/// after their children.
fn postorder(parent: &[u32]) -> Result<(Vec<u32>, Vec<u32>)> {
    let n = parent.len();
    let slot = |v: usize| (parent[v] as usize).min(n);
    let mut sizes = filled(n + 1, 1u32)?;
    (0..n).for_each(|v| sizes[slot(v)] += sizes[v]);
    // Going down, each entry turns from a size into the end of the room that is left for children.
    let mut place = zeros(n)?;
    sizes[n] -= 1;
    for v in (0..n).rev() {
        place[v] = sizes[slot(v)] - 1;
        sizes[slot(v)] -= sizes[v];
        sizes[v] = place[v];
    }
    let mut moved = zeros(n)?;
    for k in 0..n {
        moved[place[k] as usize] = *place.get(parent[k] as usize).unwrap_or(&NONE);
    }
    Ok((place, moved))
}
