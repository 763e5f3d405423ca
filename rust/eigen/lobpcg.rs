//! The locally optimal block preconditioned conjugate gradient method (Knyazev, 2001).
//!
//! Each iteration takes the best vectors X within the span of `S = [X P W]`: the last X, the last steps P, and the
//! preconditioned residuals W. Only pairs that have not converged add to P and W. The block is wider than the count
//! that is wanted, so it has room for every copy of an eigenvalue.

use faer::Mat;

use super::pairs::{rayleigh_ritz, require_enough, require_semidefinite, shift};
use super::pencil::{Pencil, Wanted};
use super::ritz::{Grams, Whitening, unit_for};
use crate::Result;
use crate::dense::tall::{self, Spectral};
use crate::dense::vector;
use crate::number::PerColumn;
use crate::operator::Operator;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::zeros;

/// Residuals must be this far below the tolerance, since they are then recomputed.
const MARGIN: f64 = 0.8;
/// A basis of unit vectors will do if its Gram matrix has no eigenvalue under this. So many passes make it one.
const WELL_CONDITIONED: f64 = 1e-4;
const PASSES: usize = 2;
/// The products with X are computed anew after so many iterations, before their rounding adds up.
const REFRESH: usize = 40;
/// Eigenvalues that agree to this share are separated too slowly.
const CROWDED: f64 = 0.01;

/// The columns of X for so many pairs. The further ones keep the last of them from converging slowly.
pub(crate) fn block_width(count: usize) -> usize {
    count + (count / 5).max(3)
}

pub(crate) struct Lobpcg<'a> {
    pencil: &'a Pencil<'a>,
    wanted: &'a Wanted<'a>,
    /// S, and AS.
    basis: Vec<f64>,
    products: Vec<f64>,
    /// The residuals of the `active` columns of X, until they are preconditioned.
    room: Vec<f64>,
    active: Vec<usize>,
    /// The Ritz value of each column of X.
    values: Vec<f64>,
    /// Of `[X P]`.
    grams: Grams,
    since_refresh: usize,
    /// The largest residual of a wanted pair, over what it may be.
    pub excess: f64,
}

impl<'a> Lobpcg<'a> {
    /// X has so many columns: the vectors of a `start`, and noise for the rest.
    pub fn new(
        pencil: &'a Pencil<'a>,
        wanted: &'a Wanted<'a>,
        width: usize,
        start: Vec<f64>,
    ) -> Result<Self> {
        let n = pencil.size;
        let width = width.min(pencil.most_pairs);
        let numbers = 7.0 * n as f64 * width as f64 + 80.0 * (width as f64).powi(2);
        require_memory(8.0 * numbers, "the basis for these eigenpairs", "Ask for fewer")?;
        let mut basis = zeros(3 * width * n)?;
        basis[..start.len()].copy_from_slice(&start);
        pencil.fill_with_noise(&mut basis[start.len()..width * n], start.len() / n)?;
        drop(start);
        let mut new = Self {
            pencil,
            wanted,
            basis,
            products: zeros(3 * width * n)?,
            room: zeros(width * n)?,
            active: Vec::new(),
            values: Vec::new(),
            grams: Grams { a: Mat::new(), m: Mat::new() },
            since_refresh: 0,
            excess: f64::INFINITY,
        };
        new.values = rayleigh_ritz(pencil, &mut new.basis[..width * n], wanted.count)?;
        new.refresh(new.values.len())?;
        new.find_residuals()?;
        Ok(new)
    }

    pub fn has_converged(&self) -> bool {
        self.excess <= MARGIN
    }

    /// Whether the last column of X lies in one cluster with the last that is wanted. That one then converges slowly.
    pub fn is_crowded(&self) -> bool {
        let (wanted, last) =
            (self.values[self.wanted.count - 1], self.values[self.values.len() - 1]);
        self.values.len() < self.pencil.most_pairs && last - wanted < CROWDED * wanted
    }

    /// The first columns of X, up to this `count`.
    pub fn into_vectors(self, count: usize) -> Vec<f64> {
        let mut vectors = self.basis;
        vectors.truncate(count.min(self.values.len()) * self.pencil.size);
        vectors.shrink_to_fit();
        vectors
    }

