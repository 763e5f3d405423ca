//! Sums of products as if in twice the precision, from which every residual is recomputed.
//!
//! Near a solution the terms of `b − Ax` cancel, and a plain sum would be mostly rounding. These
//! functions need a fused multiply-add to be fast, so call them inside [`Isa::run`](super::Isa).

use super::Scalar;

/// `(s, e)` with `s + e = a + b` exactly (Knuth). An overflow gives NaN, never a wrong number.
#[inline(always)]
pub(crate) fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let part = sum - a;
    (sum, (a - (sum - part)) + (b - part))
}

/// `N` sums side by side, each `high + low` in its real and its imaginary part.
#[derive(Clone, Copy)]
pub(crate) struct Sums<const N: usize> {
    high: [[f64; N]; 2],
    low: [[f64; N]; 2],
}

impl<const N: usize> Sums<N> {
    pub const ZERO: Self = Self { high: [[0.0; N]; 2], low: [[0.0; N]; 2] };

    #[inline(always)]
    fn add_part(&mut self, part: usize, k: usize, (a, x): (f64, f64), exact: bool) {
        let product = a * x;
        let (high, error) = two_sum(self.high[part][k], product);
        self.high[part][k] = high;
        self.low[part][k] += if exact { error } else { error + a.mul_add(x, -product) };
    }

    /// Adds `ax` to sum `k`.
    #[inline(always)]
    pub fn add<T: Scalar>(&mut self, k: usize, a: T, x: T) {
        // A product of two single-precision numbers fits a double.
        let exact = size_of::<T::Real>() == 4;
        self.add_part(0, k, (a.re(), x.re()), exact);
        if T::PARTS == 2 {
            self.add_part(0, k, (-a.im(), x.im()), exact);
            self.add_part(1, k, (a.re(), x.im()), exact);
            self.add_part(1, k, (a.im(), x.re()), exact);
        }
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
}
