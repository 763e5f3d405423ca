//! Surveys A, and refuses what the method cannot take.

use std::sync::Arc;

use crate::error::digits;
use crate::number::{Real, Scalar};
use crate::operator::{Layout, Local, Matrix, Owned, Repacked, Survey};
use crate::runtime::Team;
use crate::solver::distributed::couplings::Couplings;
use crate::solver::distributed::ranks::Ranks;
use crate::solver::distributed::rows::Rows;
use crate::{Error, Result};

/// Below this many entries a product is too quick for any layout to matter. Above the second, the
/// layout's 32-bit indices do not reach.
const REPACKED: std::ops::RangeInclusive<usize> = 1000..=i32::MAX as usize;
/// Repacking costs about this many products on the caller's arrays.
const REPACK_COST: usize = 8;
/// With asymmetry of no more units of rounding than this, a repacked copy may hold one triangle.
const MIRRORED: f64 = 4.0;
/// Rows whose other entries sum to less than this share of the diagonal bring any method home in a
/// few iterations.
const DOMINANT: f64 = 0.25;

/// A surveyed matrix: the caller's, or one made from it. Its entries are finite and in order.
pub(crate) struct Surveyed<T: Scalar> {
    pub own: Option<Owned<T>>,
    pub couplings: Arc<Couplings<T>>,
    /// Of the rows of all ranks, as are the order and the entries.
    pub survey: Survey,
    pub order: usize,
    pub entries: usize,
    pub layout: Layout<T>,
}

/// How matrices are surveyed and laid out.
#[derive(Clone, Copy)]
pub(crate) struct Handling {
    /// The machine epsilon of A's entries.
    pub epsilon: f64,
    pub repack: bool,
}

impl<T: Scalar> Surveyed<T> {
    /// The caller's matrix. It is copied if its entries are out of order, or if it is stored by
    /// columns that are too far from its rows, which `by_rows` makes any difference at all.
    pub(crate) fn lent(
        team: &Team,
        a: Matrix<T>,
        handling: Handling,
        by_rows: bool,
    ) -> Result<Self> {
        let survey = a.survey_to(team, handling.epsilon)?;
        let found = Self::of(&a, survey, handling);
        let rows = Rows { block: a, ..found.rows(&Local, a) };
        let survey = &found.survey;
        let unsymmetric = || {
            Ok::<_, Error>(is_unsymmetric(&rows, survey)? || (by_rows && survey.asymmetry.0 > 0.0))
        };
        if !survey.canonical || (a.is_by_columns() && unsymmetric()?) {
            return Self::owned(team, Owned::tidy(team, &a)?, handling);
        }
        Ok(found)
    }

    fn of(a: &Matrix<T>, survey: Survey, handling: Handling) -> Self {
        let order = a.order();
        let entries = a.entries();
        let layout = layout(a, &survey, handling);
        Self { own: None, couplings: Couplings::none().into(), survey, order, entries, layout }
    }

    pub(crate) fn owned(team: &Team, own: Owned<T>, handling: Handling) -> Result<Self> {
        let found =
            Self::of(&own.matrix(), own.matrix().survey_to(team, handling.epsilon)?, handling);
        Ok(Self { own: Some(own), ..found })
    }

    /// Another block, for which this survey will do.
    pub(crate) fn with_block(&self, own: Owned<T>, handling: Handling) -> Self {
        let (couplings, survey) = (self.couplings.clone(), self.survey.clone());
        Self {
            layout: layout(&own.matrix(), &survey, handling),
            own: Some(own),
            couplings,
            survey,
            ..*self
        }
    }

    /// This block with its `couplings`, as a part of the matrix that the `ranks` share.
    pub(crate) fn joined(
        mut self,
        ranks: &dyn Ranks,
        lent: Matrix<T>,
        couplings: Arc<Couplings<T>>,
        handling: Handling,
    ) -> Result<Self> {
        if !ranks.is_alone() {
            let block = self.own.as_ref().map_or(lent, Owned::matrix);
            Rows { block, couplings: &couplings, ranks }
                .join(&mut self.survey, handling.epsilon)?;
            let own = [ranks.own(self.order).len(), self.entries + couplings.rows.values.len()];
            [self.order, self.entries] = ranks.total(own.map(|k| k as f64))?.map(|k| k as usize);
            (self.layout, self.couplings) = (layout(&block, &self.survey, handling), couplings);
        }
        Ok(self)
    }

    /// The matrix of `edit(i, j, a_ij)` on these `rows`, as [`Owned::edited`] makes it.
    pub(crate) fn edited(
        team: &Team,
        rows: Rows<T>,
        handling: Handling,
        edit: impl Fn(usize, usize, T) -> T + Sync,
    ) -> Result<Arc<Self>> {
        let couplings = rows.couplings.edited(rows.block.order(), &edit)?;
        let block = Self::owned(team, Owned::edited(team, &rows.block, edit)?, handling)?;
        block.joined(rows.ranks, rows.block, couplings.into(), handling).map(Arc::new)
    }

