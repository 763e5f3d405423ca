//! Minimum degree on several parts of a graph at once, and then on what they leave.
//!
//! No edge joins two parts, so eliminating in one changes nothing in another. Each part sees its other
//! neighbours as a *halo*, which counts in degrees. What the parts leave is their last few vertices, the
//! vertices between them, and some cliques on all of those.

use super::cost::Cost;
use super::elimination::{Elimination, Pivot};
use super::minimum_degree::MinimumDegree;
use super::score::Score;
use crate::Result;
use crate::graph::NONE;
use crate::graph::weighted::Graph;
use crate::runtime::memory::{Spares, collect, filled, push, reserve, zeros};
use crate::runtime::{Poll, Team, poll_at};

/// A part that stops early does so once it weighs, with its halo, so many times the halo. Sooner would
/// leave more to one thread, and later would make more fill.
const EARLY: u32 = 3;

/// The vertices of a graph, in parts and between them.
#[derive(Default)]
pub(super) struct Partition {
    pub parts: Vec<Vec<u32>>,
    pub between: Vec<u32>,
    /// Whether a part stops early, so that its last vertices compete with those between the parts.
    pub stops_early: bool,
}

/// How an ordering has ended.
pub(crate) struct Outcome {
    /// `None` if it was left off.
    pub elimination: Option<Elimination>,
    /// The least that the factor costs, as far as it has shown that, and its effort.
    pub least: Cost,
}

/// What has become of one part.
struct Ordered {
    elimination: Elimination,
    /// Its vertices that are left.
    rest: Vec<u32>,
    /// The pivots that have no parent yet, and where the clique of each ends among the `members`.
    open: Vec<(u32, usize)>,
    members: Vec<u32>,
}

impl Ordered {
    fn cliques(&self) -> impl Iterator<Item = &[u32]> {
        let mut start = 0;
        self.open
            .iter()
            .map(move |&(_, end)| &self.members[std::mem::replace(&mut start, end)..end])
    }
}

impl Partition {
    /// Eliminates every vertex, unless that is seen to cost more than `most`.
    pub fn order(&self, team: &Team, graph: &Graph, score: Score, most: &Cost) -> Result<Outcome> {
        let numbers = Spares::new();
        let outcomes = team.each_in_turn(self.parts.iter(), |part, poll| {
            let (local, names) = numbers
                .with(|| zeros(graph.len()), |number| with_halo(graph, part, number, poll))?;
            let share = local.adjacent.len() as f64 / graph.adjacent.len().max(1) as f64;
            let halo: u32 = local.weights[part.len()..].iter().sum();
            let mut ordering = MinimumDegree::new(local, score)?;
            ordering.admit(part.len());
            let rest = if self.stops_early { halo.saturating_mul(EARLY) } else { 0 };
            let most = Cost { effort: most.effort * share.max(f64::EPSILON), ..*most };
            let complete = ordering.advance(rest, &most, poll)?;
            let least = ordering.least;
            Ok((least, complete.then(|| finish_part(ordering, part.len(), &names)).transpose()?))
        })?;
        let least = outcomes.iter().fold(Cost::default(), |sum, outcome| sum.beside(&outcome.0));
        let ordered: Option<Vec<_>> = outcomes.into_iter().map(|outcome| outcome.1).collect();
        let Some(mut ordered) = ordered else { return Ok(Outcome { elimination: None, least }) };
        if ordered.len() == 1 && self.between.is_empty() {
            let elimination = ordered.swap_remove(0).elimination;
            return Ok(Outcome { elimination: Some(elimination), least });
        }

        // Each clique is stood for by one more vertex, which leaves that clique when it is eliminated.
        let cliques: usize = ordered.iter().map(|part| part.open.len()).sum();
        let mut names = filled(cliques, NONE)?;
        for rest in ordered.iter().map(|part| &part.rest).chain([&self.between]) {
            reserve(&mut names, rest.len())?;
            names.extend(rest);
        }
        let joined =
            numbers.with(|| zeros(graph.len()), |number| join(graph, &ordered, &names, number))?;
        let mut ordering = MinimumDegree::new(joined, score)?;
        let poll = || team.checkpoint();
        ordering.admit(cliques);
        ordering.advance(0, &Cost::ANY, &poll)?;
        ordering.forget_cost();
        let stand_ins = ordering.pivots();
        let most = Cost { effort: most.effort - least.effort, ..*most };
        ordering.admit(names.len());
        let complete = ordering.advance(0, &most, &poll)?;
        let least = least.beside(&ordering.least);
        let elimination =
            complete.then(|| graft(&ordered, ordering.into_elimination(), stand_ins, &names));
        Ok(Outcome { elimination: elimination.transpose()?, least })
    }
}

