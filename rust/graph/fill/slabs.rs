//! The cheapest way to part a graph: ranges of a numbering in which neighbours are near each other.

use super::parts::Partition;
use crate::Result;
use crate::graph::NONE;
use crate::graph::breadth_first::search;
use crate::graph::nodes::sample;
use crate::graph::ordering::numbers;
use crate::graph::weighted::Graph;
use crate::runtime::Team;
use crate::runtime::memory::{collect, reserve};

/// A slab has at least this many edges, since fewer are ordered before another thread has started.
const LEAST_EDGES: usize = 2000;
/// The work between the slabs, which one thread does, takes about so many times as long for each vertex of
/// a cut as the work within them takes for one of theirs.
const SERIAL_SHARE: f64 = 4.0;
/// Neighbours that lie further apart than this, on average, are renumbered for the cache.
const SCATTERED: f64 = 8192.0;

/// A numbering of the vertices but for the hubs.
pub(super) struct Slabs {
    /// The vertex at each place and the reverse, unless the numbering is the graph's own. A hub has no place.
    renumbered: Option<[Vec<u32>; 2]>,
    hubs: Vec<u32>,
    /// The vertices that a typical cut across the numbering takes.
    pub width: f64,
}

/// The slabs that take the least time if each has a thread.
fn count(graph: &Graph, width: f64) -> usize {
    let balanced = (graph.len() as f64 / (SERIAL_SHARE * width.max(1.0))).sqrt() as usize;
    1 << balanced.min(graph.adjacent.len() / LEAST_EDGES).max(1).ilog2()
}

/// The mean distance back to the earliest neighbour, which is also the mean size of a cut.
fn width(graph: &Graph, number: impl Fn(u32) -> u32) -> f64 {
    let reach = |v: usize| match number(v as u32) {
        NONE => 0,
        own => own - graph.around(v).iter().fold(own, |least, &u| least.min(number(u))),
    };
    sample(graph.len()).map(|v| f64::from(reach(v))).sum::<f64>()
        / sample(graph.len()).len().max(1) as f64
}

/// The vertices breadth first, from one of low degree, which is likely to be at an end.
pub(super) fn breadth_first(team: &Team, graph: &Graph) -> Result<Vec<u32>> {
    let n = graph.len();
    let root = sample(n).min_by_key(|&v| graph.span(v).len()).unwrap_or(0);
    let longest = graph.longest_usual_list();
    let around =
        |v: usize| Some(graph.around(v)).filter(|all| all.len() <= longest).unwrap_or_default();
    Ok(search(n, around, (root..n).chain(0..root), n, &|| team.checkpoint())?.unwrap_or_default())
}

impl Slabs {
    /// The graph's own numbering if that is good enough for one cut, or else a breadth-first one. Its cuts
    /// are shorter, which matters once there are several.
    pub fn new(team: &Team, graph: &Graph) -> Result<Self> {
        let own = width(graph, |v| v);
        let hubs = graph.hubs()?;
        if hubs.is_empty() && own <= SCATTERED && count(graph, own) == count(graph, 1.0).min(2) {
            return Ok(Self { renumbered: None, hubs, width: own });
        }
        let order = breadth_first(team, graph)?;
        let mut number = numbers(&order, graph.len())?;
        hubs.iter().for_each(|&hub| number[hub as usize] = NONE);
        let width = width(graph, |v| number[v as usize]);
        Ok(Self { renumbered: Some([order, number]), hubs, width })
    }

    /// A vertex with a neighbour in an earlier slab lies between the parts, and so does a hub.
    pub fn partition(&self, team: &Team, graph: &Graph) -> Result<Partition> {
        let slabs = count(graph, self.width);
        let place = |slab: usize| slab * graph.len() / slabs;
        let sorted = team.each(0..slabs, |slab| {
            let places = place(slab)..place(slab + 1);
            let first = places.start as u32;
            let Some([order, number]) = &self.renumbered else {
                return split(graph, collect(first..places.end as u32)?, first, |v| v);
            };
            let mut slab = collect(order[places].iter().copied())?;
            if slabs > 1 {
                slab.retain(|&v| number[v as usize] != NONE);
            }
            split(graph, slab, first, |v| number[v as usize])
        })?;
        let mut between = Vec::new();
        for own in sorted.iter().map(|slab| &slab[1]).chain((slabs > 1).then_some(&self.hubs)) {
            reserve(&mut between, own.len())?;
            between.extend(own);
        }
        let parts = sorted.into_iter().map(|[part, _]| part).collect();
        Ok(Partition { parts, between, stops_early: true })
    }
}

/// The vertices of a `slab` that have no neighbour before its `first` place, and the others.
fn split(
    graph: &Graph,
    mut slab: Vec<u32>,
    first: u32,
    number: impl Fn(u32) -> u32,
) -> Result<[Vec<u32>; 2]> {
    let mut between = Vec::new();
    if first > 0 {
        let earliest =
            |v: u32| graph.around(v as usize).iter().map(|&u| number(u)).fold(first, u32::min);
        reserve(&mut between, slab.len())?;
        between.extend(slab.extract_if(.., |v| earliest(*v) < first));
    }
    Ok([slab, between])
}
