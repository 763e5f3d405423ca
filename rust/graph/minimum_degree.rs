//! Approximate minimum degree, after Amestoy, Davis and Duff, with weights and a halo.
//!
//! An eliminated vertex becomes an *element*: the clique that it leaves among its neighbours. Each
//! remaining *variable* lists its elements and then the variables that it still touches directly.
//! The *halo* is variables that count in degrees but are eliminated later, by someone else.
//!
//! A hub would have its long list read for every neighbour that is eliminated. So that list is left
//! *stale* for a while: each entry still leads to the element that now stands for it.

use super::elimination::Elimination;
use super::weighted::Graph;
use super::{Cost, NONE};
use crate::Result;
use crate::runtime::Poll;
use crate::runtime::memory::{collect, filled, reserve, zeros};

/// A list is left stale only if it is longer than this.
const LONG: usize = 32;
/// It must be longer by this much for each member of the new element.
const LONG_PER_MEMBER: usize = 4;
/// It is brought up to date once it has missed one element for so many of its entries.
const ENTRIES_PER_MISS: u32 = 6;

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
    /// For a variable, the elements that its list has missed. For an element, itself or one that has
    /// absorbed it. `NONE` for any other vertex.
    link: u32,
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

/// An ordering under way.
pub(crate) struct MinimumDegree {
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
    pub(super) order: Vec<u32>,
    /// Each pivot, and where the vertices that were eliminated with it start in the order.
    pivots: Vec<[u32; 2]>,
    /// The element that first absorbed each element.
    parents: Vec<u32>,
    /// The latest renewal of a stale list that met each element, and the count of those.
    met: (Vec<u32>, u32),
    /// The entries and the work of the columns so far.
    done: (f64, f64),
    pub least: Cost,
}

impl MinimumDegree {
    /// For the first `interior` vertices. The others are the halo.
    pub fn new(graph: &Graph, interior: usize) -> Result<Self> {
        let n = graph.len();
        let left = graph.weights.iter().sum::<u32>();
        let around = |v: usize| match left as usize == n {
            true => graph.span(v).len() as u32,
            false => graph.around(v).iter().map(|&u| graph.weights[u as usize]).sum(),
        };
        let vertex = |v: usize| Vertex {
            start: graph.starts[v],
            length: graph.span(v).len() as u32,
            elements: 0,
            weight: graph.weights[v] as i32,
            degree: around(v),
            outside: 1,
            link: 0,
        };
        let (pool, order, pivots, done, least) = Default::default();
        let mut state = Self {
            vertices: collect((0..n).map(vertex))?,
            queue: Queue { heads: filled(left as usize + 1, NONE)?, links: zeros(n)?, least: 0 },
            ring: collect(0..n as u32)?,
            buckets: filled(n.next_power_of_two().min(1 << 14), NONE)?,
            parents: filled(n, NONE)?,
            met: (Vec::new(), 0),
            stamp: 2,
            pool,
            interior,
            left,
            order,
            pivots,
            done,
            least,
        };
        reserve(&mut state.pool, 2 * graph.adjacent.len())?;
        state.pool.extend(&graph.adjacent);
        reserve(&mut state.order, interior).and_then(|()| reserve(&mut state.pivots, interior))?;
        (0..interior).for_each(|v| state.queue.insert(v as u32, state.vertices[v].degree));
        Ok(state)
    }

    /// Goes on until the order is complete, or else is seen to cost more than `most`. True if complete.
    pub fn advance(&mut self, most: &Cost, poll: Poll) -> Result<bool> {
        let mut polled = self.least.effort;
        while let Some(pivot) = self.queue.first() {
            if self.pool.len() > i32::MAX as usize {
                self.least = Cost { effort: self.least.effort, ..Cost::ANY };
                return Ok(false);
            } else if self.least.exceeds(most) {
                return Ok(false);
            }
            let before = self.left;
            self.pivots.push([pivot, self.order.len() as u32]);
            self.eliminate(pivot as usize)?;
            let later = f64::from(self.vertices[pivot as usize].degree);
            let own = f64::from(before - self.left);
            let (entries, work) = &mut self.done;
            let middle = later + own / 2.0;
            (*entries, *work) = (*entries + own * middle, *work + own * middle * middle);
            // The new element is a clique, which is still to be factorised.
            let least = &mut self.least;
            let front = later * later / 2.0;
            least.entries = least.entries.max(*entries + front);
            least.work = least.work.max(*work + front * later / 1.5);
            least.front = least.front.max(front);
            if least.effort > polled + f64::from(1 << 18) {
                (polled, _) = (least.effort, poll()?);
            }
        }
        Ok(true)
    }

    /// The tree of a complete order with no halo: an element is a child of the one that absorbed it.
    pub fn into_tree(self, graph: &Graph) -> Result<Elimination> {
        let n = self.order.len();
        let mut first = zeros(n)?;
        let mut parent = collect(1..n as u32 + 1)?;
        let mut below = zeros(n)?;
        let mut end = n;
        for &[pivot, start] in self.pivots.iter().rev() {
            first[pivot as usize] = start;
            parent[end - 1] = *first.get(self.parents[pivot as usize] as usize).unwrap_or(&NONE);
            let mut later = self.vertices[pivot as usize].degree;
            for k in (start as usize..std::mem::replace(&mut end, start as usize)).rev() {
                below[k] = later;
                later += graph.weights[self.order[k] as usize];
            }
        }
        Elimination::of_tree(graph, &self.order, &parent, &below)
    }

    fn list(&self, v: usize) -> std::ops::Range<usize> {
        let Vertex { start, length, .. } = self.vertices[v];
        start as usize..(start + length) as usize
    }

