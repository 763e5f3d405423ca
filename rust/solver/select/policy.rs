//! What `"auto"` does with the candidates' offers.
//!
//! It takes the cheapest offer, and runs it with an *iteration budget*: the cost of the next cheapest, in
//! steps of this one. When more steps than that are forecast to remain, or all its steps would be twice as
//! many, or it stalls, the next takes over from the x reached. A guess that is cheap to test is tested first.

use std::sync::Arc;

use super::candidate::{Candidate, Context, LOSERS, Offer, Trial};
use super::costs;
use super::inverse::Inverse;
use crate::method::{FIRST_FORECAST, FORESIGHT, Forecast};
use crate::number::Scalar;
use crate::solver::recycle::preconditioner as recycled;
use crate::solver::recycle::solutions::RENEWAL;
use crate::solver::{Kind, Reason};
use crate::{Error, Result};

/// A candidate that only might win takes its first steps, if those cost at most half of the losers' share.
const TRIAL: f64 = LOSERS / 2.0;
/// A candidate that was too slow is tried again after so many updates of A.
const REMEMBERED: usize = 8;
/// A choice is compared again when the solves in view have grown by this factor.
const GROWN: f64 = 2.0;

/// Every preconditioner. A name selects the first of its kind.
fn table<T: Scalar>() -> &'static [&'static dyn Candidate<T>] {
    &[
        &super::jacobi::JacobiCandidate,
        &super::ssor::SsorCandidate,
        &super::incomplete::IncompleteCandidate,
        &super::multigrid::MultigridCandidate,
        &super::fsai::InverseFactor,
        #[cfg(feature = "cholesky")]
        &super::nystrom::LowRank,
        #[cfg(feature = "cholesky")]
        &super::cholesky::CholeskyCandidate { single: false },
        #[cfg(feature = "cholesky")]
        &super::cholesky::CholeskyCandidate { single: true },
        #[cfg(feature = "cholesky")]
        &super::cholesky::OfProof,
        &crate::solver::recycle::preconditioner::Earlier,
        &crate::solver::distributed::candidates::Together(Kind::Multigrid),
        &crate::solver::distributed::candidates::Together(Kind::Cholesky),
        &super::unaided::Unaided,
        #[cfg(feature = "cholesky")]
        &super::sketched::Sketched,
    ]
}

/// Those that can be made of this A, with their places in the table.
fn candidates<T: Scalar>(
    cx: &Context<T>,
) -> impl Iterator<Item = (usize, &'static dyn Candidate<T>)> {
    let source = cx.source();
    table().iter().copied().enumerate().filter(move |own| own.1.serves(source))
}

/// What has been counted of a choice.
#[derive(Clone, Default)]
pub(crate) struct Usage {
    /// The solves that it has served on these values, and their steps.
    pub solves: f64,
    pub steps: f64,
    /// Whether one of them has stalled or broken down.
    pub failed: bool,
    /// The steps and the solves that it was offered for, and the solves at its last comparison.
    offered: f64,
    planned: f64,
    compared: f64,
    /// The solves of a matrix, on the whole, among the earlier ones.
    usual: Option<f64>,
    /// Given if it may be recycled.
    origin: Option<Origin>,
}

/// A preconditioner as it was built, and how it has fared since.
#[derive(Clone)]
struct Origin {
    diagonal: Arc<[f64]>,
    /// Its steps on its own matrix, and the cost of those beyond them on later ones.
    steps: f64,
    extra: f64,
    /// The steps that recycling has taken, over those that the drift suggested.
    excess: f64,
}

impl Usage {
    fn mean_steps(&self) -> f64 {
        if self.solves > 0.0 { self.steps / self.solves } else { self.offered }
    }
}

/// The preconditioner in use.
#[derive(Clone)]
pub(crate) struct Choice<T: Scalar> {
    pub inverse: Arc<Inverse<T>>,
    pub iteration_budget: f64,
    pub reason: Reason,
    pub previous: Option<Kind>,
    /// The steps that a slow start is believed to foretell.
    pub expected: f64,
    pub usage: Usage,
    /// Whether the strongest preconditioner has been given up before it, so that A is probably singular.
    pub suspected_singular: bool,
    /// The cost of its set-up for each solve, and of its step.
    setup: f64,
    step: f64,
    /// The rounds that were forecast to remain when it was found too slow.
    rounds: f64,
    /// All that have been tried, this one last.
    trials: Vec<Trial>,
}

