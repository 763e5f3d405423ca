//! What a candidate is told of the system, and the findings that candidates share.

use std::sync::{Arc, Mutex};

use super::policy::{REUSES, Trial};
use super::profile::Profile;
use super::{Built, Terms};
use crate::Result;
#[cfg(feature = "cholesky")]
use crate::factor::{Analysis, Estimate};
use crate::graph::ordering;
use crate::kernel::machine::require_memory;
use crate::kernel::memory::{collect, lock};
use crate::kernel::{Scalar, Sparse, Team};
use crate::operator::{Matrix, Owned, Survey};
use crate::solver::Kind;
use crate::solver::examine::{Surveyed, is_dominant};
use crate::solver::repair::Forms;
use crate::solver::setup::{Call, Prepared};

/// A plain step: for each stored sparse entry, each dense entry, each unknown, and each call.
const SPARSE_ENTRY: f64 = 0.3;
const DENSE_ENTRY: f64 = 0.2;
const UNKNOWN: f64 = 2.0;
const CALL: f64 = 1300.0;
/// Columns that share a pass over a dense matrix each cost at least this share of a pass.
const DENSE_SHARE: f64 = 0.25;
/// A vector shorter than this stays in the second-level cache, in whatever order it is read.
const CACHED_UNKNOWNS: usize = 60_000;

/// The system in another numbering.
pub(in crate::solver) struct Numbering<T: Scalar> {
    /// For each unknown, its number in the caller's system.
    pub order: Vec<u32>,
    pub inner: Arc<Surveyed<T>>,
    pub grounded: Arc<Surveyed<T>>,
}

/// A value that is found when it is first needed.
pub(super) struct Found<V>(Mutex<Option<Arc<V>>>);

impl<V> Found<V> {
    fn new(value: Option<Arc<V>>) -> Self {
        Self(Mutex::new(value))
    }

    pub fn get(&self) -> Option<Arc<V>> {
        lock(&self.0).clone()
    }

    pub fn set(&self, value: V) -> Arc<V> {
        lock(&self.0).insert(Arc::new(value)).clone()
    }

    pub fn or(&self, find: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        self.get().map_or_else(|| Ok(self.set(find()?)), Ok)
    }
}

pub(super) struct Cache<T: Scalar> {
    /// The order for the cache that an earlier matrix had.
    order: Option<Vec<u32>>,
    localized: Found<Numbering<T>>,
    #[cfg(feature = "cholesky")]
    /// `None` inside if the factor is over the budget.
    pub analysis: Found<Option<Analysis>>,
    #[cfg(feature = "cholesky")]
    pub estimate: Found<Estimate>,
    /// The work that the factor exceeds, if an ordering was given up.
    #[cfg(feature = "cholesky")]
    pub given_up: Found<f64>,
    profile: Found<Profile>,
    pub fsai_steps: Found<f64>,
}

impl<T: Scalar> Cache<T> {
    pub fn new() -> Self {
        Self {
            order: None,
            localized: Found::new(None),
            #[cfg(feature = "cholesky")]
            analysis: Found::new(None),
            #[cfg(feature = "cholesky")]
            estimate: Found::new(None),
            #[cfg(feature = "cholesky")]
            given_up: Found::new(None),
            profile: Found::new(None),
            fsai_steps: Found::new(None),
        }
    }

