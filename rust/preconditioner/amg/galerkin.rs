//! Products of sparse matrices.

use crate::Result;
use crate::runtime::Team;
use crate::sparse::{Accumulator, Sparse};

/// One coarse row in this many is formed to foresee the size of the product.
pub(super) const SAMPLE_STRIDE: usize = 61;

/// Every `stride`th row of `RAP`. Each is formed whole, so the large `AP` is never stored.
fn rows(team: &Team, [r, a, p]: [&Sparse<f64>; 3], stride: usize) -> Result<Sparse<'static, f64>> {
    let [fine, coarse] = [a, p].map(|matrix| Accumulator::maker(team, matrix.width));
    let scratch = || Ok((fine()?, coarse()?));
    let grain = 4 * r.grain() / (a.entries() / a.rows() + 4);
    let shape = (r.rows().div_ceil(stride), r.rows());
    Sparse::build(team, shape, grain, scratch, |(fine, coarse), c, out| {
        // The rows that a coarse point gathers lie far apart, and have seldom stayed in cache.
        for &i in r.pattern((c * stride + stride).min(r.rows() - 1)) {
            a.prefetch_row(i as usize);
            p.prefetch_row(i as usize);
        }
        for (i, weight) in r.row(c * stride) {
            fine.add(a.row(i), weight);
        }
        fine.columns().for_each(|k| p.prefetch_row(k));
        for (k, value) in fine.drain() {
            coarse.add(p.row(k), value);
        }
        out.extend(coarse.drain().map(|(j, value)| (true, j, value)));
    })
}

pub(super) fn triple_product(
    team: &Team,
    factors: [&Sparse<f64>; 3],
) -> Result<Sparse<'static, f64>> {
    rows(team, factors, 1)
}

/// Roughly the entries of [`triple_product`].
pub(super) fn foreseen_entries(team: &Team, [r, a, p]: [&Sparse<f64>; 3]) -> Result<usize> {
    let sample = rows(team, [r, a, p], SAMPLE_STRIDE)?;
    Ok(sample.entries() * r.rows() / sample.rows().max(1))
}
