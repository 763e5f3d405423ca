//! Nested dissection: a graph is cut in two, and each part again for as long as that saves more
//! arithmetic than it costs. The separators are then ordered together, after the parts (Ashcraft and Liu's
//! multisection).

use super::cost::Cost;
use super::parts::Partition;
use super::separator::{self, BETWEEN, Cut};
use crate::Result;
use crate::graph::weighted::Graph;
use crate::runtime::Team;
use crate::runtime::memory::{collect, reserve};

/// A part is not cut if it has fewer vertices than this.
const SMALLEST: usize = 200;
/// Nor if it has more than this share of the graph that it was cut from.
const NO_GAIN: f64 = 0.9;
/// The factor takes at least about this many times the cubes of the separators.
const BENEATH: f64 = 1.0;
/// A cut takes about as long as so many visits of each edge by greedy elimination.
const VISITS: f64 = 2.0;

/// How hard to try.
#[derive(Clone, Copy)]
pub(super) struct Dissection {
    /// The cuts of the whole graph of which the best is taken, and those of a part.
    first_tries: u64,
    later_tries: u64,
    /// A part is cut if the cube of the separator that made it is more than this for each of its edges.
    pays_from: f64,
    seed: u64,
}

struct Subgraph {
    /// Its vertices in the whole graph.
    vertices: Vec<u32>,
    /// The graph on them, if it is to be cut and is not the whole.
    graph: Option<Graph>,
}

impl Dissection {
    /// For one factorisation. The first cut matters most, and would leave a second thread idle.
    pub const QUICK: Self = Self { first_tries: 2, later_tries: 1, pays_from: 400.0, seed: 0 };

    /// For a great many.
    pub fn thorough(seed: u64) -> Self {
        Self { first_tries: 4, later_tries: 2, pays_from: 0.0, seed }
    }

    /// The parts, unless their separators show that the factor costs more than `most`. And what they show.
    pub fn partition(
        self,
        team: &Team,
        graph: &Graph,
        most: &Cost,
    ) -> Result<(Option<Partition>, Cost)> {
        let mut found = Partition { between: graph.hubs()?, ..Partition::default() };
        let mut whole = Subgraph { vertices: collect(0..graph.len() as u32)?, graph: None };
        if !found.between.is_empty() {
            whole.vertices.retain(|&v| graph.span(v as usize).len() <= graph.longest_usual_list());
            whole.graph = Some(graph.induced(&whole.vertices, &|| team.checkpoint())?);
        }
        let mut uncut = Vec::new();
        match whole.vertices.len() {
            0 | 1 => found.parts.push(whole.vertices),
            _ => uncut.push(whole),
        }
        let mut least = Cost::default();
        let mut tries = self.first_tries;
        while !uncut.is_empty() {
            let graphs =
                Vec::from_iter(uncut.iter().map(|part| part.graph.as_ref().unwrap_or(graph)));
            let cuts = self.cut_each(team, &graphs, tries)?;
            for ((part, graph), cut) in uncut.iter().zip(&graphs).zip(&cuts) {
                let members = cut.members(BETWEEN)?;
                reserve(&mut found.between, members.len())?;
                found.between.extend(members.iter().map(|&v| part.vertices[v as usize]));
                least.entries += cut.size().powi(2) / 2.0;
                least.work += BENEATH * cut.size().powi(3);
                least.front = least.front.max(cut.size().powi(2) / 2.0);
                least.effort += VISITS * graph.adjacent.len() as f64 * tries as f64;
            }
            if least.exceeds(most) {
                return Ok((None, least));
            }
            let halves = (0..uncut.len()).flat_map(|k| [(k, 0), (k, 1)]);
            let parts = team.each_polling(halves, |(k, side), poll| {
                let members = cuts[k].members(side)?;
                let vertices = collect(members.iter().map(|&v| uncut[k].vertices[v as usize]))?;
                let share = members.len() as f64 / graphs[k].len() as f64;
                let edges = share * graphs[k].adjacent.len() as f64;
                let pays = cuts[k].size().powi(3) >= self.pays_from * edges;
                let again = pays && share < NO_GAIN && members.len() >= SMALLEST;
                let graph = again.then(|| graphs[k].induced(&members, poll)).transpose()?;
                Ok(Subgraph { vertices, graph })
            })?;
            let leaves: Vec<Subgraph>;
            (uncut, leaves) = parts.into_iter().partition(|part| part.graph.is_some());
            found.parts.extend(leaves.into_iter().map(|leaf| leaf.vertices));
            uncut.sort_by_key(|part| std::cmp::Reverse(part.vertices.len()));
            tries = self.later_tries;
        }
        found.parts.sort_by_key(|part| std::cmp::Reverse(part.len()));
        Ok((Some(found), least))
    }

    /// The best of so many `tries` on each graph.
    fn cut_each(self, team: &Team, graphs: &[&Graph], tries: u64) -> Result<Vec<Cut>> {
        let seeds = self.seed * tries..(self.seed + 1) * tries;
        let tasks = graphs.iter().flat_map(|&graph| seeds.clone().map(move |seed| (graph, seed)));
        let mut cuts = team
            .each_in_turn(tasks, |(graph, seed), poll| separator::find(graph, seed, poll))?
            .into_iter();
        let cheaper = |a: &Cut, b: &Cut| a.cost().total_cmp(&b.cost());
        Ok(graphs
            .iter()
            .filter_map(|_| cuts.by_ref().take(tries as usize).min_by(cheaper))
            .collect())
    }
}
