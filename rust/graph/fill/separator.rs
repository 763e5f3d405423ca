//! A small set of vertices whose removal cuts a graph into two parts of similar weight.
//!
//! One cut is a level of a breadth-first search from one end (George and Liu). For another, the graph is
//! coarsened and cut where it is small. Each is improved by moving vertices out of it, with some moves
//! uphill (Karypis and Kumar; Ashcraft and Liu).

use super::coarsening;
use super::queue::Queue;
use crate::Result;
use crate::graph::breadth_first::search;
use crate::graph::scramble;
use crate::graph::weighted::Graph;
use crate::runtime::memory::{collect, filled, reserve, zeros};
use crate::runtime::{Poll, poll_at};

/// The side of a vertex that is in the separator. The parts are 0 and 1.
pub(super) const BETWEEN: u8 = 2;
/// A part may have this share of the weight. Some slack finds much smaller separators.
const LARGEST_PART: f64 = 0.62;
/// Starts from which the coarsest graph is cut.
const STARTS: u64 = 4;
/// A pass gives up after this many moves without a new best, or twice the separator's vertices.
const UPHILL: usize = 120;
const MAX_PASSES: usize = 10;
/// A pass that lowers the cost by less than this share has gained nothing.
const LEAST_GAIN: f64 = 0.002;
/// A level is improved only if it costs under so many times the other cut.
const PROMISING: f64 = 1.3;
/// It leaves ill-shaped parts, and so is taken only if it then costs under this share of that.
const CLEARLY: f64 = 0.9;
/// The keys by which moves are sorted, and how many of them the mean weight of a vertex spans.
const KEYS: usize = 256;
const KEYS_PER_VERTEX: f32 = 16.0;

pub(super) struct Cut {
    pub side: Vec<u8>,
    /// Of the two parts and the separator.
    weights: [i64; 3],
}

impl Cut {
    fn new(graph: &Graph, side: Vec<u8>) -> Self {
        let weight_on = |own: u8| {
            side.iter()
                .zip(&graph.weights)
                .map(|(&s, &w)| if s == own { i64::from(w) } else { 0 })
                .sum()
        };
        Self { weights: [0, 1, BETWEEN].map(weight_on), side }
    }

    /// The weight of the separator.
    pub fn size(&self) -> f64 {
        self.weights[2] as f64
    }

    /// Less is better. Balance matters a little, and much more beyond the limit.
    #[inline(always)]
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
        let mut queue = zeros::<u32>(n + 1)?;
        let mut roots = (root..n).chain(0..root);
        let mut head = 0;
        let mut tail = 0;
        let mut reached = 0;
        while reached < half {
            if head == tail {
                let Some(root) = roots.find(|&v| side[v] == 1) else { break };
                queue[tail] = root as u32;
                tail += 1;
            }
            let v = queue[head] as usize;
            side[v] = 0;
            head += 1;
            reached += u64::from(graph.weights[v]);
            for &u in graph.around(v) {
                let new = side[u as usize] == 1;
                side[u as usize] += u8::from(new);
                queue[tail] = u;
                tail += usize::from(new);
            }
        }
        Ok(Self::new(graph, side))
    }

    /// The vertices that are on one side.
    pub fn members(&self, side: u8) -> Result<Vec<u32>> {
        let mut found = zeros(1 + self.side.iter().filter(|&&s| s == side).count())?;
        let mut count = 0;
        for (&s, v) in self.side.iter().zip(0..) {
            found[count] = v;
            count += usize::from(s == side);
        }
        found.truncate(count);
        Ok(found)
    }
}

/// Improves cuts of a graph, or of its coarser versions.
struct Refiner<'a> {
    queue: Queue,
    /// For a vertex of the separator, the weight that the separator loses when it leaves.
    gains: Vec<i32>,
    /// The vertices that have changed sides in this pass.
    log: Vec<u32>,
    /// Some neighbours of one vertex.
    near: Vec<u32>,
    poll: Poll<'a>,
}

impl<'a> Refiner<'a> {
    fn new(graph: &Graph, poll: Poll<'a>) -> Result<Self> {
        let n = graph.len();
        Ok(Self {
            queue: Queue::new(n, KEYS)?,
            gains: zeros(n)?,
            log: zeros(2 * n + 1)?,
            near: zeros(n + 1)?,
            poll,
        })
    }

    /// Passes that each move vertices to one part only, in turn, until one has gained nothing.
    fn improve(&mut self, graph: &Graph, cut: &mut Cut) -> Result<()> {
        let mut between = cut.members(BETWEEN)?;
        let lighter = usize::from(cut.weights[1] < cut.weights[0]);
        for pass in 0..MAX_PASSES {
            let before = cut.cost();
            self.shift(graph, cut, ((lighter + pass) % 2) as u8, &mut between)?;
            if pass > 0 && cut.cost() > (1.0 - LEAST_GAIN) * before {
                break;
            }
        }
        Ok(())
    }

