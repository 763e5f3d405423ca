//! A small set of vertices whose removal cuts a graph into two parts of similar weight.
//!
//! A first cut is a level of a breadth-first search from one end (George and Liu). For a second, the
//! graph is coarsened by matching heavy edges and cut where it is small. Each is improved by moving
//! vertices out of it, with some moves uphill (Karypis and Kumar; Ashcraft and Liu).

use std::collections::BinaryHeap;

use super::breadth_first::search;
use super::weighted::Graph;
use super::{NONE, scramble};
use crate::runtime::memory::{collect, filled, push, reserve, zeros};
use crate::runtime::{Poll, poll_at};
use crate::{Error, Result};

/// The side of a vertex that is in the separator. The parts are 0 and 1.
pub(super) const BETWEEN: u8 = 2;
/// Coarsening ends at this many vertices.
const COARSEST: usize = 80;
/// It also ends when it keeps more than this share of them.
const MOST_KEPT: f64 = 0.85;
/// A part may have this share of the weight. Some slack finds much smaller separators.
const LARGEST_PART: f64 = 0.62;
/// Starts from which the coarsest graph is cut.
const STARTS: u64 = 6;
/// Several cuts are carried up to a graph of this many vertices, where the best is easier to tell.
const JUDGED_AT: usize = 1500;
/// A pass gives up after this many moves without a new best, or twice the separator's vertices.
const UPHILL: usize = 250;
const MAX_PASSES: usize = 10;
/// A level is *short* if the square of its length is at most this many times the vertices. A plane mesh
/// has no cut much shorter than the side of a square, so no other is sought.
const SHORT: f64 = 1.2;
/// A longer level leaves ill-shaped parts. It is taken only if it costs under this share of the other cut.
const CLEARLY: f64 = 0.9;

struct Coarser {
    graph: Graph,
    couplings: Vec<u32>,
    /// The coarse vertex of each finer one.
    home: Vec<u32>,
}

/// Merges pairs of neighbours. `couplings` are the weights of the edges, or empty if all are 1.
fn coarsen(
    graph: &Graph,
    couplings: &[u32],
    heaviest: u32,
    seed: u64,
    poll: Poll,
) -> Result<Coarser> {
    let n = graph.len();
    let mut home = filled(n, NONE)?;
    let mut pairs = Vec::new();
    reserve(&mut pairs, n)?;
    for v in 0..n {
        poll_at(poll, v)?;
        if home[v] != NONE {
            continue;
        }
        let room = heaviest.saturating_sub(graph.weights[v]);
        let salt = scramble(seed + v as u64) as u32 | 1;
        let mut best = (0, v as u32);
        for at in graph.span(v) {
            let u = graph.adjacent[at];
            // Equal edges are told apart at random, or else a grid would be coarsened into stripes.
            let score = u64::from(*couplings.get(at).unwrap_or(&1)) << 16
                | u64::from(u.wrapping_mul(salt) >> 16);
            let free = (home[u as usize] == NONE) & (graph.weights[u as usize] <= room);
            best = if free & (score > best.0) { (score, u) } else { best };
        }
        (home[v], home[best.1 as usize]) = (pairs.len() as u32, pairs.len() as u32);
        pairs.push([v as u32, best.1]);
    }

    let count = pairs.len();
    let most = graph.adjacent.len() + 2;
    let mut coarse =
        Graph { starts: zeros(count + 1)?, adjacent: zeros(most)?, weights: zeros(count)? };
    // Where each coarse vertex stands in the list under construction. Loops go to the last place.
    let mut sums = zeros::<u32>(most)?;
    let mut place = zeros::<u32>(count)?;
    let mut length = 0;
    for (c, pair) in pairs.iter().enumerate() {
        poll_at(poll, c)?;
        let first = length;
        place[c] = most as u32;
        for &v in &pair[..1 + usize::from(pair[0] != pair[1])] {
            coarse.weights[c] += graph.weights[v as usize];
            for at in graph.span(v as usize) {
                let u = home[graph.adjacent[at] as usize];
                let new = place[u as usize] <= first;
                length += u32::from(new);
                let slot = if new { length } else { place[u as usize] };
                place[u as usize] = slot;
                coarse.adjacent[slot as usize - 1] = u;
                sums[slot as usize - 1] =
                    sums[slot as usize - 1].wrapping_add(*couplings.get(at).unwrap_or(&1));
            }
        }
        (place[c], coarse.starts[c + 1]) = (0, length);
    }
    coarse.adjacent.truncate(length as usize);
    Ok(Coarser { graph: coarse, couplings: sums, home })
}

