//! Small square blocks, of which a matrix with several unknowns at each node is made.
//!
//! A block has order `B`. Its columns, and the vectors that it acts on, are handled as `W` lanes
//! to fill a register. A lane beyond `B` holds a number that nothing may depend on.

use std::array::from_fn;

use super::bordering::next_row;
use crate::number::Real;

/// By columns.
pub(crate) type Block<H, const B: usize> = [[H; B]; B];
/// A block with whole registers for columns.
pub(crate) type Padded<const B: usize, const W: usize> = [[f64; W]; B];

/// Calls a function that is generic over `B` and `W`, for blocks of order 1, 2 or 3.
macro_rules! for_order {
    ($order:expr, $function:ident $arguments:tt) => {
        match $order {
            1 => $function::<1, 1> $arguments,
            2 => $function::<2, 2> $arguments,
            _ => $function::<3, 4> $arguments,
        }
    };
}
pub(crate) use for_order;

/// `sum += factor · column k`.
#[inline(always)]
pub(crate) fn add_column<H: Real, const B: usize, const W: usize>(
    sum: &mut [H; W],
    block: &Block<H, B>,
    k: usize,
    factor: H,
) {
    let flat = block.as_flattened();
    let column: [H; W] = from_fn(|lane| flat[(k * B + lane).min(B * B - 1)]);
    *sum = from_fn(|lane| sum[lane] + column[lane] * factor);
}

/// `sum += ab`.
#[inline(always)]
pub(crate) fn add_product<const B: usize, const W: usize>(
    sum: &mut Padded<B, W>,
    a: &Block<f64, B>,
    b: &Block<f64, B>,
) {
    let (mut columns, a, b) = (*sum, *a, *b);
    for c in 0..B {
        for k in 0..B {
            add_column(&mut columns[c], &a, k, b[c][k]);
        }
    }
    *sum = columns;
}

#[inline(always)]
pub(crate) fn unpadded<const B: usize, const W: usize>(padded: &Padded<B, W>) -> Block<f64, B> {
    from_fn(|c| from_fn(|r| padded[c][r]))
}

#[inline(always)]
pub(crate) fn product<const B: usize>(a: &Block<f64, B>, b: &Block<f64, B>) -> Block<f64, B> {
    from_fn(|c| from_fn(|r| (1..B).fold(a[0][r] * b[c][0], |sum, k| sum + a[k][r] * b[c][k])))
}

#[inline(always)]
pub(crate) fn transposed<H: Real, const B: usize>(a: &Block<H, B>) -> Block<H, B> {
    from_fn(|c| from_fn(|r| a[r][c]))
}

#[inline(always)]
pub(crate) fn rounded<H: Real, const B: usize>(a: &Block<f64, B>) -> Block<H, B> {
    from_fn(|c| from_fn(|r| H::of(a[c][r])))
}

/// `value` times the identity.
#[inline(always)]
pub(crate) fn uniform<const B: usize>(value: f64) -> Block<f64, B> {
    from_fn(|c| from_fn(|r| if r == c { value } else { 0.0 }))
}

/// The sum of the squares of the entries.
#[inline(always)]
pub(crate) fn squares<const B: usize>(a: &Block<f64, B>) -> f64 {
    let rows: [f64; B] = from_fn(|r| (0..B).map(|c| a[c][r] * a[c][r]).sum());
    rows.iter().sum()
}

/// The lower triangular C with `CCᵀ = a`, and its inverse. `pivot(k, value)` may replace a pivot.
#[inline(always)]
pub(crate) fn roots<const B: usize>(
    a: &Block<f64, B>,
    mut pivot: impl FnMut(usize, f64) -> f64,
) -> [Block<f64, B>; 2] {
    let mut rows = [[0.0; B]; B];
    let mut inverse = [[0.0; B]; B];
    for r in 0..B {
        let rest = next_row(rows.as_flattened_mut(), B, r, |c| a[c][r]);
        rows[r][r] = pivot(r, rest).sqrt();
        inverse[r][r] = 1.0 / rows[r][r];
        for c in 0..r {
            let sum: f64 = (c..r).map(|k| rows[r][k] * inverse[c][k]).sum();
            inverse[c][r] = -sum * inverse[r][r];
        }
    }
    [transposed(&rows), inverse]
}
