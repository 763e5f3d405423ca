//! The choice of coarse points: each in turn, unless an earlier choice has already reached it.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::border::Border;
use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::sparse::Sparse;

/// Points with this many times the usual entries are offered as coarse points first.
const HUB: usize = 4;
/// The fewest rows in a segment. Each seam between two disturbs the regular pattern on a grid.
const SEGMENT: usize = 1 << 15;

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
///
/// Rows are taken in segments, first the even ones and then the odd. Those are so long that the choices
/// in two of a kind cannot reach the same point, so they are made at once. The segments follow from
/// the matrix alone. Where couplings span all of it there is only one.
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
        let reach = |i: usize| a.pattern(i).iter().map(move |&j| j.abs_diff(i as u32));
        let hubs = Vec::from_iter(rows.clone().filter(|&i| a.pattern(i).len() > hub));
        Ok((rows.flat_map(reach).max().unwrap_or(0) as usize, hubs))
    })?;
    // The points beside a border choose as if it were not there. To lean on it doubles the iterations.
    border.rows.iter().for_each(|&i| points.raise(i as usize, PointKind::Coarse));
    parts.iter().flat_map(|part| part.1.iter().copied()).filter(open).for_each(offer);

    let length = parts.iter().fold(SEGMENT, |length, part| length.max(4 * part.0));
    // A multiple of four keeps two threads equally busy in both turns.
    let count = (n / length / 4 * 4).max(1);
    let segment = |s: usize| s * n / count..(s + 1) * n / count;
    for first in 0..2 {
        // The work is cut short enough for Ctrl-C to be seen.
        for done in (0..n.div_ceil(count)).step_by(SEGMENT) {
            team.each((first..count).step_by(2), |s| {
                segment(s).skip(done).take(SEGMENT).filter(open).for_each(offer);
                Ok(())
            })?;
        }
    }
    Ok(points)
}
