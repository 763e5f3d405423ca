//! What fronts cost, and how the tree is cut by that into pieces.

use std::ops::Range;

use crate::Result;
use crate::dense::panels::Trapezoid;
use crate::graph::NONE;
use crate::graph::fill::Supernode;
use crate::runtime::memory::collect;

/// A piece has at most this share of the cost, which keeps the threads evenly busy.
const SHARE: f64 = 1.0 / 96.0;
/// The least such cost that is worth a task, in operations. Its substitutions take some microseconds.
pub(super) const LEAST_PIECE: f64 = 1.6e7;
/// The least cost of one front that is worth the whole team. A chain of fronts up to it is one piece.
pub(in crate::factor) const LEAST_SHARED: f64 = 4e6;
/// The greatest cost of a piece that is short enough for Ctrl-C.
pub(in crate::factor) const LARGEST_PIECE: f64 = 2e9;
/// A front costs this many operations beyond its arithmetic.
const FRONT_OVERHEAD: f64 = 6e3;
/// It costs this many more for each of its entries.
const ENTRY_OVERHEAD: f64 = 40.0;

#[inline(always)]
pub(in crate::factor) fn front(supernode: &Supernode) -> Trapezoid {
    Trapezoid {
        height: supernode.columns.len() + supernode.rows.len(),
        width: supernode.columns.len(),
    }
}

pub(super) fn work(supernode: &Supernode) -> f64 {
    let (own, later) = (supernode.columns.len() as f64, supernode.rows.len() as f64);
    own * (later * (later + own + 1.0) + (own + 1.0) * (own + 0.5) / 3.0)
}

pub(super) fn cost(supernode: &Supernode) -> f64 {
    work(supernode)
        + FRONT_OVERHEAD
        + ENTRY_OVERHEAD * (front(supernode).height as f64).powi(2) / 2.0
}

/// The supernodes of each piece, and its cost.
pub(super) fn cut(supernodes: &[Supernode]) -> Result<Vec<(Range<usize>, f64)>> {
    let (mut beneath, mut first) =
        (collect(supernodes.iter().map(cost))?, collect(0..supernodes.len())?);
    let most = (SHARE * beneath.iter().sum::<f64>()).clamp(LEAST_PIECE, LARGEST_PIECE);
    for (s, supernode) in supernodes.iter().enumerate().filter(|(_, s)| s.parent != NONE) {
        let parent = supernode.parent as usize;
        (beneath[parent], first[parent]) =
            (beneath[parent] + beneath[s], first[parent].min(first[s]));
    }
    let mut pieces: Vec<(Range<usize>, f64)> = Vec::new();
    for (s, supernode) in supernodes.iter().enumerate() {
        if beneath[s] > most {
            let follows = |(last, so_far): &&mut (Range<usize>, f64)| {
                let child = last.end - 1;
                supernodes[child].parent == s as u32 && *so_far + cost(supernode) <= LEAST_SHARED
            };
            match pieces.last_mut().filter(follows) {
                Some(last) => *last = (last.0.start..s + 1, last.1 + cost(supernode)),
                None => pieces.push((s..s + 1, cost(supernode))),
            }
        } else if beneath.get(supernode.parent as usize).is_none_or(|&above| above > most) {
            let joins = |(last, cost): &&mut (Range<usize>, f64)| {
                let root = last.end - 1;
                beneath[root] <= most
                    && supernodes[root].parent == supernode.parent
                    && *cost + beneath[s] <= most
            };
            match pieces.last_mut().filter(joins) {
                Some(last) => *last = (last.0.start..s + 1, last.1 + beneath[s]),
                None => pieces.push((first[s]..s + 1, beneath[s])),
            }
        }
    }
    Ok(pieces)
}
