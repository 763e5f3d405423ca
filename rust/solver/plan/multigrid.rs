//! Algebraic multigrid.

use std::sync::Arc;

use super::profile::{Basis, MANY_POSITIVE, Profile};
use super::{Built, Candidate, Inverse, Offer, Site};
use crate::Result;
use crate::error::require;
use crate::graph::directions::Directions;
use crate::kernel::memory::collect;
use crate::kernel::{Scalar, Sparse};
use crate::preconditioner::{Amg, AmgOptions, block_size};
use crate::solver::{Detail, Kind};

/// The set-up of a hierarchy in single entries, in plain steps.
const SCALAR_SETUP: f64 = 140.0;
/// One of its cycles.
const SCALAR_CYCLE: f64 = 4.2;
/// The set-up of a hierarchy in blocks.
const NODAL_SETUP: f64 = 90.0;
/// One of its cycles.
const NODAL_CYCLE: f64 = 3.0;
/// The cycles for diffusion.
const CYCLES: f64 = 16.0;
/// The logarithm of their growth with the share of positive couplings, which come of obtuse angles
/// or anisotropy.
const GROWTH: f64 = 5.5;
/// The same for wide rows in the plane, where they are a sign of some other equation.
const WIDE_GROWTH: f64 = 8.0;
/// A row in the plane with more entries than this reaches beyond the nearest neighbours.
const WIDE: f64 = 12.0;
/// Solids take this share of the cycles that their couplings suggest.
const SOLID: f64 = 0.55;
/// The same in the plane.
const PLANE_SOLID: f64 = 0.9;
/// A hierarchical basis takes so many times the cycles of diffusion.
const HIERARCHICAL: f64 = 1.5;
/// Where its translations are not constants and must be guessed, a solid takes this many times more.
const GUESSED: f64 = 1.7;
/// With many positive couplings and no nodes, as for plates and edge elements, the smooth vectors
/// are not constants, and the cycles are so many times more.
const UNSUITED: f64 = 4.0;
/// A patch that is less stiff than this has functions that neither sweeps nor coarse levels reach.
/// The cycles grow as the root of the ratio.
const SOFT: f64 = 0.05;
/// Values of A that are kept, to tell later whether it has changed evenly.
const SAMPLES: usize = 20_000;
/// Old interpolations serve if no value has grown this many times more than another.
const UNEVEN: f64 = 4.0;

pub(super) struct Hierarchy {
    /// Whether this is the return to it, after incomplete Cholesky has proved slower still.
    pub again: bool,
}

impl<T: Scalar> Candidate<T> for Hierarchy {
    fn kind(&self) -> Kind {
        Kind::Multigrid
    }

    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>> {
        let after = site.trials.last().is_some_and(|trial| trial.kind == Kind::Incomplete);
        let seen = site.steps_of(Kind::Multigrid).filter(|_| after);
        if !site.is_indexable() || (self.again && seen.is_none()) {
            return Ok(None);
        }
        let profile = site.survey.positive_couplings.then(|| site.profile()).transpose()?;
        let steps = match seen {
            Some(steps) if self.again => 2.0 * steps,
            _ => CYCLES * profile.as_ref().map_or(1.0, |profile| hardness(profile, site)),
        };
        let nodal = profile.is_some_and(|profile| profile.basis == Basis::Nodes);
        let costs = if nodal { [NODAL_SETUP, NODAL_CYCLE] } else { [SCALAR_SETUP, SCALAR_CYCLE] };
        let [setup, step] = costs.map(|cost| cost * site.step());
        Ok(Some(Offer { setup, step, steps, reliable: true }))
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        let numbering = site.localized()?;
        let (rows, values) =
            (site.rows(&site.in_order(&numbering), "multigrid")?, site.matrix.values());
        let mut sample: Arc<[f64]> =
            values.iter().step_by((values.len() / SAMPLES) | 1).map(|value| value.re()).collect();
        let earlier = site.earlier.filter(|old| old.numbering.is_some() == numbering.is_some());
        let amg = match earlier.map(|old| &old.inverse) {
            Some(Inverse::Multigrid(old, then))
                if old.is_kept() && changed_evenly(then, &sample) =>
            {
                sample = then.clone();
                old.update(site.team, &rows)?
            }
            _ => fresh(site, &rows, numbering.as_ref().map(|numbering| &numbering.order[..]))?,
        };
        let entries: usize = amg.levels.iter().map(|level| level.1).sum();
        let complexity = entries as f64 / amg.levels[0].1.max(1) as f64;
        let detail = Detail { levels: amg.levels.len(), complexity, ..Detail::default() };
        let built = Built::new(Kind::Multigrid, numbering.clone(), Inverse::Multigrid(amg, sample));
        Ok(Built { detail, ..built })
    }
}

