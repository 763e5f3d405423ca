//! The survey of a dense matrix.

use super::{Survey, is_nearly_balanced, require_finite};
use crate::Result;
use crate::number::Scalar;
use crate::operator::Dense;
use crate::runtime::simd::fetch_ahead;
use crate::runtime::{Team, vectorized};

/// The side of the tiles in which a dense matrix is compared with its transpose.
const TILE: usize = 32;

pub fn dense<T: Scalar>(team: &Team, a: &Dense<T>, epsilon: f64) -> Result<Survey> {
    let n = a.order;
    let isa = team.isa();
    let stored = a.values;
    let roots = team.tabulate(n, n, |i| stored[i * n + i].modulus().sqrt())?;
    let parts = team.map(n, if n < 256 { n } else { 4 * TILE }, |band| {
        let mut part = Survey::EMPTY;
        for left in (0..band.end).step_by(TILE) {
            for top in band.clone().step_by(TILE).filter(|&top| top >= left) {
                let (rows, columns) = (top..n.min(top + TILE), left..n.min(left + TILE));
                let plain =
                    rows.len() == TILE && vectorized!(isa, || is_mirrored(stored, n, top, left));
                for i in if plain { 0..0 } else { rows } {
                    for j in columns.start..columns.end.min(i + 1) {
                        let (entry, partner) = (stored[j * n + i], stored[i * n + j]);
                        if !(entry.finite() && partner.finite()) {
                            require_finite(entry, j, i, a.transposed)?;
                            require_finite(partner, i, j, a.transposed)?;
                        }
                        part.compare(j, i, entry, partner, roots[j], roots[i]);
                    }
                }
            }
        }
        for i in band {
            let row = &stored[i * n..][..n];
            part.note_diagonal(i, row[i].re());
            if row[..i].iter().rev().all(|&value| value == T::ZERO) {
                let sum = row.iter().fold(T::Wide::ZERO, |sum, value| sum + value.to());
                let moduli = row.iter().map(|value| value.modulus()).sum();
                part.zero_sum_rows +=
                    usize::from(is_nearly_balanced(sum.modulus(), moduli, n, epsilon));
            }
        }
        Ok(part)
    })?;
    Ok(parts.into_iter().fold(Survey::EMPTY, Survey::merge))
}

/// Whether a whole tile is finite and exactly mirrors its partner across the diagonal.
#[inline(always)]
fn is_mirrored<T: Scalar>(stored: &[T], n: usize, top: usize, left: usize) -> bool {
    let row_at = |i: usize, j: usize| &stored[i.min(n - 1) * n + j..].as_chunks::<TILE>().0[0];
    let mut partner = [[T::ZERO; TILE]; TILE];
    for (k, row) in partner.iter_mut().enumerate() {
        *row = *row_at(left + k, top);
        fetch_ahead(row_at(left + k + TILE, top), 0);
    }
    let mut same = true;
    for i in 0..TILE {
        let row = row_at(top + i, left);
        fetch_ahead(row, 1);
        for k in 0..TILE {
            // A difference of infinities or NaNs is not zero.
            same &= row[k] - partner[k][i].conj() == T::ZERO;
        }
    }
    same
}