pub(super) struct Cut {
    pub side: Vec<u8>,
    /// Of the two parts and the separator.
    weights: [i64; 3],
}

impl Cut {
    fn new(graph: &Graph, side: Vec<u8>) -> Self {
        let mut weights = [0; 3];
        side.iter().zip(&graph.weights).for_each(|(&s, &w)| weights[s as usize] += i64::from(w));
        Self { side, weights }
    }

    /// Less is better. Balance matters a little, and much more beyond the limit.
    pub fn cost(&self) -> f64 {
        let [one, other, between] = self.weights.map(|weight| weight as f64);
        let share = one.max(other) / (one + other).max(1.0);
        (between + 0.5)
            * (1.0 + 2.0 * (share - 0.5).powi(2) + 10.0 * (share - LARGEST_PART).max(0.0))
    }

    /// One part grows breadth first from `root` to half the weight. Its frontier separates.
    fn grown(graph: &Graph, root: usize) -> Result<Self> {
        let n = graph.len();
        let half = graph.weights.iter().map(|&w| u64::from(w)).sum::<u64>() / 2;
        let mut side = filled(n, 1u8)?;
        let mut queue = Vec::new();
        let mut roots = (root..n).chain(0..root);
        let (mut head, mut reached) = (0, 0);
        while reached < half {
            if head == queue.len() {
                let Some(root) = roots.find(|&v| side[v] == 1) else { break };
                push(&mut queue, root as u32)?;
            }
            let v = queue[head] as usize;
            (side[v], head) = (0, head + 1);
            reached += u64::from(graph.weights[v]);
            for &u in graph.around(v) {
                if side[u as usize] == 1 {
                    side[u as usize] = BETWEEN;
                    push(&mut queue, u)?;
                }
            }
        }
        Ok(Self::new(graph, side))
    }

    /// Passes that each move vertices to one part only, in turn, until two have gained nothing.
    fn improve(&mut self, graph: &Graph, poll: Poll) -> Result<()> {
        let mut between = members(&self.side, BETWEEN)?;
        let mut gains = zeros::<i32>(graph.len())?;
        let mut idle = 0;
        let first = u8::from(self.weights[1] < self.weights[0]);
        for pass in 0..MAX_PASSES {
            let before = self.cost();
            self.shift(graph, (first + pass as u8) % 2, &mut between, &mut gains, poll)?;
            idle = if self.cost() < 0.998 * before { 0 } else { idle + 1 };
            if idle == 2 {
                break;
            }
        }
        Ok(())
    }

    /// A vertex that leaves the separator for `to` draws its neighbours in the other part into it.
    fn shift(
        &mut self,
        graph: &Graph,
        to: u8,
        between: &mut Vec<u32>,
        gains: &mut [i32],
        poll: Poll,
    ) -> Result<()> {
        let from = 1 - to;
        let weight = |v: u32| graph.weights[v as usize] as i32;
        let mut heap = BinaryHeap::new();
        let make_room = |heap: &mut BinaryHeap<_>, more: usize| {
            heap.try_reserve(more).map_err(|_| Error::OutOfMemory(24 * (heap.len() + more)))
        };
        make_room(&mut heap, 2 * between.len())?;
        // Of equal gains the latest goes first, which keeps a run of moves together.
        let mut clock = 0u32;
        for (k, &v) in between.iter().enumerate() {
            poll_at(poll, k)?;
            let drawn = graph.around(v as usize).iter().filter(|&&u| self.side[u as usize] == from);
            gains[v as usize] = weight(v) - drawn.map(|&u| weight(u)).sum::<i32>();
            heap.push((gains[v as usize], 0, v));
        }
        let mut log = Vec::new();
        let mut best = (self.cost(), 0, self.weights);
        let mut uphill = 0;
        let limit = UPHILL.min(2 * between.len());
        while let Some((gain, _, v)) = heap.pop() {
            if self.side[v as usize] != BETWEEN || gain != gains[v as usize] {
                continue;
            }
            self.side[v as usize] = to;
            self.weights[to as usize] += i64::from(weight(v));
            self.weights[2] -= i64::from(gain);
            push(&mut log, (v, BETWEEN))?;
            for &u in graph.around(v as usize) {
                if self.side[u as usize] != from {
                    continue;
                }
                self.side[u as usize] = BETWEEN;
                self.weights[from as usize] -= i64::from(weight(u));
                push(&mut log, (u, from))?;
                push(between, u)?;
                make_room(&mut heap, graph.span(u as usize).len() + 1)?;
                poll_at(poll, clock as usize)?;
                let mut gain = weight(u);
                clock += 1;
                for &t in graph.around(u as usize) {
                    if self.side[t as usize] == from {
                        gain -= weight(t);
                    } else if self.side[t as usize] == BETWEEN {
                        gains[t as usize] += weight(u);
                        heap.push((gains[t as usize], clock, t));
                    }
                }
                gains[u as usize] = gain;
                heap.push((gain, clock, u));
            }
            let cost = self.cost();
            (best, uphill) = if cost < best.0 {
                ((cost, log.len(), self.weights), 0)
            } else {
                (best, uphill + 1)
            };
            if uphill > limit || cost > 2.0 * best.0 {
                break;
            }
        }
        log[best.1..].iter().rev().for_each(|&(v, side)| self.side[v as usize] = side);
        self.weights = best.2;
        between.retain(|&v| self.side[v as usize] == BETWEEN);
        poll()
    }
}

