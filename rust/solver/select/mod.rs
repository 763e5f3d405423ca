//! Chooses the method and the preconditioner, and sets them up.
//!
//! `policy` chooses among the candidates, each of which has a file of its own.

pub(super) mod candidate;
#[cfg(feature = "cholesky")]
pub(super) mod cholesky;
pub(super) mod extent;
mod fsai;
#[cfg(feature = "cholesky")]
pub(super) mod held;
mod incomplete;
pub(super) mod inverse;
pub(super) mod jacobi;

pub(super) mod multigrid;
#[cfg(feature = "cholesky")]
mod nystrom;
mod omega;
mod policy;
mod prepared_method;
pub(super) mod rates;
mod sample;
#[cfg(feature = "cholesky")]
mod sketched;
mod ssor;

mod sweeps;
mod unaided;

use std::sync::{Arc, Mutex};

#[cfg(feature = "python")]
pub(crate) use candidate::REUSES;
pub(super) use candidate::{Context, Workload};

pub(super) use policy::Choice;
pub(super) use prepared_method::PreparedMethod;

use super::setup::pattern::Pattern;
use super::setup::prepared::{Call, Prepared};
use super::{Input, Kind, Method, Options, Preconditioner, Reason};
use crate::Result;
use crate::error::require;
use crate::method::{Budget, Forecast, Observer, Run};
use crate::number::Scalar;
use crate::runtime::memory::{Reentrant, lock};
use inverse::{Form, Inverse};

/// The method, and the preconditioner that has been reached. Threads may share it.
pub(crate) struct Plan<T: Scalar> {
    pub method: Method,
    pub prepared_method: PreparedMethod<T>,
    /// Whether the policy may still change the preconditioner.
    pub automatic: bool,
    pub workload: Workload<T>,
    /// It is locked only to be read or replaced. A preconditioner is built under `revising`, since that
    /// polls the caller, who may be waiting to read this.
    choice: Mutex<Choice<T>>,
    revising: Reentrant,
}

fn context<'a, T: Scalar>(
    call: &Call<'a, T>,
    prepared: &'a Prepared<T>,
    pattern: &'a Pattern,
    workload: &'a Workload<T>,
) -> Result<Context<'a, T>> {
    let team = call.team;
    let (forms, lent) = prepared.readable(call)?;
    let matrix = forms.grounded.matrix(lent);
    let survey = &forms.grounded.survey;
    let (trials, earlier, recycled) = Default::default();
    let &Workload { solves, columns, .. } = workload;
    Ok(Context {
        team,
        ranks: call.ranks,
        function: if let Input::Function(a) = call.a { Some(a) } else { None },
        matrix,
        survey,
        workload,
        pattern,
        prepared,
        forms,
        lent,
        solves,
        columns,
        demand: workload.demand,
        trials,
        earlier,
        recycled,
    })
}

impl<T: Scalar> Plan<T> {
    pub fn new(
        call: &Call<T>,
        prepared: &Prepared<T>,
        pattern: &Pattern,
        options: &Options<T>,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let method = options.method;
        let workload = Workload::new(options);
        let before = earlier.map(Self::choice);
        let bare = method.is_splitting() || method == Method::ConjugateDirections;
        let wanted = match (options.preconditioner, method) {
            (Preconditioner::Default, Method::Auto) => Preconditioner::Auto,
            (Preconditioner::Default, Method::Jacobi) => Preconditioner::Named(Kind::Jacobi),
            (wanted, _) => {
                let fits = !bare || matches!(wanted, Preconditioner::Default);
                require!(fits, "this method takes no preconditioner");
                wanted
            }
        };
        let earlier = before.as_ref().map(|choice| &*choice.inverse);
        let cx = || context(call, prepared, pattern, &workload).map(|cx| Context { earlier, ..cx });
        let stored = || prepared.stored(call, "a sweep").and_then(|_| cx());
        let (prepared_method, mut plain) = PreparedMethod::new(call, options, stored)?;
        let automatic = matches!(wanted, Preconditioner::Auto);
        let choice = match wanted {
            Preconditioner::Auto => policy::first(cx()?, before.as_ref())?,
            Preconditioner::Default => {
                if let (false, Ok(cx)) = (bare, stored()) {
                    plain.renumbered = cx.renumbered(&cx.local()?)?;
                }
                Choice::settled(plain, Reason::Named)
            }
            Preconditioner::Custom(inverse) => {
                let size = call.a.order() * T::PARTS;
                require!(inverse.size() == size, "the preconditioner must have the size of A");
                let lent =
                    Inverse { kind: Some(Kind::Custom), form: Arc::new(Form::Lent), ..plain };
                Choice::settled(lent, Reason::Named)
            }
            Preconditioner::Named(kind) => policy::named(cx()?, kind)?,
        };
        Ok(Self {
            method,
            prepared_method,
            automatic,
            workload,
            choice: Mutex::new(choice),
            revising: Reentrant::default(),
        })
    }