/// The graph on a `part` and then on its halo, and the vertex of the whole that each stands for. `number`
/// is all zeros, and is left so.
fn with_halo(
    graph: &Graph,
    part: &[u32],
    number: &mut [u32],
    poll: Poll,
) -> Result<(Graph, Vec<u32>)> {
    let mut names = collect(part.iter().copied())?;
    let mut edges = 0;
    for (&v, new) in part.iter().zip(1..) {
        number[v as usize] = new;
        edges += graph.span(v as usize).len();
    }
    let mut starts = vec![0];
    let mut adjacent = Vec::new();
    reserve(&mut starts, part.len())?;
    // Minimum degree goes on to list its elements here.
    reserve(&mut adjacent, 2 * edges + part.len())?;
    for (k, &v) in part.iter().enumerate() {
        poll_at(poll, k)?;
        graph.prefetch(part, k);
        let mut failure = Ok(());
        adjacent.extend(graph.around(v as usize).iter().map(|&u| {
            if number[u as usize] == 0 {
                failure = std::mem::replace(&mut failure, Ok(())).and(push(&mut names, u));
                number[u as usize] = names.len() as u32;
            }
            number[u as usize] - 1
        }));
        failure?;
        starts.push(adjacent.len() as u32);
    }
    reserve(&mut starts, names.len() - part.len())?;
    for &v in &names[part.len()..] {
        let around = graph.around(v as usize).iter().map(|&u| number[u as usize].wrapping_sub(1));
        reserve(&mut adjacent, around.len())?;
        adjacent.extend(around.filter(|&u| (u as usize) < part.len()));
        starts.push(adjacent.len() as u32);
    }
    let weights = collect(names.iter().map(|&v| graph.weights[v as usize]))?;
    names.iter().for_each(|&v| number[v as usize] = 0);
    Ok((Graph { starts, adjacent, weights }, names))
}

/// What an `ordering` leaves of a part with so many `own` vertices.
fn finish_part(ordering: MinimumDegree, own: usize, names: &[u32]) -> Result<Ordered> {
    let mut open = Vec::new();
    let mut members = Vec::new();
    for k in 0..ordering.pivots() {
        let before = members.len();
        reserve(&mut members, names.len())?;
        ordering.visit_clique(k, |v| members.push(names[v as usize]));
        if members.len() > before {
            push(&mut open, (k as u32, members.len()))?;
        }
    }
    let mut rest = Vec::new();
    let elimination = ordering.into_elimination();
    if elimination.order.len() < own {
        let mut is_left = filled(own, true)?;
        elimination.order.iter().for_each(|&v| is_left[v as usize] = false);
        reserve(&mut rest, own - elimination.order.len())?;
        rest.extend((0..own).filter(|&v| is_left[v]).map(|v| names[v]));
    }
    Ok(Ordered { elimination: elimination.renamed(names), rest, open, members })
}

