//! Which unknowns share a node of a mesh, as far as the pattern tells.
//!
//! The rows of one node are coupled to the same nodes. Assembly drops zeros and constraints drop
//! unknowns, so their patterns are similar and seldom equal.

use std::sync::Arc;

use super::{NONE, scramble};
use crate::Result;
use crate::number::Scalar;
use crate::runtime::memory::{collect, filled, zeros};
use crate::runtime::{Team, vectorized};
use crate::sparse::Sparse;

/// Rows that are looked at. Enough to tell a share to a few percent.
const SAMPLES: usize = 256;
/// Beyond the first few, no more than one node in so many is looked at.
const FEW: usize = 32;
/// The slots in which the neighbours of one node are told apart. Two seldom fall in the same.
const SLOTS: usize = 4096;
/// The rows of a node must share this much of their neighbouring nodes. A scalar stencil shares
/// two thirds at most, and a system falls short of all only by entries that happen to vanish.
const SHARED: f64 = 0.85;
/// Two rows are alike if their patterns differ in at most this share of the entries of both.
const UNLIKE: f64 = 0.12;
/// A sketch tells no more differences than these apart from a great many.
const MAX_DIFFERENCES: u32 = 64;
/// Rows are grouped one by one only if this share of them has a partner.
const PARTNERED: f64 = 0.4;
/// A regular numbering may cut this share of the groups that have the size of a node.
const SHIFTED: f64 = 0.002;

/// Gives the nodes of a matrix as [`find`] does, perhaps from memory.
pub(crate) type NodeFinder<'a> = &'a dyn Fn(&Sparse<f64>) -> Result<Option<Arc<Groups>>>;

/// A partition of the unknowns.
pub(crate) struct Groups {
    /// The group of each unknown.
    pub label: Vec<u32>,
    starts: Vec<u32>,
    members: Vec<u32>,
}

impl Groups {
    pub fn from_labels(label: Vec<u32>, count: usize) -> Result<Self> {
        let mut starts = zeros::<u32>(count + 2)?;
        let mut members = zeros(label.len())?;
        label.iter().for_each(|&g| starts[g as usize + 2] += 1);
        (0..count).for_each(|g| starts[g + 2] += starts[g + 1]);
        for (i, &g) in (0..).zip(&label) {
            members[starts[g as usize + 1] as usize] = i;
            starts[g as usize + 1] += 1;
        }
        starts.pop();
        Ok(Self { label, starts, members })
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// Whether the first unknown of a typical group is coupled to any but the first of the others. In the
    /// mass matrix of a solid it is not, and each direction is a system of its own.
    pub fn are_coupled<T: Scalar>(&self, a: &Sparse<T>) -> bool {
        let is_first = |&j: &u32| self.members(self.label[j as usize] as usize)[0] == j;
        let coupled = |&g: &usize| !a.pattern(self.members(g)[0] as usize).iter().all(is_first);
        2 * sample(self.len()).filter(coupled).count() > sample(self.len()).len()
    }

    /// In rising order.
    #[inline(always)]
    pub fn members(&self, group: usize) -> &[u32] {
        &self.members[self.starts[group] as usize..self.starts[group + 1] as usize]
    }
}

/// A regular numbering of nodes with equally many unknowns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Regular {
    pub size: usize,
    /// Whether all first unknowns come first, then all second ones, and not node by node.
    pub by_component: bool,
}

impl Regular {
    #[inline(always)]
    fn node(self, i: u32, nodes: u32) -> u32 {
        if self.by_component { i % nodes } else { i / self.size as u32 }
    }

    pub fn groups(self, n: usize) -> Result<Groups> {
        let nodes = n / self.size;
        if self.size == 1 {
            let own = || collect(0..n as u32);
            return Ok(Groups {
                label: own()?,
                starts: collect(0..n as u32 + 1)?,
                members: own()?,
            });
        }
        Groups::from_labels(collect((0..n as u32).map(|i| self.node(i, nodes as u32)))?, nodes)
    }

