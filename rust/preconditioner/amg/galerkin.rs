//! Products of sparse matrices.

use crate::Result;
use crate::kernel::{Accumulator, Sparse, Team};

/// One coarse row in this many is formed to foresee the size of the product.
const SAMPLE_STRIDE: usize = 61;

/// A matrix with the rows of `left` and the width of `right`, whose row i is summed by `fill`.
pub(super) fn combine_rows(
    team: &Team,
    left: &Sparse<f64>,
    right: &Sparse<f64>,
    fill: impl Fn(usize, &mut Accumulator) + Sync,
) -> Result<Sparse<'static, f64>> {
    let scratch = || Accumulator::new(right.width);
    Sparse::build(team, (left.rows(), right.width), left.grain(), scratch, |sums, i, out| {
        fill(i, sums);
        sums.drain(|j, value| out.push(j, value));
    })
}

pub(super) fn product(
    team: &Team,
    left: &Sparse<f64>,
    right: &Sparse<f64>,
) -> Result<Sparse<'static, f64>> {
    combine_rows(team, left, right, |i, sums| {
        left.row(i).for_each(|(k, value)| sums.add(right.row(k), value))
    })
}

/// Every `stride`th row of `RAP`. Each is formed whole, so the large `AP` is never stored.
fn rows(team: &Team, [r, a, p]: [&Sparse<f64>; 3], stride: usize) -> Result<Sparse<'static, f64>> {
    let scratch = || Ok((Accumulator::new(a.width)?, Accumulator::new(p.width)?));
    let grain = 4 * r.grain() / (a.entries() / a.rows() + 4);
    Sparse::build(
        team,
        (r.rows().div_ceil(stride), p.width),
        grain,
        scratch,
        |(fine, coarse), c, out| {
            r.row(c * stride).for_each(|(i, weight)| fine.add(a.row(i), weight));
            fine.drain(|k, value| coarse.add(p.row(k), value));
            coarse.drain(|j, value| out.push(j, value));
        },
    )
}

pub(super) fn triple_product(
    team: &Team,
    factors: [&Sparse<f64>; 3],
) -> Result<Sparse<'static, f64>> {
    rows(team, factors, 1)
}

/// Roughly the entries of [`triple_product`].
pub(super) fn foreseen_entries(team: &Team, factors: [&Sparse<f64>; 3]) -> Result<usize> {
    let sample = rows(team, factors, SAMPLE_STRIDE)?;
    Ok(sample.entries() * factors[0].rows() / sample.rows().max(1))
}