    /// One iteration. `inverse` approximates `A⁻¹`.
    pub fn step(&mut self, inverse: Option<&dyn Operator<f64>>) -> Result<()> {
        let Pencil { team, size: n, .. } = *self.pencil;
        let width = self.values.len();
        self.precondition(inverse)?;
        let shift = shift(self.pencil, self.values[self.wanted.count - 1], &self.basis[..n]);
        let grams = self.well_conditioned_grams(shift)?;
        let columns = grams.a.nrows();

        let ritz = grams.ritz(shift, width)?;
        require_semidefinite(self.pencil, &self.basis[..columns * n], &ritz)?;
        require_enough(self.pencil, ritz.values.len(), self.wanted.count)?;
        let x = &ritz.vectors;
        let p = self.steps(&grams, shift, x)?;
        let both =
            Mat::from_fn(columns, x.ncols() + p.ncols(), |i, j| match j.checked_sub(x.ncols()) {
                None => x[(i, j)],
                Some(j) => p[(i, j)],
            });
        tall::combine(team, n, &mut self.basis, both.as_ref())?;
        self.values = ritz.values;
        self.since_refresh += 1;
        if self.since_refresh < REFRESH {
            tall::combine(team, n, &mut self.products, both.as_ref())?;
            self.grams = grams.combined(both.as_ref());
        } else {
            self.refresh(both.ncols())?;
        }
        self.find_residuals()
    }

    /// Computes the products and the Gram matrices of the first `columns` anew.
    fn refresh(&mut self, columns: usize) -> Result<()> {
        let Pencil { team, size: n, .. } = *self.pencil;
        let basis = &self.basis[..columns * n];
        let products = &mut self.products[..columns * n];
        let m = tall::inner(team, n, basis, self.pencil.times_m(basis, products)?)?;
        self.pencil.times_a(basis, products)?;
        self.grams = Grams { a: tall::inner(team, n, basis, products)?, m };
        self.since_refresh = 0;
        Ok(())
    }

    fn find_residuals(&mut self) -> Result<()> {
        let Self { pencil, wanted, .. } = *self;
        let n = pencil.size;
        let width = self.values.len();
        let x = &self.basis[..width * n];
        let (ax, free) = self.products.split_at_mut(self.grams.a.nrows() * n);
        let mx = pencil.times_m(x, free)?;
        let mut residuals = Vec::new();
        for (j, (&value, r)) in self.values.iter().zip(self.room.chunks_mut(n)).enumerate() {
            let [x, mx, ax] = [x, mx, ax].map(|block| &block[j * n..][..n]);
            residuals.push(pencil.residual(x, mx, value, ax, r));
        }
        let allowed =
            pencil.allowed(&residuals[..wanted.count], wanted, self.values[wanted.count - 1]);
        self.excess = residuals[..wanted.count]
            .iter()
            .map(|residual| residual.norm / allowed)
            .fold(0.0, f64::max);
        self.active = Vec::from_iter((0..width).filter(|&j| residuals[j].norm > MARGIN * allowed));
        for (to, &from) in self.active.iter().enumerate().filter(|(to, from)| to != *from) {
            self.room.copy_within(from * n..(from + 1) * n, to * n);
        }
        Ok(())
    }

    /// Writes W behind P.
    fn precondition(&mut self, inverse: Option<&dyn Operator<f64>>) -> Result<()> {
        let pencil = self.pencil;
        let Pencil { team, size: n, .. } = *pencil;
        let r = &self.room[..self.active.len() * n];
        let w = &mut self.basis[self.grams.a.nrows() * n..][..r.len()];
        pencil.in_groups(r, w, |r, w| {
            let shape = (n, r.len() / n);
            match inverse {
                Some(inverse) => _ = inverse.apply(team, r, w)?,
                None => w.copy_from_slice(r),
            }
            if pencil.unit_of_a != 1.0 {
                let squares =
                    |unit: &PerColumn| Ok::<_, crate::Error>(vector::squares(team, shape, unit, w));
                let lengths = vector::safe_norm(shape.1, squares)?;
                w.chunks_mut(n)
                    .zip(*lengths)
                    .for_each(|(w, length)| pencil.rescale(1.0 / vector::power_of_two(length), w));
            }
            Ok(())
        })
    }