    pub fn rows<'a>(&'a self, ranks: &'a dyn Ranks, lent: Matrix<'a, T>) -> Rows<'a, T> {
        Rows { block: self.matrix(lent), couplings: &self.couplings, ranks }
    }

    /// The entries of the block. `lent` is the caller's matrix.
    pub fn matrix<'a>(&'a self, lent: Matrix<'a, T>) -> Matrix<'a, T> {
        let matrix = self.own.as_ref().map_or(lent, Owned::matrix);
        if T::PARTS == 1 && self.survey.asymmetry.0 == 0.0 {
            matrix.read_by_rows()
        } else if self.survey.is_symmetric() {
            matrix
        } else {
            matrix.general()
        }
    }

    pub fn product<'a>(&'a self, lent: Matrix<'a, T>) -> Repacked<'a, T> {
        Repacked { matrix: self.matrix(lent), layout: &self.layout }
    }
}

/// Whether A is further from symmetric than rounding explains. An identity row is, however small its
/// column. Compressed columns can only show that one is possible.
pub(crate) fn is_unsymmetric<T: Scalar>(a: &Rows<T>, survey: &Survey) -> Result<bool> {
    let (size, i, j) = survey.asymmetry;
    if size == 0.0 || !survey.is_symmetric() {
        return Ok(size > 0.0);
    }
    let own =
        |number| a.ranks.row(number, a.block.order()).map_or(Ok(false), |i| a.is_uncoupled(i));
    Ok(match a.block.is_by_columns() {
        true => a.entry(i, j)? == T::ZERO || a.entry(j, i)? == T::ZERO,
        false => i != j && a.ranks.any(own(i)? || own(j)?)?,
    })
}

pub(crate) fn is_dominant(survey: &Survey) -> bool {
    survey.dominance < DOMINANT
}

fn layout<T: Scalar>(a: &Matrix<T>, survey: &Survey, handling: Handling) -> Layout<T> {
    let worthwhile = handling.repack && a.is_sparse() && REPACKED.contains(&a.entries());
    let delay = if is_dominant(survey) { REPACK_COST } else { 0 };
    Layout::after(if worthwhile { delay } else { usize::MAX })
        .hermitian(survey.asymmetry.0 <= MIRRORED * T::Real::EPSILON)
}

/// The entries below and above the diagonal that are not zero, and whether every row is dominated
/// by its diagonal.
pub(crate) fn sides<T: Scalar>(a: &Rows<T>) -> Result<(usize, usize, bool)> {
    let (mut below, mut above, mut weak) = (0.0, 0.0, 0.0);
    for i in a.ranks.own(a.block.order()) {
        let row = a.number(i);
        let mut excess = 0.0;
        a.visit(i, |j, value| {
            below += f64::from(a.number(j) < row && value != T::ZERO);
            above += f64::from(a.number(j) > row && value != T::ZERO);
            excess += if i == j { value.modulus() } else { -value.modulus() };
        })?;
        weak += f64::from(excess < 0.0);
    }
    let [below, above, weak] = a.ranks.total([below, above, weak])?;
    Ok((below as usize, above as usize, weak == 0.0))
}

/// Names the two entries that are furthest from being each other's conjugates.
pub(crate) fn describe_asymmetry<T: Scalar>(a: &Rows<T>, survey: &Survey) -> Result<String> {
    let count = if survey.is_symmetric() { 16 } else { 8 };
    let entry = |i: usize, j: usize| {
        let found = a.entry(i, j)?;
        let re = digits(found.re(), count);
        let im = digits(found.im().abs(), count);
        let sign = if found.im() < 0.0 { '-' } else { '+' };
        let value = if T::PARTS == 1 { re } else { format!("{re}{sign}{im}j") };
        Ok::<_, Error>(format!("A[{i}, {j}] = {value}"))
    };
    let (_, i, j) = survey.asymmetry;
    let pair = match i == j {
        true => format!("{} is not real", entry(i, i)?),
        false => format!("{} but {}", entry(i, j)?, entry(j, i)?),
    };
    let kind = if T::PARTS == 2 { "Hermitian" } else { "symmetric" };
    Ok(format!("A is not {kind}: {pair}"))
}

pub(crate) fn require_symmetric<T: Scalar>(a: &Rows<T>, survey: &Survey) -> Result<()> {
    if survey.is_symmetric() {
        return Ok(());
    }
    let remedy = match sides(a)? {
        (below, above, _) if (below == 0) != (above == 0) => {
            let side = if below > 0 { "lower" } else { "upper" };
            format!(
                "Only its {side} triangle is stored. If that stands for the whole, pass \
                 triangle='{side}'"
            )
        }
        (_, _, true) => "Its diagonal dominates, so the method 'gauss_seidel' accepts it".into(),
        _ => "Use a solver for general matrices, such as an LU factorisation".to_string(),
    };
    Err(Error::NotSymmetric(format!("{}. {remedy}", describe_asymmetry(a, survey)?)))
}

pub(crate) fn require_positive_diagonal(survey: &Survey) -> Result<()> {
    let (value, row) = survey.lowest_diagonal;
    if value > 0.0 {
        return Ok(());
    }
    let remedy = match survey.highest_diagonal < 0.0 {
        true => ". If it is negative definite, use method='auto', or pass -A and -b",
        false => "",
    };
    Err(Error::NotPositiveDefinite(format!(
        "A is not positive definite: its diagonal holds {} in row {row}{remedy}",
        digits(value, 6)
    )))
}
