//! What a factor holds.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::entries::Entries;
use super::options::FactorOptions;
use super::product::RankOne;
use super::projector::Projector;
use crate::Result;
use crate::factor::Cholesky;
use crate::runtime::memory::{Found, collect};
use crate::solver::direct::skew::SkewPart;

/// The factor L of `A + βI`, for which `A[p][:, p] + βI = LLᴴ` with the [`Factor::permutation`] p.
///
/// Of an A that is only nearly symmetric, L is the factor of the symmetric part, and solves with the whole
/// are refined against A. With a [null space](FactorOptions::nullspace), the inverse is the pseudo-inverse.
///
/// It has the precision of A, and is never shifted so as to succeed. Vectors are in double precision,
/// one after another, and complex ones are interleaved parts. A clone shares the numbers, and is not
/// affected by changes to the other.
///
/// ```
/// use kantorovich::solver::{Compressed, Equation, Factor};
/// use kantorovich::{Team, operator::Dense};
///
/// let (a, team) = (ndarray::array![[4.0, 2.0], [2.0, 2.0]], Team::new(1));
/// let mut factor = Factor::new(&team, Dense::new(a.view())?, 0.0, f64::INFINITY)?;
/// assert_eq!(factor.solve(&team, &[4.0, 2.0], Equation::Whole)?, [1.0, 0.0]);
/// assert_eq!(factor.inv_diagonal(&team)?, [0.5, 1.0]);
///
/// factor.update(&team, &Compressed { starts: vec![0, 1], indices: vec![1], values: vec![1.0] })?;
/// assert!((factor.logdet() - 8f64.ln()).abs() < 1e-15);
/// # Ok::<(), kantorovich::Error>(())
/// ```
#[derive(Clone)]
pub struct Factor {
    pub(super) cholesky: Arc<Cholesky>,
    /// A, as it was when that was computed.
    pub(super) entries: Arc<Entries>,
    pub(super) changes: Option<Arc<Changes>>,
    pub(super) projector: Option<Arc<Projector>>,
    /// Given if A is only nearly symmetric.
    pub(super) skew: Option<Arc<SkewPart>>,
    /// The real numbers in an entry, and whether they are in single precision.
    pub(super) parts: usize,
    pub(super) single: bool,
    pub(super) options: FactorOptions,
}

/// The changes since a factor was computed. The factor is now `LM₁M₂…`, with one M for each real column.
#[derive(Clone, Default)]
pub(super) struct Changes {
    pub products: Vec<Arc<RankOne>>,
    /// One for each of those columns. A complex c has two: its own real form, and that of ic.
    pub terms: Vec<Arc<Term>>,
    /// The columns of L in which some M differs from the identity, in rising order.
    pub reached: Vec<u32>,
    /// The unknowns at which some c is not zero.
    pub touched: BTreeMap<usize, Touched>,
    /// The squared length of each column of the scaled L.
    pub column_squares: Arc<[f64]>,
    /// The same factor as one triangle, once that has been needed.
    pub explicit: Arc<Found<Factor>>,
}

/// `sign · ccᵀ` in the real form.
pub(super) struct Term {
    pub sign: f64,
    pub vector: Vec<(usize, f64)>,
}

/// What the changes have done in one row.
#[derive(Clone, Copy)]
pub(super) struct Touched {
    /// Its diagonal entry before them, and now.
    pub before: f64,
    pub now: f64,
    /// The squares of the errors that they have made there, in units of rounding.
    pub errors: f64,
}

impl Factor {
    /// The number of unknowns.
    pub fn order(&self) -> usize {
        self.real_order() / self.parts
    }

    /// The dimension of the null space.
    pub fn nullity(&self) -> usize {
        self.projector
            .as_ref()
            .map_or(0, |own| own.components * (own.vectors.len() / own.labels.len()) / self.parts)
    }

    /// That of the real form.
    pub(super) fn real_order(&self) -> usize {
        self.cholesky.scale().len()
    }

    pub(super) fn epsilon(&self) -> f64 {
        if self.single { f32::EPSILON.into() } else { f64::EPSILON }
    }

    pub(super) fn products(&self) -> &[Arc<RankOne>] {
        self.changes.as_ref().map_or(&[], |changes| &changes.products)
    }

    /// The caller's number of each unknown, in the order of elimination.
    pub fn permutation(&self) -> Result<Vec<usize>> {
        collect(self.shown_order()?.chunks(self.parts).map(|own| own[0] as usize / self.parts))
    }

    /// The same for the real form. Within, a caller's order is replaced by one that gives the same factor.
    pub(super) fn shown_order(&self) -> Result<Vec<u32>> {
        let fixed = self.options.ordering.fixed(self.order(), self.parts)?;
        fixed.map_or_else(|| self.cholesky.order(), Ok)
    }

    /// `log det (A + βI)`. With a null space, it is the sum of the logarithms of the other eigenvalues.
    pub fn logdet(&self) -> f64 {
        let changed: f64 = self.products().iter().map(|product| product.determinant.ln()).sum();
        let springs = self.projector.as_ref().map_or(0.0, |projector| projector.springs);
        (self.cholesky.logarithm() + changed) / self.parts as f64 - springs
    }
}
