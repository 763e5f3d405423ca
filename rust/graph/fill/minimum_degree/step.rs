//! The elimination of one pivot.

use std::ops::Range;

use super::quotient::{MinimumDegree, Vertex, twins};
use crate::Result;
use crate::graph::NONE;
use crate::runtime::memory::{reserve, zeros};
use crate::runtime::simd::prefetch;

/// A list is left stale only if it is longer than this.
const LONG: usize = 32;
/// It must be longer by this much for each member of the new element.
const LONG_PER_MEMBER: usize = 4;
/// It is brought up to date once it has missed one element for so many of its entries.
const ENTRIES_PER_MISS: u32 = 6;
/// No more vertices than this stay in the cache.
const CACHED: usize = 1 << 18;

impl MinimumDegree {
    /// Puts `v`, and all that were merged into it, next in the order.
    #[inline(always)]
    fn emit(&mut self, v: usize) {
        self.left -= self.vertices[v].weight.unsigned_abs();
        self.vertices[v].weight = 0;
        self.vertices[v].link = NONE;
        twins(&self.ring, v as u32).for_each(|twin| self.order.push(twin));
    }

    #[inline(always)]
    pub(super) fn eliminate(&mut self, pivot: usize) -> Result<()> {
        self.renew(pivot, pivot)?;
        self.emit(pivot);
        self.vertices[pivot].link = pivot as u32;
        let members = self.form_element(pivot)?;
        let mut size = 0;
        let mut longest = 0;
        for &v in &self.pool[members.clone()] {
            let vertex = &self.vertices[v as usize];
            size += vertex.weight.unsigned_abs();
            longest = longest.max(vertex.length as usize);
            prefetch(self.pool.as_ptr().wrapping_add(vertex.start as usize));
            self.queue.remove(v);
        }
        let (fresh, saved) = match longest > LONG {
            true => self.set_hubs_aside(members.clone(), size, pivot)?,
            false => (members.clone(), 0),
        };
        if self.vertices.len() > CACHED {
            self.fetch_neighbours(fresh.clone());
        }
        self.measure_older_elements(fresh.clone(), saved);

        let whole = self.left;
        let mut collisions = 0;
        for at in fresh.clone() {
            let v = self.pool[at];
            match self.prune(v as usize, pivot) {
                None => {
                    size -= self.vertices[v as usize].weight.unsigned_abs();
                    self.emit(v as usize);
                }
                Some(hash) => {
                    let bucket = hash & (self.buckets.len() as u32 - 1);
                    let other = std::mem::replace(&mut self.buckets[bucket as usize], v);
                    self.chain[v as usize] = other;
                    self.collisions[collisions] = bucket;
                    collisions += usize::from(other != NONE);
                    self.vertices[v as usize].outside = u64::from(bucket);
                }
            }
        }
        self.stamp += u64::from(whole) + 1;
        for k in 0..collisions {
            self.merge_twins(self.collisions[k] as usize);
        }

        let mut end = members.start;
        let mask = self.buckets.len() - 1;
        for at in members.clone() {
            let v = self.pool[at];
            let vertex = &mut self.vertices[v as usize];
            let weight = vertex.weight.unsigned_abs();
            self.buckets[vertex.outside as usize & mask] = NONE;
            vertex.weight = weight as i32;
            vertex.degree = (vertex.degree + size).min(self.left) - weight;
            let key = self.score.key(weight, vertex.degree, size - weight);
            let eligible = (weight != 0) & ((v as usize) < self.admitted);
            self.queue.insert(v, if eligible { key } else { NONE });
            self.pool[end] = v;
            end += usize::from(weight != 0);
        }
        self.used = end;
        self.vertices[pivot] = Vertex {
            start: members.start as u32,
            length: (end - members.start) as u32,
            elements: 0,
            weight: 0,
            degree: size,
            link: pivot as u32,
            outside: 1,
        };
        Ok(())
    }

