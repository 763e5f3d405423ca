//! Nested dissection, an order that keeps a Cholesky factor small.
//!
//! It numbers a separator after the two parts that it leaves, and goes on within each for as
//! long as another cut saves more arithmetic than it costs. Minimum degree orders what is left.

use super::Cost;
use super::minimum_degree::MinimumDegree;
use super::separator::{self, BETWEEN, Cut};
use super::weighted::Graph;
use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::{Spares, collect, filled, push, reserve, zeros};

/// A part is not cut if it has fewer vertices than this.
const SMALLEST: usize = 150;
/// A cut saves about this many operations, times the cube of the separator that made the part.
const SAVING: f64 = 10.0;
/// Finding it takes as long as this many, for each edge.
const EFFORT: f64 = 1000.0;
/// The parts that a short level leaves have such levels too, which take this share of that.
const QUICK: f64 = 0.2;
/// Parts with more vertices than this are cut anyway, so that threads can share the rest.
const SHARED_PART: usize = 8000;
/// That holds for this many generations.
const SHARED_GENERATIONS: usize = 3;
/// A vertex is ordered last if its degree exceeds this many times the root of the order, since it
/// would make every other step slow.
const DENSE: f64 = 10.0;

/// The whole factor takes at least about this many times the cubes of the first separators.
const BENEATH: f64 = 5.0;
/// A cut takes about as long as so many visits of each edge by minimum degree.
const VISITS: f64 = 2.5;
/// The effort is not held against a generation of cuts that adds less than this share to it.
const NEARLY_DONE: f64 = 0.25;

struct Subgraph {
    /// Its vertices in the whole graph, and the graph on them if it is to be cut.
    vertices: Vec<u32>,
    graph: Option<Graph>,
    /// Its first place in the order.
    first: usize,
}

/// The vertices of modest degree, and an order that has the others at its end.
fn without_hubs(graph: &Graph) -> Result<(Vec<u32>, Vec<u32>)> {
    let bar = (DENSE * (graph.len() as f64).sqrt()) as usize;
    let mut order = collect(0..graph.len() as u32)?;
    let mut modest = Vec::new();
    reserve(&mut modest, graph.len())?;
    modest.extend(order.iter().filter(|&&v| graph.span(v as usize).len() <= bar));
    let hubs = (0..graph.len() as u32).filter(|&v| graph.span(v as usize).len() > bar);
    order[modest.len()..].iter_mut().zip(hubs).for_each(|(place, hub)| *place = hub);
    Ok((modest, order))
}

/// An ordering under way.
pub(crate) struct Dissection {
    order: Vec<u32>,
    /// The parts that are still to be cut, and the others.
    uncut: Vec<Subgraph>,
    leaves: Vec<Subgraph>,
    generation: usize,
    pub least: Cost,
}

impl Dissection {
    pub fn new(team: &Team, graph: &Graph) -> Result<Self> {
        let (vertices, order) = without_hubs(graph)?;
        let poll = || team.checkpoint();
        let graph = (vertices.len() > 1).then(|| graph.induced(&vertices, &poll)).transpose()?;
        let (uncut, leaves) = [Subgraph { graph, vertices, first: 0 }]
            .into_iter()
            .partition(|part| part.graph.is_some());
        Ok(Self { order, uncut, leaves, generation: 0, least: Cost::default() })
    }

    /// Goes on until the order is complete, or else is seen to cost more than `most`.
    pub fn advance(&mut self, team: &Team, graph: &Graph, most: &Cost) -> Result<Option<&[u32]>> {
        let endless = Cost { effort: f64::INFINITY, ..*most };
        loop {
            let edges = self.uncut.iter().flat_map(|part| &part.graph).map(|g| g.adjacent.len());
            let little = VISITS * edges.sum::<usize>() as f64 <= NEARLY_DONE * self.least.effort;
            if self.least.exceeds(if little { &endless } else { most }) {
                return Ok(None);
            } else if self.uncut.is_empty() {
                break;
            }
            self.cut(team)?;
        }
        self.leaves.sort_by_key(|leaf| std::cmp::Reverse(leaf.vertices.len()));
        let numbers = Spares::new();
        let orders = team.each_in_turn(self.leaves.iter(), |leaf, poll| {
            let local = numbers
                .with(|| zeros(graph.len()), |number| with_halo(graph, &leaf.vertices, number))?;
            let mut found = MinimumDegree::new(&local, leaf.vertices.len())?;
            Ok(if found.advance(&endless, poll)? {
                Ok((found.order, found.least.effort))
            } else {
                Err(found.least)
            })
        })?;
        for (leaf, found) in std::mem::take(&mut self.leaves).into_iter().zip(orders) {
            match found {
                Ok((found, effort)) => {
                    let places = self.order[leaf.first..].iter_mut().zip(found);
                    places.for_each(|(place, v)| *place = leaf.vertices[v as usize]);
                    self.least.effort += effort;
                }
                Err(Cost { entries, work, front, .. }) => {
                    let least = &mut self.least;
                    (least.entries, least.work) =
                        (least.entries.max(entries), least.work.max(work));
                    least.front = least.front.max(front);
                    self.leaves.push(leaf);
                }
            }
        }
        Ok(self.leaves.is_empty().then_some(&self.order))
    }

