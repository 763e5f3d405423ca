//! Step 3: choose the steps and the preconditioner, and set them up.
//!
//! `policy` chooses among the candidates in [`table`], each of which has a file of its own.

#[cfg(feature = "cholesky")]
mod cholesky;
mod fsai;
mod incomplete;
mod jacobi;
mod multigrid;
#[cfg(feature = "cholesky")]
mod nystrom;
mod omega;
mod policy;
mod profile;
mod site;
mod ssor;
mod steps;

use std::sync::{Arc, Mutex};

pub(crate) use policy::REUSES;
pub(super) use policy::Rung;
use site::{Cache, Numbering, Site};
pub(super) use steps::Steps;

use super::setup::{Call, Prepared};
use super::{Detail, Kind, Method, Multigrid, Options, Preconditioner, Reason};
use crate::error::require;
use crate::kernel::Scalar;
use crate::kernel::memory::lock;
use crate::method::Forecast;
use crate::operator::Operator;
use crate::preconditioner::{Amg, Jacobi, Promoted};
use crate::{Error, Result};

/// Every preconditioner. A name selects the first of its kind.
fn table<T: Scalar>() -> Vec<&'static dyn Candidate<T>> {
    vec![
        &jacobi::Diagonal,
        &ssor::Sweeps,
        &incomplete::Incomplete,
        &multigrid::Hierarchy { again: false },
        &multigrid::Hierarchy { again: true },
        &fsai::InverseFactor,
        #[cfg(feature = "cholesky")]
        &nystrom::LowRank,
        #[cfg(feature = "cholesky")]
        &cholesky::Factor { single: false },
        #[cfg(feature = "cholesky")]
        &cholesky::Factor { single: true },
    ]
}

/// One way to precondition.
trait Candidate<T: Scalar> {
    fn kind(&self) -> Kind;

    /// What it would cost, or `None` if `"auto"` should not use it on this matrix.
    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>>;

    /// Does work that makes its offer surer, and leaves the findings in the site's cache. It may
    /// stop once a solve is seen to cost more than `bar`.
    fn investigate(&self, _site: &Site<T>, _bar: f64) -> Result<()> {
        Ok(())
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>>;
}

/// A predicted cost, in nanoseconds of a two-core machine, though only ratios matter. It is counted
/// from the matrix and never timed, so the choice is repeatable.
#[derive(Clone, Copy, Debug)]
struct Offer {
    setup: f64,
    /// One step, with its product.
    step: f64,
    /// The steps of a solve.
    steps: f64,
    /// False if this is only a hopeful guess, which [`Candidate::investigate`] would settle.
    reliable: bool,
}

/// A preconditioner, with the numbering that it works in.
pub(crate) struct Built<T: Scalar> {
    pub kind: Option<Kind>,
    pub(super) numbering: Option<Arc<Numbering<T>>>,
    inverse: Inverse<T>,
    pub(super) detail: Detail,
    /// Whether it will take too few steps to repay a repacking of A.
    pub(super) brief: bool,
    pub amplification: crate::method::Amplification,
    /// Whether it is a factor with a pivot that may be rounding.
    pub(super) suspect: bool,
}

enum Inverse<T: Scalar> {
    Absent,
    /// The caller's own, which each call lends.
    Lent,
    Diagonal(Jacobi<T>),
    Double(Box<dyn Operator<f64> + Send + Sync>),
    #[cfg(feature = "cholesky")]
    Factor(Arc<crate::factor::Cholesky>),
    /// With some values of A as they were when its interpolations were chosen.
    Multigrid(Amg, Arc<[f64]>),
}

impl<T: Scalar> Built<T> {
    pub(super) fn none() -> Self {
        Self {
            kind: None,
            numbering: None,
            inverse: Inverse::Absent,
            detail: Detail::default(),
            brief: false,
            amplification: Default::default(),
            suspect: false,
        }
    }

    fn new(kind: Kind, numbering: Option<Arc<Numbering<T>>>, inverse: Inverse<T>) -> Self {
        Self { kind: Some(kind), numbering, inverse, ..Self::none() }
    }

    /// The caller's number of each unknown, if it has a numbering of its own.
    pub fn order(&self) -> Option<&[u32]> {
        self.numbering.as_ref().map(|numbering| &numbering.order[..])
    }

    /// Whether it is A's own factor, in double precision.
    pub(super) fn is_exact(&self) -> bool {
        self.kind == Some(Kind::Cholesky) && self.detail.shift == 0.0 && !self.detail.single
    }

    /// That of the real form, if this is an exact factor with no pivot that may be rounding.
    pub fn log_determinant(&self) -> Option<f64> {
        match &self.inverse {
            #[cfg(feature = "cholesky")]
            Inverse::Factor(factor) if self.is_exact() && !self.suspect => factor.log_determinant(),
            _ => None,
        }
    }