    /// What depends only on the pattern.
    pub fn of_pattern(&self) -> Self {
        Self {
            order: self.localized.get().map(|numbering| numbering.order.clone()),
            #[cfg(feature = "cholesky")]
            analysis: Found::new(self.analysis.get()),
            ..Self::new()
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Site<'a, T: Scalar> {
    pub team: &'a Team<'a>,
    /// The definite matrix to build from.
    pub matrix: Matrix<'a, T>,
    pub survey: &'a Survey,
    pub terms: &'a Terms<T>,
    pub cache: &'a Cache<T>,
    pub prepared: &'a Prepared<T>,
    /// The rungs that have been tried.
    pub trials: &'a [Trial],
    /// The preconditioner of an earlier matrix with this pattern.
    pub earlier: Option<&'a Built<T>>,
    pub(super) forms: &'a Forms<T>,
    pub(super) lent: Matrix<'a, T>,
}

impl<'a, T: Scalar> Site<'a, T> {
    pub fn new(
        call: &Call<'a, T>,
        prepared: &'a Prepared<T>,
        (terms, cache): (&'a Terms<T>, &'a Cache<T>),
        purpose: &str,
    ) -> Result<Self> {
        let (forms, lent) = prepared.stored(call, purpose)?;
        let (team, matrix, survey) =
            (call.team, forms.grounded.matrix(lent), &forms.grounded.survey);
        Ok(Self {
            team,
            matrix,
            survey,
            terms,
            cache,
            prepared,
            trials: &[],
            earlier: None,
            forms,
            lent,
        })
    }

    /// The unknowns of the real form.
    pub fn size(&self) -> f64 {
        (self.matrix.order() * T::PARTS) as f64
    }

    /// Its entries.
    pub fn entries(&self) -> f64 {
        self.matrix.entries() as f64 * (T::PARTS * T::PARTS) as f64
    }

    /// Whether it is sparse, and small enough for 32-bit indices.
    pub fn is_indexable(&self) -> bool {
        self.matrix.is_sparse() && self.entries() < f64::from(i32::MAX)
    }

    /// Whether the set-up is kept for many calls, and not just for the columns of one.
    pub fn is_kept(&self) -> bool {
        self.terms.solves >= REUSES
    }

    /// The share of a pass over a dense matrix that each column pays.
    pub fn share(&self) -> f64 {
        if self.is_kept() { 1.0 } else { DENSE_SHARE.max(1.0 / self.terms.solves as f64) }
    }

    /// The cost of a step without a preconditioner.
    pub fn step(&self) -> f64 {
        let entry = if self.matrix.is_sparse() { SPARSE_ENTRY } else { DENSE_ENTRY * self.share() };
        entry * self.entries() + UNKNOWN * self.size() + CALL
    }

    pub fn profile(&self) -> Result<Arc<Profile>> {
        self.cache.profile.or(|| Profile::new(self.team, &self.matrix))
    }

    /// The steps that a rung of this kind was forecast to need, if one has been seen to be slow.
    pub fn steps_of(&self, kind: Kind) -> Option<f64> {
        self.trials
            .iter()
            .find(|trial| trial.kind == kind && trial.steps > 0.0)
            .map(|trial| trial.steps)
    }

    /// The matrix to build from in a numbering.
    pub fn in_order<'b>(&self, numbering: &'b Option<Arc<Numbering<T>>>) -> Matrix<'b, T>
    where
        'a: 'b,
    {
        numbering.as_ref().map_or(self.matrix, |numbering| numbering.grounded.matrix(self.lent))
    }

    /// The real form of `matrix` by rows, for `what`, which makes a few sparse copies of it.
    pub fn rows<'b>(&self, matrix: &Matrix<'b, T>, what: &str) -> Result<Sparse<'b, f64>> {
        if !matrix.is_sparse() {
            let entries = matrix.values().iter().filter(|&&value| value != T::ZERO).count();
            require_memory(48.0 * entries as f64, &format!("{what} on this dense matrix"), "")?;
        }
        matrix.real_form(self.team)
    }

    pub fn renumbered(&self, order: Vec<u32>) -> Result<Numbering<T>> {
        let permute = |form: &Surveyed<T>| -> Result<_> {
            let rows =
                ordering::permute(self.team, &form.matrix(self.lent).sparse(self.team)?, &order)?;
            Ok(Arc::new(Surveyed::like(
                Owned::Sparse(rows),
                form.survey.clone(),
                self.prepared.terms,
            )))
        };
        let grounded = permute(&self.forms.grounded)?;
        let same = Arc::ptr_eq(&self.forms.inner, &self.forms.grounded);
        let inner = if same { grounded.clone() } else { permute(&self.forms.inner)? };
        Ok(Numbering { order, inner, grounded })
    }

    /// Whether neighbouring rows have little to do with each other.
    pub fn is_scattered(&self) -> bool {
        2 * self.survey.scattered_rows > self.matrix.order()
    }

    /// The system numbered for the cache, if its own numbering is arbitrary and that matters.
    pub fn localized(&self) -> Result<Option<Arc<Numbering<T>>>> {
        let (n, survey) = (self.matrix.order(), self.survey);
        let worthwhile = self.prepared.terms.repack
            && self.prepared.share.is_none()
            && self.is_indexable()
            && survey.is_symmetric()
            && n >= CACHED_UNKNOWNS
            && self.is_scattered()
            && !is_dominant(survey);
        let find = || {
            self.renumbered(match &self.cache.order {
                Some(order) if order.len() == n => collect(order.iter().copied())?,
                _ => ordering::breadth_first(self.team, &self.matrix.sparse(self.team)?)?.order,
            })
        };
        worthwhile.then(|| self.cache.localized.or(find)).transpose()
    }

    /// A numbering in which large blocks of rows can be swept at once, and where they start.
    #[allow(clippy::type_complexity, reason = "a name for the pair would say less")]
    pub fn in_domains(&self) -> Result<(Option<Arc<Numbering<T>>>, Vec<usize>)> {
        let mut numbering = self.localized()?;
        if !self.matrix.is_sparse() || self.prepared.share.is_some() {
            return Ok((numbering, Vec::new()));
        }
        let domains = ordering::domains(self.team, &self.in_order(&numbering).sparse(self.team)?)?;
        if domains.cuts.len() > 3 {
            let old = |&k: &u32| numbering.as_ref().map_or(k, |first| first.order[k as usize]);
            numbering = Some(Arc::new(self.renumbered(collect(domains.order.iter().map(old))?)?));
        }
        Ok((numbering, domains.cuts.iter().map(|cut| cut * T::PARTS).collect()))
    }
}