    /// Lists the pivot's neighbours at the end of the pool, and absorbs its elements.
    #[inline(always)]
    fn form_element(&mut self, pivot: usize) -> Result<Range<usize>> {
        let first = self.used;
        if self.pool.len() <= first + self.vertices.len().min(self.left as usize) {
            let more = self.pool.len() / 4 + self.vertices.len() + 1;
            reserve(&mut self.pool, more)?;
            self.pool.resize(self.pool.len() + more, 0);
        }
        let own = self.vertices[pivot].list();
        let variables = own.start + self.vertices[pivot].elements as usize;
        let mut end = first;
        for source in own.start..=variables {
            let list = if source == variables {
                variables..own.end
            } else {
                let e = self.pool[source] as usize;
                if self.vertices[e].outside == 0 {
                    continue;
                }
                self.absorb(e, pivot);
                self.vertices[e].list()
            };
            let (lists, new) = self.pool.split_at_mut(first);
            for &v in &lists[list] {
                let weight = &mut self.vertices[v as usize].weight;
                new[end - first] = v;
                end += usize::from(*weight > 0);
                *weight = -weight.abs();
            }
        }
        Ok(first..end)
    }

    /// Moves the members whose lists stay stale to the end, and renews the others. Returns those
    /// others, and the length of the stale lists.
    fn set_hubs_aside(
        &mut self,
        members: Range<usize>,
        size: u32,
        pivot: usize,
    ) -> Result<(Range<usize>, u32)> {
        let mut fresh = members.clone();
        let mut saved = 0;
        for at in members.clone().rev() {
            let v = self.pool[at] as usize;
            let vertex = &mut self.vertices[v];
            if vertex.length as usize > LONG + LONG_PER_MEMBER * members.len()
                && vertex.link < vertex.length / ENTRIES_PER_MISS
            {
                vertex.link += 1;
                saved += vertex.length;
                // Its degree is taken to stay as it is.
                vertex.degree = (vertex.degree + vertex.weight.unsigned_abs()).saturating_sub(size);
                fresh.end -= 1;
                self.pool.swap(at, fresh.end);
            } else {
                self.renew(v, pivot)?;
            }
        }
        Ok((fresh, saved))
    }

    /// Asks for all that these members list, so that the loads overlap.
    fn fetch_neighbours(&self, members: Range<usize>) {
        for &v in &self.pool[members] {
            for &u in &self.pool[self.vertices[v as usize].list()] {
                prefetch(self.vertices.as_ptr().wrapping_add(u as usize));
            }
        }
    }

    /// Finds what each older element of the `fresh` members holds outside the new one. Stale members are
    /// sought in an element for as long as that costs less than was `saved`.
    #[inline(always)]
    fn measure_older_elements(&mut self, fresh: Range<usize>, mut saved: u32) {
        let stamp = self.stamp;
        let vertices = &mut self.vertices[..];
        let mut visits = fresh.len();
        for &v in &self.pool[fresh] {
            let Vertex { start, elements, weight, length, .. } = vertices[v as usize];
            visits += length as usize;
            for &e in &self.pool[start as usize..][..elements as usize] {
                let element = vertices[e as usize];
                let live = element.outside != 0;
                let first = element.outside < stamp;
                let mut outside =
                    if first { stamp + u64::from(element.degree) } else { element.outside };
                if element.length < saved && live && first {
                    let all = self.pool[element.list()].iter().map(|&u| &vertices[u as usize]);
                    let stale = all.map(|u| if u.link > 0 { (-u.weight).max(0) as u64 } else { 0 });
                    outside -= stale.sum::<u64>();
                    saved -= element.length;
                }
                outside -= u64::from(weight.unsigned_abs());
                vertices[e as usize].outside = if live { outside } else { 0 };
            }
        }
        self.least.effort += visits as f64;
    }

    #[inline(always)]
    fn absorb(&mut self, e: usize, pivot: usize) {
        self.vertices[e].outside = 0;
        self.vertices[e].link = pivot as u32;
        self.parents[e] = pivot as u32;
    }

    /// Brings the list of `v` up to date if it is stale, but for the element of the `pivot`.
    #[inline(always)]
    fn renew(&mut self, v: usize, pivot: usize) -> Result<()> {
        if self.vertices[v].link == 0 { Ok(()) } else { self.renew_stale(v, pivot) }
    }

