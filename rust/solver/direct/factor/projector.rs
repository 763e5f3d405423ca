//! The projector `P = I − NNᵀ` on the range of a singular A.
//!
//! What is factorised is A with a spring on one unknown for each null vector. If G is the inverse of that, then
//! `A⁺ = PGP`.

use std::collections::BTreeMap;

use crate::Result;
use crate::graph::NONE;
use crate::runtime::memory::{collect, zeros};

/// All is in the real form. Null vectors on different *components* share one array, so that those may be many.
pub(super) struct Projector {
    /// The component of each unknown, or `NONE` if all null vectors vanish there.
    pub labels: Vec<u32>,
    pub components: usize,
    /// One after another. Their parts on the components are the orthonormal columns of N.
    pub vectors: Vec<f64>,
    /// What the springs add to the logarithm of the determinant.
    pub springs: f64,
}

impl Projector {
    fn each(&self) -> impl Iterator<Item = &[f64]> {
        self.vectors.chunks(self.labels.len())
    }

    /// Projects each column of a block.
    pub fn project(&self, block: &mut [f64]) -> Result<()> {
        let mut sums = zeros::<f64>(self.components)?;
        for x in block.chunks_mut(self.labels.len()) {
            for vector in self.each() {
                sums.fill(0.0);
                let mut first = 0;
                for run in self.labels.chunk_by(|a, b| a == b) {
                    let terms = x[first..][..run.len()].iter().zip(&vector[first..]);
                    if let Some(sum) = sums.get_mut(run[0] as usize) {
                        *sum += terms.map(|(x, v)| x * v).sum::<f64>();
                    }
                    first += run.len();
                }
                for ((x, v), &label) in x.iter_mut().zip(vector).zip(&self.labels) {
                    *x -= v * sums.get(label as usize).unwrap_or(&0.0);
                }
            }
        }
        Ok(())
    }

    /// The products of a sparse vector with the part of `dense` on each component that it reaches.
    fn products(
        &self,
        dense: &[f64],
        vector: impl Iterator<Item = (usize, f64)>,
    ) -> BTreeMap<u32, f64> {
        let mut sums = BTreeMap::new();
        for (i, value) in vector.filter(|entry| self.labels[entry.0] != NONE) {
            *sums.entry(self.labels[i]).or_default() += value * dense[i];
        }
        sums
    }

    /// Whether a sparse vector is orthogonal to the null space, but for rounding with this machine `epsilon`.
    pub fn is_in_range(
        &self,
        vector: impl Iterator<Item = (usize, f64)> + Clone,
        epsilon: f64,
    ) -> bool {
        let mut reached = vector.clone().map(|entry| self.labels[entry.0]);
        let first = reached.next();
        let length: f64 = vector.clone().map(|entry| entry.1.abs()).sum();
        let size = |i: usize| self.each().map(|null| null[i].abs()).fold(0.0, f64::max);
        let largest = vector.clone().map(|entry| size(entry.0)).fold(0.0, f64::max);
        let is_small = |product: f64| product.abs() <= ROUNDING * epsilon * length * largest;
        reached.all(|label| Some(label) == first)
            && self
                .each()
                .all(|null| self.products(null, vector.clone()).into_values().all(is_small))
    }

    /// What turns G into `PGP`, given the `images` under G of the null vectors.
    pub fn correction(&self, mut images: Vec<f64>) -> Result<Correction<'_>> {
        let mut projected = collect(images.iter().copied())?;
        self.project(&mut projected)?;
        images
            .iter_mut()
            .zip(projected)
            .for_each(|(image, projected)| *image = (*image + projected) / 2.0);
        Ok(Correction { projector: self, partners: images })
    }
}

/// The units of rounding that a product with a null vector may have.
const ROUNDING: f64 = 1e3;

/// `G − PGP = NYᵀ + YNᵀ`, where the *partners* Y are `(GN + PGN) / 2`.
pub(super) struct Correction<'a> {
    projector: &'a Projector,
    partners: Vec<f64>,
}

impl Correction<'_> {
    fn pairs(&self) -> impl Iterator<Item = (&[f64], &[f64])> {
        self.projector.each().zip(self.partners.chunks(self.projector.labels.len()))
    }

    pub fn entry(&self, i: usize, j: usize) -> f64 {
        let labels = &self.projector.labels;
        let terms = self.pairs().map(|(null, partner)| null[i] * partner[j] + partner[i] * null[j]);
        if labels[i] == labels[j] { terms.sum() } else { 0.0 }
    }

    /// Its quadratic form at a sparse vector.
    pub fn form(&self, vector: impl Iterator<Item = (usize, f64)> + Clone) -> f64 {
        let products = |dense| self.projector.products(dense, vector.clone()).into_values();
        let terms = self.pairs().flat_map(|(null, partner)| products(null).zip(products(partner)));
        2.0 * terms.map(|(a, b)| a * b).sum::<f64>()
    }
}
