//! A greedy pass over the rows that threads can share, with the same result on any number of them.
//!
//! Rows are taken in segments, first the even ones and then the odd. Those are so long that the choices in two
//! of a kind cannot reach the same row, so they are made at once. The segments follow from the matrix alone.
//! Where couplings span all of it there is only one.

use std::ops::Range;

use crate::Result;
use crate::runtime::Team;
use crate::sparse::Sparse;

/// The fewest rows in a segment. Each seam between two disturbs the regular pattern on a grid.
const SEGMENT: usize = 1 << 15;

/// The greatest distance of an entry in these `rows` from the diagonal.
pub(super) fn reach(a: &Sparse<f64>, rows: Range<usize>) -> usize {
    let of_row = |i: usize| a.pattern(i).iter().map(move |&j| j.abs_diff(i as u32));
    rows.flat_map(of_row).max().unwrap_or(0) as usize
}

/// Calls `choose` for each of so many `rows`. It may touch rows up to two couplings away, each of this `reach`.
pub(super) fn sweep(
    team: &Team,
    rows: usize,
    reach: usize,
    choose: impl Fn(usize) + Sync,
) -> Result<()> {
    // A multiple of four keeps two threads equally busy in both turns.
    let count = (rows / SEGMENT.max(4 * reach) / 4 * 4).max(1);
    let segment = |s: usize| s * rows / count..(s + 1) * rows / count;
    for first in 0..2 {
        // The work is cut short enough for Ctrl-C to be seen.
        for done in (0..rows.div_ceil(count)).step_by(SEGMENT) {
            team.each((first..count).step_by(2), |s| {
                segment(s).skip(done).take(SEGMENT).for_each(&choose);
                Ok(())
            })?;
        }
    }
    Ok(())
}
