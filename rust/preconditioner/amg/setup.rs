//! Building the levels, entry by entry.

use std::borrow::Cow;
use std::sync::Arc;

use super::border::Border;
use super::classical::{FINEST_WEIGHTS, MAX_WEIGHTS, Splitting};
use super::coarsest::{self, Coarsest};
use super::cycle::{Cycle, Level};
use super::{Amg, Transfers, galerkin, shape};
use crate::Result;
use crate::graph::vertices;
use crate::kernel::memory::{Spares, collect};
use crate::kernel::packed::Packed;
use crate::kernel::square::Square;
use crate::kernel::{PerColumn, Real, Sparse, Team};
use crate::method::{System, lanczos};
use crate::operator::Operator;
use crate::preconditioner::blocked::NOISE;
use crate::preconditioner::positive_diagonal;

/// A cycle amplifies a function by the inverse of that ratio, and single-precision rounding with
/// it. Down to this ratio the rounding stays a few percent of the correction, in the A-norm.
pub(super) const SINGLE_PRECISION_LIMIT: f64 = 1e-10;
/// A level may have this many times the entries of the one before. On graphs without locality
/// wide interpolation makes it denser than that, and is then narrowed.
pub(super) const MAX_GROWTH: f64 = 1.25;
/// Coarsening has stalled if it keeps more than this share of the rows.
pub(super) const STALLED: f64 = 0.9;
/// Lanczos steps for the top of a level's spectrum.
const TOP_STEPS: usize = 12;
/// The margin on what they find. The smoother stays convergent up to a sixth above that.
const TOP_MARGIN: f64 = 1.08;
/// A level of nothing but null vectors has a top of zero, by which the smoother would divide.
const LEAST_TOP: f64 = 0.05;
/// The scaling bounds the eigenvalues by 1, so a smoother for this top is sure to converge.
const CLASSICAL_TOP: f64 = 0.9;

pub(super) fn build(
    team: &Team,
    a: &Sparse<f64>,
    keep: bool,
    reused: Option<Arc<Transfers>>,
) -> Result<Amg> {
    let diagonal = positive_diagonal(team, a)?;
    let aggregated = reused.as_ref().is_some_and(|old| old.aggregated);
    let hierarchical = reused.is_none() && vertices::is_hierarchical(a);
    let candidate = match &reused {
        Some(old) => old.candidate.as_ref().map(|v| collect(v.iter().copied())).transpose()?,
        None if hierarchical => None,
        None => shape::smooth_candidate(team, a, &diagonal, None, &Border::default())?,
    };
    let scaled = candidate
        .as_ref()
        .map(|v| a.map_values(team, |i, j, value| v[i] * value * v[j]))
        .transpose()?;
    let a = scaled.as_ref().unwrap_or(a);
    let diagonal = if scaled.is_some() { a.diagonal(team)? } else { diagonal };
    let plan = || match &reused {
        Some(old) => Plan::Reuse(&old.interpolations),
        None if hierarchical => Plan::Vertices,
        None => Plan::Classical,
    };
    let mut builder = Builder {
        team,
        candidate: candidate.as_deref(),
        aggregated,
        keep,
        kept: Vec::new(),
        border: Border::default(),
        mass: None,
        depth: 0,
    };
    let mut amg = builder.hierarchy::<f32>(a, diagonal, plan())?.closed();
    if !amg.single_precision {
        builder.kept.clear();
        amg = builder.hierarchy::<f64>(a, a.diagonal(team)?, plan())?.closed();
    }
    let interpolations = builder.kept;
    amg.transfers =
        reused.or(keep.then(|| Arc::new(Transfers { aggregated, candidate, interpolations })));
    Ok(amg)
}

pub(super) enum Plan<'a> {
    /// Drops the functions of higher degree, which the smoother can be left with.
    Vertices,
    Classical,
    Reuse(&'a [Sparse<'static, f64>]),
}

pub(super) struct Builder<'a> {
    pub team: &'a Team<'a>,
    pub candidate: Option<&'a [f64]>,
    /// Whether the interpolations that are reused came from aggregates.
    pub aggregated: bool,
    pub keep: bool,
    pub kept: Vec<Sparse<'static, f64>>,
    /// That of the level which is being coarsened.
    pub border: Border,
    /// That of the finest level, if it is itself the coarse level of another hierarchy.
    pub mass: Option<&'a [f64]>,
    /// The depth as which the finest level is treated. Deeper ones are coarsened with more care.
    pub depth: usize,
}

