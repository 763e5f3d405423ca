//! What `"auto"` does with the candidates' offers.
//!
//! It builds the cheapest, and runs it with an *iteration budget*: the price of the next cheapest, in iterations
//! of this one. When more than that are forecast to remain, or all its iterations would be twice as many, or it
//! stalls, the next takes over from the x reached. A price that is only a hope is first made sure.

use std::sync::Arc;

use super::candidate::{Candidate, Context, Offer, TRIAL, Trial};
use super::inverse::Inverse;
use super::rates;
use crate::method::{Budget, Forecast};
use crate::number::Scalar;
use crate::solver::recycle::preconditioner as recycled;
use crate::solver::recycle::solutions::RENEWAL;
use crate::solver::{Kind, Reason};
use crate::{Error, Result};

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
    // What defeats the factor is singular, and a strong preconditioner fills x with rounding along null vectors.
    let singular = cx.trials.iter().any(|trial| trial.strongest);
    let all = table().iter().copied().enumerate();
    all.filter(move |own| own.1.serves(source) && (!singular || own.1.kind() == Kind::Jacobi))
}

/// What has been counted of a choice.
#[derive(Clone, Default)]
pub(crate) struct Usage {
    /// The solves that it has served on these values, and their iterations.
    pub solves: f64,
    pub iterations: f64,
    /// Whether one of them has stalled or broken down.
    pub failed: bool,
    /// The iterations and the solves that it was offered for, and the solves at its last comparison.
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
    /// Its iterations on its own matrix, and the cost of those beyond them on later ones.
    iterations: f64,
    extra: f64,
    /// The iterations that recycling has taken, over those that the drift suggested.
    excess: f64,
}

impl Usage {
    fn mean_iterations(&self) -> f64 {
        if self.solves > 0.0 { self.iterations / self.solves } else { self.offered }
    }
}

/// The preconditioner in use.
#[derive(Clone)]
pub(crate) struct Choice<T: Scalar> {
    pub inverse: Arc<Inverse<T>>,
    pub iteration_budget: f64,
    pub reason: Reason,
    pub previous: Option<Kind>,
    pub usage: Usage,
    /// Whether the strongest preconditioner has been given up before it, so that A is probably singular.
    pub suspected_singular: bool,
    /// The cost of its set-up for each solve, and of its iteration.
    setup: f64,
    iteration: f64,
    /// The rounds that were forecast to remain when it was found too slow.
    rounds: f64,
    /// All that have been tried, this one last.
    trials: Vec<Trial>,
}

impl<T: Scalar> Choice<T> {
    /// When its run is to be reviewed.
    pub fn budget(&self) -> Budget {
        Budget { iterations: self.iteration_budget, expected: self.usage.offered }
    }

    /// Whether it has no set-up that leaving it would waste.
    pub fn is_light(&self) -> bool {
        matches!(self.inverse.kind, None | Some(Kind::Jacobi))
    }

    /// Its origin, with what it has done on these values taken in.
    fn origin(&self) -> Option<Origin> {
        let origin = self.usage.origin.clone()?;
        let usage = &self.usage;
        let iterations =
            usage.mean_iterations().max(self.trials.last().map_or(0.0, |trial| trial.iterations));
        if self.reason != Reason::Recycled {
            return Some(Origin { iterations: usage.mean_iterations(), ..origin });
        }
        let extra = origin.extra
            + self.iteration * (usage.iterations - usage.solves * origin.iterations).max(0.0);
        Some(Origin {
            extra,
            excess: origin.excess * iterations.max(1.0) / usage.offered,
            ..origin
        })
    }

    /// The candidates that were tried before it, and are not yet to be tried on the next matrix. A matrix
    /// that could not be solved teaches nothing.
    fn still_rejected(&self) -> Vec<Trial> {
        let Some((_, before)) = self.trials.split_last() else { return Vec::new() };
        if self.usage.failed || self.usage.solves == 0.0 {
            return Vec::new();
        }
        let kept = before.iter().filter(|trial| trial.remembered > 0 && trial.kind != Kind::Custom);
        kept.map(|trial| Trial {
            strongest: false,
            spent: 0.0,
            remembered: trial.remembered - 1,
            ..*trial
        })
        .collect()
    }

