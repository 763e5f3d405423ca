//! Eigenpairs with their residuals recomputed from A and M.

use faer::Mat;

use super::pencil::{Pencil, Residual, Wanted};
use super::ritz::{Grams, Ritz};
use crate::Result;
use crate::dense::{tall, vector};
use crate::error::require;
use crate::number::MAX_COLUMNS;
use crate::runtime::memory::zeros;

/// In the units of their pencil.
pub(crate) struct Pairs {
    /// In rising order.
    pub values: Vec<f64>,
    /// Orthonormal in M.
    pub vectors: Vec<f64>,
    /// Some eigenvalue lies this near to each value.
    pub bounds: Vec<f64>,
    /// The largest residual, over what it may be.
    pub excess: f64,
}

/// A shift is at least this share of `|x|ᵀ|A||x|`. That is far above its rounding, even in single precision.
const LEAST_SHIFT: f64 = 1e-3;

/// The shift for [`Grams::ritz`]: the `largest` eigenvalue, unless that is near zero on the scale of this `x`.
pub(super) fn shift(pencil: &Pencil, largest: f64, x: &[f64]) -> f64 {
    largest.max(LEAST_SHIFT * pencil.gross_energy(x))
}

/// Raises an error if the direction that `ritz` suspects, within this `basis`, shows A to be indefinite.
pub(super) fn require_semidefinite(pencil: &Pencil, basis: &[f64], ritz: &Ritz) -> Result<()> {
    let Some(suspect) = &ritz.suspect else { return Ok(()) };
    let mut direction = zeros(pencil.size)?;
    tall::subtract(pencil.team, pencil.size, &mut direction, basis, suspect.as_ref())?;
    pencil.require_semidefinite_along(&direction)
}

/// Replaces the columns of `x` by the Ritz vectors of their span, of which there must be at least `fewest`. It returns
/// their values.
pub(super) fn rayleigh_ritz(pencil: &Pencil, x: &mut [f64], fewest: usize) -> Result<Vec<f64>> {
    let Pencil { team, size: n, .. } = *pencil;
    let count = x.len() / n;
    let mut grams = Grams { a: Mat::zeros(count, count), m: Mat::zeros(count, count) };
    let mut room = zeros(n * count.min(MAX_COLUMNS))?;
    for first in (0..count).step_by(MAX_COLUMNS) {
        let end = count.min(first + MAX_COLUMNS);
        let group = &x[first * n..end * n];
        let mirror = |gram: &mut Mat<f64>, products: &[f64]| {
            let found = tall::inner(team, n, &x[..end * n], products)?;
            gram.submatrix_mut(0, first, end, end - first).copy_from(&found);
            gram.submatrix_mut(first, 0, end - first, first)
                .copy_from(found.subrows(0, first).transpose());
            Ok::<_, crate::Error>(())
        };
        pencil.times_a(group, &mut room[..group.len()])?;
        mirror(&mut grams.a, &room[..group.len()])?;
        mirror(&mut grams.m, pencil.times_m(group, &mut room)?)?;
    }
    let shift_for = |j: usize| shift(pencil, grams.a[(j, j)], &x[j * n..][..n]) / grams.m[(j, j)];
    let largest = (0..count)
        .map(shift_for)
        .filter(|shift| shift.is_finite())
        .fold(f64::MIN_POSITIVE, f64::max);
    let ritz = grams.ritz(largest, count)?;
    require_semidefinite(pencil, x, &ritz)?;
    tall::combine(team, n, x, ritz.vectors.as_ref())?;
    let mut values = ritz.values;
    values.truncate(x.chunks(n).take_while(|x| pencil.has_mass(x)).count());
    require_enough(pencil, values.len(), fewest).map(|()| values)
}

pub(super) fn require_enough(pencil: &Pencil, found: usize, wanted: usize) -> Result<()> {
    require!(
        found >= wanted,
        "k is {}, but only {} eigenvalues are finite to within rounding. Either M is singular, or the others \
         are larger than the least by more digits than the precision has",
        wanted / pencil.parts,
        found / pencil.parts
    );
    Ok(())
}

impl Pairs {
    /// The best that the span of these `vectors` holds.
    pub fn within(pencil: &Pencil, wanted: &Wanted, mut vectors: Vec<f64>) -> Result<Self> {
        rayleigh_ritz(pencil, &mut vectors, wanted.count)?;
        vectors.truncate(wanted.count * pencil.size);

        Self::of(pencil, wanted, vectors)
    }

    /// For `vectors` that are orthonormal in M.
    pub fn of(pencil: &Pencil, wanted: &Wanted, mut vectors: Vec<f64>) -> Result<Self> {
        let Pencil { team, size: n, .. } = *pencil;
        let group = vectors.len().min(n * MAX_COLUMNS);
        let [mut ax, mut room, mut r] = [zeros(group)?, zeros(group)?, zeros(n)?];
        let mut found = Vec::<(f64, Residual)>::new();
        for x in vectors.chunks(group) {
            let ax = &mut ax[..x.len()];
            let magnitudes = pencil.times_a_accurately(x, ax)?;
            let mx = pencil.times_m(x, &mut room)?;
            let shape = (n, x.len() / n);
            let quotients = vector::dot(team, shape, x, ax) / vector::dot(team, shape, x, mx);
            for (j, ((x, mx), ax)) in x.chunks(n).zip(mx.chunks(n)).zip(ax.chunks(n)).enumerate() {
                let Residual { norm, magnitude } = pencil.residual(x, mx, quotients[j], ax, &mut r);
                found.push((
                    quotients[j],
                    Residual { norm, magnitude: magnitude.max(magnitudes[j]) },
                ));
            }
        }
        require!(
            found.iter().all(|(value, residual)| (value + residual.norm).is_finite()),
            "the eigenvalues overflow. Scale the rows and columns of A and M nearer to 1"
        );
        // Rounding may have exchanged the members of a cluster.
        for j in 0..found.len() {
            let least =
                (j..found.len()).min_by(|&i, &k| found[i].0.total_cmp(&found[k].0)).unwrap_or(j);
            if least != j {
                found.swap(j, least);
                let (before, after) = vectors.split_at_mut(least * n);
                before[j * n..][..n].swap_with_slice(&mut after[..n]);
            }
        }
        let largest = found.last().map_or(0.0, |pair| pair.0);
        let (values, residuals): (Vec<_>, Vec<_>) = found.into_iter().unzip();
        let allowed = pencil.allowed(&residuals, wanted, largest);
        Ok(Self {
            bounds: residuals
                .iter()
                .map(|residual| residual.norm + pencil.precision() * residual.magnitude)
                .collect(),
            excess: residuals.iter().map(|residual| residual.norm / allowed).fold(0.0, f64::max),
            values,
            vectors,
        })
    }

    pub fn have_converged(&self) -> bool {
        self.excess <= 1.0
    }
}