impl<T: Scalar> Choice<T> {
    /// Whether it has no set-up that leaving it would waste.
    pub fn is_light(&self) -> bool {
        matches!(self.inverse.kind, None | Some(Kind::Jacobi))
    }

    /// Its origin, with what it has done on these values taken in.
    fn origin(&self) -> Option<Origin> {
        let origin = self.usage.origin.clone()?;
        let usage = &self.usage;
        let steps = usage.mean_steps().max(self.trials.last().map_or(0.0, |trial| trial.steps));
        if self.reason != Reason::Recycled {
            return Some(Origin { steps: usage.mean_steps(), ..origin });
        }
        let extra = origin.extra + self.step * (usage.steps - usage.solves * origin.steps).max(0.0);
        Some(Origin { extra, excess: origin.excess * steps.max(1.0) / usage.offered, ..origin })
    }

    /// The candidates that were tried before it, and are not yet to be tried on the next matrix. A matrix
    /// that could not be solved teaches nothing.
    fn still_rejected(&self) -> Vec<Trial> {
        let Some((_, before)) = self.trials.split_last() else { return Vec::new() };
        if self.usage.failed || self.usage.solves == 0.0 {
            return Vec::new();
        }
        let kept = before.iter().filter(|trial| trial.remembered > 0 && trial.kind != Kind::Custom);
        kept.map(|trial| Trial { spent: 0.0, remembered: trial.remembered - 1, ..*trial }).collect()
    }

    /// One that will not be left for being slow.
    pub fn settled(inverse: Inverse<T>, reason: Reason) -> Self {
        Self {
            inverse: Arc::new(inverse),
            iteration_budget: f64::INFINITY,
            reason,
            previous: None,
            expected: 0.0,
            usage: Usage::default(),
            suspected_singular: false,
            setup: 0.0,
            step: 1.0,
            rounds: 1.0,
            trials: Vec::new(),
        }
    }
}

pub(super) fn named<T: Scalar>(cx: Context<T>, kind: Kind) -> Result<Choice<T>> {
    let missing = || match cx.function {
        Some(_) if kind == Kind::Jacobi => Error::Hidden("without its diagonal, Jacobi".into()),
        Some(_) => Error::Hidden("this preconditioner".into()),
        None => Error::Invalid(format!("this build has no {kind:?} preconditioner")),
    };
    let (_, candidate) = candidates(&cx).find(|own| own.1.kind() == kind).ok_or_else(missing)?;
    let inverse = Some(cx.build(candidate)?).filter(|inverse| inverse.kind.is_some());
    Ok(Choice::settled(inverse.ok_or_else(missing)?, Reason::Named))
}

/// How the candidates that have a turn left compare.
struct Comparison {
    /// The one to run, by its place in the table.
    next: Option<(usize, Offer)>,
    /// The least cost of a solve.
    cost: f64,
    /// Another comparison is due once a solve is seen to cost more than this.
    break_even_cost: f64,
}

/// Investigates until the cheapest offer is reliable, or else costs more than `bar`.
fn compare<T: Scalar>(cx: &Context<T>, bar: f64) -> Result<Comparison> {
    let cost = |offer: &Offer| offer.setup / cx.solves + offer.step * offer.steps;
    let inquiry = |offer: &Offer| offer.inquiry / cx.solves / LOSERS;
    let mut offers = Vec::with_capacity(table::<T>().len());
    loop {
        offers.clear();
        for (index, candidate) in candidates(cx) {
            if cx.trials.iter().filter(|trial| trial.index == index).count() < candidate.turns() {
                let times = if candidate.is_iterative() { cx.demand } else { 1.0 };
                offers.extend(candidate.offer(cx)?.map(|offer| (index, offer.lengthened(times))));
            }
        }
        let least = |by: &dyn Fn(&Offer) -> f64| {
            let best = offers.iter().copied().min_by(|a, b| by(&a.1).total_cmp(&by(&b.1)));
            (best, best.map_or(f64::INFINITY, |best| by(&best.1)))
        };
        let ((best, lowest), (doubted, break_even_cost)) = (least(&cost), least(&inquiry));
        let sure = least(&|offer| if offer.reliable { cost(offer) } else { bar }).1.min(bar);
        // Steps that may be far fewer than offered are the cheapest way to find out.
        let first = cx.trials.is_empty() && cx.earlier.is_none();
        let hopeful = |offer: &Offer| first && offer.fewest < offer.steps;
        let trial = offers.iter().copied().find(|(_, offer)| {
            let trial = (offer.setup + FIRST_FORECAST * offer.step) / cx.solves;
            hopeful(offer) && offer.fewest * offer.step < lowest && trial <= TRIAL * lowest
        });
        let (index, allowance) = match (trial.or(best), doubted) {
            (Some((index, offer)), _) if !offer.reliable && lowest < bar => (index, sure / 2.0),
            (Some((_, offer)), Some((index, _))) if break_even_cost < sure && !hopeful(&offer) => {
                (index, LOSERS * sure)
            }
            (next, _) => {
                return Ok(Comparison {
                    next,
                    cost: lowest,
                    break_even_cost: break_even_cost.min(lowest),
                });
            }
        };
        table()[index].investigate(cx, sure, allowance * cx.solves)?;
    }
}

