//! The product with a dense Hermitian matrix, reading one triangle.
//!
//! An entry below the diagonal adds to two places in the result. So the triangle is cut into panels
//! of rows with equal areas, each panel sums into vectors of its own, and those are added in order.

use std::ops::Range;

use super::vector::GRAIN;
use crate::Result;
use crate::number::Scalar;
use crate::runtime::Team;
use crate::runtime::simd::{fetch_ahead, vectorized};

/// Rows that share each load of `x` and each store of `y`. The sums of more would not fit the
/// registers of AVX2.
const ROWS: usize = 4;
/// Sums kept for each row. One AVX-512 register of `f64`.
const SUMS: usize = 8;
/// The width of a tile: long enough to stream, while [`ROWS`] of it stay in cache for all columns.
const TILE: usize = 8192;
/// How far ahead a row is fetched, in steps of its loop. So few streams leave the memory bus idle.
const AHEAD: usize = 12;
/// The rows of an average panel, at least.
const PANEL_ROWS: usize = 128;
/// The most panels. Adding them up then costs 2% or less.
const MOST_PANELS: usize = 32;

/// `y ← Ax` for each column, from the lower triangle of the row-major `a`, or of its conjugate.
pub(crate) fn multiply<T: Scalar>(
    team: &Team,
    a: &[T],
    n: usize,
    conjugate: bool,
    x: &[T],
    y: &mut [T],
) -> Result<()> {
    assert!(a.len() == n * n && x.len() == y.len());
    if x.is_empty() {
        return Ok(());
    }
    let isa = team.isa();
    let size = x.len();
    let panels = (n / PANEL_ROWS).next_power_of_two().min(MOST_PANELS);
    let edge = |p: usize| n.min((n * n / panels * p).isqrt().next_multiple_of(ROWS));
    let rows = |p: usize| edge(p)..if p + 1 == panels { n } else { edge(p + 1) };
    let sum_panel = |rows: Range<usize>, y: &mut [T]| {
        y.chunks_mut(n).for_each(|y| y[..rows.end].fill(T::ZERO));
        for start in (0..rows.end).step_by(TILE) {
            let below = rows.start.max(start)..rows.end;
            let columns = start..rows.end.min(start + TILE);
            vectorized!(isa, || {
                if T::PARTS == 2 && conjugate {
                    add_tile(a, n, below, columns, x, y, T::conj);
                } else {
                    add_tile(a, n, below, columns, x, y, |v| v);
                }
            });
        }
    };
    if panels == 1 {
        sum_panel(0..n, y);
        return Ok(());
    }
    team.scratch(panels * size, |partial: &mut [T]| {
        team.pass((panels * size, 1), size, [&mut *partial], |at, _, [y]| {
            sum_panel(rows(at.start / size), y);
            []
        });
        team.pass((n, size / n), GRAIN / panels, [y], |at, column, [y]| {
            y.fill(T::ZERO);
            for (p, partial) in partial.chunks(size).enumerate() {
                let terms = partial[column * n..][..rows(p).end].get(at.start..).unwrap_or(&[]);
                y.iter_mut().zip(terms).for_each(|(y, &term)| *y += term);
            }
            []
        });
    })
}

/// Adds what these rows and columns hold of the lower triangle, and its mirror image.
#[inline(always)]
fn add_tile<T: Scalar>(
    a: &[T],
    n: usize,
    rows: Range<usize>,
    columns: Range<usize>,
    x: &[T],
    y: &mut [T],
    read: impl Fn(T) -> T + Copy,
) {
    for first in rows.clone().step_by(ROWS) {
        let last = rows.end.min(first + ROWS);
        // The part of these rows that is whole registers, all strictly below the diagonal.
        let body = if last - first == ROWS { columns.end.min(first) - columns.start } else { 0 };
        let body = columns.start..columns.start + body / SUMS * SUMS;
        for (x, y) in x.chunks(n).zip(y.chunks_mut(n)) {
            let mut sums = [T::ZERO; ROWS];
            if !body.is_empty() {
                let band = std::array::from_fn(|k| &a[(first + k) * n..][body.clone()]);
                let own = std::array::from_fn(|k| x[first + k]);
                sums = both_ways(band, own, &x[body.clone()], &mut y[body.clone()], read);
            }
            for i in first..last {
                let mut sum = sums[i - first];
                for j in body.end..columns.end.min(i) {
                    sum += read(a[i * n + j]) * x[j];
                    y[j] += read(a[i * n + j]).conj() * x[i];
                }
                if columns.contains(&i) {
                    sum += read(a[i * n + i]) * x[i];
                }
                y[i] += sum;
            }
        }
    }
}

/// Returns `band · x`, and adds `bandᴴ · own` to `y`.
#[inline(always)]
fn both_ways<T: Scalar>(
    band: [&[T]; ROWS],
    own: [T; ROWS],
    x: &[T],
    y: &mut [T],
    read: impl Fn(T) -> T,
) -> [T; ROWS] {
    let x = x.as_chunks::<SUMS>().0;
    let y = y.as_chunks_mut::<SUMS>().0;
    let band = band.map(|row| &row.as_chunks::<SUMS>().0[..x.len()]);
    let mut sums = [[T::ZERO; SUMS]; ROWS];
    for (at, (&x, y)) in x.iter().zip(y).enumerate() {
        let mut new = *y;
        for k in 0..ROWS {
            fetch_ahead(&band[k][at], AHEAD);
            let row = band[k][at];
            for lane in 0..SUMS {
                sums[k][lane] += read(row[lane]) * x[lane];
                new[lane] += read(row[lane]).conj() * own[k];
            }
        }
        *y = new;
    }
    std::hint::black_box(sums)
        .map(|s| ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7])))
}
