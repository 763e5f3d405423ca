//! How a factor is made.

use std::sync::Arc;

use crate::factor::Ordering;

/// How a [`Factor`](super::Factor) is made. All but `beta` hold for later matrices too.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FactorOptions {
    /// What is added to the diagonal.
    pub beta: f64,
    /// The bytes that the factor and its work space may take.
    pub budget: f64,
    /// The order of elimination.
    pub ordering: Ordering,
    /// Given if A is singular. The factor then stands for its pseudo-inverse.
    pub nullspace: Option<NullVectors>,
}

impl Default for FactorOptions {
    fn default() -> Self {
        Self { beta: 0.0, budget: f64::INFINITY, ordering: Ordering::Quick, nullspace: None }
    }
}

/// What spans the whole null space of A.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum NullVectors {
    /// A constant on each component whose rows sum to zero.
    Constants,
    /// The caller's own, which need not be orthogonal.
    Given {
        /// One after another, with interleaved parts if A is complex.
        vectors: Arc<[f64]>,
        /// The machine epsilon with which they were computed.
        epsilon: f64,
    },
}