/// The levels, and what is left below them where there is a border.
#[cfg_attr(not(feature = "python"), allow(dead_code))]
pub(super) struct Hierarchy<H> {
    pub cycle: Cycle<H>,
    sizes: Vec<(usize, usize)>,
    /// Whether single precision would be safe.
    pub fits_single: bool,
    /// The last matrix, unless that is the finest.
    pub last: (Option<Sparse<'static, f64>>, Rows),
}

impl<H: Real> Hierarchy<H> {
    fn closed(self) -> Amg {
        let single_precision = size_of::<H>() == 4 && self.fits_single;
        Amg { cycle: Box::new(self.cycle), transfers: None, levels: self.sizes, single_precision }
    }
}

/// What is known of each row of a level.
pub(super) struct Rows {
    pub diagonal: Vec<f64>,
    /// What the diagonal would be if nothing cancelled.
    pub mass: Vec<f64>,
    /// S, such that the eigenvalues of `SAS` are at most 1.
    pub scale: Vec<f64>,
}

impl Rows {
    fn new(
        team: &Team,
        (a, border): (&Sparse<f64>, &Border),
        diagonal: Vec<f64>,
        mass: Vec<f64>,
    ) -> Result<Self> {
        let weight = a.per_row(team, |i| 1.0 / diagonal[i].sqrt())?;
        let scale = a.per_row(team, |i| {
            let moduli =
                weight[i] * a.row(i).map(|(j, value)| value.abs() * weight[j]).sum::<f64>();
            weight[i] / moduli.max(1.0).sqrt() * border.damping(i)
        })?;
        Ok(Self { diagonal, mass, scale })
    }
}

impl Builder<'_> {
    pub fn hierarchy<H: Real>(
        &mut self,
        finest: &Sparse<f64>,
        diagonal: Vec<f64>,
        mut plan: Plan,
    ) -> Result<Hierarchy<H>> {
        let team = self.team;
        let mass = finest.per_row(team, |i| self.mass.unwrap_or(&diagonal)[i])?;
        let (mut coarse, mut rows) =
            (None, Rows::new(team, (finest, &self.border), diagonal, mass)?);
        let scale =
            finest.per_row(team, |i| rows.scale[i] * self.candidate.map_or(1.0, |v| v[i]))?;
        let mut cycle =
            Cycle { scale, levels: Vec::new(), coarsest: None, spare: Spares::new(), work: 0 };
        let (mut sizes, mut softness) = (Vec::new(), 1.0f64);
        loop {
            let (a, s): (&Sparse<f64>, _) = (coarse.as_ref().unwrap_or(finest), &rows.scale);
            sizes.push((a.rows(), a.entries()));
            cycle.work += 3 * a.rows();
            let open = !self.border.rows.is_empty();
            if open && Border::dominates(self.border.rows.len(), a.rows()) {
                break;
            }
            if !open && a.rows() <= coarsest::MAX_ROWS {
                let coarsest = cycle.coarsest.insert(Coarsest::new(a, s, &rows.mass, NOISE)?);
                softness = softness.min(coarsest.softness);
                break;
            }
            let matrix = Square::new(team, a, true, |i, j, value| H::of(value * s[i] * s[j]))?;
            let largest =
                if self.aggregated { largest_eigenvalue(team, &matrix)? } else { CLASSICAL_TOP };
            // Aggregates without the true modes limit the pace, however well the finest level is smoothed.
            let depth = self.depth + cycle.levels.len();
            let light = self.aggregated && depth == 0;
            let Some((p, r)) = self.transfer(&mut plan, a, &rows, depth)? else {
                cycle.levels.extend((!open).then_some(Level {
                    matrix,
                    largest,
                    light,
                    transfer: None,
                }));
                break;
            };

            let next = galerkin::triple_product(team, [&r, a, &p])?;
            let mass = r.per_row(team, |c| {
                r.row(c).map(|(i, weight)| weight * rows.mass[i] * weight).sum::<f64>()
            })?;
            let mut diagonal = next.diagonal(team)?;
            for (d, &mass) in diagonal.iter_mut().zip(&mass) {
                // A component that has shrunk to one null vector is given an ordinary stiffness.
                *d = if *d > NOISE * mass { *d } else { mass.max(f64::MIN_POSITIVE) };
                softness = softness.min(*d / mass);
            }
            self.border = self.border.coarsened(&p)?;
            let next_rows = Rows::new(team, (&next, &self.border), diagonal, mass)?;
            let scaled =
                |i: usize, c: usize, weight: f64| H::of(weight * next_rows.scale[c] / s[i]);
            let restriction = Packed::new(team, &r, |c, i, weight| scaled(i, c, weight))?;
            drop(r);
            let interpolation = Packed::new(team, &p, scaled)?;
            cycle.levels.push(Level {
                matrix,
                largest,
                light,
                transfer: Some([restriction, interpolation]),
            });
            if self.keep {
                self.kept.push(p.into_owned());
            }
            (coarse, rows) = (Some(next), next_rows);
        }
        let fits_single = softness >= SINGLE_PRECISION_LIMIT;
        Ok(Hierarchy { cycle, sizes, fits_single, last: (coarse, rows) })
    }

