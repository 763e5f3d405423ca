//! Finds a supernode by a column, and its numbers in the factor.

use std::ops::Range;

use super::cut::front;
use crate::Result;
use crate::graph::fill::Supernode;
use crate::runtime::memory::{push, zeros};

pub(in crate::factor) struct Directory {
    /// The supernode of each column.
    pub homes: Vec<u32>,
    pub listings: Vec<Listing>,
}

#[derive(Clone, Copy)]
pub(in crate::factor) struct Listing {
    pub piece: usize,
    /// Where its numbers start.
    pub start: usize,
    /// The numbers of all supernodes from it to its root.
    pub path: usize,
}

impl Directory {
    /// Each of the `pieces` is its supernodes, and where its numbers start.
    pub(super) fn new(
        supernodes: &[Supernode],
        pieces: impl Iterator<Item = (Range<usize>, usize)>,
    ) -> Result<Self> {
        let mut homes = zeros(supernodes.last().map_or(0, |root| root.columns.end as usize))?;
        let mut listings = Vec::new();
        for (piece, (members, mut start)) in pieces.enumerate() {
            for s in members {
                let Range { start: first, end } = supernodes[s].columns;
                let own = front(&supernodes[s]).len();
                homes[first as usize..end as usize].fill(s as u32);
                push(&mut listings, Listing { piece, start, path: own })?;
                start += own;
            }
        }
        for (s, supernode) in supernodes.iter().enumerate().rev() {
            listings[s].path +=
                listings.get(supernode.parent as usize).map_or(0, |above| above.path);
        }
        Ok(Self { homes, listings })
    }
}