    /// One that will not be left for being slow.
    pub fn settled(inverse: Inverse<T>, reason: Reason) -> Self {
        Self {
            inverse: Arc::new(inverse),
            iteration_budget: f64::INFINITY,
            reason,
            previous: None,
            usage: Usage::default(),
            suspected_singular: false,
            setup: 0.0,
            iteration: 1.0,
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

/// An `offer` for the digits that are asked and for any constraints or eigenvectors, after set-ups of this price were `lost`.
fn in_context<T: Scalar>(
    cx: &Context<T>,
    candidate: &dyn Candidate<T>,
    mut offer: Offer,
    lost: f64,
) -> Offer {
    if candidate.kind() != Kind::Cholesky {
        offer.setup += lost;
    }
    if candidate.is_iterative() {
        offer.iteration += cx.workload.added_work(cx.size());
        offer.iterations *= cx.demand;
        if candidate.kind() != Kind::Jacobi {
            offer.iterations += cx.workload.added_iterations();
        }
    } else if cx.workload.eigenvectors > 0 {
        offer.iteration += rates::LANCZOS_SHARE * cx.workload.added_work(cx.size());
        offer.iterations = rates::LANCZOS_STEPS;
    }
    offer
}

/// Investigates until the cheapest offer is reliable, or else costs more than `bar`.
fn compare<T: Scalar>(cx: &Context<T>, bar: f64) -> Result<Comparison> {
    let cost = |offer: &Offer| offer.setup / cx.solves + offer.iteration * offer.iterations;
    let inquiry = |offer: &Offer| offer.inquiry / cx.solves / TRIAL;
    // Each set-up that is lost makes the next less credible. A factor has no iterations to be wrong about.
    let lost: f64 = cx
        .trials
        .iter()
        .filter(|trial| trial.kind != Kind::Jacobi)
        .map(|trial| trial.spent * cx.solves)
        .sum();
    let mut offers = Vec::with_capacity(table::<T>().len());
    loop {
        offers.clear();
        for (index, candidate) in candidates(cx) {
            if cx.trials.iter().filter(|trial| trial.index == index).count() < candidate.turns() {
                offers.extend(
                    candidate
                        .offer(cx)?
                        .map(|offer| (index, in_context(cx, candidate, offer, lost))),
                );
            }
        }
        let least = |by: &dyn Fn(&Offer) -> f64| {
            let best = offers.iter().copied().min_by(|a, b| by(&a.1).total_cmp(&by(&b.1)));
            (best, best.map_or(f64::INFINITY, |best| by(&best.1)))
        };
        let ((best, lowest), (doubted, break_even_cost)) = (least(&cost), least(&inquiry));
        let sure = least(&|offer| if offer.reliable { cost(offer) } else { bar }).1.min(bar);
        let (index, allowance) = match (best, doubted) {
            (Some((index, offer)), _) if !offer.reliable && lowest < bar => (index, sure / 2.0),
            (Some(_), Some((index, _))) if break_even_cost < sure => (index, TRIAL * sure),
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
        let strongest = built.as_ref().is_ok_and(Inverse::is_strongest);
        let spent = if broke { offer.setup / cx.solves } else { 0.0 };
        // A factor in double precision breaks down only on a matrix that is not definite, which says
        // nothing of the next.
        let remembered = if broke && !candidate.is_iterative() { 0 } else { REMEMBERED };
        trials.push(Trial { index, kind, iterations: 0.0, strongest, spent, remembered });
        // Iterations will name the offending direction, or manage with less memory.
        if let Err(Error::NotPositiveDefinite(_) | Error::OutOfMemory(_) | Error::TooLarge(_)) =
            built
        {
            continue;
        }
        let inverse = built?;
        let reason = inverse.kind.map_or(Reason::Hidden, |_| candidate.reason());
        let choice = Choice::settled(inverse, reason);
        let rivals = compare(&Context { trials: &trials, ..cx }, 0.0)?;
        let iteration_budget = rivals.break_even_cost / offer.iteration;
        let reusable = cx.workload.recycle && !choice.is_light() && !choice.inverse.suspect;
        let origin = reusable.then(|| recycled::diagonal(&cx)).transpose()?;
        let origin = origin.map(|diagonal| Origin {
            diagonal,
            iterations: offer.iterations,
            extra: 0.0,
            excess: 1.0,
        });
        // With recycling its iterations are counted, and the second solve knows more than the offer did.
        let planned = cx.solves;
        let compared = if cx.workload.recycle { 1.0 } else { cx.solves };
        let usage =
            Usage { offered: offer.iterations, planned, compared, origin, ..Usage::default() };
        let setup = offer.setup / cx.solves;
        let iteration = offer.iteration;
        return Ok(Some(Choice { iteration_budget, usage, setup, iteration, trials, ..choice }));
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
        if let Some(Origin { diagonal, iterations, extra, excess }) = &origin {
            let iterations = excess * recycled::iterations(&cx, diagonal, *iterations)?;
            cx.recycled =
                Some(Offer::new(extra + RENEWAL * cx.plain_iteration(), old.iteration, iterations));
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
        let instead = choice.setup + choice.iteration * choice.usage.offered;
        new.excess =
            (old.excess * (1.0 - TRIAL * instead / (offer.iteration * offer.iterations))).max(1.0);
    }
    Ok(choice)
}

/// Takes a candidate that costs less than the choice has, each time that the solves have grown.
pub(super) fn reconsider<T: Scalar>(cx: Context<T>, choice: &mut Choice<T>) -> Result<()> {
    #[cfg(feature = "cholesky")]
    if cx.workload.recycle
        && let Some(reordered) = super::cholesky::reordered(&cx, &choice.inverse)?
    {
        choice.inverse = Arc::new(reordered);
    }
    let solves = cx.columns as f64 + if cx.workload.recycle { choice.usage.solves } else { 0.0 };
    if solves < GROWN * choice.usage.compared
        || choice.inverse.is_exact()
        || choice.trials.is_empty()
    {
        return Ok(());
    }
    let cx = Context { solves: solves.max(choice.usage.planned), ..cx };
    let cost = choice.iteration * choice.usage.mean_iterations();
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
    if let Some(trial) = choice.trials.last_mut() {
        trial.iterations = seen.taken + seen.remaining;
        trial.spent = choice.setup + choice.iteration * seen.taken;
    }
    if choice.inverse.kind == Some(Kind::Jacobi) {
        let as_stored = super::jacobi::iteration_as_stored(&cx, &choice.inverse)
            + cx.workload.added_work(cx.size());
        choice.iteration = as_stored.min(choice.iteration);
    }
    let remaining_cost = seen.charge();
    // Small entries of x cost any other iteration as many rounds.
    choice.rounds = 1.0 + seen.later_rounds;
    let cx = Context { trials: &choice.trials, demand: cx.demand * choice.rounds, ..cx };
    let rivals = compare(&cx, remaining_cost * choice.iteration)?;
    choice.iteration_budget = rivals.break_even_cost / choice.iteration;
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