    /// P and its transpose, unless coarsening has nothing more to give.
    #[allow(clippy::type_complexity, reason = "a name for the pair would say less")]
    fn transfer<'p>(
        &self,
        plan: &mut Plan<'p>,
        a: &Sparse<f64>,
        rows: &Rows,
        depth: usize,
    ) -> Result<Option<(Cow<'p, Sparse<'static, f64>>, Sparse<'static, f64>)>> {
        let team = self.team;
        // Tries interpolations from the widest to the narrowest, which cannot add entries.
        let first_that_fits =
            |count: usize, make: &dyn Fn(usize) -> Result<Sparse<'static, f64>>| {
                for attempt in 0..count {
                    let p = make(attempt)?;
                    if p.width == 0 || p.width as f64 > STALLED * a.rows() as f64 {
                        break;
                    }
                    let r = p.transpose(team)?;
                    let limit = MAX_GROWTH * a.entries() as f64;
                    if attempt + 1 == count
                        || galerkin::foreseen_entries(team, [&r, a, &p])? as f64 <= limit
                    {
                        return Ok(Some((Cow::Owned(p), r)));
                    }
                }
                Ok(None)
            };
        match plan {
            Plan::Reuse(kept) => {
                kept.get(depth).map(|p| Ok((Cow::Borrowed(p), p.transpose(team)?))).transpose()
            }
            Plan::Vertices => {
                let kept = a.per_row(team, |i| vertices::is_vertex(a, i))?;
                let mut chosen = collect(0..a.rows())?;
                chosen.retain(|&i| kept[i]);
                let shape = (chosen.len(), a.rows());
                let r = Sparse::build(
                    team,
                    shape,
                    1 << 14,
                    || Ok(()),
                    |(), c, out| out.push(chosen[c], 1.0),
                )?;
                *plan = Plan::Classical;
                Ok(Some((Cow::Owned(r.transpose(team)?), r)))
            }
            Plan::Classical => {
                let splitting = Splitting::new(team, a, (&rows.diagonal, &self.border), depth)?;
                let most = if depth == 0 { FINEST_WEIGHTS } else { MAX_WEIGHTS };
                first_that_fits(most, &|attempt| splitting.interpolation(team, a, most - attempt))
            }
        }
    }
}

/// On the long rows of a system the bound of 1 is loose, and worth a better estimate.
fn largest_eigenvalue<H: Real>(team: &Team, matrix: &Square<H>) -> Result<f64> {
    struct Product<'a, H>(&'a Square<H>);

    impl<H: Real> Operator<H> for Product<'_, H> {
        fn size(&self) -> usize {
            self.0.rows()
        }

        fn apply(&self, team: &Team, x: &[H], y: &mut [H]) -> Result<PerColumn> {
            Ok(self.0.apply_dot(team, x, y))
        }
    }

    let (tridiagonal, _) =
        lanczos::run(&System::new(team, &Product(matrix)), TOP_STEPS, (0.0, 0.0), 0)?;
    Ok(tridiagonal.extremes(6).map_or(1.0, |(_, top)| (TOP_MARGIN * top).clamp(LEAST_TOP, 1.0)))
}
