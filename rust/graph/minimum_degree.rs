//! Approximate minimum degree, after Amestoy, Davis and Duff, with weights and a halo.
//!
//! An eliminated vertex becomes an *element*: the clique that it leaves among its neighbours. Each
//! remaining *variable* lists its elements and then the variables that it still touches directly.
//! The *halo* is variables that count in degrees but are eliminated later, by someone else.

use super::weighted::Graph;
use super::{Limits, NONE};
use crate::Result;
use crate::kernel::Poll;
use crate::kernel::memory::{collect, filled, reserve, zeros};

#[derive(Clone, Copy)]
struct Vertex {
    /// Its list in the pool, and how many at the front of that are elements.
    start: u32,
    length: u32,
    elements: u32,
    /// Negative while it is in the new element, and zero once it is no variable.
    weight: i32,
    /// For a variable, a bound on the weight of its neighbours. For an element, that of its members.
    degree: u32,
    /// For an element, zero once it is absorbed, and else the stamp plus its weight outside the new one.
    outside: u64,
}

/// Doubly linked lists of variables by degree. The links also chain those with one hash.
struct Queue {
    heads: Vec<u32>,
    links: Vec<[u32; 2]>,
    least: usize,
}

impl Queue {
    #[inline(always)]
    fn insert(&mut self, v: u32, degree: u32) {
        let next = std::mem::replace(&mut self.heads[degree as usize], v);
        self.links[v as usize] = [NONE, next];
        if next != NONE {
            self.links[next as usize][0] = v;
        }
        self.least = self.least.min(degree as usize);
    }

    #[inline(always)]
    fn remove(&mut self, v: u32, degree: u32) {
        let [previous, next] = self.links[v as usize];
        if next != NONE {
            self.links[next as usize][0] = previous;
        }
        match previous {
            NONE => self.heads[degree as usize] = next,
            _ => self.links[previous as usize][1] = next,
        }
    }

    fn first(&mut self) -> Option<u32> {
        self.least += self.heads[self.least..].iter().position(|&v| v != NONE)?;
        Some(self.heads[self.least])
    }
}

struct State {
    vertices: Vec<Vertex>,
    pool: Vec<u32>,
    queue: Queue,
    /// Variables that have become indistinguishable form a ring.
    ring: Vec<u32>,
    buckets: Vec<u32>,
    stamp: u64,
    interior: usize,
    /// The weight of all variables.
    left: u32,
    order: Vec<u32>,
}

/// An order for the first `interior` vertices. The others are the halo. `None` once the factor is
/// seen to exceed `most`.
pub(super) fn order(
    graph: Graph,
    interior: usize,
    most: Limits,
    poll: Poll,
) -> Result<Option<Vec<u32>>> {
    let (n, left) = (graph.len(), graph.weights.iter().sum::<u32>());
    let vertex = |v: usize| Vertex {
        start: graph.starts[v],
        length: graph.span(v).len() as u32,
        elements: 0,
        weight: graph.weights[v] as i32,
        degree: graph.around(v).iter().map(|&u| graph.weights[u as usize]).sum(),
        outside: 1,
    };
    let mut state = State {
        vertices: collect((0..n).map(vertex))?,
        queue: Queue { heads: filled(left as usize + 1, NONE)?, links: zeros(n)?, least: 0 },
        ring: collect(0..n as u32)?,
        buckets: filled(n.next_power_of_two().min(1 << 14), NONE)?,
        pool: graph.adjacent,
        stamp: 2,
        interior,
        left,
        order: Vec::new(),
    };
    reserve(&mut state.order, interior)?;
    (0..interior).for_each(|v| state.queue.insert(v as u32, state.vertices[v].degree));
    let (mut entries, mut unpolled) = (0.0, 0);
    while let Some(pivot) = state.queue.first() {
        let before = state.left;
        state.eliminate(pivot as usize)?;
        let Vertex { degree, length, .. } = state.vertices[pivot as usize];
        let (pivots, degree) = (f64::from(before - state.left), f64::from(degree));
        entries += pivots * (degree + pivots / 2.0);
        let front = degree * degree / 2.0;
        if entries + front > most.entries
            || front > most.front
            || state.pool.len() > i32::MAX as usize
        {
            return Ok(None);
        }
        unpolled += length;
        if unpolled > 1 << 14 {
            (unpolled, _) = (0, poll()?);
        }
    }
    Ok(Some(state.order))
}

impl State {
    fn list(&self, v: usize) -> std::ops::Range<usize> {
        let Vertex { start, length, .. } = self.vertices[v];
        start as usize..(start + length) as usize
    }

    /// Puts `v`, and all that were merged into it, next in the order.
    fn emit(&mut self, v: usize) {
        self.left -= self.vertices[v].weight.unsigned_abs();
        self.vertices[v].weight = 0;
        let mut member = v as u32;
        loop {
            self.order.push(member);
            member = self.ring[member as usize];
            if member == v as u32 {
                return;
            }
        }
    }