/// Has each candidate make its offer, and make it sure, so that a study sees the terms. The factor is
/// ordered only for a solve that costs more than nothing.
#[cfg(feature = "python")]
pub(super) fn survey<T: Scalar>(cx: &Context<T>, bar: f64) -> Result<()> {
    cx.look_closer()?;
    for (_, candidate) in candidates(cx) {
        let open = candidate.offer(cx)?.is_some_and(|offer| !offer.reliable);
        if open && (bar > 0.0 || candidate.kind() != Kind::Cholesky) {
            candidate.investigate(cx, bar, f64::INFINITY)?;
        }
        candidate.offer(cx)?;
    }
    Ok(())
}

/// Builds the next candidate that can be built, after those of these `trials`.
fn next<T: Scalar>(cx: Context<T>, trials: &[Trial]) -> Result<Option<Choice<T>>> {
    let mut trials = trials.to_vec();
    while let Some((index, offer)) =
        compare(&Context { trials: &trials, ..cx }, f64::INFINITY)?.next
    {
        let candidate = table::<T>()[index];
        let built = cx.build(candidate);
        let broke = matches!(built, Err(Error::NotPositiveDefinite(_)));
        let kind = candidate.kind();
        let offered = offer.steps;
        // A factor that breaks down in single precision shows so great a condition number.
        let root = f64::from(f32::EPSILON).recip().sqrt();
        let steps = if broke && kind == Kind::Cholesky { root * offered } else { 0.0 };
        // A factor in double precision breaks down only on a matrix that is not definite, which says
        // nothing of the next.
        let remembered = if broke && !candidate.is_iterative() { 0 } else { REMEMBERED };
        trials.push(Trial { index, kind, offered, steps, spent: 0.0, remembered });
        // Steps will name the offending direction, or manage with less memory.
        if let Err(Error::NotPositiveDefinite(_) | Error::OutOfMemory(_) | Error::TooLarge(_)) =
            built
        {
            continue;
        }
        let inverse = built?;
        let reason = inverse.kind.map_or(Reason::Hidden, |_| candidate.reason());
        let choice = Choice::settled(inverse, reason);
        let rivals = compare(&Context { trials: &trials, ..cx }, 0.0)?;
        // The more that has been lost, the sooner a slow pace is believed.
        let lost = trials.iter().map(|trial| trial.spent).sum::<f64>() / offer.step;
        let iteration_budget = rivals.break_even_cost / offer.step;
        let expected = offer.most.max(FORESIGHT * lost);
        let reusable = cx.workload.recycle && !choice.is_light() && !choice.inverse.suspect;
        let origin = reusable.then(|| recycled::diagonal(&cx)).transpose()?;
        let origin =
            origin.map(|diagonal| Origin { diagonal, steps: offer.steps, extra: 0.0, excess: 1.0 });
        // With recycling its steps are counted, and the second solve knows more than the offer did.
        let planned = cx.solves;
        let compared = if cx.workload.recycle { 1.0 } else { cx.solves };
        let usage = Usage { offered, planned, compared, origin, ..Usage::default() };
        let setup = offer.setup / cx.solves;
        let step = offer.step;
        return Ok(Some(Choice {
            iteration_budget,
            expected,
            usage,
            setup,
            step,
            trials,
            ..choice
        }));
    }
    Ok(None)
}