/// The vertices that are on one side.
pub(super) fn members(sides: &[u8], side: u8) -> Result<Vec<u32>> {
    let mut found = Vec::new();
    reserve(&mut found, sides.iter().filter(|&&s| s == side).count())?;
    found.extend((0..sides.len() as u32).filter(|&v| sides[v as usize] == side));
    Ok(found)
}

/// The best cut from one seed, and whether it is a short level, which is found in a fifth of the time.
pub(super) fn find(graph: &Graph, seed: u64, poll: Poll) -> Result<(Cut, bool)> {
    let root = farthest(graph, (scramble(seed) >> 20) as usize % graph.len(), poll)?;
    let mut level = Cut::grown(graph, root)?;
    level.improve(graph, poll)?;
    if (members(&level.side, BETWEEN)?.len() as f64).powi(2) <= SHORT * graph.len() as f64 {
        return Ok((level, true));
    }
    let other = by_coarsening(graph, seed, poll)?;
    Ok((if level.cost() < CLEARLY * other.cost() { level } else { other }, false))
}

/// The last vertex that a breadth-first search reaches.
fn farthest(graph: &Graph, root: usize, poll: Poll) -> Result<usize> {
    let n = graph.len();
    let reached = search(n, |v| graph.around(v), root..root + 1, n, poll)?;
    Ok(reached.and_then(|order| order.last().copied()).map_or(root, |last| last as usize))
}

fn by_coarsening(graph: &Graph, seed: u64, poll: Poll) -> Result<Cut> {
    let total: u64 = graph.weights.iter().map(|&w| u64::from(w)).sum();
    let heaviest = (2 * total / COARSEST as u64).max(2) as u32;
    let mut levels: Vec<Coarser> = Vec::new();
    loop {
        let (finer, couplings) =
            levels.last().map_or((graph, &[][..]), |l| (&l.graph, &l.couplings[..]));
        if finer.len() <= COARSEST {
            break;
        }
        let coarser =
            coarsen(finer, couplings, heaviest, scramble(seed + levels.len() as u64) >> 8, poll)?;
        if coarser.graph.len() as f64 > MOST_KEPT * finer.len() as f64 {
            break;
        }
        levels.push(coarser);
    }
    let at = |depth: usize| if depth == 0 { graph } else { &levels[depth - 1].graph };
    let coarsest = at(levels.len());
    let root = |start: u64| (scramble(seed * STARTS + start) >> 20) as usize % coarsest.len();
    let mut cuts =
        (0..STARTS).map(|start| Cut::grown(coarsest, root(start))).collect::<Result<Vec<_>>>()?;
    for depth in (0..=levels.len()).rev() {
        for cut in &mut cuts {
            if let Some(level) = levels.get(depth) {
                cut.side = collect(level.home.iter().map(|&c| cut.side[c as usize]))?;
            }
            cut.improve(at(depth), poll)?;
        }
        cuts.sort_by(|a, b| a.cost().total_cmp(&b.cost()));
        let small = depth > 0 && at(depth - 1).len() <= JUDGED_AT.min(graph.len() / 16);
        cuts.truncate(if small { 3 } else { 1 });
    }
    Ok(cuts.swap_remove(0))
}
