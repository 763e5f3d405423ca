//! A priority queue of vertices with small whole keys.

use crate::Result;
use crate::runtime::memory::collect;

/// One ring of vertices for each key. Of equal keys, the latest comes out first.
///
/// Each ring passes through a head of its own, so no operation has a special case to branch on.
pub(super) struct Queue {
    /// The previous and the next in the ring, for each vertex and then for each head.
    links: Vec<[u32; 2]>,
    vertices: u32,
    /// No ring before this head has a vertex.
    least: u32,
}

impl Queue {
    /// For keys below `keys`. A vertex with a larger one is held, but never comes out.
    pub fn new(vertices: usize, keys: usize) -> Result<Self> {
        let links = collect((0..(vertices + keys + 1) as u32).map(|own| [own; 2]))?;
        Ok(Self { least: links.len() as u32 - 1, links, vertices: vertices as u32 })
    }

    #[inline(always)]
    pub fn insert(&mut self, v: u32, key: u32) {
        let head = self.vertices.saturating_add(key).min(self.links.len() as u32 - 1);
        let next = std::mem::replace(&mut self.links[head as usize][1], v);
        self.links[v as usize] = [head, next];
        self.links[next as usize][0] = v;
        self.least = self.least.min(head);
    }

    /// Takes out a vertex that is in it, or that has never been.
    #[inline(always)]
    pub fn remove(&mut self, v: u32) {
        let [previous, next] = self.links[v as usize];
        self.links[previous as usize][1] = next;
        self.links[next as usize][0] = previous;
    }

    /// Takes out a vertex of least key.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<u32> {
        let heads = &self.links[self.least as usize..self.links.len() - 1];
        self.least += heads.iter().position(|head| head[1] < self.vertices)? as u32;
        let v = self.links[self.least as usize][1];
        self.remove(v);
        Some(v)
    }

    /// Takes out every vertex. None of them may be removed before it is inserted again.
    pub fn clear(&mut self) {
        let heads = self.links[self.least as usize..].iter_mut().zip(self.least..);
        heads.for_each(|(links, own)| *links = [own; 2]);
        self.least = self.links.len() as u32 - 1;
    }
}
