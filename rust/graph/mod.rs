//! What looks at a matrix as a graph.
#![cfg_attr(not(feature = "cholesky"), allow(dead_code))]

pub(crate) mod directions;
pub(crate) mod dissection;
pub(crate) mod elimination;
pub(crate) mod forest;
pub(crate) mod levels;
mod matching;
mod minimum_degree;
pub(crate) mod nodes;
pub mod ordering;
mod separator;
pub(crate) mod vertices;
pub(crate) mod weighted;

/// No vertex.
pub(crate) const NONE: u32 = u32::MAX;

/// The greatest factor that is of any interest.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub entries: f64,
    pub work: f64,
    /// The entries of one dense front, which must be held even if the factor is not kept.
    pub front: f64,
}

impl Limits {
    pub const NONE: Self =
        Self { entries: f64::INFINITY, work: f64::INFINITY, front: f64::INFINITY };
}

/// The bits of `k`, well mixed.
#[inline(always)]
fn scramble(k: u64) -> u64 {
    let z = k.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (z ^ (z >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}
