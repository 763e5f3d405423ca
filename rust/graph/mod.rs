//! What looks at a matrix as a graph.
#![cfg_attr(not(feature = "cholesky"), allow(dead_code))]

pub(crate) mod breadth_first;
pub(crate) mod directions;
pub(crate) mod dissection;
pub(crate) mod elimination;
pub(crate) mod forest;
mod matching;
pub(crate) mod minimum_degree;
pub(crate) mod nodes;
pub mod ordering;
pub(crate) mod rigid_body;
mod separator;
pub(crate) mod vertices;
pub(crate) mod weighted;

/// No vertex.
pub(crate) const NONE: u32 = u32::MAX;

/// What a factor costs: the most that is of any interest, or the least that an ordering has shown.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub entries: f64,
    pub work: f64,
    /// The entries of one dense front, which must be held even if the factor is not kept.
    pub front: f64,
    /// The ordering's own work, in visits of an edge.
    pub effort: f64,
}

impl Cost {
    pub const ANY: Self = {
        let any = f64::INFINITY;
        Self { entries: any, work: any, front: any, effort: any }
    };

    pub fn exceeds(&self, most: &Self) -> bool {
        self.entries > most.entries
            || self.work > most.work
            || self.front > most.front
            || self.effort > most.effort
    }
}

/// The bits of `k`, well mixed.
#[inline(always)]
fn scramble(k: u64) -> u64 {
    let z = k.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (z ^ (z >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}