    pub fn choice(&self) -> Choice<T> {
        lock(&self.choice).clone()
    }

    pub fn context<'a>(
        &'a self,
        call: &Call<'a, T>,
        prepared: &'a Prepared<T>,
        pattern: &'a Pattern,
    ) -> Result<Context<'a, T>> {
        context(call, prepared, pattern, &self.workload)
    }

    /// Before `columns` are solved at once: moves to a dearer set-up if they alone would pay for it, or
    /// with recycling, if the solves so far would have.
    pub fn reconsider(&self, cx: Context<T>, columns: usize) -> Result<()> {
        self.revise(|choice| policy::reconsider(Context { columns, ..cx }, choice))
    }

    /// Counts the `iterations` that so many `solves` took with this preconditioner, and whether any `failed`.
    pub fn count(&self, inverse: &Arc<Inverse<T>>, solves: usize, iterations: usize, failed: bool) {
        let mut current = lock(&self.choice);
        if Arc::ptr_eq(&current.inverse, inverse) {
            current.usage.solves += solves as f64;
            current.usage.iterations += iterations as f64;
            current.usage.failed |= failed;
        }
    }

    /// Takes a `run` to its end. Whenever it is forecast to exceed its `budget`, it either gets a larger one
    /// or is abandoned.
    pub fn supervise<'a>(
        &self,
        choice: &Choice<T>,
        mut budget: Budget,
        context: impl Fn() -> Result<Context<'a, T>>,
        run: &mut Run<T::Real>,
        method: &mut dyn crate::method::IterativeMethod<T::Real>,
        mut observer: Option<&mut (dyn Observer<T::Real> + '_)>,
    ) -> Result<()> {
        while let Some(forecast) = run.advance(method, budget, observer.as_deref_mut())? {
            match self.review(context()?, choice, forecast)? {
                Some(iterations) => budget.iterations = iterations,
                None => run.abandon(),
            }
        }
        Ok(())
    }

    /// The iteration budget of `choice`, given this `forecast`. `None` if it is to be left.
    pub fn review(
        &self,
        cx: Context<T>,
        choice: &Choice<T>,
        forecast: Forecast,
    ) -> Result<Option<f64>> {
        self.revise(|current| {
            let same = Arc::ptr_eq(&current.inverse, &choice.inverse);
            if same { policy::review(cx, current, forecast) } else { Ok(None) }
        })
    }

    /// Leaves `choice`, which was too slow or else stalled, unless another thread already has. False
    /// if there is nothing more to try.
    pub fn switch(&self, cx: Context<T>, choice: &Choice<T>, reason: Reason) -> Result<bool> {
        self.revise(|current| {
            let same = Arc::ptr_eq(&current.inverse, &choice.inverse);
            if same { policy::switch(cx, current, reason) } else { Ok(true) }
        })
    }

    /// Lets one thread at a time `change` a copy of the choice, which then replaces it.
    fn revise<U>(&self, change: impl FnOnce(&mut Choice<T>) -> Result<U>) -> Result<U> {
        self.revising.with(|| {
            let mut choice = self.choice();
            let outcome = change(&mut choice)?;
            let _old = std::mem::replace(&mut *lock(&self.choice), choice);
            Ok(outcome)
        })
    }
}
