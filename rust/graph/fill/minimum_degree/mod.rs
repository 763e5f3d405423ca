//! Greedy elimination on a quotient graph, with the approximate degrees of Amestoy, Davis and Duff.
//!
//! An eliminated vertex becomes an *element*: the clique that it leaves among its neighbours. Each
//! remaining *variable* lists its elements and then the variables that it still touches directly.
//! Only the variables that have been *admitted* are eliminated. The others count in degrees.
//!
//! A hub would have its long list read for every neighbour that is eliminated. So that list is left
//! *stale* for a while: each entry still leads to the element that now stands for it.

mod quotient;
mod step;

use super::cost::Cost;
use super::elimination::{Elimination, Pivot};
use super::queue::Queue;
use super::score::Score;
use crate::Result;
use crate::graph::NONE;
use crate::graph::weighted::Graph;
use crate::runtime::Poll;
use crate::runtime::memory::{collect, filled, reserve, zeros};
pub(super) use quotient::MinimumDegree;
use quotient::{BUCKETS, Vertex, twins};

/// The visits of an edge between two looks at Ctrl-C.
const POLL_VISITS: f64 = (1 << 18) as f64;

impl MinimumDegree {
    /// No vertex is admitted yet.
    pub fn new(graph: Graph, score: Score) -> Result<Self> {
        let n = graph.len();
        let left = graph.weights.iter().sum::<u32>();
        let around = |v: usize| match left as usize == n {
            true => graph.span(v).len() as u32,
            false => graph.around(v).iter().map(|&u| graph.weights[u as usize]).sum(),
        };
        let vertices = collect((0..n).map(|v| Vertex {
            start: graph.starts[v],
            length: graph.span(v).len() as u32,
            elements: 0,
            weight: graph.weights[v] as i32,
            degree: around(v),
            link: 0,
            outside: 1,
        }))?;
        let mut order = Vec::new();
        let mut pivots = Vec::new();
        reserve(&mut order, n)?;
        reserve(&mut pivots, n)?;
        Ok(Self {
            score,
            vertices,
            used: graph.adjacent.len(),
            pool: graph.adjacent,
            queue: Queue::new(n, score.key(0, left, 0) as usize + 1)?,
            ring: collect(0..n as u32)?,
            buckets: filled(n.next_power_of_two().min(BUCKETS), NONE)?,
            chain: zeros(n)?,
            collisions: zeros(n + 1)?,
            stamp: BUCKETS as u64 + 1,
            admitted: 0,
            left,
            order,
            pivots,
            parents: filled(n, NONE)?,
            met: Vec::new(),
            renewals: 0,
            done: Cost::default(),
            least: Cost::default(),
        })
    }

    /// Admits the vertices before `end`.
    pub fn admit(&mut self, end: usize) {
        for v in self.admitted..end {
            let Vertex { weight, degree, elements, start, .. } = self.vertices[v];
            if weight > 0 {
                let own = &self.pool[start as usize..][..elements as usize];
                let largest = own.iter().map(|&e| self.vertices[e as usize].degree).max();
                let clique = largest.unwrap_or(0).saturating_sub(weight as u32).min(degree);
                self.queue.remove(v as u32);
                self.queue.insert(v as u32, self.score.key(weight as u32, degree, clique));
            }
        }
        self.admitted = end;
    }

    /// Eliminates admitted variables until none is left, or all variables weigh no more than `rest`.
    /// False if it stops before, because the factor is seen to cost more than `most`.
    pub fn advance(&mut self, rest: u32, most: &Cost, poll: Poll) -> Result<bool> {
        let mut polled = self.least.effort;
        while self.left > rest {
            if self.used > i32::MAX as usize {
                self.least = Cost { effort: self.least.effort, ..Cost::ANY };
                return Ok(false);
            } else if self.least.exceeds(most) {
                return Ok(false);
            }
            let Some(vertex) = self.queue.pop() else { break };
            let before = self.left;
            self.eliminate(vertex as usize)?;
            let pivot = Pivot {
                end: self.order.len() as u32,
                width: before - self.left,
                below: self.vertices[vertex as usize].degree,
                parent: vertex,
            };
            self.pivots.push(pivot);
            self.count(&pivot);
            if self.least.effort > polled + POLL_VISITS {
                polled = self.least.effort;
                poll()?;
            }
        }
        Ok(true)
    }

    #[inline(always)]
    fn count(&mut self, pivot: &Pivot) {
        self.done.entries += pivot.entries();
        self.done.work += pivot.work();
        // The new element is a clique, which is still to be factorised.
        let later = f64::from(pivot.below);
        let front = later * later / 2.0;
        let larger = |old: f64, new: f64| if new > old { new } else { old };
        self.least.entries = larger(self.least.entries, self.done.entries + front);
        self.least.work = larger(self.least.work, self.done.work + front * later * (2.0 / 3.0));
        self.least.front = larger(self.least.front, front);
    }

    /// Leaves the pivots so far out of the cost.
    pub fn forget_cost(&mut self) {
        self.done = Cost::default();
        self.least = Cost { effort: self.least.effort, ..Cost::default() };
    }

    /// Calls `visit` with each vertex that is still to be eliminated in the clique of the `k`th pivot,
    /// unless a later pivot has absorbed that.
    pub fn visit_clique(&self, k: usize, mut visit: impl FnMut(u32)) {
        let element = &self.vertices[self.pivots[k].parent as usize];
        let members = if element.outside == 0 { &[] } else { &self.pool[element.list()] };
        for &v in members.iter().filter(|&&v| self.vertices[v as usize].weight != 0) {
            twins(&self.ring, v).for_each(&mut visit);
        }
    }

    pub fn pivots(&self) -> usize {
        self.pivots.len()
    }

    /// The pivots so far. An element is a child of the one that absorbed it.
    pub fn into_elimination(self) -> Elimination {
        let Self { order, mut pivots, parents, chain: mut number, .. } = self;
        for (k, pivot) in pivots.iter_mut().enumerate().rev() {
            number[pivot.parent as usize] = k as u32;
            pivot.parent = *number.get(parents[pivot.parent as usize] as usize).unwrap_or(&NONE);
        }
        Elimination { order, pivots }
    }
}
