//! The Rayleigh–Ritz step: the best eigenpairs within the span of a few vectors S.

use faer::{Mat, MatRef};

use crate::Result;
use crate::dense::tall::Spectral;

/// A combination of unit vectors whose square is under this is left out, since it is mostly rounding.
const DEPENDENT: f64 = 1e-11;
/// One whose square is under this shows that A is indefinite, unless that is rounding too.
const NEGATIVE: f64 = -1e-6;
/// A vector with less than this share of its energy from M has an infinite eigenvalue.
const MASSLESS: f64 = 1e-13;

/// `SᵀAS` and `SᵀMS`.
pub(super) struct Grams {
    pub a: Mat<f64>,
    pub m: Mat<f64>,
}

pub(super) struct Ritz {
    /// In rising order.
    pub values: Vec<f64>,
    /// The coefficients in S of each vector. They are orthonormal in M.
    pub vectors: Mat<f64>,
    /// Those of a direction along which A seems negative.
    pub suspect: Option<Mat<f64>>,
}

impl Grams {
    /// Those of `SC`.
    pub fn combined(&self, c: MatRef<f64>) -> Self {
        Self { a: c.transpose() * (&self.a * c), m: c.transpose() * (&self.m * c) }
    }

    /// That of `A + shift · M`. With a shift near the eigenvalues it is definite and balanced, even if A and M are singular.
    pub fn shifted(&self, shift: f64) -> Mat<f64> {
        &self.a + faer::Scale(shift) * &self.m
    }

    /// The `most` lowest pairs, or as many as are finite.
    pub fn ritz(&self, shift: f64, most: usize) -> Result<Ritz> {
        let Whitening { basis, negative } = Whitening::of(&self.shifted(shift))?;
        let Spectral { values: inverses, vectors } =
            Spectral::of((basis.transpose() * (&self.m * &basis)).as_ref())?;
        let count =
            inverses.iter().take(most).take_while(|&&inverse| inverse * shift > MASSLESS).count();
        let scaled =
            Mat::from_fn(vectors.nrows(), count, |i, j| vectors[(i, j)] / inverses[j].sqrt());
        let vectors = basis * scaled;
        let energies = &self.a * &vectors;
        let values =
            Vec::from_iter((0..count).map(|j| vectors.col(j).transpose() * energies.col(j)));
        let lowest = values
            .first()
            .is_some_and(|&value| value < 0.0)
            .then(|| vectors.subcols(0, 1).to_owned());
        Ok(Ritz { values, vectors, suspect: negative.or(lowest) })
    }
}

/// What makes a unit vector of one with this `square`, or else zero.
pub(super) fn unit_for(square: f64) -> f64 {
    if square.is_normal() { square.abs().sqrt().recip() } else { 0.0 }
}

/// The coefficients of an orthonormal basis for a Gram matrix, and of a direction in which that is negative.
pub(super) struct Whitening {
    pub basis: Mat<f64>,
    negative: Option<Mat<f64>>,
}

impl Whitening {
    pub fn of(gram: &Mat<f64>) -> Result<Self> {
        let n = gram.nrows();
        let unit = |i: usize| unit_for(gram[(i, i)]);
        let Spectral { values, vectors } =
            Spectral::of(Mat::from_fn(n, n, |i, j| gram[(i, j)] * unit(i) * unit(j)).as_ref())?;
        let rank = values.iter().take_while(|&&value| value > DEPENDENT).count();
        let is_negative = values.last().is_some_and(|&least| least < NEGATIVE);
        Ok(Self {
            basis: Mat::from_fn(n, rank, |i, j| unit(i) * vectors[(i, j)] / values[j].sqrt()),
            negative: is_negative.then(|| Mat::from_fn(n, 1, |i, _| unit(i) * vectors[(i, n - 1)])),
        })
    }
}
