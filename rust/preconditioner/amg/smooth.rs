//! The smoothest vector of a matrix, where that is not a constant.

use super::border::Border;
use crate::Result;
use crate::graph::directions::Directions;
use crate::runtime::Team;
use crate::sparse::Sparse;

/// Rows that are looked at. Enough to tell a share to a few percent.
const SAMPLES: usize = 512;
/// Rows of a diffusion matrix cancel to less than this, on average, on the constant vector.
const ROUGH: f64 = 0.03;
/// Sweeps that smooth a candidate. Interpolation needs it to be right only between neighbours.
const SWEEPS: usize = 12;

fn sample(count: usize) -> impl ExactSizeIterator<Item = usize> {
    // An odd stride, so that it does not keep to one line of a grid.
    (0..count).step_by((count / SAMPLES) | 1)
}

/// A positive vector on which the rows cancel much better than on the constant, if one is found.
/// Interpolation assumes the constant, which a scaling or a hierarchical basis spoils. In a system,
/// each direction is taken by itself.
pub(super) fn find(
    team: &Team,
    a: &Sparse<f64>,
    diagonal: &[f64],
    directions: Option<&Directions>,
    border: &Border,
) -> Result<Option<Vec<f64>>> {
    let row = |i: usize| {
        let same = move |j: usize| directions.is_none_or(|d| d.label[i] == d.label[j]);
        a.row(i).map(move |(j, value)| (j, if same(j) { value } else { 0.0 }))
    };
    let roughness = |v: &dyn Fn(usize) -> f64| {
        let share = |i: usize| {
            let terms = row(i).map(|(j, value)| value * v(j));
            terms.clone().sum::<f64>().abs() / terms.map(f64::abs).sum::<f64>()
        };
        let coupled = sample(a.rows()).filter(|&i| a.pattern(i).len() > 1 && !border.has(i));
        coupled.map(share).sum::<f64>() / sample(a.rows()).len() as f64
    };
    let constant = roughness(&|_| 1.0);
    if constant.is_nan() || constant <= ROUGH {
        return Ok(None);
    }
    let mut v = a.per_row(team, |i| 1.0 / diagonal[i].sqrt())?;
    for _ in 0..SWEEPS {
        v = a.per_row(team, |i| {
            let product: f64 = row(i).map(|(j, value)| value * v[j]).sum();
            if border.has(i) { v[i] } else { (v[i] - 0.6 * product / diagonal[i]).max(v[i] / 4.0) }
        })?;
    }
    Ok((roughness(&|j| v[j]) < constant / 4.0).then_some(v))
}
