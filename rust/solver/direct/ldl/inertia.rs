//! The numbers of positive, negative and zero eigenvalues.
//!
//! The signs of D are those of the nearby matrix F that was factorised. They hold for K if `I − F⁻¹K` is a contraction,
//! since no matrix between the two is then singular. That is tested by the power method, which also draws out each null
//! vector of K, as an eigenvector for 1.

use super::factor::{LdlFactor, REGULARISATION};
use super::refinement::scaled_peak;
use crate::dense::vector::serial_dot;
use crate::factor::{Cholesky, Recipe};
use crate::method::backward_tolerance;
use crate::number::noise;
use crate::operator::{Operator, Owned};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::{Error, Result};

/// The steps of the power method, and how far noise must shrink in them.
const STEPS: usize = 100;
const VANISHED: f64 = 1e-12;
/// The most null vectors that are counted, in the real form.
const MOST_NULL_VECTORS: usize = 256;

/// How many eigenvalues have each sign.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Inertia {
    /// Those above zero.
    pub positive: usize,
    /// Those below zero.
    pub negative: usize,
    /// Those that are zero to within rounding.
    pub zero: usize,
}

/// A null vector v of K, with `Fv` and `vᵀFv`.
struct NullVector {
    vector: Vec<f64>,
    image: Vec<f64>,
    energy: f64,
}

impl LdlFactor {
    /// That of K, at the cost of a factorisation and some solves. It is an error if rounding leaves it in doubt.
    pub fn inertia(&self, team: &Team) -> Result<Inertia> {
        let size = self.diagonal.len();
        let negatives = |signs: &[f64]| signs.iter().filter(|&&sign| sign < 0.0).count();
        let mut null = Vec::new();
        let negative = if self.is_quasi_definite(team)? {
            negatives(&self.diagonal)
        } else {
            while let Some(found) = self.next_null_vector(team, &null)? {
                null.push(found);
            }
            let energies = Vec::from_iter(null.iter().map(|found| found.energy));
            negatives(self.cholesky.signs())
                .checked_sub(negatives(&energies))
                .ok_or_else(in_doubt)?
        };
        let positive = size.checked_sub(negative + null.len()).ok_or_else(in_doubt)?;
        if [positive, negative].iter().any(|count| count % self.parts != 0) {
            return Err(in_doubt());
        }
        Ok(Inertia {
            positive: positive / self.parts,
            negative: negative / self.parts,
            zero: null.len() / self.parts,
        })
    }

    /// Whether the unknowns with a positive diagonal form a definite block, and so do those with a negative one.
    fn is_quasi_definite(&self, team: &Team) -> Result<bool> {
        let analysis = self.cholesky.analysis().unbound();
        if self.diagonal.contains(&0.0) || !analysis.is_sparse() {
            return Ok(false);
        }
        let sign = |i: usize| self.diagonal[i].signum();
        let blocks =
            Owned::edited(
                team,
                &self.k(),
                |i, j, value| if sign(i) == sign(j) { sign(i) * value } else { 0.0 },
            )?;
        match Cholesky::attempt(team, &blocks.matrix(), &analysis, Recipe::default(), None)? {
            Ok(factor) => Ok(factor.free_unknown(team, self.epsilon)?.is_none()),
            Err(_) => Ok(false),
        }
    }

    /// One that is orthogonal in F to those `known`, or `None` if the rest contracts.
    fn next_null_vector(&self, team: &Team, known: &[NullVector]) -> Result<Option<NullVector>> {
        let scale = self.cholesky.scale();
        let dot = |u: &[f64], v: &[f64]| serial_dot(team.isa(), u, v);
        let largest = |v: &[f64]| scaled_peak(v, scale);
        // The factor scales a zero on the diagonal by its regularisation, which is far smaller than the entries of its row.
        let unit =
            |i: usize| scale[i] * if self.diagonal[i] == 0.0 { REGULARISATION.sqrt() } else { 1.0 };
        let balanced =
            |v: &[f64]| (0..v.len()).fold(0.0, |most, i| (v[i] * unit(i)).abs().max(most));
        let mut image =
            collect((0..scale.len()).map(|i| noise(known.len() * scale.len() + i) / scale[i]))?;
        for _ in 0..if known.len() <= MOST_NULL_VECTORS { STEPS } else { 0 } {
            for null in known {
                let along = dot(&null.vector, &image) / null.energy;
                image.iter_mut().zip(&null.image).for_each(|(own, other)| *own -= along * other);
            }
            if image.iter().any(|value| !value.is_finite()) {
                break;
            } else if largest(&image) <= VANISHED {
                return Ok(None);
            }
            let vector = self.substituted(team, &image)?;
            let mut negated = zeros(scale.len())?;
            let mut magnitudes = zeros(scale.len())?;
            self.k().residual(team, &vector, &mut negated, &mut magnitudes)?;
            if balanced(&negated) <= backward_tolerance(self.epsilon) * balanced(&magnitudes)
                && largest(&negated) < largest(&image) / 100.0
            {
                return Ok(Some(NullVector { energy: dot(&vector, &image), vector, image }));
            }
            image.iter_mut().zip(negated).for_each(|(own, negated)| *own += negated);
        }
        Err(in_doubt())
    }
}

fn in_doubt() -> Error {
    Error::Invalid(
        "the inertia of K cannot be told from this factor: K has eigenvalues too near zero, or hundreds that are zero, \
         or it needs pivoting"
            .into(),
    )
}
