//! Computes a factor: of the caller's matrix, or again of its own.

use std::sync::Arc;

use num_complex::{Complex32, Complex64};

use super::entries::{Entries, Terms};
use super::grounding::{ground, require_free};
use super::kept::Factor;
use super::options::{FactorOptions, NullVectors};
use crate::error::{require, require_positive};
use crate::factor::{Analysis, Cholesky, Ordering, Recipe};
use crate::graph::fill::Cost;
use crate::graph::nodes;
use crate::number::{Real, Scalar};
use crate::operator::{Local, Matrix, Owned};
use crate::runtime::Team;
use crate::runtime::machine::{describe_bytes, require_memory, room_for_ordering};
use crate::runtime::memory::collect;
use crate::solver::direct::skew::{SkewPart, blame};
use crate::solver::setup::examine::{Handling, Surveyed};
use crate::solver::setup::repair::Forms;
use crate::solver::setup::symmetric::needs_symmetric_part;
use crate::sparse::Sparse;
use crate::{Error, Result};

/// Rows whose other entries sum to less than this share of the diagonal leave no eigenvalue near zero.
const CLEARLY_DEFINITE: f64 = 0.9999;
/// The units of rounding in an entry of A that is recovered from its factor.
const RECOVERED: f64 = 4.0;

pub(super) const PIVOT: &str = "its Cholesky factorisation meets a pivot that is not positive";
pub(super) const SINGULAR: &str = "it is singular to within rounding";