    /// Puts `v`, and all that were merged into it, next in the order.
    fn emit(&mut self, v: usize) {
        self.left -= self.vertices[v].weight.unsigned_abs();
        (self.vertices[v].weight, self.vertices[v].link) = (0, NONE);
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
        self.renew(pivot, pivot)?;
        self.emit(pivot);
        self.vertices[pivot].link = pivot as u32;
        let (members, mut size) = self.form_element(pivot)?;

        // The members whose lists stay stale go last. `saved` is the length of those lists.
        let mut fresh = members.clone();
        let mut saved = 0;
        for at in members.clone().rev() {
            let v = self.pool[at] as usize;
            let vertex = &mut self.vertices[v];
            if vertex.length as usize > LONG + LONG_PER_MEMBER * members.len()
                && vertex.link < vertex.length / ENTRIES_PER_MISS
            {
                (vertex.link, saved) = (vertex.link + 1, saved + vertex.length);
                // Its degree is taken to stay as it is.
                vertex.degree = (vertex.degree + vertex.weight.unsigned_abs()).saturating_sub(size);
                fresh.end -= 1;
                self.pool.swap(at, fresh.end);
            } else {
                self.renew(v, pivot)?;
            }
        }

        // What each older element holds outside the new one.
        let stamp = self.stamp;
        let mut visits = members.len();
        for at in fresh.clone() {
            let Vertex { start, elements, weight, length, .. } =
                self.vertices[self.pool[at] as usize];
            visits += length as usize;
            for &e in &self.pool[start as usize..][..elements as usize] {
                let Vertex { mut outside, degree, length, .. } = self.vertices[e as usize];
                let live = outside != 0;
                let first = outside < stamp;
                outside = if first { stamp + u64::from(degree) } else { outside };
                // Stale members are sought in the element, while that costs less than was saved.
                if length < saved && live && first {
                    let all =
                        self.list(e as usize).map(|at| &self.vertices[self.pool[at] as usize]);
                    let stale = all.map(|v| if v.link > 0 { (-v.weight).max(0) as u64 } else { 0 });
                    (outside, saved) = (outside - stale.sum::<u64>(), saved - length);
                }
                outside -= u64::from(weight.unsigned_abs());
                self.vertices[e as usize].outside = if live { outside } else { 0 };
            }
        }
        self.least.effort += visits as f64;
        let whole = self.left;
        for at in fresh.clone() {
            size -= self.prune(self.pool[at] as usize, pivot);
        }
        self.stamp += u64::from(whole) + 1;
        fresh.for_each(|at| self.merge_twins(self.pool[at] as usize));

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
        let start = members.start as u32;
        let length = (end - members.start) as u32;
        let link = pivot as u32;
        self.vertices[pivot] =
            Vertex { start, length, elements: 0, weight: 0, degree: size, outside: 1, link };
        Ok(())
    }

    #[inline(always)]
    fn absorb(&mut self, e: usize, pivot: usize) {
        (self.vertices[e].outside, self.vertices[e].link) = (0, pivot as u32);
        self.parents[e] = pivot as u32;
    }

    /// Brings the list of `v` up to date if it is stale, but for the element of the `pivot`.
    #[inline(always)]
    fn renew(&mut self, v: usize, pivot: usize) -> Result<()> {
        if self.vertices[v].link == 0 {
            return Ok(());
        }
        if self.met.0.is_empty() || self.met.1 == u32::MAX {
            self.met = (zeros(self.vertices.len())?, 0);
        }
        self.met.1 += 1;
        let list = self.list(v);
        let (mut variables, mut end) = (list.start, list.start);
        for at in list.clone() {
            let mut u = self.pool[at] as usize;
            if self.vertices[u].weight != 0 {
                (self.pool[end], end) = (u as u32, end + 1);
            } else if self.vertices[u].link != NONE {
                while self.vertices[u].link as usize != u {
                    self.vertices[u].link = self.vertices[self.vertices[u].link as usize].link;
                    u = self.vertices[u].link as usize;
                }
                if u != pivot && std::mem::replace(&mut self.met.0[u], self.met.1) != self.met.1 {
                    self.pool[end] = self.pool[variables];
                    (self.pool[variables], variables, end) = (u as u32, variables + 1, end + 1);
                }
            }
        }
        let (elements, length) = ((variables - list.start) as u32, (end - list.start) as u32);
        self.vertices[v] =
            Vertex { elements, length, degree: self.left, link: 0, ..self.vertices[v] };
        Ok(())
    }

    /// Lists the pivot's neighbours at the end of the pool, and absorbs its elements. Returns the
    /// list and its weight.
    fn form_element(&mut self, pivot: usize) -> Result<(std::ops::Range<usize>, u32)> {
        let own = self.list(pivot);
        let first = self.pool.len();
        let mut size = 0;
        let variables = own.start + self.vertices[pivot].elements as usize;
        for source in own.start..=variables {
            let list = if source == variables {
                variables..own.end
            } else {
                let e = self.pool[source] as usize;
                if self.vertices[e].outside == 0 {
                    continue;
                }
                self.absorb(e, pivot);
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
        let list = self.list(v);
        let elements = self.vertices[v].elements as usize;
        let mut end = list.start;
        let mut degree = 0u64;
        let mut hash = 0u32;
        for at in list.start..list.start + elements {
            let e = self.pool[at];
            let outside = self.vertices[e as usize].outside;
            let kept = outside > self.stamp;
            self.pool[end] = e;
            end += usize::from(kept);
            degree += outside.saturating_sub(self.stamp);
            hash = hash.wrapping_add(if kept { e } else { 0 });
            if outside == self.stamp {
                self.absorb(e as usize, pivot);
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
            let i = one as usize;
            let stamp = self.stamp;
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
                    self.vertices[j].link = NONE;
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
