//! What looks at a matrix as a graph.
#![cfg_attr(not(feature = "cholesky"), allow(dead_code))]

pub(crate) mod breadth_first;
pub(crate) mod directions;
pub(crate) mod fill;
pub(crate) mod forest;
mod matching;
pub(crate) mod nodes;
pub mod ordering;
pub(crate) mod rigid_body;
pub(crate) mod vertices;
pub(crate) mod weighted;

/// No vertex.
pub(crate) const NONE: u32 = u32::MAX;

/// The bits of `k`, well mixed.
#[inline(always)]
fn scramble(k: u64) -> u64 {
    let z = k.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (z ^ (z >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}
