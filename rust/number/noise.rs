//! Numbers that stand in for random ones, and are the same in every run.

/// A number in `(−1, 1)` that depends only on `i`, and follows no pattern that a matrix would.
pub(crate) fn noise(i: usize) -> f64 {
    let mut z = (i as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    (z as i64) as f64 / i64::MAX as f64
}
