//! Which orderings are tried.

use super::chains::Reduced;
use super::cost::Cost;
use super::dissection::Dissection;
use super::elimination::Elimination;
use super::parts::{Outcome, Partition};
use super::score::Score;
use super::slabs::{Slabs, breadth_first};
use crate::Result;
use crate::graph::weighted::Graph;
use crate::runtime::Team;
use crate::runtime::memory::collect;

/// Dissection saves about 40% of a solid's operations. That takes as long as it does itself when greedy
/// elimination leaves so many for each edge.
const DISSECTION_PAYS: f64 = 20_000.0;
/// A cut across a cube of n vertices has about `n^(2/3)`. One across a mesh has at most so many times that.
const WIDEST_MESH: f64 = 4.0;
/// The dissections that the search for the best order tries.
const DISSECTIONS: u64 = 2;

/// The widest cut across a mesh of `n` vertices. In a network whose cuts are wider they say nothing of the factor.
pub(crate) fn widest_mesh(n: usize) -> f64 {
    WIDEST_MESH * (n as f64).powf(2.0 / 3.0)
}

/// The order for one factorisation: greedy elimination, and dissection where the arithmetic outweighs it. It is
/// left off once it is seen to cost more than `most`.
pub(crate) fn quick(team: &Team, graph: &Graph, most: &Cost) -> Result<Outcome> {
    on_core(team, graph, most, &|search| {
        let graph = search.graph;
        let slabs = Slabs::new(team, graph)?;
        let pays_from = DISSECTION_PAYS * graph.adjacent.len() as f64;
        let mesh = slabs.width <= widest_mesh(graph.len());
        let weight = graph.weights.iter().sum::<u32>() as f64 / graph.len().max(1) as f64;
        // The work on a mesh is more than the cube of a cut across it.
        let mut dissect = mesh && (weight * slabs.width).powi(3) > pays_from;
        if !dissect {
            search.try_greedy(&slabs.partition(team, graph)?, Score::USUAL)?;
            dissect = search.least.work > pays_from && (mesh || search.best.is_some());
        }
        if dissect { search.try_dissection(Dissection::QUICK, &[Score::USUAL]) } else { Ok(()) }
    })
}

/// The order for a great many: the best of several scores, on the whole graph and on several dissections,
/// and of the orders that keep a band narrow.
pub(crate) fn best(team: &Team, graph: &Graph, most: &Cost) -> Result<Outcome> {
    on_core(team, graph, most, &|search| {
        let graph = search.graph;
        let own = collect(0..graph.len() as u32)?;
        let mut reversed = breadth_first(team, graph)?;
        reversed.reverse();
        for order in [&own, &reversed] {
            search.take_if_better(Elimination::in_order(team, graph, order)?);
        }
        let whole = Partition { parts: vec![own], ..Partition::default() };
        Score::ALL.into_iter().try_for_each(|score| search.try_greedy(&whole, score))?;
        (0..DISSECTIONS)
            .try_for_each(|seed| search.try_dissection(Dissection::thorough(seed), &Score::ALL))
    })
}

/// Eliminates trees and chains, and has `order` search on the rest.
fn on_core(
    team: &Team,
    graph: &Graph,
    most: &Cost,
    order: &dyn Fn(&mut Search) -> Result<()>,
) -> Result<Outcome> {
    let reduced = Reduced::new(team, graph)?;
    let core = reduced.as_ref().map_or(graph, |reduced| &reduced.core);
    let least = Cost { effort: 0.0, ..Cost::ANY };
    let mut search = Search { team, graph: core, most: *most, best: None, least };
    order(&mut search)?;
    let elimination = match (search.best, &reduced) {
        (Some(best), Some(reduced)) => Some(reduced.complete(graph, best)?),
        (best, _) => best,
    };
    Ok(Outcome { elimination, least: search.least })
}

struct Search<'a> {
    team: &'a Team<'a>,
    graph: &'a Graph,
    most: Cost,
    best: Option<Elimination>,
    /// The cost of the best order, or else the least that one which was left off has shown. The effort is
    /// that of all.
    least: Cost,
}

impl Search<'_> {
    /// Another order is of no interest beyond this.
    fn limit(&self) -> Cost {
        let work = if self.best.is_some() { self.least.work } else { self.most.work };
        Cost { work, effort: self.most.effort - self.least.effort, ..self.most }
    }

    fn take_if_better(&mut self, elimination: Elimination) {
        let cost =
            Cost { entries: elimination.entries(), work: elimination.work(), ..Cost::default() };
        if cost.exceeds(&Cost { effort: 0.0, ..self.limit() }) {
            return self.note_left_off(cost);
        }
        self.least = Cost { effort: self.least.effort, ..cost };
        self.best = Some(elimination);
    }

    fn note_left_off(&mut self, shown: Cost) {
        let effort = self.least.effort + shown.effort;
        let is_least = self.best.is_none() && shown.work <= self.least.work;
        self.least = Cost { effort, ..if is_least { shown } else { self.least } };
    }

    fn try_greedy(&mut self, partition: &Partition, score: Score) -> Result<()> {
        let Outcome { elimination, least } =
            partition.order(self.team, self.graph, score, &self.limit())?;
        match elimination {
            Some(elimination) => {
                self.least.effort += least.effort;
                self.take_if_better(elimination);
            }
            None => self.note_left_off(least),
        }
        Ok(())
    }

    fn try_dissection(&mut self, dissection: Dissection, scores: &[Score]) -> Result<()> {
        let (partition, least) = dissection.partition(self.team, self.graph, &self.limit())?;
        let Some(partition) = partition else {
            self.note_left_off(least);
            return Ok(());
        };
        self.least.effort += least.effort;
        scores.iter().try_for_each(|&score| self.try_greedy(&partition, score))
    }
}
