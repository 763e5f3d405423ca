//! One row of a changed matrix, while it is summed in doubled precision.

use crate::Result;
use crate::number::doubled::two_sum;
use crate::runtime::memory::{reserve, zeros};
use crate::runtime::{Isa, vectorized};

pub(super) struct RowSums {
    /// The real numbers in an entry.
    parts: usize,
    /// Each sum is `high + low`, and is no more than rounding if it is under its `noise`.
    high: Vec<f64>,
    low: Vec<f64>,
    noise: Vec<f64>,
    /// For each number, whether a term has reached it.
    reached: Vec<bool>,
    /// The unknowns that the row has, and whether it has each.
    unknowns: Vec<u32>,
    listed: Vec<bool>,
}

#[inline(always)]
fn add_product(a: f64, b: f64, high: &mut f64, low: &mut f64, noise: &mut f64) {
    let product = a * b;
    let (sum, error) = two_sum(*high, product);
    *high = sum;
    *low += error + a.mul_add(b, -product);
    *noise += 4.0 * f64::EPSILON * f64::EPSILON * product.abs();
}

impl RowSums {
    pub fn new(n: usize, parts: usize) -> Result<Self> {
        let size = parts * n;
        let mut unknowns = Vec::new();
        reserve(&mut unknowns, n)?;
        Ok(Self {
            parts,
            high: zeros(size)?,
            low: zeros(size)?,
            noise: zeros(size)?,
            reached: zeros(size)?,
            unknowns,
            listed: zeros(n)?,
        })
    }

    #[inline(always)]
    fn list(&mut self, place: usize) {
        let unknown = place >> (self.parts - 1);
        if !std::mem::replace(&mut self.listed[unknown], true) {
            self.unknowns.push(unknown as u32);
        }
    }

    /// Gives one number its first value and remainder, with a relative error of `accuracy`.
    pub fn start(&mut self, place: usize, [high, low]: [f64; 2], accuracy: f64) {
        self.list(place);
        self.high[place] = high;
        self.low[place] = low;
        self.noise[place] = accuracy * high.abs();
    }

    /// Adds so many `times` a vector with these `values` at rising `places`.
    pub fn add(&mut self, isa: Isa, times: f64, places: &[u32], values: &[f64]) {
        if self.unknowns.len() < self.listed.len() {
            places.iter().for_each(|&place| self.list(place as usize));
        }
        let Self { high, low, noise, reached, .. } = self;
        vectorized!(isa, || if places.len() == high.len() {
            reached.fill(true);
            for (((high, low), noise), &value) in high.iter_mut().zip(low).zip(noise).zip(values) {
                add_product(times, value, high, low, noise);
            }
        } else {
            for (at, &value) in places.iter().map(|&place| place as usize).zip(values) {
                reached[at] = true;
                add_product(times, value, &mut high[at], &mut low[at], &mut noise[at]);
            }
        })
    }

    /// Empties the row. It visits each unknown in rising order, with the value and the remainder of each part, and with
    /// whether terms have cancelled them.
    pub fn drain(&mut self, mut visit: impl FnMut(usize, [[f64; 2]; 2], bool)) {
        use std::mem::take;
        self.unknowns.sort_unstable();
        for j in self.unknowns.drain(..).map(|j| j as usize) {
            let mut entry = [[0.0; 2]; 2];
            let mut reached = false;
            for (out, at) in entry.iter_mut().zip(self.parts * j..self.parts * (j + 1)) {
                let (value, remainder) = two_sum(take(&mut self.high[at]), take(&mut self.low[at]));
                let is_noise = value.abs() <= take(&mut self.noise[at]) && value.is_finite();
                *out = if is_noise { [0.0; 2] } else { [value, remainder] };
                reached |= take(&mut self.reached[at]);
            }
            self.listed[j] = false;
            visit(j, entry, reached && entry == [[0.0; 2]; 2]);
        }
    }
}