/// The first choice. What was too slow for an `earlier` matrix is not tried again for a while.
pub(super) fn first<T: Scalar>(
    mut cx: Context<T>,
    earlier: Option<&Choice<T>>,
) -> Result<Choice<T>> {
    let left = earlier.map_or(Vec::new(), Choice::still_rejected);
    let (mut origin, mut usual) = (None, None);
    if let Some(old) = earlier.filter(|_| cx.workload.recycle) {
        let solves = old.usage.solves.max(1.0);
        cx.solves = *usual.insert(old.usage.usual.map_or(solves, |usual| (usual + solves) / 2.0));
        origin = old.origin();
        if let Some(Origin { diagonal, steps, extra, excess }) = &origin {
            let steps = excess * recycled::steps(&cx, diagonal, *steps)?;
            cx.recycled = Some(Offer::new(extra + RENEWAL * cx.step(), old.step, steps));
        }
    }
    let choice = match next(cx, &left)? {
        None if !left.is_empty() => next(cx, &[])?,
        choice => choice,
    };
    let mut choice = choice.unwrap_or_else(|| Choice::settled(Inverse::none(), Reason::Cheapest));
    choice.usage.usual = usual;
    if choice.reason == Reason::Recycled {
        choice.usage.origin = origin;
    } else if let (Some(new), Some(old), Some(offer)) =
        (&mut choice.usage.origin, origin, cx.recycled)
    {
        // Recycling is tried again once a share of what was spent instead has made up for its excess.
        let instead = choice.setup + choice.step * choice.usage.offered;
        new.excess = (old.excess * (1.0 - TRIAL * instead / (offer.step * offer.steps))).max(1.0);
    }
    Ok(choice)
}

/// Takes a candidate that costs less than the choice has, each time that the solves have grown.
pub(super) fn reconsider<T: Scalar>(cx: Context<T>, choice: &mut Choice<T>) -> Result<()> {
    let solves = cx.columns as f64 + if cx.workload.recycle { choice.usage.solves } else { 0.0 };
    if solves < GROWN * choice.usage.compared
        || choice.inverse.is_exact()
        || choice.trials.is_empty()
    {
        return Ok(());
    }
    let cx = Context { solves: solves.max(choice.usage.planned), ..cx };
    let cost = choice.step * choice.usage.mean_steps();
    if compare(&Context { trials: &choice.trials, ..cx }, cost)?.cost < cost {
        switch(cx, choice, Reason::Cheapest)?;
    }
    choice.usage.compared = solves;
    Ok(())
}

/// Sets the iteration budget afresh, from offers that are reliable wherever that matters.
/// `None` if it has run out.
pub(super) fn review<T: Scalar>(
    cx: Context<T>,
    choice: &mut Choice<T>,
    seen: Forecast,
) -> Result<Option<f64>> {
    // A pace misleads, as where the residual lingers while the error falls. The correction is fitted to
    // runs whose steps were guessed from entries.
    let offered = choice.usage.offered;
    let light = choice.is_light();
    let model = if light { &costs::JACOBI_REMAINING_STEPS } else { &costs::REMAINING_STEPS };
    let doubted = light && choice.expected > offered;
    let remaining = match doubted || choice.inverse.complete || cx.function.is_some() {
        true => seen.remaining,
        false => cx.guess(model, seen.features(offered)).median,
    };
    if let Some(trial) = choice.trials.last_mut() {
        trial.steps = seen.taken + remaining;
        trial.spent = choice.setup + choice.step * seen.taken;
    }
    let remaining_cost = Forecast { remaining, ..seen }.charge();
    // Small entries of x cost any other iteration as many rounds.
    choice.rounds = 1.0 + seen.later_rounds;
    let cx = Context { trials: &choice.trials, demand: cx.demand * choice.rounds, ..cx };
    let rivals = compare(&cx, remaining_cost * choice.step)?;
    choice.iteration_budget = rivals.break_even_cost / choice.step;
    if remaining_cost >= choice.iteration_budget {
        return Ok(None);
    }
    choice.rounds = 1.0;
    Ok(Some(choice.iteration_budget))
}

/// Replaces the choice by the next. If there is none, one that was only slow goes on for good.
pub(super) fn switch<T: Scalar>(
    cx: Context<T>,
    choice: &mut Choice<T>,
    reason: Reason,
) -> Result<bool> {
    let rounds = std::mem::replace(&mut choice.rounds, 1.0);
    let cx = Context { demand: cx.demand * rounds, ..cx };
    let Some(next) = next(cx, &choice.trials)? else {
        choice.iteration_budget = f64::INFINITY;
        return Ok(reason == Reason::Slow);
    };
    let usual = choice.usage.usual;
    let old = choice.origin();
    let suspected_singular = choice.suspected_singular || choice.inverse.is_strongest();
    *choice = Choice { reason, previous: choice.inverse.kind, suspected_singular, ..next };
    choice.usage.usual = usual;
    if let (Some(new), Some(old)) = (&mut choice.usage.origin, old) {
        new.excess = old.excess;
    }
    Ok(true)
}