    /// Whether the first of the blocks of rows is coupled to each of the others all over. The slabs of
    /// a regular grid have equal patterns too, but touch only along their edges.
    fn couples_all<T: Scalar>(self, a: &Sparse<T>) -> bool {
        let count = a.rows() / self.size;
        (1..self.size).all(|k| {
            let coupled = |&i: &usize| a.pattern(i).iter().any(|&j| j as usize / count == k);
            2 * sample(count).step_by(8).filter(coupled).count() > sample(count).step_by(8).len()
        })
    }

    /// How much of their neighbouring nodes the rows of a node share.
    fn share<T: Scalar>(self, a: &Sparse<T>) -> f64 {
        if !a.rows().is_multiple_of(self.size) || (self.by_component && !self.couples_all(a)) {
            return 0.0;
        }
        let count = a.rows() / self.size;
        let mut own = 0;
        let mut joint = 0;
        // For each slot, the last node that fell in it, and the last row that had that node.
        let mut slots = [[NONE, 0]; SLOTS];
        let mut row = 0;
        for (turn, node) in scattered(count).enumerate() {
            // A wrong guess shows within a few nodes.
            let wrong = turn == SAMPLES / 16 && (own as f64) < 0.8 * SHARED * joint as f64;
            if wrong || (turn >= SAMPLES / 8 && turn * FEW > count) {
                break;
            }
            let before = row;
            for k in 0..self.size {
                let i = if self.by_component { k * count + node } else { node * self.size + k };
                row += 1;
                for &j in a.pattern(i).iter().take(2 * SAMPLES) {
                    let other = self.node(j, count as u32);
                    let slot = &mut slots[(other.wrapping_mul(0x9e37_79b9) >> 16) as usize % SLOTS];
                    let [held, last] = std::mem::replace(slot, [other, row]);
                    let last = if held == other { last } else { 0 };
                    let counts = other as usize != node;
                    own += usize::from(counts & (last != row));
                    joint += self.size * usize::from(counts & (last <= before));
                }
            }
        }
        own as f64 / joint.max(1) as f64
    }

    /// The numbering that fits the pattern, if one does.
    pub fn find<T: Scalar>(a: &Sparse<T>, by_component: bool) -> Option<Self> {
        // A divisor of the true size fits as well as it does, and a size that cuts nodes a little worse.
        let shares =
            [6, 5, 4, 3, 2].map(|size| Self { size, by_component }).map(|r| (r, r.share(a)));
        let best = shares.iter().map(|candidate| candidate.1).fold(0.0, f64::max);
        shares.into_iter().find(|candidate| candidate.1 >= SHARED.max(0.97 * best)).map(|c| c.0)
    }
}

/// The unknowns at each node, if rows come in groups that are coupled to the same groups of columns.
pub fn block_size(a: &Sparse<f64>) -> usize {
    Regular::find(a, false).map_or(1, |regular| regular.size)
}

/// Spread evenly, with a stride that does not keep to one line of a grid.
pub(crate) fn sample(count: usize) -> impl ExactSizeIterator<Item = usize> + Clone {
    scattered(count).enumerate().map(move |(k, any)| if count <= SAMPLES { k } else { any })
}

/// As many, of which the first few are spread evenly too. Some may come twice.
fn scattered(count: usize) -> impl ExactSizeIterator<Item = usize> + Clone {
    (0..SAMPLES.min(count)).map(move |k| (scramble(k as u64) >> 20) as usize % count)
}

/// A pattern in a few words, in which each difference from another flips one bit.
type NeighbourBits = [u64; 4];

#[inline(always)]
fn sketch(pattern: &[u32]) -> NeighbourBits {
    let mut words = [0; 4];
    for &j in pattern {
        let bit = scramble(u64::from(j)) >> 56;
        words[bit as usize >> 6] ^= 1 << (bit & 63);
    }
    words
}

