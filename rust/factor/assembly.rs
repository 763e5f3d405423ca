//! Where each entry of A goes in the fronts.
//!
//! The first factorisation looks that up front by front. For later ones it is kept.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::tree::{Piece, Tree};
use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::runtime::simd::prefetch;
use crate::sparse::{RowSink, Sparse};

/// The rows of A that are asked for ahead of their turn.
const AHEAD: usize = 6;

/// For each supernode, the entries of A in its columns: the row of each in the front, then its place
/// among A's values and its column in the front.
pub(super) type Places<'a> = Sparse<'a, [u32; 2]>;

/// What a factorisation would otherwise look up in the pattern of a matrix with sorted rows.
pub(super) struct Assembly {
    /// The place of each diagonal entry among A's values, or of the entry after it if it is missing.
    pub diagonal: Vec<u32>,
    /// A band has none.
    pub places: Option<Places<'static>>,
}

impl Assembly {
    /// `None` if an entry has no place in the factor.
    pub fn new(team: &Team, tree: Option<&Tree>, a: &Sparse<f64>) -> Result<Option<Self>> {
        let before = |i: usize| a.pattern(i).partition_point(|&j| (j as usize) < i) as u32;
        let diagonal = a.per_row(team, |i| a.starts[i] + before(i))?;
        let Some(tree) = tree else { return Ok(Some(Self { diagonal, places: None })) };
        let count = tree.supernodes.len();
        let fits = AtomicBool::new(true);
        let grain = (a.grain() * count / a.rows().max(1)).max(1);
        let locator = || Locator::new(tree);
        let places = Sparse::build(team, (count, a.rows()), grain, locator, |locator, s, out| {
            let piece =
                &tree.pieces[tree.pieces.partition_point(|piece| piece.supernodes.end <= s)];
            if !locator.locate(tree, piece, a, s, out) {
                fits.store(false, Relaxed);
            }
        })?;
        Ok(fits.into_inner().then_some(Self { diagonal, places: Some(places) }))
    }
}

/// Finds the places of entries.
pub(super) struct Locator {
    /// For each unknown, one more than the latest supernode that had it as a row, and which row.
    latest: Vec<[u32; 2]>,
}

impl Locator {
    pub fn new(tree: &Tree) -> Result<Self> {
        Ok(Self { latest: zeros(tree.order.len())? })
    }

    /// Pushes the [`Places`] of supernode `s`, which is in this `piece`. False if an entry has none.
    #[inline]
    pub fn locate(
        &mut self,
        tree: &Tree,
        piece: &Piece,
        a: &Sparse<f64>,
        s: usize,
        out: &mut RowSink<[u32; 2]>,
    ) -> bool {
        let supernode = &tree.supernodes[s];
        let stamp = s as u32 + 1;
        let latest = &mut self.latest[..];
        let later = tree.rows[supernode.rows.clone()].iter().map(|&place| piece.row(place));
        for (row, k) in supernode.columns.clone().chain(later).zip(0..) {
            latest[row as usize] = [stamp, k];
        }
        let columns = &*a.columns;
        let number = &*tree.number;
        let mut inside = true;
        for (j, column) in supernode.columns.clone().zip(0..) {
            if let Some(&soon) = tree.order.get(j as usize + AHEAD) {
                a.prefetch_row(soon as usize);
                a.pattern(soon as usize).iter().step_by(16).take(4).for_each(|j| prefetch(j));
            }
            let old = tree.order[j as usize] as usize;
            let span = a.span(old..old + 1);
            let first = span.start as u32;
            out.extend(columns[span].iter().enumerate().map(|(k, &i)| {
                let row = number[i as usize];
                let [seen, place] = latest[row as usize];
                inside &= (row < j) | (seen == stamp);
                (row >= j, place as usize, [first + k as u32, column])
            }));
        }
        inside
    }
}