    /// Those of `[X P W]`. If that basis is ill-conditioned, W is first made orthonormal to the rest. Otherwise each
    /// iteration would magnify the rounding of the last.
    fn well_conditioned_grams(&mut self, shift: f64) -> Result<Grams> {
        let Pencil { team, size: n, .. } = *self.pencil;
        let known = self.grams.a.nrows();
        let new = self.active.len();
        let inverse = Whitening::of(&self.grams.shifted(shift))?.basis;
        let mut grams = self.extended_grams()?;
        for _ in 0..PASSES {
            let gram = grams.shifted(shift);
            let cross = gram.submatrix(0, known, known, new);
            let along = &inverse * (inverse.transpose() * cross);
            let outside = gram.submatrix(known, known, new, new) - cross.transpose() * &along;
            let unit = |j: usize| unit_for(gram[(known + j, known + j)]);
            let Spectral { values, vectors } = Spectral::of(
                Mat::from_fn(new, new, |i, j| outside[(i, j)] * unit(i) * unit(j)).as_ref(),
            )?;
            if values.iter().all(|&value| value > WELL_CONDITIONED) {
                break;
            }
            let (old, w) = self.basis[..(known + new) * n].split_at_mut(known * n);
            tall::subtract(team, n, w, old, along.as_ref())?;
            let length = |j: usize| values[j].abs().max(f64::EPSILON).sqrt();
            tall::combine(
                team,
                n,
                w,
                Mat::from_fn(new, new, |i, j| unit(i) * vectors[(i, j)] / length(j)).as_ref(),
            )?;
            grams = self.extended_grams()?;
        }
        Ok(grams)
    }

    /// Those of `[X P W]` as it is. It also writes AW.
    fn extended_grams(&mut self) -> Result<Grams> {
        let pencil = self.pencil;
        let Pencil { team, size: n, .. } = *pencil;
        let known = self.grams.a.nrows();
        let columns = known + self.active.len();
        let basis = &self.basis[..columns * n];
        let of_m =
            tall::inner(team, n, basis, pencil.times_m(&basis[known * n..], &mut self.room)?)?;
        let aw = &mut self.products[known * n..columns * n];
        pencil.times_a(&basis[known * n..], aw)?;
        let of_a = tall::inner(team, n, basis, aw)?;
        let bordered = |old: &Mat<f64>, new: &Mat<f64>| {
            Mat::from_fn(columns, columns, |i, j| match i.max(j).checked_sub(known) {
                None => old[(i, j)],
                Some(later) => new[(i.min(j), later)],
            })
        };
        Ok(Grams { a: bordered(&self.grams.a, &of_a), m: bordered(&self.grams.m, &of_m) })
    }

    /// The coefficients of the next P: the longest steps, one for each active column, made orthogonal to the next `x` and
    /// to each other (Hetmaniuk and Lehoucq, 2006). Within a cluster, a column is not the successor of the one before.
    fn steps(&self, grams: &Grams, shift: f64, x: &Mat<f64>) -> Result<Mat<f64>> {
        let width = self.values.len();
        let gram = grams.shifted(shift);
        let mut all =
            Mat::from_fn(x.nrows(), x.ncols(), |i, j| if i < width { 0.0 } else { x[(i, j)] });
        all -= x * (x.transpose() * (&grams.m * &all));
        let images = &gram * &all;
        let square = |j: usize| all.col(j).transpose() * images.col(j);
        let mut longest = Vec::from_iter((0..x.ncols()).map(|j| (square(j), j)));
        longest.sort_by(|a, b| b.0.total_cmp(&a.0));
        longest.truncate(self.active.len());
        let p = Mat::from_fn(x.nrows(), longest.len(), |i, j| all[(i, longest[j].1)]);
        let whitening = Whitening::of(&(p.transpose() * (&gram * &p)))?;
        Ok(p * whitening.basis)
    }
}