/// Where the analysis of a factor comes from.
#[derive(Clone, Copy)]
pub(super) enum Reuse<'a> {
    Nothing,
    /// As much of this one's as still suits.
    Factor(&'a Factor),
    Analysis(&'a Analysis),
}

impl Factor {
    /// Factorises, unless that takes more than `budget` bytes or the free memory.
    pub fn new<'a, T: Scalar>(
        team: &Team,
        a: impl Into<Matrix<'a, T>>,
        beta: f64,
        budget: f64,
    ) -> Result<Self> {
        Self::with_options(team, a, FactorOptions { beta, budget, ..FactorOptions::default() })
    }

    /// The same with all the options.
    pub fn with_options<'a, T: Scalar>(
        team: &Team,
        a: impl Into<Matrix<'a, T>>,
        options: FactorOptions,
    ) -> Result<Self> {
        let factor = Self::computed(team, a.into(), options, Reuse::Nothing)?;
        let constants = matches!(factor.options.nullspace, Some(NullVectors::Constants));
        require!(
            !constants || factor.projector.is_some() || factor.order() == 0,
            "nullspace names the constants, but A has no component whose rows all sum to zero"
        );
        Ok(factor)
    }

    /// Takes a new A of the same order, with what the analysis of the old one still gives. If that
    /// fails, the old factor stays.
    pub fn factorize<'a, T: Scalar>(
        &mut self,
        team: &Team,
        a: impl Into<Matrix<'a, T>>,
        beta: f64,
    ) -> Result<()> {
        let a = a.into();
        let order = self.order();
        require!(
            a.order() == order,
            "factorize needs a matrix of order {order}, not {}",
            a.order()
        );
        let mut options = FactorOptions { beta, ..self.options.clone() };
        if let Some(NullVectors::Given { vectors, .. }) = &mut options.nullspace
            && self.parts != T::PARTS
        {
            require!(T::PARTS == 2, "the nullspace is complex, so A must be too");
            *vectors = vectors.iter().flat_map(|&value| [value, 0.0]).collect();
        }
        *self = Self::computed(team, a, options, Reuse::Factor(self))?;
        Ok(())
    }

    /// The factor of its own matrix, with all its changes and any further `terms`.
    pub(super) fn recomputed(
        &self,
        team: &Team,
        terms: Option<Terms>,
        ordering: Ordering,
        reuse: Reuse,
    ) -> Result<Self> {
        let entries = self.summed(team, terms)?;
        let options = FactorOptions { beta: 0.0, ordering, ..self.options.clone() };
        let n = self.order();
        let factor = match (self.parts, self.single) {
            (1, false) => Self::computed(team, entries.rounded::<f64>(n)?.matrix(), options, reuse),
            (1, true) => Self::computed(team, entries.rounded::<f32>(n)?.matrix(), options, reuse),
            (_, false) => {
                Self::computed(team, entries.rounded::<Complex64>(n)?.matrix(), options, reuse)
            }
            (_, true) => {
                Self::computed(team, entries.rounded::<Complex32>(n)?.matrix(), options, reuse)
            }
        }?;
        let Entries { pattern, diagonal, .. } = &*factor.entries;
        let diagonal = collect(diagonal.iter().copied())?;
        Ok(Self {
            entries: Arc::new(Entries { pattern: pattern.clone(), diagonal, ..entries }),
            ..factor
        })
    }

    /// Its matrix, with β, all its changes and any further `terms`.
    fn summed(&self, team: &Team, terms: Option<Terms>) -> Result<Entries> {
        let earlier = self.changes.as_ref().map_or(&[][..], |changes| &changes.terms);
        let further = terms.as_ref().map_or(&[][..], |terms| terms.signs);
        let signs =
            Vec::from_iter(earlier.iter().map(|term| term.sign).chain(further.iter().copied()));
        let shape = (signs.len(), self.real_order());
        let vectors = Sparse::of_rows(team, shape, signs.len().max(1), |k, out| {
            match (earlier.get(k), &terms) {
                (Some(term), _) => term.vector.iter().for_each(|&(i, value)| out.push(i, value)),
                (None, Some(terms)) => {
                    terms.vectors.row(k - earlier.len()).for_each(|(i, value)| out.push(i, value))
                }
                (None, None) => {}
            }
        })?;
        let terms = Terms { vectors: &vectors, signs: &signs };
        if self.entries.pattern.is_some() || !self.entries.values.is_empty() {
            return self.entries.plus(team, self.parts, self.options.beta, terms, 0.0);
        }
        let recovered = Entries {
            values: self.cholesky.dense_product(team, self.parts)?,
            ..Entries::default()
        };
        recovered.plus(team, self.parts, 0.0, terms, RECOVERED * self.epsilon())
    }

    /// The same factor with its changes written into one triangle, in the same order.
    pub(super) fn explicit(&self, team: &Team) -> Result<Self> {
        let Some(changes) = &self.changes else { return Ok(self.clone()) };
        let found = changes.explicit.or(|| {
            let ordering = Ordering::Given(self.permutation()?.into());
            self.recomputed(team, None, ordering, Reuse::Factor(self))
        })?;
        Ok(Self::clone(&found))
    }

    fn computed<T: Scalar>(
        team: &Team,
        lent: Matrix<T>,
        options: FactorOptions,
        reuse: Reuse,
    ) -> Result<Self> {
        let FactorOptions { beta, budget, .. } = options;
        require!(beta.is_finite(), "beta must be finite, not {beta}");
        require!(
            beta == 0.0 || options.nullspace.is_none(),
            "a nullspace is that of A itself, so beta must be 0"
        );
        let mut forms = examined(team, lent)?;
        let grounded = options.nullspace.as_ref().map(|null| ground(team, lent, &mut forms, null));
        let (projector, doubted) = grounded
            .transpose()?
            .flatten()
            .map(|found| (Arc::new(found.projector), found.doubted))
            .unzip();
        let given = forms.given.matrix(lent);
        let a = forms.grounded.matrix(lent);

        let earlier = match reuse {
            Reuse::Factor(old) if old.parts == T::PARTS => Some(old),
            _ => None,
        };
        let old_pattern = earlier.and_then(|old| old.entries.pattern.as_ref());
        let needed = projector.is_some() || forms.asymmetry.is_some();
        let entries = Entries::of(team, &given, old_pattern, needed)?;
        let same = old_pattern.map(Arc::as_ptr) == entries.pattern.as_ref().map(Arc::as_ptr);
        let kept = match (reuse, earlier.map(|old| old.cholesky.analysis())) {
            (Reuse::Analysis(analysis), _) => Some(analysis.clone()),
            // Springs may come with another pattern each time.
            (_, Some(old)) if same && old.is_bound() && options.nullspace.is_none() => {
                Some(old.clone())
            }
            (_, Some(old)) if same => old.bound(team, &a)?,
            (_, Some(old)) if matches!(options.ordering, Ordering::Quick | Ordering::Best) => {
                old.carried(team, &a)?
            }
            _ => None,
        };
        let single = size_of::<T::Real>() == 4;
        let bytes = if single { 4.0 } else { 8.0 };
        let analysis =
            kept.map_or_else(|| analyse(team, &a, &options.ordering, budget, bytes), Ok)?;
        require_room(
            analysis.peak() as f64 * if analysis.is_band() { 8.0 } else { bytes },
            budget,
        )?;

        let name = if beta == 0.0 { "A" } else { "A + beta I" };
        let advice = match options.nullspace {
            None if beta == 0.0 => {
                ". If it is semidefinite, pass its null vectors, or 'constants', as nullspace"
            }
            None => "",
            Some(_) => ". If it is semidefinite, nullspace lacks some of its null vectors",
        };
        let advised = |error: Error| match error {
            Error::NotPositiveDefinite(cause) => Error::NotPositiveDefinite(cause + advice),
            other => other,
        };
        let refusal = |cause: &str, row: usize| {
            let refusal = Error::indefinite(
                &format!("{name} is not positive definite: {cause}"),
                row / T::PARTS,
            );
            blame(team, &a, &analysis, beta, forms.asymmetry.as_ref(), advised(refusal))
        };
        let survey = &forms.grounded.survey;
        if survey.lowest_diagonal.0 + beta == 0.0 {
            require_positive(a.diagonal(team)?.iter().map(|entry| entry.re() + beta))
                .map_err(advised)?;
        }
        let recipe = Recipe { beta, single, ..Recipe::default() };
        let cholesky = Cholesky::attempt(team, &a, &analysis, recipe, None)?
            .map_err(|row| refusal(PIVOT, row))?;
        let dominant = a.is_sparse() && beta >= 0.0 && survey.dominance < CLEARLY_DEFINITE;
        if !dominant && let Some(row) = cholesky.free_unknown(team, T::Real::EPSILON)? {
            return Err(refusal(SINGULAR, row));
        }
        require_free(team, &cholesky, &doubted.unwrap_or_default(), T::Real::EPSILON)?;
        let skew =
            forms.asymmetry.as_ref().map(|found| SkewPart::new(team, &given, &cholesky, found));
        Ok(Self {
            skew: skew.transpose()?.map(Arc::new),
            cholesky: Arc::new(cholesky),
            entries: Arc::new(entries),
            changes: None,
            projector,
            parts: T::PARTS,
            single,
            options,
        })
    }
}

