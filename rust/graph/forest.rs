//! Connected components, found by joining trees.

use crate::Result;
use crate::kernel::memory::{collect, zeros};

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
    pub fn root(&mut self, mut v: usize) -> (usize, isize) {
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

    /// Joins the sets of `u` and `v`, where levels do not matter.
    #[inline(always)]
    pub fn unite(&mut self, u: usize, v: usize) {
        if self.parent[u] != self.parent[v] {
            self.join(u, v, 0);
        }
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
