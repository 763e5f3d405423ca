//! Cholesky factorisations: of a band, or by dense fronts along a tree, which for a dense matrix is
//! a single front. [`Analysis`] finds the shape and the cost, and [`Cholesky`] the numbers.

mod accumulation;
mod analysis;
mod assembly;
mod band;
mod complement;
mod fronts;
mod inverse;
mod layout;
mod ordering;
mod parts;
mod paths;
#[cfg(feature = "python")]
pub(crate) mod saved;
mod scaled;
mod signed;
mod singular;
mod solve;
mod tally;
mod tree;
mod work;

pub(crate) use analysis::Analysed;
pub use analysis::Analysis;
use layout::FactorLayout;
pub use ordering::Ordering;
pub(crate) use ordering::is_narrow;
pub use scaled::equilibration;
use scaled::{Factorised, OTHER_PATTERN, RowSource, Scaled, find_scale};
pub(crate) use solve::Triangles;
use tally::Tally;

use std::sync::Arc;

use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::number::{PerColumn, Scalar};
use crate::operator::{Matrix, Operator, Storage, width};
use crate::runtime::Team;
use crate::runtime::memory::{collect, reserve, zeros};

/// What rounding can add to the least eigenvalue of a singular matrix whose diagonal is from 1 to 4, in
/// units of the machine epsilon.
pub(crate) const ROUNDING: f64 = 16.0;

/// What is factorised, and how: `S(A + βI)S − shift · I`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Recipe<'a> {
    pub beta: f64,
    pub shift: f64,
    /// A factor in single precision takes half the bytes and the time. A band never is.
    pub single: bool,
    /// The columns of the last supernode, if that is to be summed but not factorised. They are not scaled.
    pub kept: usize,
    /// Given for a tree whose pivots may have either sign.
    pub signed: Option<Regularised<'a>>,
}

/// The diagonal of the real form, and what is added to each entry in place of β. The sums must not be zero.
#[derive(Clone, Copy)]
pub(crate) struct Regularised<'a> {
    pub diagonal: &'a [f64],
    pub added: &'a [f64],
}

/// The factor of `SAS − shift · I`, for the [`equilibration`] S and one entry of each pair in A.
pub struct Cholesky {
    scale: Vec<f64>,
    analysis: Analysis,
    values: Entries,
    shift: f64,
    least_root: f64,
    /// The sign of each pivot in its order, if they may be negative.
    signs: Vec<f64>,
}

/// What a factorisation showed.
#[non_exhaustive]
pub struct Measures {
    /// `‖|L||Lᵀ|‖∞` as it was computed, from terms that are not negative.
    pub growth: f64,
    /// As [`Cholesky::log_determinant`].
    pub log_determinant: f64,
    /// The factor, if it was kept.
    pub factor: Option<Cholesky>,
}

enum Entries {
    Double(Vec<f64>),
    Single(Vec<f32>),
}

/// Evaluates `$body` with the numbers of a factor, in whichever precision they are.
macro_rules! with_values {
    ($values:expr, $l:ident => $body:expr) => {
        match $values {
            $crate::factor::Entries::Double($l) => $body,
            $crate::factor::Entries::Single($l) => $body,
        }
    };
}
use with_values;

/// The memory of an old factor. What is empty is made anew.
#[derive(Default)]
struct Room {
    scale: Vec<f64>,
    doubles: Vec<f64>,
    singles: Vec<f32>,
}

impl Entries {
    /// Those of a band.
    fn double(&self) -> &[f64] {
        if let Self::Double(l) = self { l } else { &[] }
    }
}

