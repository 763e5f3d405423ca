//! The complete factor, in double or in single precision.
//!
//! What it costs is found in stages, each only if the one before leaves it the cheapest: a hopeful
//! guess, an [`Estimate`], and the [`Analysis`].

use std::sync::Arc;

use super::{Built, Candidate, Inverse, Offer, Site};
use crate::factor::{Analysis, Cholesky, Estimate, is_narrow};
use crate::graph::Limits;
use crate::kernel::Scalar;
use crate::kernel::machine::{describe_bytes, fits, require_memory, room_for};
use crate::operator::Operator;
use crate::solver::{Detail, Kind};
use crate::{Error, Result};

/// Shifts of the scaled diagonal that let a matrix which is singular to rounding be factorised. The
/// last is for a matrix that was given in single precision.
const SHIFTS: [f64; 4] = [0.0, 1e-14, 1e-11, 1e-6];
/// The analysis, for each unknown.
const ANALYSIS_UNKNOWN: f64 = 400.0;
/// The same for each entry of A. Long rows come in nodes, which are merged.
const ANALYSIS_ENTRY: f64 = 40.0;
const SPARSE: Rates = Rates { operation: 0.017, entry_made: 6.0, entry_used: 1.3 };
const DENSE: Rates = Rates { operation: 0.015, entry_made: 2.0, entry_used: 0.5 };
const BAND: Rates = Rates { operation: 0.12, entry_made: 4.0, entry_used: 2.0 };
/// The small fronts at the leaves cost this for each unknown, in either precision.
const LEAVES_MADE: f64 = 200.0;
/// The same when they are used.
const LEAVES_USED: f64 = 20.0;
/// Single precision costs this share.
const SINGLE_SHARE: f64 = 0.55;
/// It takes so many steps.
const SINGLE_STEPS: f64 = 4.0;
/// An estimate can be far too high, so it is checked by any run that would cost this many analyses.
const DOUBT: f64 = 25.0;
/// With fewer entries in a row than this the graph is much like a tree, and hardly fills.
const TREE_LIKE: f64 = 4.5;

const ADVICE: &str = "Try preconditioner='auto'";

/// What the parts of a factor cost in double precision.
#[derive(PartialEq)]
struct Rates {
    operation: f64,
    entry_made: f64,
    entry_used: f64,
}

pub(super) struct Factor {
    pub single: bool,
}

/// A factor of A less a small shift, which was made for a proof.
pub(super) fn adopt<T: Scalar>(site: &Site<T>, factor: Option<Arc<Cholesky>>) -> Result<Built<T>> {
    let factor = factor.filter(|factor| factor.size() == site.matrix.size());
    let factor = factor.ok_or(Error::Invalid("the factor does not fit A".into()))?;
    let built = Built::new(Kind::Cholesky, None, Inverse::Factor(factor.clone()));
    Ok(Built {
        detail: Detail { shift: -factor.shift(), ..Detail::default() },
        brief: true,
        ..built
    })
}

/// Whether the rows reach so little before the diagonal that the factor is probably a band.
fn seems_banded<T: Scalar>(site: &Site<T>) -> Option<f64> {
    let width =
        (site.survey.envelope_work / site.matrix.order().max(1) as f64).sqrt() * T::PARTS as f64;
    is_narrow(width as usize, site.entries() / site.size()).then_some(width.max(1.0))
}

