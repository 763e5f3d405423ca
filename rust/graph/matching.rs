//! The directions of nodes of two or three unknowns that come in no fixed order.
//!
//! When the unknowns of two coupled nodes are in the same order, the block between them tends to be
//! symmetric, with a negative trace. Each labelled node votes on the order of its neighbours, and
//! the node with the clearest vote is labelled next.

use std::collections::BinaryHeap;

use super::NONE;
use super::nodes::Groups;
use crate::Result;
use crate::dense::block::squares;
use crate::runtime::Team;
use crate::runtime::memory::{filled, reserve, zeros};
use crate::sparse::{BlockSums, Sparse};

/// For each direction, the place in the node of its unknown. The first two suit nodes of two.
const ORDERS: [[usize; 3]; 6] = [[0, 1, 2], [1, 0, 2], [0, 2, 1], [2, 1, 0], [1, 2, 0], [2, 0, 1]];

/// Labels the unknowns of the `whole` nodes, which have one for each direction. `weight` scales A to
/// a unit diagonal.
pub(super) fn label_whole_nodes(
    team: &Team,
    a: &Sparse<f64>,
    weight: &[f64],
    nodes: &Groups,
    label: &mut [u32],
    count: usize,
    whole: &[u32],
) -> Result<()> {
    let orders = &ORDERS[..if count == 2 { 2 } else { 6 }];
    // The place of each unknown in its node, for as long as that node waits for votes.
    let mut place = filled(a.rows(), NONE)?;
    for &node in whole {
        (0..).zip(nodes.members(node as usize)).for_each(|(k, &i)| place[i as usize] = k);
    }
    let mut votes = zeros::<[f32; 6]>(nodes.len())?;
    let mut leads = zeros::<f32>(nodes.len())?;
    let mut sums = BlockSums::<3, 4>::maker(team, nodes.len())()?;
    let mut waiting = Vec::new();
    reserve(&mut waiting, whole.len())?;
    waiting.extend(whole.iter().map(|&node| (0u32, node)));
    let mut waiting = BinaryHeap::from(waiting);
    let mut labelled = 0;
    while let Some((_, node)) = waiting.pop() {
        let members = nodes.members(node as usize);
        let own = &votes[node as usize];
        if label[members[0] as usize] != NONE {
            continue;
        }
        team.checkpoint_at(labelled)?;
        labelled += 1;
        let best = (1..orders.len()).fold(0, |best, k| if own[k] > own[best] { k } else { best });
        let ordered = |direction: usize| members[orders[best][direction.min(count - 1)]] as usize;
        members.iter().for_each(|&i| place[i as usize] = NONE);
        for direction in 0..count {
            label[ordered(direction)] = direction as u32;
            let open = a.row(ordered(direction)).filter(|&(j, _)| place[j] != NONE);
            for (j, value) in open {
                let term = std::iter::once((nodes.label[j] as usize, value));
                sums.add(term, |sum, value| sum[place[j] as usize][direction] += value);
            }
        }
        for (other, mut block) in sums.drain() {
            // One scale for a whole node keeps a symmetric block symmetric.
            let scale = |node: &[u32]| node.iter().map(|&i| weight[i as usize]).sum::<f64>();
            let scale = scale(members) * scale(nodes.members(other));
            block.as_flattened_mut().iter_mut().for_each(|value| *value *= scale);
            let size = squares(&block).sqrt().max(f64::MIN_POSITIVE);
            let votes = &mut votes[other];
            let (mut first, mut second) = (f32::MIN, f32::MIN);
            for (vote, order) in votes.iter_mut().zip(orders) {
                let m = order.map(|k| block[k]);
                let skew = (m[0][1] - m[1][0]).powi(2)
                    + (m[0][2] - m[2][0]).powi(2)
                    + (m[1][2] - m[2][1]).powi(2);
                *vote -= (m[0][0] + m[1][1] + m[2][2] + skew / size) as f32;
                (first, second) = (first.max(*vote), second.max(first.min(*vote)));
            }
            // The bits of a positive number rise with it.
            if first - second > 1.25 * leads[other] {
                leads[other] = first - second;
                waiting.push((leads[other].to_bits(), other as u32));
            }
        }
    }
    Ok(())
}