#[inline(always)]
fn are_alike(
    one: &NeighbourBits,
    one_length: usize,
    other: &NeighbourBits,
    other_length: usize,
) -> bool {
    let differences: u32 = one.iter().zip(other).map(|(a, b)| (a ^ b).count_ones()).sum();
    differences <= MAX_DIFFERENCES.min((UNLIKE * (one_length + other_length) as f64) as u32)
}

/// Whether many rows have a neighbour whose pattern is like their own.
fn has_partners<T: Scalar>(a: &Sparse<T>) -> bool {
    let n = a.rows();
    let length = |i: usize| a.pattern(i).len();
    let partnered = sample(n).step_by(4).filter(|&i| {
        let own = sketch(a.pattern(i));
        let near = |j: &usize| *j != i && length(*j) <= 2 * length(i);
        let mut others = a.pattern(i).iter().take(2 * SAMPLES).map(|&j| j as usize).filter(near);
        length(i) <= 8 * SAMPLES
            && others.any(|j| are_alike(&own, length(i), &sketch(a.pattern(j)), length(j)))
    });
    partnered.count() as f64 > PARTNERED * sample(n).step_by(4).len() as f64
}

/// Groups each row with the later neighbours whose patterns are like its own, if many have some.
pub(crate) fn alike<T: Scalar>(team: &Team, a: &Sparse<T>) -> Result<Option<Groups>> {
    let n = a.rows();
    let length = |i: usize| a.pattern(i).len();
    if !has_partners(a) {
        return Ok(None);
    }
    let mut sketches = zeros::<NeighbourBits>(n)?;
    team.each(sketches.chunks_mut(a.grain()).zip((0..).step_by(a.grain())), |(own, first)| {
        for k in 0..own.len() {
            let pattern = a.pattern(first + k);
            let repeated = k > 0 && pattern == a.pattern(first + k - 1);
            own[k] = if repeated { own[k - 1] } else { sketch(pattern) };
        }
        Ok(())
    })?;
    let mut label = filled(n, NONE)?;
    let mut count = 0;
    vectorized!(team.isa(), || {
        for i in 0..n {
            team.checkpoint_at(i)?;
            if label[i] == NONE {
                label[i] = count;
                for &j in a.pattern(i) {
                    let j = j as usize;
                    if label[j] == NONE
                        && are_alike(&sketches[i], length(i), &sketches[j], length(j))
                    {
                        label[j] = count;
                    }
                }
                count += 1;
            }
        }
        Ok::<_, crate::Error>(())
    })?;
    Groups::from_labels(label, count as usize).map(Some)
}

/// The nodes, by a regular numbering or else row by row. `None` if unknowns stand alone.
pub(crate) fn find(team: &Team, a: &Sparse<f64>) -> Result<Option<Arc<Groups>>> {
    let loose = alike(team, a)?;
    let regular = Regular::find(a, false).or_else(|| Regular::find(a, true));
    // A regular numbering can seem to fit where it cuts across nodes, and then has more groups
    // than the patterns allow only if those were torn by dropped zeros.
    Ok(match regular.filter(|&regular| loose.as_ref().is_none_or(|g| is_coarser(regular, g))) {
        Some(regular) => Some(Arc::new(regular.groups(a.rows())?)),
        None => loose.map(Arc::new),
    })
}

/// Whether nearly every one of `groups` lies within one node of the regular numbering.
fn is_coarser(regular: Regular, groups: &Groups) -> bool {
    let nodes = (groups.label.len() / regular.size) as u32;
    let whole = |&g: &usize| {
        let members = groups.members(g);
        members.iter().all(|&i| regular.node(i, nodes) == regular.node(members[0], nodes))
    };
    // One stray unknown shifts a stretch of nodes, however well the rest fit.
    let shifted = |g: &usize| groups.members(*g).len() == regular.size && !whole(g);
    sample(groups.len()).filter(whole).count() as f64 >= SHARED * sample(groups.len()).len() as f64
        && (0..groups.len()).filter(shifted).count() as f64 <= SHIFTED * f64::from(nodes)
}