impl<T: Scalar> Candidate<T> for Factor {
    fn kind(&self) -> Kind {
        Kind::Cholesky
    }

    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>> {
        let (n, stored, sparse) = (site.size(), site.entries(), site.matrix.is_sparse());
        if sparse && !site.is_indexable() {
            return Ok(None);
        }
        let (known, estimate) = (site.cache.analysis.get(), site.cache.estimate.get());
        let ordering = ANALYSIS_UNKNOWN * n + ANALYSIS_ENTRY * stored;
        let (first, work, entries, rates) = match (known.as_deref(), seems_banded(site), estimate) {
            _ if !sparse => (0.0, n * n * n / 3.0, n * n / 2.0, DENSE),
            (Some(None), ..) => return Ok(None),
            (Some(Some(found)), ..) => {
                (0.0, found.work, found.entries as f64, if found.is_band() { BAND } else { SPARSE })
            }
            (None, Some(width), _) => (stored, n * width * width, n * width, BAND),
            (None, None, Some(guess)) => (ordering, guess.work, guess.entries, SPARSE),
            (None, None, None) if stored < TREE_LIKE * n => (ordering, 0.0, 2.0 * stored, SPARSE),
            (None, None, None) => (ordering, 20.0 * n * n.sqrt(), 4.0 * stored, SPARSE),
        };
        let reliable = known.is_some() || !sparse;
        let (share, steps) = if self.single { (SINGLE_SHARE, SINGLE_STEPS) } else { (1.0, 1.0) };
        let bytes = entries * if self.single { 4.0 } else { 8.0 };
        if (self.single && rates == BAND)
            || (reliable && (bytes > site.terms.budget || !fits(bytes)))
        {
            return Ok(None);
        }
        let factor = share * (rates.operation * work + rates.entry_made * entries);
        let solve = share * rates.entry_used * entries * if sparse { 1.0 } else { site.share() };
        let trust = if reliable { 1.0 } else { (DOUBT * ordering / factor).min(1.0) };
        let least = site
            .cache
            .given_up
            .get()
            .filter(|_| !reliable)
            .map_or(0.0, |work| share * rates.operation * *work);
        let (made, used) =
            if rates == SPARSE { (LEAVES_MADE * n, LEAVES_USED * n) } else { (0.0, 0.0) };
        let setup = first + made + least.max(trust * factor);
        Ok(Some(Offer { setup, step: site.step() + used + trust * solve, steps, reliable }))
    }

    fn investigate(&self, site: &Site<T>, bar: f64) -> Result<()> {
        let (cache, tree_like) = (site.cache, site.entries() < TREE_LIKE * site.size());
        if cache.estimate.get().is_none() && seems_banded(site).is_none() && !tree_like {
            let estimate =
                Estimate::new(site.team, &site.matrix.sparse(site.team)?, site.is_scattered())?;
            return Ok(_ = cache.estimate.set(estimate));
        }
        // The ordering stops as soon as the factor is seen to lose. That is then the estimate.
        let affordable = bar * site.terms.solves as f64 / (SINGLE_SHARE * SPARSE.operation);
        let given_up = cache.given_up.get().is_some();
        let work = if given_up { f64::INFINITY } else { affordable };
        let most = Limits { entries: site.terms.budget / 4.0, work, ..Limits::NONE };
        match Analysis::within(site.team, &site.matrix, most)? {
            None if work.is_finite() => _ = cache.given_up.set(2.0 * work),
            analysis => _ = cache.analysis.set(analysis),
        }
        Ok(())
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        // A factor that is asked for by name has no budget but the memory.
        let analysis = match site.cache.analysis.get().as_deref() {
            Some(Some(analysis)) => analysis.clone(),
            _ => {
                let room = room_for(4.0 * site.size().powi(2));
                let most = Limits { entries: room / 8.0, ..Limits::NONE };
                Analysis::within(site.team, &site.matrix, most)?.ok_or_else(|| {
                    Error::TooLarge(format!(
                        "the Cholesky factor needs more than the {} that is available. {ADVICE}",
                        describe_bytes(room)
                    ))
                })?
            }
        };
        site.cache.analysis.set(Some(analysis.clone()));
        let bytes = analysis.entries as f64 * if self.single { 4.0 } else { 8.0 };
        require_memory(bytes, "the Cholesky factor", ADVICE)?;
        let tries =
            if self.single { 1 } else { 3 + usize::from(site.prepared.terms.epsilon > 1e-10) };
        let mut row = 0;
        for &shift in &SHIFTS[..tries] {
            match Cholesky::attempt(site.team, &site.matrix, &analysis, -shift, self.single)? {
                Ok(factor) => {
                    let suspect = shift > 0.0 || (!self.single && factor.has_tiny_pivot());
                    let built = Built::new(Kind::Cholesky, None, Inverse::Factor(Arc::new(factor)));
                    let detail = Detail { shift, single: self.single, ..Detail::default() };
                    return Ok(Built { detail, brief: !site.is_kept(), suspect, ..built });
                }
                Err(failed) => row = failed / T::PARTS,
            }
        }
        Err(Error::NotPositiveDefinite(format!(
            "A is not positive definite: its Cholesky factorisation meets a negative pivot in row {row}"
        )))
    }
}
