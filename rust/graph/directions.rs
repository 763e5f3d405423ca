//! Which unknowns of different nodes point the same way, as far as the values tell.
//!
//! A translation is nearly a null vector. So the ties of an unknown to its own direction at the
//! other nodes add up to minus its diagonal entry, and those to any other direction to less.

use super::nodes::{self, Groups, sample};
use crate::Result;
use crate::kernel::memory::{collect, filled, reserve};
use crate::kernel::{Sparse, Team};

const MOST: usize = 6;
const UNKNOWN: u32 = u32::MAX;
/// The share of unknowns whose nodes must be whole, and of nodes that must bear out their order.
const TYPICAL: f64 = 0.75;

/// The nodes of a system of equations, and the direction of each unknown.
pub(crate) struct Directions {
    pub nodes: Groups,
    pub label: Vec<u32>,
    pub count: usize,
}

impl Directions {
    /// Nodes of `count` consecutive unknowns.
    pub fn interleaved(n: usize, count: usize) -> Result<Self> {
        let nodes = nodes::Regular { size: count, by_component: false }.groups(n)?;
        Ok(Self { nodes, label: collect((0..n).map(|i| (i % count) as u32))?, count })
    }

    /// `None` for a scalar problem.
    pub fn find(team: &Team, a: &Sparse<f64>) -> Result<Option<Self>> {
        let Some(nodes) = nodes::find(team, a)? else { return Ok(None) };
        let sizes: Vec<_> =
            sample(a.rows()).map(|i| nodes.members(nodes.label[i] as usize).len()).collect();
        let share = |count: usize| {
            sizes.iter().filter(|size| size.is_multiple_of(count)).count() as f64
                / sizes.len() as f64
        };
        let Some(count) = (2..=MOST).rev().find(|&count| share(count) >= TYPICAL) else {
            return Ok(None);
        };
        let mut found = Self { nodes, label: filled(a.rows(), UNKNOWN)?, count };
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
        if (tested.clone().filter(ordered).count() as f64) < TYPICAL * tested.len() as f64 {
            found.label.fill(UNKNOWN);
        }
        found.spread(team, a, &weight)?;
        Ok(Some(found))
    }

    /// Labels the remaining nodes breadth first, each from its neighbours.
    fn spread(&mut self, team: &Team, a: &Sparse<f64>, weight: &[f64]) -> Result<()> {
        let first = |node: usize| self.nodes.members(node)[0] as usize;
        let mut queued =
            collect((0..self.nodes.len()).map(|node| self.label[first(node)] != UNKNOWN))?;
        let (mut queue, mut head) = (Vec::new(), 0);
        reserve(&mut queue, self.nodes.len())?;
        for root in 0..self.nodes.len() {
            if !std::mem::replace(&mut queued[root], true) {
                queue.push(root as u32);
            }
            while let Some(&node) = queue.get(head) {
                team.checkpoint_at(head)?;
                head += 1;
                let (labels, members) =
                    (self.choose(a, weight, node as usize), self.nodes.members(node as usize));
                members.iter().zip(labels).for_each(|(&i, label)| self.label[i as usize] = label);
                for &j in a.pattern(members[0] as usize) {
                    let other = self.nodes.label[j as usize];
                    if !std::mem::replace(&mut queued[other as usize], true) {
                        queue.push(other);
                    }
                }
            }
        }
        Ok(())
    }

    /// The directions for the unknowns of a node that its labelled neighbours suggest.
    fn choose(&self, a: &Sparse<f64>, weight: &[f64], node: usize) -> Vec<u32> {
        let members = self.nodes.members(node);
        let mut pulls = Vec::with_capacity(members.len() * self.count);
        for (k, &i) in members.iter().enumerate() {
            let mut sums = [0.0; MOST];
            for (j, value) in a.row(i as usize) {
                if self.label[j] != UNKNOWN && self.nodes.label[j] as usize != node {
                    sums[self.label[j] as usize] += value * weight[j];
                }
            }
            pulls.extend((0..self.count).map(|c| (sums[c] * weight[i as usize], k, c)));
        }
        pulls.sort_by(|one, other| one.0.total_cmp(&other.0));
        let (mut labels, mut room) =
            (vec![UNKNOWN; members.len()], [members.len().div_ceil(self.count); MOST]);
        for (_, k, c) in pulls {
            if labels[k] == UNKNOWN && room[c] > 0 {
                (labels[k], room[c]) = (c as u32, room[c] - 1);
            }
        }
        labels
    }
}