impl Cholesky {
    /// Factorises a matrix with the pattern that was analysed. It is written over an `old` factor that
    /// has this analysis and precision.
    pub(crate) fn attempt<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        analysis: &Analysis,
        recipe: Recipe,
        old: Option<Self>,
    ) -> Result<Factorised<Self>> {
        let old = old.filter(|old| Arc::ptr_eq(&old.analysis.layout, &analysis.layout));
        let room = old.map_or_else(Room::default, |Self { scale, values, .. }| match values {
            Entries::Double(doubles) => Room { scale, doubles, ..Room::default() },
            Entries::Single(singles) => Room { scale, singles, ..Room::default() },
        });
        Self::compute(team, a, analysis, recipe, Some(room), None)
    }

    /// The test of [`Self::free_unknown`] where there is no room to keep a factor: an eigenvalue that is
    /// only rounding with this `epsilon` does not survive a shift of that size.
    pub(crate) fn outlasts_rounding<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        analysis: &Analysis,
        beta: f64,
        epsilon: f64,
    ) -> Result<Factorised<()>> {
        Self::exists(
            team,
            a,
            analysis,
            Recipe { beta, shift: ROUNDING * epsilon, ..Recipe::default() },
        )
    }

    /// Whether every pivot is positive. The factor is not kept.
    pub(crate) fn exists<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        analysis: &Analysis,
        recipe: Recipe,
    ) -> Result<Factorised<()>> {
        Ok(Self::compute(team, a, analysis, recipe, None, None)?.map(drop))
    }

    /// Factorises in double precision and measures the factor. Unless it is to be kept, finished
    /// columns are dropped. `None` if a pivot is not positive.
    pub fn measured<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        analysis: &Analysis,
        shift: f64,
        keep: bool,
    ) -> Result<Option<Measures>> {
        Self::tallied(team, a, analysis, shift, keep).map(Factorised::ok)
    }

    /// The same, with the row of such a pivot.
    pub(crate) fn tallied<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        analysis: &Analysis,
        shift: f64,
        keep: bool,
    ) -> Result<Factorised<Measures>> {
        let mut tally = Tally::new(a.size())?;
        let recipe = Recipe { shift, ..Recipe::default() };
        let room = keep.then(Room::default);
        let factor = Self::compute(team, a, analysis, recipe, room, Some(&mut tally))?;
        Ok(factor.map(|factor| Measures {
            growth: tally.norm(),
            log_determinant: factor.unscaled(tally.logarithm),
            factor: keep.then_some(factor),
        }))
    }

    /// The same in either precision.
    pub(crate) fn logarithm(&self) -> f64 {
        let mut sum = 0.0;
        self.visit_diagonal(|root| sum += root.ln());
        self.unscaled(sum)
    }

    /// Whether a pivot is so small that it may be all rounding. False in single precision.
    ///
    /// On a singular matrix it is the rounding of the whole null vector over the square of one entry
    /// of that, and so far above the machine epsilon.
    pub(crate) fn has_tiny_pivot(&self) -> bool {
        !self.is_single() && self.least_pivot() < f64::EPSILON.sqrt()
    }

    /// Of the scaled matrix.
    pub(crate) fn least_pivot(&self) -> f64 {
        self.least_root.powi(2)
    }

    /// The diagonal of S.
    pub(crate) fn scale(&self) -> &[f64] {
        &self.scale
    }

    pub(crate) fn signs(&self) -> &[f64] {
        &self.signs
    }

    pub(crate) fn analysis(&self) -> &Analysis {
        &self.analysis
    }

    pub(crate) fn is_single(&self) -> bool {
        matches!(self.values, Entries::Single(_))
    }

    pub(crate) fn shift(&self) -> f64 {
        self.shift
    }

    fn unscaled(&self, logarithm: f64) -> f64 {
        2.0 * (logarithm
            - std::f64::consts::LN_2 * self.scale.iter().map(|s| s.log2()).sum::<f64>())
    }

    /// Finished columns are kept in the `room`. Without any they are dropped.
    fn compute<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        analysis: &Analysis,
        Recipe { beta, shift, single, kept, signed }: Recipe,
        room: Option<Room>,
        tally: Option<&mut Tally>,
    ) -> Result<Factorised<Self>> {
        require!(a.size() == analysis.size && a.is_sparse() == analysis.sparse, "{OTHER_PATTERN}");
        let known = analysis.assembly.as_deref();
        let storage = a.storage;
        let permuted = match &*analysis.layout {
            FactorLayout::Tree(tree) if !a.is_sparse() && !tree.order.is_sorted() => {
                Some(&tree.order)
            }
            _ => None,
        };
        let dense = |p: usize, out: &mut [f64]| match (storage, permuted) {
            (Storage::Dense(dense), None) => {
                (p..).zip(out).for_each(|(q, out)| *out = dense.real_entry(p, q));
            }
            (Storage::Dense(dense), Some(order)) => {
                let entry = |q: &u32| dense.real_entry(order[p] as usize, *q as usize);
                order[p..].iter().zip(out).for_each(|(q, out)| *out = entry(q));
            }
            _ => {}
        };
        let rows = if a.is_sparse() {
            RowSource::Sparse(a.real_form(team)?)
        } else {
            RowSource::Dense(&dense)
        };
        let keep = room.is_some();
        let Room { scale, doubles, singles } = room.unwrap_or_default();
        let mut scale = if scale.is_empty() { zeros(a.size())? } else { scale };
        match (&rows, known, signed) {
            (_, _, Some(Regularised { diagonal, added })) => {
                find_scale(team, a, 0.0, &mut scale, |k| (diagonal[k] + added[k]).abs())?
            }
            (RowSource::Sparse(rows), Some(known), _) => {
                find_scale(team, a, beta, &mut scale, |i| {
                    let at = known.diagonal[i] as usize;
                    if rows.columns.get(at) == Some(&(i as u32)) { rows.values[at] } else { 0.0 }
                })?
            }
            _ => find_scale(team, a, beta, &mut scale, |k| match &*analysis.layout {
                FactorLayout::Tree(tree)
                    if kept > 0 && tree.number[k] as usize + kept >= a.size() =>
                {
                    1.0
                }
                _ => a.on_sorted_diagonal(k / T::PARTS).re(),
            })?,
        }
        let moved = permuted
            .map(|order| collect(order.iter().map(|&old| scale[old as usize])))
            .transpose()?;
        let matrix = Scaled {
            rows,
            scale: moved.as_ref().unwrap_or(&scale),
            shift,
            beta,
            kept,
            signed: signed.map(|signed| signed.added),
        };
        let layout = &analysis.layout;
        let places = known.and_then(|known| known.places.as_ref());
        let values = match &**layout {
            FactorLayout::Band(band) => band.factor(team, &matrix, doubles)?.map(|l| {
                if let Some(tally) = tally {
                    band.add_to(tally, &l);
                }
                let least = band.least_root(&l);
                (Entries::Double(l), least)
            }),
            FactorLayout::Tree(tree) if single => {
                fronts::factor(team, tree, places, &matrix, keep.then_some(singles), tally)?
                    .map(|(l, least)| (Entries::Single(l), least))
            }
            FactorLayout::Tree(tree) => {
                fronts::factor(team, tree, places, &matrix, keep.then_some(doubles), tally)?
                    .map(|(l, least)| (Entries::Double(l), least))
            }
        };
        let (values, least_root) = match values {
            Ok(found) => found,
            Err(row) => return Ok(Err(row)),
        };
        let mut factor = Self {
            least_root,
            scale,
            analysis: analysis.clone(),
            values,
            shift,
            signs: Vec::new(),
        };
        if signed.is_some() {
            let mut signs = Vec::new();
            reserve(&mut signs, a.size())?;
            factor.visit_diagonal(|root| signs.push(root.signum()));
            factor.signs = signs;
        }
        Ok(Ok(factor))
    }
}

impl Operator<f64> for Cholesky {
    fn size(&self) -> usize {
        self.scale.len()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        let shape = (self.size(), width(self.size(), r, z)?);
        self.substitute(team, Triangles::Both, r, z)?;
        Ok(vector::dot(team, shape, r, z))
    }
}
