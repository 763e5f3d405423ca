//! Sums of products as if in twice the precision, from which every residual is recomputed.
//!
//! Near a solution the terms of `b − Ax` cancel, and a plain sum would be mostly rounding. These
//! functions need a fused multiply-add to be fast, so call them inside [`Isa::run`](crate::runtime::Isa).

use super::{Real, Scalar};

/// `(s, e)` with `s + e = a + b` exactly (Knuth). An overflow gives NaN, never a wrong number.
#[inline(always)]
pub(crate) fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let part = sum - a;
    (sum, (a - (sum - part)) + (b - part))
}

/// `|z|` without overflow, in operations that vectorise.
#[inline(always)]
fn modulus<T: Scalar>(re: f64, im: f64) -> f64 {
    if T::PARTS == 1 {
        return re.abs();
    }
    let (larger, smaller) = if re.abs() > im.abs() { (re, im) } else { (im, re) };
    let ratio = if larger == 0.0 { 0.0 } else { smaller / larger };
    larger.abs() * (1.0 + ratio * ratio).sqrt()
}

/// `N` sums side by side, each `high + low` in its real and its imaginary part.
#[derive(Clone, Copy)]
pub(crate) struct Sums<const N: usize> {
    high: [[f64; N]; 2],
    low: [[f64; N]; 2],
    /// The moduli of the same terms, summed plainly.
    moduli: [f64; N],
}

impl<const N: usize> Sums<N> {
    pub const ZERO: Self = Self { high: [[0.0; N]; 2], low: [[0.0; N]; 2], moduli: [0.0; N] };

    #[inline(always)]
    fn add_part(&mut self, part: usize, k: usize, a: f64, x: f64, exact: bool) {
        // As `two_sum`, whose last difference takes in the rounding of the product.
        let before = self.high[part][k];
        let product = a * x;
        let sum = before + product;
        let added = sum - before;
        let left = if exact { product - added } else { a.mul_add(x, -added) };
        self.high[part][k] = sum;
        self.low[part][k] += (before - (sum - added)) + left;
    }

    /// Adds `ax` to sum `k`.
    #[inline(always)]
    pub fn add<T: Scalar>(&mut self, k: usize, a: T, x: T) {
        // A product of two single-precision numbers fits a double.
        let exact = size_of::<T::Real>() == 4;
        self.add_part(0, k, a.re(), x.re(), exact);
        if T::PARTS == 2 {
            self.add_part(0, k, -a.im(), x.im(), exact);
            self.add_part(1, k, a.re(), x.im(), exact);
            self.add_part(1, k, a.im(), x.re(), exact);
        }
        let product = a.to::<T::Wide>() * x.to();
        self.moduli[k] += modulus::<T>(product.re(), product.im());
    }

    /// The total of each of the `parts`.
    #[inline(always)]
    pub fn joined<T: Scalar>(parts: &[Self; N]) -> Self {
        let mut totals = Self::ZERO;
        for part in 0..T::PARTS {
            for k in 0..N {
                for w in 0..N {
                    let (high, low) = (parts[w].high[part][k], parts[w].low[part][k]);
                    let (high, error) =
                        if k == 0 { (high, -0.0) } else { two_sum(totals.high[part][w], high) };
                    totals.high[part][w] = high;
                    totals.low[part][w] += error + low;
                }
            }
        }
        for k in 0..N {
            for w in 0..N {
                totals.moduli[w] += parts[w].moduli[k];
            }
        }
        totals
    }

    /// `y` less the sums `which`, rounded once.
    #[inline(always)]
    pub fn taken_from<T: Scalar>(&self, y: T, which: std::ops::Range<usize>) -> T {
        let mut parts = [y.re(), y.im()];
        for part in 0..T::PARTS {
            let mut low = 0.0;
            for k in which.clone() {
                let (high, error) = two_sum(parts[part], -self.high[part][k]);
                parts[part] = high;
                low += error - self.low[part][k];
            }
            parts[part] += low;
        }
        T::new(parts[0], parts[1])
    }

    /// `|y|` plus the moduli of the terms in the sums `which`. Every part of the result holds it, and
    /// one that overflows is the largest number of its type.
    #[inline(always)]
    pub fn magnitude<T: Scalar>(&self, y: T, which: std::ops::Range<usize>) -> T {
        let total = which.fold(modulus::<T>(y.re(), y.im()), |total, k| total + self.moduli[k]);
        let total = if total < T::Real::MAX { total } else { T::Real::MAX };
        T::new(total, total)
    }

    /// The [`Self::magnitude`] of each `y` with its own sum.
    #[inline(always)]
    pub fn magnitude_of_each<T: Scalar>(&self, mut y: [T; N]) -> [T; N] {
        for k in 0..N {
            y[k] = self.magnitude(y[k], k..k + 1);
        }
        y
    }

    /// Each `y` less its own sum.
    #[inline(always)]
    pub fn taken_from_each<T: Scalar>(&self, mut y: [T; N]) -> [T; N] {
        for k in 0..N {
            y[k] = self.taken_from(y[k], k..k + 1);
        }
        y
    }
}
