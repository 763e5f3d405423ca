//! What `"auto"` does with the candidates' offers.
//!
//! It takes the cheapest offer, and runs it with a *patience*: the cost of the next cheapest, in
//! steps of this one. When more steps than that are forecast to remain, or the run stalls, the next
//! takes over from the x reached. Each preconditioner in use is called a *rung*.

use std::sync::Arc;

use super::{Built, Offer, Site, table};
use crate::kernel::Scalar;
use crate::method::Forecast;
use crate::solver::{Kind, Reason};
use crate::{Error, Result};

/// A solver that is kept is expected to spread its set-up over this many solves. Fewer solves than
/// this are the columns of one call.
pub(crate) const REUSES: usize = 30;
/// Any set-up, however small the matrix, as the first choice.
const FIRST_SETUP: f64 = 10_000.0;
/// The same with a restart.
const LATER_SETUP: f64 = 100_000.0;
/// A rung that is forecast to need more steps than this is always reviewed.
const WATCHFUL: f64 = 500.0;
/// Until the expected steps are taken, a forecast is discounted so much. On stiffness matrices the
/// residual lingers while the error falls, and then drops.
const PLATEAU: f64 = 1.6;
/// Where A shows signs of being singular, the last resort may take this many plain steps.
const SUSPECT_STEPS: f64 = 1000.0;
/// It may take more, up to this much work.
const SUSPECT_WORK: f64 = 3e9;
/// The steps where it shows none.
const UNSUSPECTED_STEPS: f64 = 100.0;
/// The work there.
const UNSUSPECTED_WORK: f64 = 3e7;

/// A candidate that has been tried.
#[derive(Clone, Copy)]
pub(super) struct Trial {
    /// Its place in the table.
    index: usize,
    pub kind: Kind,
    /// The steps that it was last forecast to need in all, or zero.
    pub steps: f64,
}

/// The preconditioner in use.
#[derive(Clone)]
pub(in crate::solver) struct Rung<T: Scalar> {
    pub built: Arc<Built<T>>,
    pub patience: f64,
    pub reason: Reason,
    pub previous: Option<Kind>,
    /// The steps that were expected of it, if it has a set-up that leaving it would waste.
    pub expected: Option<f64>,
    /// The cost of its step.
    step: f64,
    /// All rungs so far, this one last.
    trials: Vec<Trial>,
}

impl<T: Scalar> Rung<T> {
    /// One that will not be left for being slow.
    pub fn settled(built: Built<T>, reason: Reason) -> Self {
        let (built, trials) = (Arc::new(built), Vec::new());
        Self {
            built,
            patience: f64::INFINITY,
            reason,
            previous: None,
            expected: None,
            step: 1.0,
            trials,
        }
    }
}

/// The cheapest offer of a candidate that has not been tried: its place, and its cost for a solve.
/// If that is under `bar`, the offer is reliable.
fn cheapest<T: Scalar>(site: &Site<T>, bar: f64) -> Result<Option<(usize, Offer, f64)>> {
    let candidates = table::<T>();
    loop {
        let (mut best, mut sure) = (None::<(usize, Offer, f64)>, bar);
        for (index, candidate) in candidates.iter().enumerate() {
            if site.trials.iter().all(|trial| trial.index != index)
                && let Some(offer) = candidate.offer(site)?
            {
                let switch = if site.trials.is_empty() { FIRST_SETUP } else { LATER_SETUP };
                let setup = if offer.setup > 0.0 { switch + offer.setup } else { 0.0 };
                let cost = setup / site.terms.solves as f64 + offer.step * offer.steps;
                sure = if offer.reliable { sure.min(cost) } else { sure };
                if best.is_none_or(|best| cost < best.2) {
                    best = Some((index, offer, cost));
                }
            }
        }
        match best {
            Some((index, offer, cost)) if !offer.reliable && cost < bar => {
                candidates[index].investigate(site, sure)?
            }
            _ => return Ok(best),
        }
    }
}

/// Builds the cheapest candidate that can be built, and adds each that it tries to `trials`.
fn next<T: Scalar>(site: Site<T>, trials: &mut Vec<Trial>) -> Result<Option<Rung<T>>> {
    while let Some((index, offer, _)) = cheapest(&Site { trials, ..site }, f64::INFINITY)? {
        let candidate = table::<T>()[index];
        let built = candidate.build(&Site { trials, ..site });
        trials.push(Trial { index, kind: candidate.kind(), steps: 0.0 });
        match built {
            // Steps will name the offending direction, or manage with less memory.
            Err(Error::NotPositiveDefinite(_) | Error::OutOfMemory(_) | Error::TooLarge(_)) => {}
            built => {
                let rung = Rung::settled(built?, Reason::Cheapest);
                // The first review comes early, since a rival's offer may depend on how this one does.
                let rival = cheapest(&Site { trials, ..site }, 0.0)?;
                let patience =
                    rival.map_or(f64::INFINITY, |rival| (rival.2 / offer.step).min(WATCHFUL));
                return Ok(Some(Rung {
                    patience,
                    expected: (offer.setup > 0.0).then_some(offer.steps),
                    step: offer.step,
                    trials: trials.clone(),
                    ..rung
                }));
            }
        }
    }
    Ok(None)
}

/// The first rung. What was too slow for an `earlier` matrix is not tried again.
pub(super) fn first<T: Scalar>(site: Site<T>, earlier: Option<&Rung<T>>) -> Result<Rung<T>> {
    let left = earlier.and_then(|rung| rung.trials.split_last()).map_or(&[][..], |split| split.1);
    let rung = match next(site, &mut left.to_vec())? {
        None if !left.is_empty() => next(site, &mut Vec::new())?,
        rung => rung,
    };
    Ok(rung.unwrap_or_else(|| Rung::settled(Built::none(), Reason::Cheapest)))
}

/// Sets the patience afresh, from offers that are reliable wherever that matters.
pub(super) fn review<T: Scalar>(
    site: Site<T>,
    rung: &mut Rung<T>,
    forecast: Forecast,
) -> Result<()> {
    if let Some(trial) = rung.trials.last_mut() {
        trial.steps = forecast.taken + forecast.remaining;
    }
    let on_course = rung.expected.is_some_and(|steps| forecast.taken < steps);
    let step = rung.step / if on_course { PLATEAU } else { 1.0 };
    let rival = cheapest(&Site { trials: &rung.trials, ..site }, forecast.remaining * step)?;
    rung.patience = rival.map_or(f64::INFINITY, |rival| rival.2 / step);
    Ok(())
}

/// Replaces the rung by the next. If there is none, one that was only slow goes on for good.
pub(super) fn climb<T: Scalar>(site: Site<T>, rung: &mut Rung<T>, reason: Reason) -> Result<bool> {
    // An interruption must not use up the candidate that it hit, so this works on a copy.
    let Some(next) = next(site, &mut rung.trials.clone())? else {
        rung.patience = f64::INFINITY;
        return Ok(reason == Reason::Slow);
    };
    *rung = Rung { reason, previous: rung.built.kind, ..next };
    Ok(true)
}

pub(super) fn last_resort<T: Scalar>(site: &Site<T>, suspect: bool) -> f64 {
    let (steps, work) =
        if suspect { (SUSPECT_STEPS, SUSPECT_WORK) } else { (UNSUSPECTED_STEPS, UNSUSPECTED_WORK) };
    steps.max(work / site.step())
}