    fn renew_stale(&mut self, v: usize, pivot: usize) -> Result<()> {
        if self.met.is_empty() || self.renewals == u32::MAX {
            self.met = zeros(self.vertices.len())?;
            self.renewals = 0;
        }
        self.renewals += 1;
        let list = self.vertices[v].list();
        let mut variables = list.start;
        let mut end = list.start;
        for at in list.clone() {
            let mut u = self.pool[at] as usize;
            if self.vertices[u].weight != 0 {
                self.pool[end] = u as u32;
                end += 1;
            } else if self.vertices[u].link != NONE {
                while self.vertices[u].link as usize != u {
                    self.vertices[u].link = self.vertices[self.vertices[u].link as usize].link;
                    u = self.vertices[u].link as usize;
                }
                if u != pivot && std::mem::replace(&mut self.met[u], self.renewals) != self.renewals
                {
                    self.pool[end] = self.pool[variables];
                    self.pool[variables] = u as u32;
                    variables += 1;
                    end += 1;
                }
            }
        }
        let elements = (variables - list.start) as u32;
        let length = (end - list.start) as u32;
        self.vertices[v] =
            Vertex { elements, length, degree: self.left, link: 0, ..self.vertices[v] };
        Ok(())
    }

    /// Drops from the list of `v` what the new element covers, and bounds its degree outside that.
    /// Returns a hash of the list, or `None` if nothing else is left and `v` can be eliminated too.
    #[inline(always)]
    fn prune(&mut self, v: usize, pivot: usize) -> Option<u32> {
        let stamp = self.stamp;
        let vertices = &mut self.vertices[..];
        let Vertex { start, elements, length, .. } = vertices[v];
        let list = &mut self.pool[start as usize..][..=length as usize];
        let mut end = 0;
        let mut degree = 0u64;
        let mut hash = 0u32;
        for at in 0..elements as usize {
            let e = list[at];
            let element = &mut vertices[e as usize];
            let outside = element.outside;
            let kept = outside > stamp;
            list[end] = e;
            end += usize::from(kept);
            degree += outside.saturating_sub(stamp);
            hash = hash.wrapping_add(if kept { e } else { 0 });
            if outside == stamp {
                element.outside = 0;
                element.link = pivot as u32;
                self.parents[e as usize] = pivot as u32;
            }
        }
        let variables = end;
        for at in elements as usize..length as usize {
            let u = list[at];
            let weight = vertices[u as usize].weight;
            list[end] = u;
            end += usize::from(weight > 0);
            degree += weight.max(0) as u64;
            hash = hash.wrapping_add(if weight > 0 { u } else { 0 });
        }
        if degree == 0 && v < self.admitted {
            return None;
        }
        // The list has lost the pivot or one of its elements, so there is room for the new one.
        list[end] = list[variables];
        list[variables] = pivot as u32;
        let vertex = &mut vertices[v];
        vertex.degree = degree.min(u64::from(vertex.degree)) as u32;
        vertex.elements = variables as u32 + 1;
        vertex.length = end as u32 + 1;
        Some(hash)
    }

    /// Merges the variables in a `bucket` that have equal lists.
    #[inline(always)]
    fn merge_twins(&mut self, bucket: usize) {
        let mut one = std::mem::replace(&mut self.buckets[bucket], NONE);
        while one != NONE && self.chain[one as usize] != NONE {
            let i = one as usize;
            let stamp = self.stamp;
            self.stamp += 1;
            for at in self.vertices[i].list() {
                self.vertices[self.pool[at] as usize].outside = stamp;
            }
            let mut previous = i;
            while self.chain[previous] != NONE {
                let j = self.chain[previous] as usize;
                let is_marked = |&u: &u32| self.vertices[u as usize].outside == stamp;
                let twins = self.vertices[j].length == self.vertices[i].length
                    && (i < self.admitted) == (j < self.admitted)
                    && self.pool[self.vertices[j].list()].iter().all(is_marked);
                if twins {
                    self.vertices[i].weight += std::mem::take(&mut self.vertices[j].weight);
                    self.vertices[j].link = NONE;
                    self.ring.swap(i, j);
                    self.chain[previous] = self.chain[j];
                } else {
                    previous = j;
                }
            }
            one = self.chain[i];
        }
    }
}
