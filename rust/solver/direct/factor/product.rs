//! The Cholesky factor M of `I ± wwᵀ`, held in as many numbers as w has.
//!
//! With `Lw = c`, the product LM is the factor of `LLᵀ ± ccᵀ` (Gill, Golub, Murray and Saunders, 1974). It is
//! left as a product (Goldfarb and Scheinberg, 2004), so L is never written to, and its pattern need not grow.
//!
//! With `tⱼ = 1 ± (w₁² + … + wⱼ²)`, the diagonal of `M⁻¹` is `√(tⱼ₋₁ / tⱼ)`, and its entry in row j and an earlier
//! column k is `∓wⱼwₖ / √(tⱼtⱼ₋₁)`.

use crate::Result;
use crate::runtime::memory::push;

struct Row {
    unknown: u32,
    w: f64,
    diagonal: f64,
    /// `±wⱼ / √(tⱼtⱼ₋₁)`.
    weight: f64,
}

pub(super) struct RankOne {
    /// Those in which w is not zero, in the order of elimination.
    rows: Vec<Row>,
    /// `det MMᵀ`, which is `1 ± ‖w‖²`. There is no M unless this is positive.
    pub determinant: f64,
}

impl RankOne {
    /// For the entries of `w` in the order of elimination, each with its unknown.
    pub fn new(sign: f64, w: impl Iterator<Item = (u32, f64)>) -> Result<Self> {
        let mut rows = Vec::new();
        let mut determinant = 1.0;
        let mut root_before = 1.0;
        for (unknown, w) in w.filter(|entry| entry.1 != 0.0) {
            determinant += sign * w * w;
            let root = f64::sqrt(determinant);
            let weight = sign * w / (root * root_before);
            push(&mut rows, Row { unknown, w, diagonal: root_before / root, weight })?;
            root_before = root;
        }
        Ok(Self { rows, determinant })
    }

    pub fn entries(&self) -> usize {
        self.rows.len()
    }

    /// `x ← M⁻¹x`.
    pub fn forward(&self, x: &mut [f64]) {
        let mut sum = 0.0;
        for row in &self.rows {
            let given = x[row.unknown as usize];
            x[row.unknown as usize] = row.diagonal * given - row.weight * sum;
            sum += row.w * given;
        }
    }

    /// `x ← M⁻ᵀx`.
    pub fn backward(&self, x: &mut [f64]) {
        let mut sum = 0.0;
        for row in self.rows.iter().rev() {
            let given = x[row.unknown as usize];
            x[row.unknown as usize] = row.diagonal * given - row.w * sum;
            sum += row.weight * given;
        }
    }
}
