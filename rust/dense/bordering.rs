//! The Cholesky factor of a small dense matrix, one row at a time. The caller decides on each pivot.

/// Computes row `k` of L up to its diagonal, and returns the pivot, whose root belongs there. `l` holds the
/// earlier rows, `stride` numbers apart, and `entry(j)` is `a_kj`.
#[inline(always)]
pub(crate) fn next_row(
    l: &mut [f64],
    stride: usize,
    k: usize,
    entry: impl Fn(usize) -> f64,
) -> f64 {
    let (earlier, row) = l.split_at_mut(k * stride);
    let less =
        |entry: f64, u: &[f64], v: &[f64]| u.iter().zip(v).fold(entry, |rest, (u, v)| rest - u * v);
    for j in 0..k {
        let other = &earlier[j * stride..][..=j];
        row[j] = less(entry(j), &row[..j], other) * (1.0 / other[j]);
    }
    less(entry(k), &row[..k], &row[..k])
}