    fn eliminate(&mut self, pivot: usize) -> Result<()> {
        self.queue.remove(pivot as u32, self.vertices[pivot].degree);
        self.emit(pivot);
        let (members, mut size) = self.form_element(pivot)?;

        // What each older element holds outside the new one.
        let (stamp, mut largest) = (self.stamp, 0);
        for at in members.clone() {
            let Vertex { start, elements, weight, .. } = self.vertices[self.pool[at] as usize];
            for &e in &self.pool[start as usize..][..elements as usize] {
                let element = &mut self.vertices[e as usize];
                if element.outside != 0 {
                    if element.outside < stamp {
                        element.outside = stamp + u64::from(element.degree);
                        largest = largest.max(element.degree);
                    }
                    element.outside -= u64::from(weight.unsigned_abs());
                }
            }
        }
        for at in members.clone() {
            size -= self.prune(self.pool[at] as usize, pivot);
        }
        self.stamp += u64::from(largest) + 1;
        members.clone().for_each(|at| self.merge_twins(self.pool[at] as usize));

        let mut end = members.start;
        for at in members.clone() {
            let v = self.pool[at];
            let vertex = &mut self.vertices[v as usize];
            if vertex.weight != 0 {
                vertex.weight = -vertex.weight;
                vertex.degree = (vertex.degree + size).min(self.left) - vertex.weight as u32;
                if (v as usize) < self.interior {
                    self.queue.insert(v, vertex.degree);
                }
                self.pool[end] = v;
                end += 1;
            }
        }
        self.pool.truncate(end);
        let (start, length) = (members.start as u32, (end - members.start) as u32);
        self.vertices[pivot] =
            Vertex { start, length, elements: 0, weight: 0, degree: size, outside: 1 };
        Ok(())
    }

    /// Lists the pivot's neighbours at the end of the pool, and absorbs its elements. Returns the
    /// list and its weight.
    fn form_element(&mut self, pivot: usize) -> Result<(std::ops::Range<usize>, u32)> {
        let (own, first, mut size) = (self.list(pivot), self.pool.len(), 0);
        let variables = own.start + self.vertices[pivot].elements as usize;
        for source in own.start..=variables {
            let list = if source == variables {
                variables..own.end
            } else {
                let e = self.pool[source] as usize;
                if std::mem::take(&mut self.vertices[e].outside) == 0 {
                    continue;
                }
                self.list(e)
            };
            reserve(&mut self.pool, list.len())?;
            for at in list {
                let v = self.pool[at];
                let vertex = &mut self.vertices[v as usize];
                if vertex.weight > 0 {
                    size += vertex.weight as u32;
                    vertex.weight = -vertex.weight;
                    self.pool.push(v);
                    if (v as usize) < self.interior {
                        self.queue.remove(v, vertex.degree);
                    }
                }
            }
        }
        Ok((first..self.pool.len(), size))
    }

    /// Drops from the list of `v` what the new element covers, and bounds its degree outside that.
    /// If nothing else is left, `v` is eliminated too, and its weight is returned.
    #[inline(always)]
    fn prune(&mut self, v: usize, pivot: usize) -> u32 {
        let (list, elements) = (self.list(v), self.vertices[v].elements as usize);
        let (mut end, mut degree, mut hash) = (list.start, 0u64, 0u32);
        for at in list.start..list.start + elements {
            let e = self.pool[at];
            let outside = &mut self.vertices[e as usize].outside;
            if *outside > self.stamp {
                (degree, hash) = (degree + (*outside - self.stamp), hash.wrapping_add(e));
                self.pool[end] = e;
                end += 1;
            } else {
                *outside = 0;
            }
        }
        let variables = end;
        for at in list.start + elements..list.end {
            let u = self.pool[at];
            let weight = self.vertices[u as usize].weight;
            self.pool[end] = u;
            end += usize::from(weight > 0);
            degree += weight.max(0) as u64;
            hash = hash.wrapping_add(if weight > 0 { u } else { 0 });
        }
        if degree == 0 && v < self.interior {
            let weight = self.vertices[v].weight.unsigned_abs();
            self.emit(v);
            return weight;
        }
        // The list has lost the pivot or one of its elements, so there is room for the new one.
        self.pool[end] = self.pool[variables];
        self.pool[variables] = pivot as u32;
        let vertex = &mut self.vertices[v];
        vertex.degree = degree.min(u64::from(vertex.degree)) as u32;
        (vertex.elements, vertex.length) =
            ((variables - list.start) as u32 + 1, (end - list.start) as u32 + 1);
        let bucket = hash as usize & (self.buckets.len() - 1);
        self.queue.links[v] =
            [bucket as u32, std::mem::replace(&mut self.buckets[bucket], v as u32)];
        0
    }

    /// Merges the variables in the bucket of `v` that have equal lists.
    #[inline(always)]
    fn merge_twins(&mut self, v: usize) {
        if self.vertices[v].weight == 0 {
            return;
        }
        let mut one = std::mem::replace(&mut self.buckets[self.queue.links[v][0] as usize], NONE);
        while one != NONE && self.queue.links[one as usize][1] != NONE {
            let (i, stamp) = (one as usize, self.stamp);
            self.stamp += 1;
            for at in self.list(i) {
                self.vertices[self.pool[at] as usize].outside = stamp;
            }
            let mut previous = i;
            while self.queue.links[previous][1] != NONE {
                let j = self.queue.links[previous][1] as usize;
                let twins = self.vertices[j].length == self.vertices[i].length
                    && (i < self.interior) == (j < self.interior)
                    && self
                        .list(j)
                        .all(|at| self.vertices[self.pool[at] as usize].outside == stamp);
                if twins {
                    self.vertices[i].weight += std::mem::take(&mut self.vertices[j].weight);
                    self.ring.swap(i, j);
                    self.queue.links[previous][1] = self.queue.links[j][1];
                } else {
                    previous = j;
                }
            }
            one = self.queue.links[i][1];
        }
    }
}
