//! A tree in which few updates wait for their parent.
//!
//! A narrow supernode with many later rows leaves an update that is far larger than its columns of the
//! factor. Thousands of them may have one parent, as where small blocks are coupled to a dense border.
//! Two changes to the tree bound what waits by a small multiple of the largest front, at each of the few
//! levels at which the tree forks evenly.
//!
//! 1. The child that needs the most work space goes first, while nothing else waits (Liu, 1986).
//! 2. Once the updates of a supernode's children outweigh its front, the latest child *adopts* those
//!    before it. It takes their rows too, and so passes on one update in place of many.

use super::tree::front;
use crate::Result;
use crate::graph::NONE;
use crate::graph::fill::{FactorShape, Supernode};
use crate::runtime::memory::{collect, filled, push, reserve, zeros};

/// Updates are summed once they are so many times the size of their parent's front.
const WAITING_FRONTS: usize = 2;

fn triangle(rows: usize) -> usize {
    rows * (rows + 1) / 2
}

/// The numbers in the update of a supernode, or none if its own columns are as large.
fn excess(supernode: &Supernode) -> usize {
    let update = triangle(supernode.rows.len());
    if update > front(supernode).len() { update } else { 0 }
}

/// The children of each supernode, in their order. The last list holds the roots.
fn children(supernodes: &[Supernode]) -> Result<Vec<Vec<u32>>> {
    let mut lists = filled(supernodes.len() + 1, Vec::new())?;
    for (s, supernode) in supernodes.iter().enumerate() {
        push(&mut lists[supernodes.len().min(supernode.parent as usize)], s as u32)?;
    }
    Ok(lists)
}

/// The same factor with both changes.
pub(super) fn accumulating(shape: &FactorShape) -> Result<FactorShape> {
    with_adoptions(heaviest_first(shape)?)
}

fn heaviest_first(shape: &FactorShape) -> Result<FactorShape> {
    let old = &shape.supernodes;
    let count = shape.supernodes.len();
    let mut lists = children(old)?;
    let mut peaks = zeros::<usize>(count)?;
    for s in 0..count {
        lists[s].sort_by_key(|&child| std::cmp::Reverse(peaks[child as usize]));
        let own = triangle(front(&old[s]).height);
        let peak_of = |turn: usize| lists[s].get(turn).map_or(0, |&child| peaks[child as usize]);
        peaks[s] = peak_of(0).max(own + peak_of(1));
    }

    // The reverse of a search that takes the last child first puts each subtree before its root.
    let mut sequence = Vec::new();
    let mut stack = std::mem::take(&mut lists[count]);
    reserve(&mut sequence, count)?;
    while let Some(s) = stack.pop() {
        sequence.push(s as usize);
        reserve(&mut stack, lists[s as usize].len())?;
        stack.extend(&lists[s as usize]);
    }
    sequence.reverse();

    let mut new_supernode = zeros::<u32>(count)?;
    let mut new_column = zeros::<u32>(shape.order.len())?;
    let mut order = Vec::new();
    reserve(&mut order, shape.order.len())?;
    for (&s, number) in sequence.iter().zip(0..) {
        new_supernode[s] = number;
        for column in old[s].columns.clone() {
            new_column[column as usize] = order.len() as u32;
            order.push(shape.order[column as usize]);
        }
    }
    // The later rows of a supernode lie on one path to the root, so they stay in rising order.
    let rows = collect(shape.rows.iter().map(|&row| new_column[row as usize]))?;
    let supernodes = collect(sequence.iter().map(|&s| {
        let first = new_column[old[s].columns.start as usize];
        Supernode {
            columns: first..first + old[s].columns.len() as u32,
            rows: old[s].rows.clone(),
            parent: new_supernode.get(old[s].parent as usize).map_or(NONE, |&parent| parent),
        }
    }))?;
    Ok(FactorShape { order, supernodes, rows })
}

fn with_adoptions(
    FactorShape { order, mut supernodes, mut rows }: FactorShape,
) -> Result<FactorShape> {
    let lists = children(&supernodes)?;
    for (parent, siblings) in lists[..supernodes.len()].iter().enumerate() {
        let limit = WAITING_FRONTS * triangle(front(&supernodes[parent]).height);
        let (mut first, mut waiting) = (0, 0);
        for (turn, &adopter) in siblings.iter().enumerate() {
            waiting += excess(&supernodes[adopter as usize]);
            if waiting <= limit {
                continue;
            }
            let mut union = Vec::new();
            for &sibling in &siblings[first..=turn] {
                let own = &rows[supernodes[sibling as usize].rows.clone()];
                reserve(&mut union, own.len())?;
                union.extend_from_slice(own);
                supernodes[sibling as usize].parent =
                    if sibling == adopter { parent as u32 } else { adopter };
            }
            union.sort_unstable();
            union.dedup();
            supernodes[adopter as usize].rows = rows.len()..rows.len() + union.len();
            reserve(&mut rows, union.len())?;
            rows.extend(union);
            (first, waiting) = (turn, 0);
        }
    }
    // The rows are listed again in the order of the supernodes.
    let mut listed = Vec::new();
    reserve(&mut listed, supernodes.iter().map(|supernode| supernode.rows.len()).sum())?;
    for supernode in &mut supernodes {
        let start = listed.len();
        listed.extend_from_slice(&rows[supernode.rows.clone()]);
        supernode.rows = start..listed.len();
    }
    Ok(FactorShape { order, supernodes, rows: listed })
}
