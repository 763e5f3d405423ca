//! A complete factor, as a preconditioner holds it.
//!
//! An update writes the new factor over the old one, so that there are never two. Whoever wants the old
//! one after that, as when the update is refused, has it computed again from the old A.

use std::sync::Arc;

use crate::factor::{Analysis, Cholesky, Recipe};
use crate::number::Scalar;
use crate::operator::{Matrix, PRINTED};
use crate::runtime::Team;
use crate::runtime::memory::Found;
use crate::solver::setup::prepared::{Call, Prepared};
use crate::{Error, Result};

/// Shifts of the scaled diagonal that let a matrix which is singular to rounding be factorised. The
/// last is for a matrix that was given in single precision.
const SHIFTS: [f64; 4] = [0.0, 1e-14, 1e-11, 1e-6];

/// What stands for the first of those where eigenvectors are sought. It is a few units of rounding, which spares a
/// singular matrix a second factorisation.
pub(crate) const EIGEN_SHIFT: f64 = 2e-15;

pub(crate) const NEGATIVE_PIVOT: &str =
    "A is not positive definite: its Cholesky factorisation meets a negative pivot";

/// The factor with the least shift that serves for entries with this machine `epsilon`. One in `single`
/// precision has none. That is at least the shift of the `recipe`. It takes the memory of an `old` one.
pub(crate) fn factorise<T: Scalar>(
    team: &Team,
    a: &Matrix<T>,
    analysis: &Analysis,
    epsilon: f64,
    recipe: Recipe,
    mut old: Option<Cholesky>,
) -> Result<Cholesky> {
    let mut row = 0;
    for &shift in &SHIFTS[..if recipe.single { 1 } else { 3 + usize::from(epsilon > 1e-10) }] {
        let recipe = Recipe { shift: recipe.shift.min(-shift), ..recipe };
        match Cholesky::attempt(team, a, analysis, recipe, old.take())? {
            Ok(factor) => return Ok(factor),
            Err(failed) => row = failed / T::PARTS,
        }
    }
    Err(Error::indefinite(NEGATIVE_PIVOT, row))
}

/// What was added to the diagonal of a factor, and whether one of its pivots may be rounding.
pub(crate) fn pivoting(factor: &Cholesky) -> (f64, bool) {
    // A factorisation takes its shift away.
    let shift = 0.0 - factor.shift();
    (shift, shift > 0.0 || (shift == 0.0 && factor.has_tiny_pivot()))
}

/// A constant null vector leaves a pivot of what its rows fail to cancel, and of the factorisation's rounding.
/// That is less than so many units of rounding for each entry of the factor, or the random sum of what
/// printing has left in each row.
const SINGULAR_PIVOT: f64 = 32.0;

pub(crate) struct Held {
    factor: Found<Cholesky>,
    analysis: Analysis,
    single: bool,
}

impl Held {
    pub fn new(factor: Arc<Cholesky>) -> Self {
        let analysis = factor.analysis().clone();
        let single = factor.is_single();
        Self { factor: Some(factor).into(), analysis, single }
    }

    /// The same factor, as the preconditioner of another A. Single precision may not serve that one.
    pub fn recycled(&self) -> Self {
        Self { factor: self.factor.get().into(), analysis: self.analysis.clone(), single: false }
    }

    /// Whether each pivot is too large for A to have a constant null vector.
    pub fn rules_out_constants<T: Scalar>(&self, prepared: &Prepared<T>) -> bool {
        self.factor.get().zip(prepared.forms.as_ref()).is_some_and(|(factor, forms)| {
            let survey = &forms.grounded.survey;
            let rounding = prepared.handling.epsilon * self.analysis.entries as f64;
            let may_be_printed = survey.printed_sums || !self.analysis.is_sparse();
            let printed =
                if may_be_printed { PRINTED * (forms.grounded.order as f64).sqrt() } else { 0.0 };
            let spread = survey.highest_diagonal / survey.lowest_diagonal.0;
            factor.least_pivot() > spread * (SINGULAR_PIVOT * rounding).max(printed)
        })
    }

    /// Gives it up, unless it is in use or shared.
    pub fn take(&self) -> Option<Cholesky> {
        self.factor.take()
    }

    pub fn get<T: Scalar>(&self, call: &Call<T>, prepared: &Prepared<T>) -> Result<Arc<Cholesky>> {
        self.factor.or(|| {
            let (forms, lent) = prepared.stored(call, "a factor")?;
            let a = forms.grounded.matrix(lent);
            let recipe = Recipe { single: self.single, ..Recipe::default() };
            factorise(call.team, &a, &self.analysis, prepared.handling.epsilon, recipe, None)
        })
    }
}
