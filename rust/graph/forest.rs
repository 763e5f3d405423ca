//! Connected components, found by joining trees.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::Result;
use crate::runtime::memory::{collect, zeros};

/// Disjoint sets of vertices, which threads may join at once. A parent always comes before its child,
/// so a set ends up named by its first vertex whatever the order of the joins.
pub(crate) struct Components(Vec<AtomicUsize>);

impl Components {
    pub fn new(vertices: usize) -> Result<Self> {
        collect((0..vertices).map(AtomicUsize::new)).map(Self)
    }

    /// The first vertex of the set, once all joins are done.
    #[inline(always)]
    pub fn first(&self, mut v: usize) -> usize {
        loop {
            let parent = self.0[v].load(Relaxed);
            let above = self.0[parent].load(Relaxed);
            if above == parent {
                return parent;
            }
            // A vertex that has a parent keeps one, and any ancestor will do.
            self.0[v].store(above, Relaxed);
            v = above;
        }
    }

    /// Returns the first vertex of the union, as far as this thread has seen.
    #[inline(always)]
    pub fn join(&self, mut u: usize, mut v: usize) -> usize {
        loop {
            (u, v) = (self.first(u), self.first(v));
            let low = u.min(v);
            let high = u.max(v);
            if low == high || self.0[high].compare_exchange(high, low, Relaxed, Relaxed).is_ok() {
                return low;
            }
        }
    }
}

/// Disjoint sets of vertices. Each vertex also has a level, known only relative to its set.
pub(crate) struct Forest {
    parent: Vec<usize>,
    /// The level of each vertex, less that of its parent.
    above: Vec<isize>,
}

impl Forest {
    pub fn new(vertices: usize) -> Result<Self> {
        Ok(Self { parent: collect(0..vertices)?, above: zeros(vertices)? })
    }

    /// The first vertex of the set, and the level of `v` above it.
    fn root(&mut self, mut v: usize) -> (usize, isize) {
        let mut level = 0;
        while self.parent[v] != v {
            let parent = self.parent[v];
            self.above[v] += self.above[parent];
            self.parent[v] = self.parent[parent];
            level += self.above[v];
            v = self.parent[v];
        }
        (v, level)
    }

    /// Joins the sets of `u` and `v`, with `v` `rise` levels above `u`. False if they were one set
    /// already, in which the levels differ by something else.
    pub fn join(&mut self, u: usize, v: usize, rise: isize) -> bool {
        let ((first, low), (second, high)) = (self.root(u), self.root(v));
        let gap = low + rise - high;
        if first < second {
            (self.parent[second], self.above[second]) = (first, gap);
        } else if second < first {
            (self.parent[first], self.above[first]) = (second, -gap);
        }
        first != second || gap == 0
    }
}