    /// A vertex that leaves the separator for `to` draws its neighbours in the other part into it.
    fn shift(
        &mut self,
        graph: &Graph,
        cut: &mut Cut,
        to: u8,
        between: &mut Vec<u32>,
    ) -> Result<()> {
        let from = 1 - to;
        let weights = &graph.weights[..];
        let gains = &mut self.gains[..];
        let log = &mut self.log[..];
        let mean = cut.weights.iter().sum::<i64>() as f32 / graph.len() as f32;
        let scale = KEYS_PER_VERTEX / mean;
        let key = |gain: i32| {
            (3.0 * KEYS_PER_VERTEX - gain as f32 * scale).clamp(0.0, KEYS as f32 - 1.0) as u32
        };
        for (k, &v) in between.iter().enumerate() {
            poll_at(self.poll, k)?;
            let drawn = |&u: &u32| weights[u as usize] * u32::from(cut.side[u as usize] == from);
            let drawn: u32 = graph.around(v as usize).iter().map(drawn).sum();
            gains[v as usize] = weights[v as usize] as i32 - drawn as i32;
            self.queue.insert(v, key(gains[v as usize]));
        }
        let mut least = cut.cost();
        let mut best = cut.weights;
        let mut kept = 0;
        let mut logged = 0;
        let mut uphill = 0;
        let limit = UPHILL.min(2 * between.len());
        while let Some(v) = self.queue.pop() {
            let side = &mut cut.side[..];
            side[v as usize] = to;
            cut.weights[to as usize] += i64::from(weights[v as usize]);
            cut.weights[2] -= i64::from(gains[v as usize]);
            cut.weights[from as usize] -= i64::from(weights[v as usize] as i32 - gains[v as usize]);
            log[logged] = v;
            logged += 1;
            let first_drawn = logged;
            if gains[v as usize] != weights[v as usize] as i32 {
                for &u in graph.around(v as usize) {
                    log[logged] = u;
                    logged += usize::from(side[u as usize] == from);
                }
            }
            for at in first_drawn..logged {
                poll_at(self.poll, at)?;
                let u = log[at];
                let weight = weights[u as usize] as i32;
                let mut gain = weight;
                let mut count = 0;
                for &t in graph.around(u as usize) {
                    gain -= weights[t as usize] as i32 * i32::from(side[t as usize] == from);
                    self.near[count] = t;
                    count += usize::from(side[t as usize] == BETWEEN);
                }
                for &t in &self.near[..count] {
                    gains[t as usize] += weight;
                    self.queue.remove(t);
                    self.queue.insert(t, key(gains[t as usize]));
                }
                side[u as usize] = BETWEEN;
                gains[u as usize] = gain;
                self.queue.insert(u, key(gain));
            }
            let cost = cut.cost();
            uphill += 1;
            if cost < least {
                least = cost;
                best = cut.weights;
                kept = logged;
                uphill = 0;
            } else if uphill > limit || cost > 2.0 * least {
                break;
            }
        }
        self.queue.clear();
        for &v in log[kept..logged].iter().rev() {
            let side = &mut cut.side[v as usize];
            *side = if *side == to { BETWEEN } else { from };
        }
        cut.weights = best;
        reserve(between, kept)?;
        between.retain(|&v| cut.side[v as usize] == BETWEEN);
        between.extend(log[..kept].iter().filter(|&&v| cut.side[v as usize] == BETWEEN));
        (self.poll)()
    }
}

/// The best cut from one seed.
pub(super) fn find(graph: &Graph, seed: u64, poll: Poll) -> Result<Cut> {
    let mut refiner = Refiner::new(graph, poll)?;
    let other = by_coarsening(graph, seed, &mut refiner)?;
    let root = farthest(graph, (scramble(seed) >> 20) as usize % graph.len(), poll)?;
    let mut level = Cut::grown(graph, root)?;
    if level.cost() < PROMISING * other.cost() {
        refiner.improve(graph, &mut level)?;
    }
    Ok(if level.cost() < CLEARLY * other.cost() { level } else { other })
}

/// The last vertex that a breadth-first search reaches.
fn farthest(graph: &Graph, root: usize, poll: Poll) -> Result<usize> {
    let n = graph.len();
    let reached = search(n, |v| graph.around(v), root..root + 1, n, poll)?;
    Ok(reached.and_then(|order| order.last().copied()).map_or(root, |last| last as usize))
}

fn by_coarsening(graph: &Graph, seed: u64, refiner: &mut Refiner) -> Result<Cut> {
    let levels = coarsening::levels(graph, seed, refiner.poll)?;
    let at = |depth: usize| if depth == 0 { graph } else { &levels[depth - 1].graph };
    let coarsest = at(levels.len());
    let mut from = |start: u64| {
        let root = (scramble(seed * STARTS + start) >> 20) as usize % coarsest.len();
        let mut cut = Cut::grown(coarsest, root)?;
        refiner.improve(coarsest, &mut cut).map(|()| cut)
    };
    let mut cut = from(0)?;
    for start in 1..STARTS {
        cut = std::cmp::min_by(cut, from(start)?, |a, b| a.cost().total_cmp(&b.cost()));
    }
    for (depth, level) in levels.iter().enumerate().rev() {
        cut.side = collect(level.home.iter().map(|&c| cut.side[c as usize]))?;
        refiner.improve(at(depth), &mut cut)?;
    }
    Ok(cut)
}
