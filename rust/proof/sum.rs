//! Sums of products in doubled precision, with a bound on what is still lost.

use crate::number::doubled::two_sum;
use crate::runtime::simd::LANES;

const UNIT_ROUNDOFF: f64 = f64::EPSILON / 2.0;
/// The error of a product is a multiple of 2⁻¹⁰⁶ of its size, so from 2⁻⁹⁶⁸ on it is a number.
const EXACT_PRODUCTS: f64 = f64::from_bits(55 << 52);

/// `(p, e)` with `p + e = ab`, and whether that may be off through underflow: by at most `η`, the least
/// positive number.
#[inline(always)]
fn two_product(a: f64, b: f64) -> (f64, f64, bool) {
    let product = a * b;
    (product, a.mul_add(b, -product), (product.abs() < EXACT_PRODUCTS) & (a != 0.0) & (b != 0.0))
}

/// A running sum, in some representation.
pub(super) trait Sum {
    fn add_product(&mut self, a: f64, b: f64);

    /// Takes away `aᵀb`.
    fn subtract_products(&mut self, a: &[f64], b: &[f64]) {
        a.iter().zip(b).for_each(|(&a, &b)| self.add_product(-a, b));
    }
}

/// The true sum is `high + Σ errors`, but for `η` for each underflow. `low` is the rounded sum of
/// those errors, and `size` the rounded sum of their moduli.
#[derive(Default)]
pub(super) struct Doubled {
    high: f64,
    low: f64,
    size: f64,
    terms: usize,
    underflows: usize,
}

impl Sum for Doubled {
    #[inline(always)]
    fn add_product(&mut self, a: f64, b: f64) {
        let (product, product_error, underflow) = two_product(a, b);
        let (high, sum_error) = two_sum(self.high, product);
        self.high = high;
        self.low += product_error + sum_error;
        self.size += product_error.abs() + sum_error.abs();
        self.terms += 1;
        self.underflows += usize::from(underflow);
    }

    /// Sums side by side, so that the loop is vectorised. Joining each adds one more error.
    #[inline(always)]
    fn subtract_products(&mut self, a: &[f64], b: &[f64]) {
        let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
        let [mut high, mut low, mut size, mut underflows] = [[0.0; LANES]; 4];
        for (a, b) in a.iter().zip(b) {
            for k in 0..LANES {
                let (product, product_error, underflow) = two_product(-a[k], b[k]);
                let (sum, sum_error) = two_sum(high[k], product);
                high[k] = sum;
                low[k] += product_error + sum_error;
                size[k] += product_error.abs() + sum_error.abs();
                underflows[k] += if underflow { 1.0 } else { 0.0 };
            }
        }
        for k in 0..LANES {
            let (sum, error) = two_sum(self.high, high[k]);
            self.high = sum;
            self.low += low[k] + error;
            self.size += size[k] + error.abs();
            self.underflows += underflows[k] as usize;
        }
        self.terms += a.len() + LANES + 1;
        a_rest.iter().zip(b_rest).for_each(|(&a, &b)| self.add_product(-a, b));
    }
}

impl Doubled {
    /// `(mid, radius)` with the true sum within `mid ± radius`. An exact sum has radius zero.
    ///
    /// Each error passes through at most `k = terms + 1` additions, so `low` is off by at most
    /// `γ_k Σ|errors|`, and `Σ|errors| ≤ size / (1 − γ_k)`. For `ku ≤ 1/4` that is `2ku · size`.
    #[inline(always)]
    pub fn enclosure(&self) -> (f64, f64) {
        let (mid, last_rounding) = two_sum(self.high, self.low);
        if self.size == 0.0 && self.underflows == 0 {
            return (mid, 0.0);
        }
        let summation = (2.0 * (self.terms + 1) as f64 * UNIT_ROUNDOFF * self.size).next_up();
        // This is `η` for each, with no product of a subnormal number, which is very slow.
        let underflow = f64::from_bits(self.underflows as u64);
        (mid, ((last_rounding.abs() + summation).next_up() + underflow).next_up())
    }
}

/// The sum without any rounding, as numbers of rising size that do not overlap (Shewchuk).
#[derive(Default)]
pub(super) struct Exact {
    parts: Vec<f64>,
    underflows: usize,
}

impl Sum for Exact {
    fn add_product(&mut self, a: f64, b: f64) {
        let (product, error, underflow) = two_product(a, b);
        self.underflows += usize::from(underflow);
        for mut carry in [error, product].into_iter().filter(|&term| term != 0.0) {
            self.parts.retain_mut(|part| {
                (carry, *part) = two_sum(carry, *part);
                *part != 0.0 && carry.is_finite()
            });
            self.parts.push(carry);
        }
    }
}

impl Exact {
    pub fn enclosure(&self) -> (f64, f64) {
        let mut sum = Doubled::default();
        self.parts.iter().for_each(|&part| sum.add_product(part, 1.0));
        // A product with 1 is exact, however small.
        Doubled { underflows: self.underflows, ..sum }.enclosure()
    }
}