/// A by rows, and the symmetric matrix to factorise, whose pattern holds that of A.
pub(in crate::solver) fn examined<T: Scalar>(team: &Team, lent: Matrix<T>) -> Result<Forms<T>> {
    examined_for(team, lent, "a factor")
}

/// The same for another `purpose`, which a refusal names.
pub(in crate::solver) fn examined_for<T: Scalar>(
    team: &Team,
    lent: Matrix<T>,
    purpose: &str,
) -> Result<Forms<T>> {
    let handling = Handling { epsilon: T::Real::EPSILON, repack: false };
    let mut given = Surveyed::lent(team, lent, handling, false)?;
    let mirrored = given.survey.symmetric_pattern && !needs_symmetric_part::<T>(&given.survey);
    if given.own.is_none() && lent.is_by_columns() && !mirrored {
        given = Surveyed::owned(team, Owned::tidy(team, &lent)?, handling)?;
    }
    let mut forms = Forms::new(given);
    if forms.given.survey.asymmetry.0 > 0.0 {
        let mut repaired = Forms::new(forms.given.clone());
        repaired.eliminate_dirichlet_rows(team, &Local, lent, handling)?;
        repaired.require_no_identity_rows(purpose)?;
    }
    forms.symmetrise(team, &Local, lent, handling, true)?;
    Ok(forms)
}

/// Refuses a factor that needs so many `bytes`, unless they fit the `budget` and the free memory.
pub(in crate::solver) fn require_room(bytes: f64, budget: f64) -> Result<()> {
    if bytes > budget {
        return Err(too_large(&format!("{}, ", describe_bytes(bytes)), budget));
    }
    require_memory(bytes, "the Cholesky factor", "")
}

pub(super) fn too_large(needed: &str, room: f64) -> Error {
    Error::TooLarge(format!(
        "the Cholesky factor needs {needed}more than the {} that factor_budget or the free memory allows",
        describe_bytes(room)
    ))
}

/// The analysis for a factor with so many `bytes` in a number.
pub(in crate::solver) fn analyse<T: Scalar>(
    team: &Team,
    a: &Matrix<T>,
    ordering: &Ordering,
    budget: f64,
    bytes: f64,
) -> Result<Analysis> {
    let nodes = |a: &Sparse<f64>| nodes::find(team, a);
    let room = budget.min(room_for_ordering(a.entries()));
    let most = Cost { entries: room / bytes, ..Cost::ANY };
    Analysis::within(team, a, &nodes, ordering, &most)?.map_err(|_| too_large("", room))
}
