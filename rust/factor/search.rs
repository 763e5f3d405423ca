//! The search for a good order, which can be left off and taken up again.
//!
//! Minimum degree is quick, and prices hubs, chains and trees rightly. Nested dissection takes several
//! times as long, but threads share it, and on a large mesh it saves most of the factor's work.

use std::sync::Arc;

use crate::Result;
use crate::graph::dissection::Dissection;
use crate::graph::elimination::{Elimination, FactorShape};
use crate::graph::minimum_degree::MinimumDegree;
use crate::graph::nodes::{self, Groups, NodeFinder, Regular};
use crate::graph::weighted::Graph;
use crate::graph::{Cost, breadth_first};
use crate::runtime::Team;
use crate::sparse::Sparse;

/// The second ordering saves a part of the work at best. So it is tried only if the first leaves so
/// many operations for each edge: several times what it takes itself.
const SECOND_TRY: f64 = 30_000.0;
/// Dissection goes first on a large mesh, and minimum degree on any other graph. Such a mesh has at
/// least this many vertices. On a smaller one, minimum degree is about as good or soon done.
const MESH_VERTICES: usize = 50_000;
/// Its mean degree is at least this. A graph with less is like a tree.
const MESH_DEGREE: f64 = 3.5;
/// Its highest degree is at most this many times the mean.
const MESH_SPREAD: f64 = 20.0;
/// Neighbours that lie further apart than this, on average, are first renumbered for the cache.
const SCATTERED: usize = 8192;

/// How far one of the two orderings has come.
enum Stage<S> {
    Waiting,
    Begun(Box<S>),
    /// With the effort that it took.
    Done(f64),
}

pub(crate) struct Search {
    groups: Arc<Groups>,
    /// The group of each vertex, unless that is its own number.
    renumbered: Option<Vec<u32>>,
    graph: Graph,
    mesh: bool,
    by_degree: Stage<MinimumDegree>,
    by_dissection: Stage<Dissection>,
    best: Option<Elimination>,
}

impl Search {
    /// The two `parts` of a complex unknown stay together, so that its factor is a complex one.
    pub fn new(team: &Team, a: &Sparse<f64>, nodes: NodeFinder, parts: usize) -> Result<Self> {
        let alone = || Regular { size: parts, by_component: false }.groups(a.rows()).map(Arc::new);
        let whole =
            |g: &Arc<Groups>| parts == 1 || g.label.chunks(2).all(|pair| pair[0] == pair[1]);
        let groups = nodes(a)?.filter(|g| whole(g) && g.are_coupled(a)).map_or_else(alone, Ok)?;
        let mut graph = Graph::of(team, a, &groups)?;
        let n = graph.len();
        let reach = |v: usize| graph.around(v).first().map_or(0, |&u| v.abs_diff(u as usize));
        let mut renumbered = None;
        if nodes::sample(n).map(reach).sum::<usize>() > SCATTERED * nodes::sample(n).len()
            && let Some(levels) =
                breadth_first::search(n, |v| graph.around(v), 0..n, n, &|| team.checkpoint())?
        {
            graph = graph.induced(&levels, &|| team.checkpoint())?;
            renumbered = Some(levels);
        }
        let edges = graph.adjacent.len() as f64;
        let highest = (0..n).map(|v| graph.span(v).len()).max().unwrap_or(0);
        let mesh = n >= MESH_VERTICES
            && edges >= MESH_DEGREE * n as f64
            && (highest * n) as f64 <= MESH_SPREAD * edges;
        let (by_degree, by_dissection) = (Stage::Waiting, Stage::Waiting);
        Ok(Self { groups, renumbered, graph, mesh, by_degree, by_dissection, best: None })
    }

