//! Ever smaller versions of a graph, in which a cut is easier to find (Karypis and Kumar).

use crate::Result;
use crate::graph::nodes::Groups;
use crate::graph::weighted::Graph;
use crate::graph::{NONE, scramble};
use crate::runtime::memory::{filled, zeros};
use crate::runtime::{Poll, poll_at};

/// Coarsening ends at this many vertices.
const COARSEST: usize = 60;
/// A vertex is merged with up to so many neighbours. Pairs would give cuts as small in twice the time.
const PARTNERS: usize = 3;
/// On a coarse level with no more vertices than this, which takes little time, it is merged with one.
const PAIRED: usize = 1000;
/// Coarsening ends when a level keeps more than this share of them.
const MOST_KEPT: f64 = 0.85;

pub(super) struct Level {
    pub graph: Graph,
    /// The edges of the finest graph that each edge stands for.
    couplings: Vec<u32>,
    /// The vertex here of each one in the level before.
    pub home: Vec<u32>,
}

/// The levels beneath a graph, from fine to coarse.
pub(super) fn levels(graph: &Graph, seed: u64, poll: Poll) -> Result<Vec<Level>> {
    let total: u64 = graph.weights.iter().map(|&w| u64::from(w)).sum();
    let heaviest = (2 * total / COARSEST as u64).max(2) as u32;
    let mut levels: Vec<Level> = Vec::new();
    loop {
        let (finer, couplings) =
            levels.last().map_or((graph, &[][..]), |last| (&last.graph, &last.couplings[..]));
        if finer.len() <= COARSEST {
            return Ok(levels);
        }
        let seed = scramble(seed + levels.len() as u64) >> 8;
        let partners = if levels.is_empty() || finer.len() > PAIRED { PARTNERS } else { 1 };
        let groups = gather(finer, couplings, heaviest, partners, seed, poll)?;
        if groups.len() as f64 > MOST_KEPT * finer.len() as f64 {
            return Ok(levels);
        }
        levels.push(contract(finer, couplings, groups, poll)?);
    }
}

/// Groups each vertex with the free neighbours to which it has the heaviest edges. `couplings` are the
/// weights of the edges, or empty if all are 1.
fn gather(
    graph: &Graph,
    couplings: &[u32],
    heaviest: u32,
    partners: usize,
    seed: u64,
    poll: Poll,
) -> Result<Groups> {
    let mut home = filled(graph.len(), NONE)?;
    let mut count = 0;
    for v in 0..graph.len() {
        poll_at(poll, v)?;
        if home[v] != NONE {
            continue;
        }
        home[v] = count;
        let mut room = heaviest.saturating_sub(graph.weights[v]);
        let salt = scramble(seed + v as u64) as u32 | 1;
        for _ in 0..partners {
            let mut best = 0;
            for at in graph.span(v) {
                let u = graph.adjacent[at];
                // Equal edges are told apart at random, or else a grid would be coarsened into stripes.
                let coupling = couplings.get(at).map_or(1, |&own| own.min(0xf_ffff));
                let score = coupling << 12 | u.wrapping_mul(salt) >> 20;
                let free = (home[u as usize] == NONE) & (graph.weights[u as usize] <= room);
                best = best.max(if free { u64::from(score) << 32 | u64::from(u) } else { 0 });
            }
            if best == 0 {
                break;
            }
            home[best as u32 as usize] = count;
            room -= graph.weights[best as u32 as usize];
        }
        count += 1;
    }
    Groups::from_labels(home, count as usize)
}

/// The graph with each of the `groups` merged into one vertex.
fn contract(graph: &Graph, couplings: &[u32], groups: Groups, poll: Poll) -> Result<Level> {
    let count = groups.len();
    let most = graph.adjacent.len() + 2;
    let mut starts = zeros(count + 1)?;
    let mut weights = zeros(count)?;
    let mut adjacent = zeros(most)?;
    let mut sums = zeros::<u32>(most)?;
    // One more than the place of each coarse vertex in the lists. Loops go to the last place.
    let mut place = zeros::<u32>(count)?;
    let home = &groups.label[..];
    let mut length = 0;
    for c in 0..count {
        poll_at(poll, c)?;
        let first = length;
        place[c] = most as u32;
        for &v in groups.members(c) {
            weights[c] += graph.weights[v as usize];
            for at in graph.span(v as usize) {
                let u = home[graph.adjacent[at] as usize];
                let new = place[u as usize] <= first;
                length += u32::from(new);
                let slot = if new { length } else { place[u as usize] };
                place[u as usize] = slot;
                adjacent[slot as usize - 1] = u;
                sums[slot as usize - 1] =
                    sums[slot as usize - 1].wrapping_add(*couplings.get(at).unwrap_or(&1));
            }
        }
        place[c] = 0;
        starts[c + 1] = length;
    }
    adjacent.truncate(length as usize);
    Ok(Level { graph: Graph { starts, adjacent, weights }, couplings: sums, home: groups.label })
}
