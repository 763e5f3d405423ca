//! The choice of coarse points: each in turn, unless an earlier choice has already reached it.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::border::Border;
use super::segments;
use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::sparse::Sparse;

/// Points with this many times the usual entries are offered as coarse points first.
const HUB: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PointKind {
    Undecided,
    /// Depends on a point that depends on a coarse one.
    Far,
    /// Depends on a coarse point.
    Near,
    Coarse,
}

/// Threads share these, but never use one point at the same time.
pub(super) struct Points(Vec<AtomicU8>);

impl Points {
    #[inline(always)]
    pub fn get(&self, i: usize) -> PointKind {
        match self.0[i].load(Relaxed) {
            0 => PointKind::Undecided,
            1 => PointKind::Far,
            2 => PointKind::Near,
            _ => PointKind::Coarse,
        }
    }

    #[inline(always)]
    fn raise(&self, i: usize, point: PointKind) {
        self.0[i].store(self.0[i].load(Relaxed).max(point as u8), Relaxed);
    }
}

/// Point j depends on i if `a_ij ≤ bar[j]`. A choice reaches one coupling far, or two if it is `aggressive`.
pub(super) fn choose(
    team: &Team,
    a: &Sparse<f64>,
    bar: &[f64],
    border: &Border,
    aggressive: bool,
) -> Result<Points> {
    let n = a.rows();
    let hub = HUB * (a.entries() / a.rows() + 1);
    let points = Points(zeros(n)?);
    let offer = |i: usize| {
        let mut dependants = a.row(i).filter(|&(j, value)| value <= bar[j]).map(|e| e.0).peekable();
        if dependants.peek().is_none() {
            return;
        }
        points.raise(i, PointKind::Coarse);
        if aggressive {
            a.pattern(i).iter().for_each(|&j| a.prefetch_row(j as usize));
        }
        for j in dependants.filter(|&j| points.get(j) < PointKind::Near) {
            points.raise(j, PointKind::Near);
            for (k, value) in a.row(j).take_while(|_| aggressive) {
                points
                    .raise(k, if value <= bar[k] { PointKind::Far } else { PointKind::Undecided });
            }
        }
    };
    let open = |i: &usize| points.get(*i) == PointKind::Undecided;

    let parts = team.map(n, a.grain(), |rows| {
        let hubs = Vec::from_iter(rows.clone().filter(|&i| a.pattern(i).len() > hub));
        Ok((segments::reach(a, rows), hubs))
    })?;
    // The points beside a border choose as if it were not there. To lean on it doubles the iterations.
    border.rows.iter().for_each(|&i| points.raise(i as usize, PointKind::Coarse));
    parts.iter().flat_map(|part| part.1.iter().copied()).filter(open).for_each(offer);

    let reach = parts.iter().map(|part| part.0).max().unwrap_or(0);
    segments::sweep(team, n, reach, |i| {
        if open(&i) {
            offer(i);
        }
    })?;
    Ok(points)
}