    /// About the least that the factor will cost, and the effort so far.
    pub fn least(&self) -> Cost {
        let one = self.by_degree.seen(|s| s.least);
        let other = self.by_dissection.seen(|s| s.least);
        let best = self.best.as_ref().map(|best| Cost {
            entries: best.entries,
            work: best.work,
            ..Cost::default()
        });
        let open = |own: &Cost| best.is_none_or(|best| own.entries <= best.entries);
        let all = [one.0, other.0, best].into_iter().flatten().filter(open);
        let least = all.reduce(|a, b| if a.work <= b.work { a } else { b }).unwrap_or_default();
        Cost { effort: one.1 + other.1, ..least }
    }

    /// Goes on until the shape is found, or else is seen to cost more than `most`.
    pub fn advance(&mut self, team: &Team, most: &Cost) -> Result<Option<FactorShape>> {
        let edges = self.graph.adjacent.len() as f64;
        for (turn, dissect) in [self.mesh, !self.mesh].into_iter().enumerate() {
            let best = self.best.as_ref();
            let least = self.least();
            let shown = best
                .map_or(self.by_degree.seen(|s| s.least).0.map(|seen| seen.work), |best| {
                    Some(best.work)
                });
            let worthwhile = shown.is_some_and(|work| work > SECOND_TRY * edges);
            if turn == 1 && (!worthwhile || least.effort > most.effort) {
                break;
            }
            let (entries, work) = best.map_or((most.entries, most.work), |best| {
                (most.entries.min(best.entries), most.work.min(best.work))
            });
            let found = self.order(team, dissect, Cost { entries, work, ..*most })?;
            if let Some(found) = found {
                self.best = self.best.take().filter(|best| best.work <= found.work).or(Some(found));
            }
        }
        let unknowns = |v: usize| {
            self.groups.members(self.renumbered.as_ref().map_or(v, |order| order[v] as usize))
        };
        let within = |best: &&Elimination| best.entries <= most.entries && best.work <= most.work;
        let best = self.best.as_ref().filter(within);
        best.map(|best| best.shape(team, &self.graph, &unknowns)).transpose()
    }

    /// Advances one of the orderings. It gives its tree once.
    fn order(&mut self, team: &Team, dissect: bool, most: Cost) -> Result<Option<Elimination>> {
        let graph = &self.graph;
        let spent = self.least().effort;
        let share = |own: &Cost| Cost { effort: most.effort - spent + own.effort, ..most };
        if dissect {
            let Some(mut own) = self.by_dissection.take(|| Dissection::new(team, graph))? else {
                return Ok(None);
            };
            let order = own.advance(team, graph, &share(&own.least))?;
            let found = order.map(|order| Elimination::new(team, graph, order)).transpose()?;
            self.by_dissection =
                if found.is_some() { Stage::Done(own.least.effort) } else { Stage::Begun(own) };
            return Ok(found);
        }
        let Some(mut own) = self.by_degree.take(|| MinimumDegree::new(graph, graph.len()))? else {
            return Ok(None);
        };
        if !own.advance(&share(&own.least), &|| team.checkpoint())? {
            self.by_degree = Stage::Begun(own);
            return Ok(None);
        }
        self.by_degree = Stage::Done(own.least.effort);
        own.into_tree(graph).map(Some)
    }
}

impl<S> Stage<S> {
    /// The ordering, to go on with. `None` if it is done.
    fn take(&mut self, begin: impl FnOnce() -> Result<S>) -> Result<Option<Box<S>>> {
        match std::mem::replace(self, Self::Waiting) {
            Self::Waiting => Ok(Some(Box::new(begin()?))),
            Self::Begun(own) => Ok(Some(own)),
            done => {
                *self = done;
                Ok(None)
            }
        }
    }

    /// What it has shown if it is under way, and its effort.
    fn seen(&self, least: impl Fn(&S) -> Cost) -> (Option<Cost>, f64) {
        match self {
            Self::Waiting => (None, 0.0),
            Self::Begun(own) => (Some(least(own)), least(own).effort),
            Self::Done(effort) => (None, *effort),
        }
    }
}
