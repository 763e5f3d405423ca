//! What eliminating the vertices of a graph in some order costs, and the shape of the factor.

use super::NONE;
use super::nodes::Groups;
use super::weighted::Graph;
use crate::runtime::Team;
use crate::runtime::memory::{collect, filled, reserve, zeros};
use crate::{Error, Result};

/// Two supernodes are merged if the zeros that this stores cost less than it saves. It saves a
/// front, which takes this many nanoseconds.
const FRONT_COST: f64 = 150.0;
/// It saves passing on each entry of the update.
const PASSING_COST: f64 = 0.6;
/// It costs the storing of each zero, and the reading of it in a few solves.
const ZERO_COST: f64 = 8.0;
/// It costs the arithmetic on each zero, for each row of the front.
const ZERO_ROW_COST: f64 = 0.04;
/// They are also merged while zeros are no more than this share of their entries.
const FEW_ZEROS: f64 = 0.02;

/// The elimination tree, in which the parent of a column is the first later one that it updates.
/// Everything is numbered so that each subtree is consecutive, with its root last.
pub(crate) struct Elimination {
    order: Vec<u32>,
    parent: Vec<u32>,
    /// The weight of the later vertices in each column of the factor.
    below: Vec<u32>,
    /// The entries of the factor.
    pub entries: f64,
    /// Its operations.
    pub work: f64,
}

/// Consecutive columns that are stored as one dense block.
#[derive(Clone)]
pub(crate) struct Supernode {
    pub columns: std::ops::Range<u32>,
    /// Where its later rows are listed.
    pub rows: std::ops::Range<usize>,
    pub parent: u32,
}

/// The shape of a factor, by unknowns. Children come before their parents.
pub(crate) struct FactorShape {
    /// The caller's number of each unknown.
    pub order: Vec<u32>,
    pub supernodes: Vec<Supernode>,
    pub rows: Vec<u32>,
}

pub(crate) fn broken() -> Error {
    Error::Invalid("the elimination tree does not fit the pattern".into())
}

