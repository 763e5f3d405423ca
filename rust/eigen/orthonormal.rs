//! Extends an orthonormal basis by a block, with as many passes of block Gram–Schmidt as rounding calls for.
//!
//! Within the block, columns are made orthonormal by the eigenvectors of their Gram matrix (Stathopoulos and Wu, 2002).

use faer::Mat;

use crate::Result;
use crate::dense::tall::{self, Spectral};
use crate::dense::vector;
use crate::number::noise;
use crate::runtime::Team;

/// Eigenvalues of a Gram matrix under this share of its size are rounding.
const RESOLVED: f64 = 1e-14;
/// A pass is the last if it takes away less than it leaves, and those eigenvalues are all above this share of the largest.
const BALANCED: f64 = 1e-3;
const MOST_PASSES: usize = 8;

/// `W = VC + QR`, for the block W that was given and the Q that has replaced it.
pub(super) struct Expansion {
    pub c: Mat<f64>,
    pub r: Mat<f64>,
}

/// The `block` has large parts only along the columns of the `basis` from `recent` on. Where it lacks rank, Q gets noise.
/// There must be room for all its columns beside the basis.
pub(super) fn extend(
    team: &Team,
    n: usize,
    basis: &[f64],
    recent: usize,
    block: &mut [f64],
) -> Result<Expansion> {
    let known = basis.len() / n;
    let width = block.len() / n;
    let mut c = Mat::zeros(known, width);
    let mut r = Mat::identity(width, width);
    let mut is_unit = false;
    for pass in 0..MOST_PASSES {
        let first = if pass == 0 { recent } else { 0 };
        let mut removed = 0.0;
        if first < known {
            let along = tall::inner(team, n, &basis[first * n..], block)?;
            tall::subtract(team, n, block, &basis[first * n..], along.as_ref())?;
            let mut rows = c.as_mut().subrows_mut(first, known - first);
            rows += &along * &r;
            removed = along.squared_norm_l2();
        }
        if first > 0 && pass == 0 {
            continue;
        }
        let Spectral { values, vectors } =
            Spectral::of(tall::inner(team, n, block, block)?.as_ref())?;
        let least = (RESOLVED * if is_unit { 1.0 } else { values[0] }).max(f64::MIN_POSITIVE);
        let length = |j: usize| values[j].max(least).sqrt();
        tall::combine(
            team,
            n,
            block,
            Mat::from_fn(width, width, |i, j| vectors[(i, j)] / length(j)).as_ref(),
        )?;
        r = Mat::from_fn(width, width, |j, i| vectors[(i, j)] * length(j)) * &r;
        if values[width - 1] > removed.max(BALANCED * values[0]).max(least) {
            break;
        }
        for j in (0..width).filter(|&j| is_unit && values[j] < least) {
            let seed = ((pass * width + j) * (known + 1) + known) * n + usize::MAX / 2;
            team.fill(&mut block[j * n..][..n], vector::GRAIN, |i| {
                noise(seed + i) / (n as f64).sqrt()
            })?;
            r.row_mut(j).fill(0.0);
        }
        is_unit = true;
    }
    Ok(Expansion { c, r })
}
