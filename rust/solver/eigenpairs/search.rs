//! Runs Lanczos or LOBPCG with the plan's preconditioner, and changes that where it falls short.

use crate::eigen::{Lobpcg, Pairs, Pencil, Wanted, block_width, inverse_iteration, lanczos};
use crate::factor::Cholesky;
use crate::method::Forecast;
use crate::number::Scalar;
use crate::operator::Operator;
use crate::runtime::memory::collect;
use crate::solver::Reason;
use crate::solver::select::Choice;
use crate::solver::select::inverse::Form;
use crate::solver::setup::prepared::Call;
use crate::solver::setup::state::Setup;
use crate::{Error, Result};

/// No rate is read from fewer iterations than this.
const FIRST_FORECAST: usize = 8;
/// LOBPCG has stalled if the second half of so many iterations or more has not halved the residual.
const PATIENCE: usize = 60;
const PROGRESS: f64 = 0.5;
/// Away from rounding, it is given so many times as long. A residual may rest while its vector turns towards a lower one.
const FAR_PATIENCE: usize = 50;
const NEAR: f64 = 100.0;
/// After so many iterations, a block that ends within a cluster has its spare columns doubled, while it is less than so
/// many times as wide as at first.
const SETTLED: usize = 20;
const WIDEST: usize = 3;

enum End {
    Converged,
    /// The block ends within a cluster.
    Crowded,
    Left(Reason),
}

pub(super) struct Search<'a, T: Scalar> {
    pub setup: &'a Setup<T>,
    pub call: &'a Call<'a, T>,
    pub pencil: &'a Pencil<'a>,
    pub wanted: &'a Wanted<'a>,
    pub max_iterations: usize,
    pub iterations: usize,
    /// Whether Lanczos found the pairs.
    pub inverted: bool,
}

/// Where the eigenvalues span more digits than the precision has, an `attempt` to improve the `known` pairs may spoil
/// them, or end with too few vectors that are independent.
fn better_of(known: Pairs, attempt: Result<Pairs>) -> Result<Pairs> {
    match attempt {
        Ok(pairs) if pairs.excess < known.excess => Ok(pairs),
        Ok(_) | Err(Error::Invalid(_)) => Ok(known),
        Err(error) => Err(error),
    }
}

impl<T: Scalar<Real = f64>> Search<'_, T> {
    pub fn run(&mut self) -> Result<Pairs> {
        let Self { setup, call, pencil, wanted, .. } = *self;
        let mut vectors = Vec::new();
        loop {
            let choice = setup.plan.choice();
            // A factor of A with some unknowns held is only a preconditioner.
            if let Form::Factor(held) = &*choice.inverse.form
                && choice.inverse.is_strongest()
                && setup.prepared.nullspace.is_none()
            {
                drop(vectors);
                let factor = held.get(call, &setup.prepared)?;
                let found = lanczos(
                    pencil,
                    &factor,
                    wanted,
                    self.max_iterations.saturating_sub(self.iterations),
                )?;
                self.iterations += found.iterations;
                self.inverted = true;
                vectors = found.vectors;
                if vectors.len() == wanted.count * pencil.size {
                    return self.polish(&choice, &factor, Pairs::within(pencil, wanted, vectors)?);
                }
            }
            let (pairs, reason) =
                choice.inverse.with_system_as_numbered(call, &setup.prepared, |system| {
                    self.descend(&choice, system.preconditioner, vectors)
                })?;
            let may_switch = setup.plan.automatic
                && !choice.inverse.is_strongest()
                && self.iterations < self.max_iterations;
            if pairs.have_converged()
                || !may_switch
                || !setup.plan.switch(setup.context(call)?, &choice, reason)?
            {
                return Ok(pairs);
            }
            vectors = pairs.vectors;
        }
    }

    /// Lanczos' vectors are accurate in the norm of A, which can leave large residuals in the stiffest rows. Inverse
    /// iteration mends those, and LOBPCG what the rounding of the factor has left.
    fn polish(&mut self, choice: &Choice<T>, factor: &Cholesky, mut pairs: Pairs) -> Result<Pairs> {
        let Self { setup, call, pencil, wanted, .. } = *self;
        if !pairs.have_converged() {
            let vectors = inverse_iteration(pencil, factor, &pairs.vectors)?;
            pairs = better_of(pairs, Pairs::within(pencil, wanted, vectors))?;
        }
        if !pairs.have_converged() {
            let start = collect(pairs.vectors.iter().copied())?;
            let descended =
                choice.inverse.with_system_as_numbered(call, &setup.prepared, |system| {
                    self.descend(choice, system.preconditioner, start)
                });
            pairs = better_of(pairs, descended.map(|(pairs, _)| pairs))?;
        }
        Ok(pairs)
    }

    /// LOBPCG, until the pairs have converged or there is this reason to leave the `choice`.
    fn descend(
        &mut self,
        choice: &Choice<T>,
        inverse: Option<&dyn Operator<f64>>,
        mut start: Vec<f64>,
    ) -> Result<(Pairs, Reason)> {
        let count = self.wanted.count;
        let mut width = block_width(count);
        let mut before = f64::INFINITY;
        loop {
            let mut method = Lobpcg::new(self.pencil, self.wanted, width, start)?;
            let may_widen = width < WIDEST * block_width(count);
            let reason = match self.iterate(choice, inverse, &mut method, may_widen)? {
                End::Crowded => {
                    start = method.into_vectors(width);
                    width += width - count;
                    continue;
                }
                End::Converged => None,
                End::Left(reason) => Some(reason),
            };
            let pairs = Pairs::within(self.pencil, self.wanted, method.into_vectors(count))?;
            // The residuals of the recurrence may have drifted from the true ones.
            if pairs.have_converged() || reason.is_some() || pairs.excess > PROGRESS * before {
                return Ok((pairs, reason.unwrap_or(Reason::Stalled)));
            }
            (before, start) = (pairs.excess, pairs.vectors);
        }
    }

    fn iterate(
        &mut self,
        choice: &Choice<T>,
        inverse: Option<&dyn Operator<f64>>,
        method: &mut Lobpcg,
        may_widen: bool,
    ) -> Result<End> {
        let mut budget = choice.iteration_budget;
        // The least excess so far, after each iteration.
        let mut course = vec![method.excess];
        while !method.has_converged() {
            let taken = course.len() - 1;
            let (now, then) = (course[taken], course[taken / 2]);
            let patience = if now < NEAR { PATIENCE } else { FAR_PATIENCE * PATIENCE };
            if self.iterations >= self.max_iterations
                || (taken >= patience && now > PROGRESS * then)
            {
                return Ok(End::Left(Reason::Stalled));
            }
            if may_widen && taken >= SETTLED && method.is_crowded() {
                return Ok(End::Crowded);
            }
            let remaining = now.ln() / (then / now).ln() * (taken - taken / 2) as f64;
            let forecast = Forecast::tempered(taken as f64, remaining, choice.budget().expected);
            if taken >= FIRST_FORECAST && forecast.charge() > budget {
                match self.setup.plan.review(self.setup.context(self.call)?, choice, forecast)? {
                    Some(larger) => budget = larger,
                    None => return Ok(End::Left(Reason::Slow)),
                }
            }
            (self.wanted.progress)(1.0 - now.ln() / course[0].ln())?;
            method.step(inverse)?;
            self.iterations += 1;
            course.push(method.excess.min(now));
        }
        Ok(End::Converged)
    }
}