fn inverse(order: &[u32]) -> Result<Vec<u32>> {
    let mut number = zeros(order.len())?;
    order.iter().zip(0..).for_each(|(&old, new)| number[old as usize] = new);
    Ok(number)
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

impl Elimination {
    pub fn new(team: &Team, graph: &Graph, order: &[u32]) -> Result<Self> {
        let n = graph.len();
        let mut number = inverse(order)?;
        let (mut tree, mut ancestor) = (filled(n, NONE)?, filled(n, NONE)?);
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
        let order = inverse(&number)?;

        // Row i of the factor is a subtree. Its weight is added at each of its entries in A, and taken
        // away where two paths meet, so that a sum over any subtree counts it once (Gilbert, Ng, Peyton).
        let mut sums = zeros::<i64>(n)?;
        let mut latest = filled(n, NONE)?;
        let mut set = collect(0..n as u32)?;
        let mut below = zeros(n)?;
        for (k, &v) in order.iter().enumerate() {
            team.checkpoint_at(k)?;
            let own = i64::from(graph.weights[v as usize]);
            sums[k] -= if latest[k] == NONE { 0 } else { own };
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
            below[k] = sums[k] as u32;
            if parent[k] != NONE {
                set[k] = parent[k];
                sums[parent[k] as usize] += sums[k];
            }
        }
        Ok(Self::counted(graph, order, parent, below))
    }

    /// From a tree that is known, in which each column's later rows are among its parent's rows. All
    /// three go by places in `order`.
    pub(super) fn of_tree(
        graph: &Graph,
        order: &[u32],
        tree: &[u32],
        below: &[u32],
    ) -> Result<Self> {
        let (place, parent) = postorder(tree)?;
        let old = inverse(&place)?;
        let moved = |items: &[u32]| collect(old.iter().map(|&k| items[k as usize]));
        Ok(Self::counted(graph, moved(order)?, parent, moved(below)?))
    }

    fn counted(graph: &Graph, order: Vec<u32>, parent: Vec<u32>, below: Vec<u32>) -> Self {
        let (mut entries, mut work) = (0.0, 0.0);
        for (&v, &later) in order.iter().zip(&below) {
            let own = f64::from(graph.weights[v as usize]);
            let middle = f64::from(later) + (own + 1.0) / 2.0;
            entries += own * middle;
            work += own * (middle * middle + (own * own - 1.0) / 12.0);
        }
        Self { order, parent, below, entries, work }
    }

    /// The vertex at the top of each vertex's supernode.
    fn amalgamate(&self, graph: &Graph) -> Result<Vec<u32>> {
        let n = self.order.len();
        let mut pivots = collect(self.order.iter().map(|&v| f64::from(graph.weights[v as usize])))?;
        let mut stored_zeros = zeros::<f64>(n)?;
        let mut top = collect(0..n as u32)?;
        let mut pending: Vec<u32> = Vec::new();
        for p in 0..n {
            let first = pending
                .iter()
                .rposition(|&c| self.parent[c as usize] != p as u32)
                .map_or(0, |k| k + 1);
            pending[first..]
                .sort_unstable_by_key(|&c| (std::cmp::Reverse(self.below[c as usize]), c));
            for c in pending.drain(first..).map(|c| c as usize) {
                let passed = f64::from(self.below[c]);
                let height = pivots[p] + f64::from(self.below[p]);
                let new = pivots[c] * (height - passed);
                let all = new + stored_zeros[c] + stored_zeros[p];
                let width = pivots[c] + pivots[p];
                let cheap = all * (ZERO_COST + ZERO_ROW_COST * height)
                    <= FRONT_COST + PASSING_COST * passed * passed / 2.0;
                if new == 0.0
                    || cheap
                    || all <= FEW_ZEROS * width * (height + pivots[c] - width / 2.0)
                {
                    (top[c], pivots[p], stored_zeros[p]) = (p as u32, width, all);
                }
            }
            if self.parent[p] != NONE {
                reserve(&mut pending, 1)?;
                pending.push(p as u32);
            }
        }
        (0..n).rev().for_each(|v| top[v] = top[top[v] as usize]);
        Ok(top)
    }

    /// `unknowns` gives those of each vertex.
    pub fn shape<'a>(
        &self,
        team: &Team,
        graph: &Graph,
        unknowns: &dyn Fn(usize) -> &'a [u32],
    ) -> Result<FactorShape> {
        let n = self.order.len();
        let top = self.amalgamate(graph)?;
        // Supernodes in the order of their tops are in postorder too.
        let mut label = zeros::<u32>(n)?;
        let mut count = 0;
        for v in (0..n).filter(|&v| top[v] as usize == v) {
            (label[v], count) = (count, count + 1);
        }
        (0..n).for_each(|v| label[v] = label[top[v] as usize]);
        let members = Groups::from_labels(label, count as usize)?;

        // For each supernode: the last vertex that reached it, its parent, and its next free row.
        let mut paths = Vec::new();
        let mut supernodes = Vec::new();
        let mut length = 0;
        reserve(&mut paths, members.len())
            .and_then(|()| reserve(&mut supernodes, members.len()))?;
        let mut home = zeros::<u32>(n)?;
        self.order.iter().zip(&members.label).for_each(|(&v, &s)| home[v as usize] = s);
        for v in (0..n).filter(|&v| top[v] as usize == v) {
            let parent = *members.label.get(self.parent[v] as usize).unwrap_or(&NONE);
            let rows = length..length + self.below[v] as usize;
            paths.push((NONE, parent, rows.start));
            length = rows.end;
            supernodes.push(Supernode { columns: 0..0, rows, parent });
        }

        // A row belongs to each supernode on the paths from its entries up to its own.
        let mut order = Vec::new();
        let mut rows = zeros::<u32>(length)?;
        reserve(&mut order, graph.weights.iter().map(|&w| w as usize).sum())?;
        for (s, supernode) in supernodes.iter_mut().enumerate() {
            team.checkpoint_at(s)?;
            let first = order.len() as u32;
            for v in members.members(s).iter().map(|&k| self.order[k as usize]) {
                let row = order.len() as u32;
                let weight = graph.weights[v as usize] as usize;
                order.extend(unknowns(v as usize));
                paths[s].0 = v;
                for &u in graph.around(v as usize) {
                    let mut lower = s.min(home[u as usize] as usize);
                    while let Some((last, parent, at)) = paths.get_mut(lower)
                        && *last != v
                    {
                        let places = rows.get_mut(*at..*at + weight).ok_or_else(broken)?;
                        match places {
                            [only] => *only = row,
                            _ => places.iter_mut().zip(row..).for_each(|(place, row)| *place = row),
                        }
                        (*last, *at, lower) = (v, *at + weight, *parent as usize);
                    }
                }
            }
            supernode.columns = first..order.len() as u32;
        }
        let filled = paths.iter().zip(&supernodes).all(|(path, own)| path.2 == own.rows.end);
        filled.then_some(FactorShape { order, supernodes, rows }).ok_or_else(broken)
    }
}
