//! Where each entry of A goes in the fronts, found once for a pattern.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::tree::Tree;
use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::runtime::simd::prefetch;
use crate::sparse::Sparse;

/// The rows of A that are asked for ahead of their turn.
const AHEAD: usize = 6;

/// For each supernode, the entries of A in its columns: the row of each in the front, then its place
/// among A's values and its column in the front.
pub(super) type Places = Sparse<'static, [u32; 2]>;

/// What a factorisation would otherwise look up in the pattern of a matrix with sorted rows.
pub(super) struct Assembly {
    /// The place of each diagonal entry among A's values, or of the entry after it if it is missing.
    pub diagonal: Vec<u32>,
    /// A band has none.
    pub places: Option<Places>,
}

impl Assembly {
    /// `None` if an entry has no place in the factor.
    pub fn new(team: &Team, tree: Option<&Tree>, a: &Sparse<f64>) -> Result<Option<Self>> {
        let before = |i: usize| a.pattern(i).partition_point(|&j| (j as usize) < i) as u32;
        let diagonal = a.per_row(team, |i| a.starts[i] + before(i))?;
        Ok(match tree.map(|tree| places(team, tree, a)).transpose()? {
            Some(None) => None,
            places => Some(Self { diagonal, places: places.flatten() }),
        })
    }
}

/// `None` if an entry has no place in the factor.
pub(super) fn places(team: &Team, tree: &Tree, a: &Sparse<f64>) -> Result<Option<Places>> {
    let count = tree.supernodes.len();
    let fits = AtomicBool::new(true);
    // For each unknown, one more than the latest supernode that had it as a row, and which row.
    let scratch = || zeros::<[u32; 2]>(a.rows());
    let grain = (a.grain() * count / a.rows().max(1)).max(1);
    let found = Sparse::build(team, (count, a.rows()), grain, scratch, |latest, s, out| {
        let supernode = &tree.supernodes[s];
        let stamp = s as u32 + 1;
        let piece = &tree.pieces[tree.pieces.partition_point(|piece| piece.supernodes.end <= s)];
        let later = tree.rows[supernode.rows.clone()].iter().map(|&place| piece.row(place));
        for (row, k) in supernode.columns.clone().chain(later).zip(0..) {
            latest[row as usize] = [stamp, k];
        }
        let columns = &*a.columns;
        let number = &*tree.number;
        let latest = &**latest;
        let mut inside = true;
        for (j, column) in supernode.columns.clone().zip(0..) {
            if let Some(&soon) = tree.order.get(j as usize + AHEAD) {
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
        if !inside {
            fits.store(false, Relaxed);
        }
    })?;
    Ok(fits.into_inner().then_some(found))
}