/// The graph on the stand-ins for the cliques of the `parts`, and on the other vertices that have `names`.
/// `number` is all zeros.
fn join(graph: &Graph, parts: &[Ordered], names: &[u32], number: &mut [u32]) -> Result<Graph> {
    let cliques = || parts.iter().flat_map(Ordered::cliques);
    let stand_ins = cliques().count();
    let mut own_cliques = zeros::<u32>(names.len())?;
    let mut edges = 0;
    for (&v, new) in names.iter().zip(1..).skip(stand_ins) {
        number[v as usize] = new;
        edges += graph.span(v as usize).len();
    }
    let mut starts = zeros::<u32>(names.len() + 1)?;
    let members: usize = parts.iter().map(|part| part.members.len()).sum();
    let mut adjacent = zeros::<u32>(2 * members + edges + 1)?;
    let mut length = 0;
    for (k, clique) in cliques().enumerate() {
        for &v in clique {
            adjacent[length] = number[v as usize] - 1;
            own_cliques[adjacent[length] as usize] += 1;
            length += 1;
        }
        starts[k + 1] = length as u32;
    }
    // The list of a vertex begins with room for its stand-ins, which are then filled in backwards.
    for (k, &v) in names.iter().enumerate().skip(stand_ins) {
        length += own_cliques[k] as usize;
        for &u in graph.around(v as usize) {
            adjacent[length] = number[u as usize].wrapping_sub(1);
            length += usize::from(number[u as usize] != 0);
        }
        starts[k + 1] = length as u32;
    }
    for k in 0..stand_ins {
        for at in starts[k]..starts[k + 1] {
            let v = adjacent[at as usize] as usize;
            own_cliques[v] -= 1;
            adjacent[(starts[v] + own_cliques[v]) as usize] = k as u32;
        }
    }
    adjacent.truncate(length);
    let weight = |&v: &u32| *graph.weights.get(v as usize).unwrap_or(&1);
    Ok(Graph { starts, adjacent, weights: collect(names.iter().map(weight))? })
}

/// One elimination of the `parts` and then of the `top`, whose first pivots are the `stand_ins`.
fn graft(
    parts: &[Ordered],
    top: Elimination,
    stand_ins: usize,
    names: &[u32],
) -> Result<Elimination> {
    let cliques = stand_ins.checked_sub(1).map_or(0, |last| top.pivots[last].end as usize);
    let before: usize = parts.iter().map(|part| part.elimination.pivots.len()).sum();
    let shifted = |parent: u32| if parent == NONE { NONE } else { parent - stand_ins as u32 };
    // A clique has the parent of its stand-in, or of the stand-in that absorbed that.
    let mut parent_of_pivot = zeros::<u32>(stand_ins)?;
    let mut parent_of_clique = zeros::<u32>(cliques)?;
    for k in (0..stand_ins).rev() {
        let parent = top.pivots[k].parent;
        parent_of_pivot[k] = match parent_of_pivot.get(parent as usize) {
            Some(&passed_on) => passed_on,
            None => shifted(parent).saturating_add(before as u32),
        };
        top.vertices(k).iter().for_each(|&c| parent_of_clique[c as usize] = parent_of_pivot[k]);
    }

    let mut whole = Elimination::default();
    reserve(
        &mut whole.order,
        parts.iter().map(|part| part.elimination.order.len()).sum::<usize>() + names.len(),
    )?;
    reserve(&mut whole.pivots, before + top.pivots.len())?;
    let mut parents = parent_of_clique.into_iter();
    for part in parts {
        let first = whole.pivots.len();
        whole.append(&part.elimination)?;
        for (&(k, _), parent) in part.open.iter().zip(&mut parents) {
            whole.pivots[first + k as usize].parent = parent;
        }
    }
    let real = |pivot: &Pivot| Pivot {
        end: pivot.end - cliques as u32,
        parent: shifted(pivot.parent),
        ..*pivot
    };
    let order = collect(top.order[cliques..].iter().map(|&v| names[v as usize]))?;
    whole.append(&Elimination {
        order,
        pivots: collect(top.pivots[stand_ins..].iter().map(real))?,
    })?;
    Ok(whole)
}