    /// Cuts one generation of parts.
    fn cut(&mut self, team: &Team) -> Result<()> {
        let uncut = std::mem::take(&mut self.uncut);
        let generation = self.generation;
        let least = &mut self.least;
        // The first cut matters most, and would leave a second thread idle.
        let tries = if generation == 0 { 2 } else { 1 };
        let graphs = || uncut.iter().filter_map(|part| part.graph.as_ref());
        let seeds = graphs().flat_map(|graph| (0..tries).map(move |seed| (graph, seed as u64)));
        let found =
            team.each_polling(seeds, |(graph, seed), poll| separator::find(graph, seed, poll))?;
        let cheaper = |a: &&(Cut, bool), b: &&(Cut, bool)| a.0.cost().total_cmp(&b.0.cost());
        let best = found.chunks(tries).filter_map(|cuts| cuts.iter().min_by(cheaper));

        let mut halves = Vec::new();
        for ((part, graph), (cut, short)) in uncut.iter().zip(graphs()).zip(best) {
            let share = if *short { QUICK } else { 1.0 };
            let [one, other, between] = [0, 1, BETWEEN].map(|s| separator::members(&cut.side, s));
            let (one, other, between) = (one?, other?, between?);
            let size: f64 = between.iter().map(|&v| f64::from(graph.weights[v as usize])).sum();
            least.entries += size * size / 2.0;
            least.work += BENEATH * size.powi(3);
            least.front = least.front.max(size * size / 2.0);
            least.effort += share * VISITS * (tries * graph.adjacent.len()) as f64;
            let places = &mut self.order[part.first + one.len() + other.len()..];
            places
                .iter_mut()
                .zip(&between)
                .for_each(|(place, &v)| *place = part.vertices[v as usize]);
            let gained = 10 * one.len().min(other.len()) > graph.len();
            let offset = one.len();
            for (members, first) in [(one, part.first), (other, part.first + offset)] {
                let edges = (graph.adjacent.len() * members.len() / graph.len()) as f64;
                let shared = members.len() > SHARED_PART && generation + 1 < SHARED_GENERATIONS;
                let again = gained
                    && members.len() >= SMALLEST
                    && (shared || SAVING * size.powi(3) > share * EFFORT * edges);
                halves.push((part, graph, members, first, again));
            }
        }
        let parts =
            team.each_polling(halves.into_iter(), |(part, graph, members, first, again), poll| {
                let vertices = collect(members.iter().map(|&v| part.vertices[v as usize]))?;
                Ok(Subgraph {
                    vertices,
                    graph: again.then(|| graph.induced(&members, poll)).transpose()?,
                    first,
                })
            })?;
        for part in parts {
            if part.graph.is_some() { &mut self.uncut } else { &mut self.leaves }.push(part);
        }
        self.generation += 1;
        Ok(())
    }
}

/// The graph on `vertices`, followed by their other neighbours. `number` is all zeros, and left so.
fn with_halo(graph: &Graph, vertices: &[u32], number: &mut [u32]) -> Result<Graph> {
    let interior = vertices.len();
    let mut all = collect(vertices.iter().copied())?;
    vertices.iter().zip(1..).for_each(|(&v, new)| number[v as usize] = new);
    let mut starts = vec![0];
    let mut adjacent = Vec::new();
    let mut back = Vec::new();
    reserve(&mut starts, interior)?;
    reserve(
        &mut adjacent,
        2 * vertices.iter().map(|&v| graph.span(v as usize).len()).sum::<usize>(),
    )?;
    let hub = (DENSE * (graph.len() as f64).sqrt()) as usize;
    for (&v, new) in vertices.iter().zip(0u32..) {
        for &u in graph.around(v as usize) {
            if number[u as usize] == 0 {
                if graph.span(u as usize).len() > hub {
                    continue;
                }
                push(&mut all, u)?;
                number[u as usize] = all.len() as u32;
            }
            adjacent.push(number[u as usize] - 1);
            if number[u as usize] as usize > interior {
                push(&mut back, (number[u as usize] - 1, new))?;
            }
        }
        starts.push(adjacent.len() as u32);
    }
    back.sort_unstable();
    for couplings in back.chunk_by(|a, b| a.0 == b.0) {
        adjacent.extend(couplings.iter().map(|coupling| coupling.1));
        push(&mut starts, adjacent.len() as u32)?;
    }
    let mut weights = filled(all.len(), 0)?;
    for (weight, &v) in weights.iter_mut().zip(&all) {
        (*weight, number[v as usize]) = (graph.weights[v as usize], 0);
    }
    Ok(Graph { starts, adjacent, weights })
}
