//! Which unknowns of different nodes point the same way, as far as the values tell.
//!
//! A translation is nearly a null vector. So the couplings of an unknown to its own direction at the
//! other nodes add up to minus its diagonal entry, and those to any other direction to less.

use std::sync::Arc;

use super::nodes::{self, Groups, NodeFinder, sample};
use super::{NONE, matching};
use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::{collect, filled, zeros};
use crate::sparse::Sparse;

const MOST: usize = 6;
/// The share of unknowns whose nodes must be whole, and of nodes that must bear out their order.
const TYPICAL: f64 = 0.75;

/// The nodes of a system of equations, and the direction of each unknown.
pub(crate) struct Directions {
    pub nodes: Arc<Groups>,
    pub label: Vec<u32>,
    pub count: usize,
}

impl Directions {
    /// Nodes of `count` consecutive unknowns.
    pub fn interleaved(n: usize, count: usize) -> Result<Self> {
        let nodes = Arc::new(nodes::Regular { size: count, by_component: false }.groups(n)?);
        Ok(Self { nodes, label: collect((0..n).map(|i| (i % count) as u32))?, count })
    }

    /// `None` for a scalar problem.
    pub fn find(team: &Team, a: &Sparse<f64>, nodes: NodeFinder) -> Result<Option<Self>> {
        nodes(a)?.map_or(Ok(None), |nodes| Self::of(team, a, nodes, false))
    }

    /// For nodes that are known. If A is `joined` from parts, the unknowns of a node
    /// may have another order in each, which a look at a few nodes would not show.
    pub fn of(
        team: &Team,
        a: &Sparse<f64>,
        nodes: Arc<Groups>,
        joined: bool,
    ) -> Result<Option<Self>> {
        let sizes: Vec<_> =
            sample(a.rows()).map(|i| nodes.members(nodes.label[i] as usize).len()).collect();
        let share = |count: usize| {
            sizes.iter().filter(|size| size.is_multiple_of(count)).count() as f64
                / sizes.len() as f64
        };
        let Some(count) = (2..=MOST).rev().find(|&count| share(count) >= TYPICAL) else {
            return Ok(None);
        };
        let mut found = Self { nodes, label: filled(a.rows(), NONE)?, count };
        let weight = collect(a.diagonal(team)?.into_iter().map(|d| 1.0 / d.sqrt()))?;

        // Most programs number the unknowns of each node in the same order.
        let mut whole = collect(0..found.nodes.len() as u32)?;
        whole.retain(|&node| found.nodes.members(node as usize).len() == count);
        for &node in &whole {
            (0..)
                .zip(found.nodes.members(node as usize))
                .for_each(|(k, &i)| found.label[i as usize] = k);
        }
        let ordered = |&k: &usize| found.choose(a, &weight, whole[k] as usize).is_sorted();
        let tested = sample(whole.len());
        if (joined && count <= 3)
            || (tested.clone().filter(ordered).count() as f64) < TYPICAL * tested.len() as f64
        {
            found.label.fill(NONE);
            if count <= 3 {
                matching::label_whole_nodes(
                    team,
                    a,
                    &weight,
                    &found.nodes,
                    &mut found.label,
                    count,
                    &whole,
                )?;
            }
        }
        found.spread(team, a, &weight)?;
        Ok(Some(found))
    }

    /// Labels the remaining nodes layer by layer. A node heeds only the earlier layers, since a
    /// mistake would otherwise run along its own.
    fn spread(&mut self, team: &Team, a: &Sparse<f64>, weight: &[f64]) -> Result<()> {
        let first = |found: &Self, node: u32| found.nodes.members(node as usize)[0] as usize;
        let is_open = |found: &Self, node: u32| found.label[first(found, node)] == NONE;
        let mut open = collect(0..self.nodes.len() as u32)?;
        open.retain(|&node| !self.nodes.members(node as usize).is_empty() && is_open(self, node));
        let guessed = open.clone();
        let mut queued = zeros::<bool>(self.nodes.len())?;
        let mut layer = open.clone();
        layer
            .retain(|&n| a.pattern(first(self, n)).iter().any(|&j| self.label[j as usize] != NONE));
        layer.iter().for_each(|&node| queued[node as usize] = true);
        let mut roots = open.into_iter();
        loop {
            if layer.is_empty() {
                let Some(root) = roots.find(|&node| is_open(self, node)) else {
                    // With all its neighbours labelled, a node is judged more surely.
                    return self.relabel(team, a, weight, &guessed);
                };
                layer.push(root);
            }
            self.relabel(team, a, weight, &layer)?;
            for node in std::mem::take(&mut layer) {
                for other in
                    a.pattern(first(self, node)).iter().map(|&j| self.nodes.label[j as usize])
                {
                    if is_open(self, other) && !std::mem::replace(&mut queued[other as usize], true)
                    {
                        layer.push(other);
                    }
                }
            }
        }
    }

    fn relabel(
        &mut self,
        team: &Team,
        a: &Sparse<f64>,
        weight: &[f64],
        layer: &[u32],
    ) -> Result<()> {
        let labels = team.map(layer.len(), 256, |part| {
            Ok(Vec::from_iter(part.flat_map(|k| self.choose(a, weight, layer[k] as usize))))
        })?;
        let members = layer.iter().flat_map(|&node| self.nodes.members(node as usize));
        members.zip(labels.concat()).for_each(|(&i, label)| self.label[i as usize] = label);
        Ok(())
    }

    /// The directions for the unknowns of a node that its labelled neighbours suggest.
    fn choose(&self, a: &Sparse<f64>, weight: &[f64], node: usize) -> Vec<u32> {
        let members = self.nodes.members(node);
        let mut pulls = Vec::with_capacity(members.len() * self.count);
        for (k, &i) in members.iter().enumerate() {
            let mut sums = [0.0; MOST];
            for (j, value) in a.row(i as usize) {
                if self.label[j] != NONE && self.nodes.label[j] as usize != node {
                    sums[self.label[j] as usize] += value * weight[j];
                }
            }
            pulls.extend((0..self.count).map(|c| (sums[c] * weight[i as usize], k, c)));
        }
        pulls.sort_by(|one, other| one.0.total_cmp(&other.0));
        let mut labels = vec![NONE; members.len()];
        let mut room = [members.len().div_ceil(self.count); MOST];
        for (_, k, c) in pulls {
            if labels[k] == NONE && room[c] > 0 {
                (labels[k], room[c]) = (c as u32, room[c] - 1);
            }
        }
        labels
    }
}
