//! The quotient graph, and what an ordering has found on it so far.

use std::ops::Range;

use crate::graph::fill::cost::Cost;
use crate::graph::fill::elimination::Pivot;
use crate::graph::fill::queue::Queue;
use crate::graph::fill::score::Score;

/// The most hashes that lists are told apart by.
pub(super) const BUCKETS: usize = 1 << 12;

#[derive(Clone, Copy)]
pub(super) struct Vertex {
    /// Its list in the pool, and how many at the front of that are elements.
    pub(super) start: u32,
    pub(super) length: u32,
    pub(super) elements: u32,
    /// Negative while it is in the new element, and zero once it is no variable.
    pub(super) weight: i32,
    /// For a variable, a bound on the weight of its neighbours. For an element, that of its members.
    pub(super) degree: u32,
    /// For a variable, the elements that its list has missed. For an element, itself or one that has
    /// absorbed it. `NONE` for any other vertex.
    pub(super) link: u32,
    /// For an element, zero once it is absorbed, and else the stamp plus its weight outside the new one.
    /// For a member of the new one, its bucket.
    pub(super) outside: u64,
}

impl Vertex {
    #[inline(always)]
    pub fn list(&self) -> Range<usize> {
        self.start as usize..self.start as usize + self.length as usize
    }
}

/// An ordering under way.
pub(in crate::graph::fill) struct MinimumDegree {
    pub(super) score: Score,
    pub(super) vertices: Vec<Vertex>,
    /// The lists, which end at `used`.
    pub(super) pool: Vec<u32>,
    pub(super) used: usize,
    pub(super) queue: Queue,
    /// Variables that have become indistinguishable form a ring.
    pub(super) ring: Vec<u32>,
    /// The latest member of the new element with each hash of its list.
    pub(super) buckets: Vec<u32>,
    /// For such a member, the one before it with its hash.
    pub(super) chain: Vec<u32>,
    /// The buckets in which some have met.
    pub(super) collisions: Vec<u32>,
    pub(super) stamp: u64,
    pub(super) admitted: usize,
    /// The weight of all variables.
    pub(super) left: u32,
    pub(super) order: Vec<u32>,
    /// Each has its own vertex in place of a parent.
    pub(super) pivots: Vec<Pivot>,
    /// The element that first absorbed each element.
    pub(super) parents: Vec<u32>,
    /// The latest renewal of a stale list that met each element, and the count of those.
    pub(super) met: Vec<u32>,
    pub(super) renewals: u32,
    /// The cost of the columns so far.
    pub(super) done: Cost,
    /// The least that the whole will cost.
    pub least: Cost,
}

/// `v` and the vertices that were merged into it.
#[inline(always)]
pub(super) fn twins(ring: &[u32], v: u32) -> impl Iterator<Item = u32> {
    std::iter::successors(Some(v), move |&twin| Some(ring[twin as usize]).filter(|&next| next != v))
}
