//! Incomplete Cholesky on the pattern of A, scaled to a unit diagonal and shifted until it exists.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{Factored, positive_diagonal};
use crate::kernel::memory::collect;
use crate::kernel::triangle::stages;
use crate::kernel::{Sparse, Team};
use crate::{Error, Result};

/// The first shift after a failure. It doubles from there, so the last is within 2× of the least.
const FIRST_SHIFT: f64 = 1e-3;
/// A pivot this small would let rounding decide the factor.
const MIN_PIVOT: f64 = 1e-10;
/// Rows between two looks at Ctrl-C, for each segment of a stage.
const ROWS_AT_ONCE: usize = 1 << 14;

/// A number that one task writes and the tasks of later stages read.
struct Cell(AtomicU64);

impl Cell {
    fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    fn set(&self, value: f64) {
        self.0.store(value.to_bits(), Relaxed);
    }
}

/// The factor of `A + shift · D`, and that shift. The columns of `a` must be sorted. Segments
/// between `cuts` that do not depend on each other are factorised and swept in parallel.
pub fn incomplete_cholesky(
    team: &Team,
    a: &Sparse<f64>,
    cuts: &[usize],
) -> Result<(Factored, f64)> {
    let d = positive_diagonal(team, a)?;
    let root = a.per_row(team, |i| d[i].sqrt())?;
    let mut lower = a.filter(team, |i, j, _| j < i)?;
    let stages = stages(team, &lower, cuts, false)?;
    let cells = |count: usize| collect((0..count).map(|_| Cell(AtomicU64::new(0))));
    let (l, pivots) = (cells(lower.entries())?, cells(a.rows())?);

    let factor_row = |i: usize, shift: f64| {
        let (own, mut pivot) = (lower.span(i..i + 1), 1.0 + shift);
        for (at, (j, value)) in own.clone().zip(lower.row(i)) {
            let known = overlap(&lower.columns, &l, own.start..at, lower.span(j..j + 1));
            let entry = (value / root[i] / root[j] - known) / pivots[j].get();
            l[at].set(entry);
            pivot -= entry * entry;
        }
        pivots[i].set(pivot.sqrt());
        pivot > MIN_PIVOT
    };
    let succeeds = |shift: f64| -> Result<bool> {
        let failed = AtomicBool::new(false);
        for stage in &stages {
            let longest = stage.iter().map(Range::len).max().unwrap_or(0);
            for done in (0..longest).step_by(ROWS_AT_ONCE).take_while(|_| !failed.load(Relaxed)) {
                team.each(stage.iter(), |rows| {
                    let sound =
                        rows.clone().skip(done).take(ROWS_AT_ONCE).all(|i| factor_row(i, shift));
                    Ok(failed.fetch_or(!sound, Relaxed))
                })?;
            }
        }
        Ok(!failed.into_inner())
    };

    let mut shift = 0.0;
    while !succeeds(shift)? {
        // Entries of a scaled positive definite matrix are below 1, so a shift of n dominates.
        if shift > a.rows() as f64 {
            let cause = "A is not positive definite: an entry exceeds its two diagonal entries";
            return Err(Error::NotPositiveDefinite(cause.into()));
        }
        shift = (2.0 * shift).max(FIRST_SHIFT);
    }
    for i in 0..a.rows() {
        let span = lower.span(i..i + 1);
        let row = lower.values.to_mut()[span.clone()].iter_mut().zip(&l[span]);
        row.for_each(|(value, entry)| *value = entry.get() * root[i]);
    }
    let diagonal = a.per_row(team, |i| pivots[i].get() * root[i])?;
    Ok((Factored::new(team, &lower, &diagonal, cuts)?, shift))
}

/// The dot product of two sorted sparse rows. The longer is searched, so a hub costs a logarithm.
fn overlap(columns: &[u32], values: &[Cell], first: Range<usize>, second: Range<usize>) -> f64 {
    let (short, mut long) =
        if first.len() < second.len() { (first, second) } else { (second, first) };
    let (search, mut sum) = (long.len() > 8 * short.len(), 0.0);
    for k in short {
        let rest = &columns[long.clone()];
        long.start += if search {
            rest.partition_point(|&j| j < columns[k])
        } else {
            rest.iter().take_while(|&&j| j < columns[k]).count()
        };
        if !long.is_empty() && columns[long.start] == columns[k] {
            sum += values[k].get() * values[long.start].get();
        }
    }
    sum
}