    pub(super) fn with_inverse<U>(
        &self,
        call: &Call<T>,
        work: impl FnOnce(Option<&dyn Operator<T::Real>>) -> Result<U>,
    ) -> Result<U> {
        match &self.inverse {
            Inverse::Absent => work(None),
            Inverse::Lent => work(call.inverse),
            Inverse::Diagonal(jacobi) => work(Some(jacobi)),
            Inverse::Double(inverse) => work(Some(&Promoted::new(&**inverse))),
            #[cfg(feature = "cholesky")]
            Inverse::Factor(factor) => work(Some(&Promoted::new(&**factor))),
            Inverse::Multigrid(amg, _) => work(Some(&Promoted::new(amg))),
        }
    }
}

/// The steps, and the preconditioner that has been reached. Threads may share it.
pub(super) struct Plan<T: Scalar> {
    pub method: Method,
    pub steps: Steps<T>,
    /// Whether the policy may still change the preconditioner.
    pub automatic: bool,
    terms: Terms<T>,
    cache: Cache<T>,
    rung: Mutex<Rung<T>>,
}

/// The options that candidates read.
struct Terms<T: Scalar> {
    multigrid: Multigrid<T::Wide>,
    budget: f64,
    solves: usize,
}

impl<T: Scalar> Plan<T> {
    pub fn new(
        call: &Call<T>,
        prepared: &Prepared<T>,
        options: &Options<T>,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let method = options.method;
        let bare = method.is_splitting() || method == Method::ConjugateDirections;
        let choice = match (options.preconditioner, method) {
            (Preconditioner::Default, Method::Auto) => Preconditioner::Auto,
            (Preconditioner::Default, Method::Jacobi) => Preconditioner::Named(Kind::Jacobi),
            (choice, _) => {
                let fits = !bare || matches!(choice, Preconditioner::Default);
                require!(fits, "this method takes no preconditioner");
                choice
            }
        };
        let terms = Terms {
            multigrid: options.multigrid.clone(),
            budget: options.factor_budget,
            solves: options.solves.max(1),
        };
        let cache = earlier.map_or_else(Cache::new, |earlier| earlier.cache.of_pattern());
        let before = earlier.map(Self::rung);
        let site = |purpose: &str| {
            let earlier = before.as_ref().map(|rung| &*rung.built);
            Site::new(call, prepared, (&terms, &cache), purpose)
                .map(|site| Site { earlier, ..site })
        };

        let (steps, mut built) = Steps::new(call, prepared, options)?;
        let automatic = matches!(choice, Preconditioner::Auto) && prepared.forms.is_some();
        let rung = match choice {
            #[cfg(feature = "cholesky")]
            Preconditioner::Auto if automatic && options.factor.is_some() => {
                Rung::settled(cholesky::adopt(&site("")?, options.factor.clone())?, Reason::Proof)
            }
            Preconditioner::Auto if automatic => policy::first(site("")?, before.as_ref())?,
            Preconditioner::Auto => Rung::settled(built, Reason::Hidden),
            Preconditioner::Default => {
                if let (false, Ok(site)) = (bare, site("")) {
                    built.numbering = site.localized()?;
                }
                Rung::settled(built, Reason::Named)
            }
            Preconditioner::Custom(inverse) => {
                let size = call.a.order() * T::PARTS;
                require!(inverse.size() == size, "the preconditioner must have the size of A");
                Rung::settled(Built::new(Kind::Custom, None, Inverse::Lent), Reason::Named)
            }
            Preconditioner::Named(kind) => {
                let candidate = table().into_iter().find(|candidate| candidate.kind() == kind);
                let missing =
                    || Error::Invalid(format!("this build has no {kind:?} preconditioner"));
                let site = site("a named preconditioner")?;
                Rung::settled(candidate.ok_or_else(missing)?.build(&site)?, Reason::Named)
            }
        };
        Ok(Self { method, steps, automatic, terms, cache, rung: Mutex::new(rung) })
    }

    pub fn rung(&self) -> Rung<T> {
        lock(&self.rung).clone()
    }

    /// The bytes that a factor may take.
    pub fn budget(&self) -> f64 {
        self.terms.budget
    }

    pub fn solves(&self) -> usize {
        self.terms.solves
    }

    fn site<'a>(&'a self, call: &Call<'a, T>, prepared: &'a Prepared<T>) -> Result<Site<'a, T>> {
        Site::new(call, prepared, (&self.terms, &self.cache), "a preconditioner")
    }

    /// The steps that `rung` may still take, now that it is known to need so many.
    pub fn review(
        &self,
        (call, prepared): (&Call<T>, &Prepared<T>),
        rung: &Rung<T>,
        forecast: Forecast,
    ) -> Result<f64> {
        let mut current = lock(&self.rung);
        if !Arc::ptr_eq(&current.built, &rung.built) {
            return Ok(0.0);
        }
        policy::review(self.site(call, prepared)?, &mut current, forecast)?;
        Ok(current.patience)
    }

    /// Leaves `rung`, which was too slow or else stalled, unless another thread already has. False
    /// if there is nothing more to try.
    pub fn climb(
        &self,
        (call, prepared): (&Call<T>, &Prepared<T>),
        rung: &Rung<T>,
        reason: Reason,
    ) -> Result<bool> {
        let mut current = lock(&self.rung);
        if !Arc::ptr_eq(&current.built, &rung.built) {
            return Ok(true);
        }
        policy::climb(self.site(call, prepared)?, &mut current, reason)
    }

    /// The plain steps that are worth trying when every preconditioner has fallen short.
    pub fn last_resort(
        &self,
        call: &Call<T>,
        prepared: &Prepared<T>,
        suspect: bool,
    ) -> Result<f64> {
        Ok(policy::last_resort(&self.site(call, prepared)?, suspect))
    }
}