/// The cycles, over those for diffusion.
fn hardness<T: Scalar>(profile: &Profile, site: &Site<T>) -> f64 {
    let (n, wide) = (site.size(), site.entries() > WIDE * site.size());
    let grown = |rate: f64| (rate * profile.positive.min(0.5)).exp();
    let softness = (SOFT / profile.stiffness).sqrt().max(1.0);
    let planar = 8.0 * profile.depth.powi(2) > n;
    match profile.basis {
        Basis::Hierarchical => HIERARCHICAL * softness,
        Basis::Nodes => {
            let share = if planar { PLANE_SOLID } else { SOLID };
            share * grown(GROWTH) * softness * if profile.uneven { GUESSED } else { 1.0 }
        }
        Basis::Scalar if profile.positive > MANY_POSITIVE => grown(GROWTH) * softness.max(UNSUITED),
        Basis::Scalar => grown(if planar && wide { WIDE_GROWTH } else { GROWTH }),
    }
}

fn fresh<T: Scalar>(site: &Site<T>, rows: &Sparse<f64>, order: Option<&[u32]>) -> Result<Amg> {
    let (n, told) = (site.matrix.order(), &site.terms.multigrid);
    let guessed = || if T::PARTS == 2 { block_size(rows) } else { 1 };
    let mut block = told.block_size.map_or_else(guessed, |block| block * T::PARTS);
    require!(
        rows.rows().is_multiple_of(block),
        "block_size {} does not divide the order of A, {n}",
        block / T::PARTS
    );
    if T::PARTS == 2 {
        // Real and imaginary parts that nothing couples are two scalar problems.
        let coupled = block > 2 || site.matrix.values().iter().any(|value| value.im() != 0.0);
        block = if !coupled {
            1
        } else if block % 2 == 0 {
            block
        } else {
            2
        };
    }
    // In the real form a complex mode is two: v and iv.
    let real_form = |modes: &Vec<T::Wide>| {
        require!(n > 0 && modes.len().is_multiple_of(n), "near_nullspace must have {n} rows");
        collect((0..modes.len() * T::PARTS * T::PARTS).map(|at| {
            let (mode, part) = (at / rows.rows(), at % T::PARTS);
            let i = at % rows.rows() / T::PARTS;
            let v = modes[mode / T::PARTS * n + order.map_or(i, |order| order[i] as usize)];
            [[v.re(), v.im()], [-v.im(), v.re()]][mode % T::PARTS][part]
        }))
    };
    let modes = told.near_nullspace.as_ref().map(real_form).transpose()?;
    let mut directions = None;
    if told.block_size.is_none() && T::PARTS == 1 {
        directions = Directions::find(site.team, rows)?;
    }
    if directions.is_none() && (block > 1 || modes.is_some()) {
        directions = Some(Directions::interleaved(rows.rows(), block)?);
    }
    // A hierarchy in blocks is built afresh sooner than one in single entries is updated.
    let keep = site.is_kept() && directions.is_none();
    let options = AmgOptions { block_size: block, near_nullspace: modes.as_deref(), keep };
    Amg::with_nodes(site.team, rows, options, directions.as_ref())
}

fn changed_evenly(old: &[f64], new: &[f64]) -> bool {
    let [old_peak, new_peak] = [old, new].map(|v| v.iter().fold(0.0, |peak, v| v.abs().max(peak)));
    let large =
        |pair: &(&f64, &f64)| (pair.0 / old_peak).abs().max((pair.1 / new_peak).abs()) > 1e-12;
    let ratios = old.iter().zip(new).filter(large).map(|(old, new)| new / old);
    let (low, high) = ratios.fold((f64::INFINITY, 0.0f64), |(l, h), r| (l.min(r), h.max(r)));
    old.len() == new.len() && low > 0.0 && low.is_finite() && high <= UNEVEN * low
}
