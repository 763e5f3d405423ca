//! The product with a dense Hermitian matrix, reading one triangle.
//!
//! A tile below the diagonal adds to two blocks of the result. Tiles are taken in the rounds of a
//! tournament between blocks, so no two in a round touch the same block, no thread needs a private
//! copy of the result, and each sum has a fixed order.

use std::ops::Range;

use super::memory::Shared;
use super::{Scalar, Team};

/// Rows that share each load of `x` and each store of `y`. As many streams fill the memory bus.
const ROWS: usize = 8;
/// Sums kept for each row. One AVX-512 register of `f64`.
const SUMS: usize = 8;
/// The side of a tile: long enough to stream, while [`ROWS`] of it stay in cache for all columns.
const TILE: usize = 1024;
/// Below this order one thread is faster.
const MIN_THREADED: usize = 256;

/// `y ← Ax` for each column, from the lower triangle of the row-major `a`, or of its conjugate.
pub(crate) fn multiply<T: Scalar>(
    team: &Team,
    (a, n, conjugate): (&[T], usize, bool),
    x: &[T],
    y: &mut [T],
) {
    assert!(a.len() == n * n && x.len() == y.len());
    let (isa, width) = (team.isa(), x.len() / n.max(1));
    let blocks = if n < MIN_THREADED { 1 } else { n.div_ceil(TILE).next_multiple_of(4) };
    let edge = |b: usize| if b == blocks { n } else { b * n / blocks / SUMS * SUMS };
    y.fill(T::ZERO);
    let y = Shared::new(y);
    let tile = |below: usize, beside: usize| {
        let tile = Tile { a, n, x, y: &y, width };
        let (rows, columns) = (edge(below)..edge(below + 1), edge(beside)..edge(beside + 1));
        isa.run(
            #[inline(always)]
            // SAFETY: within a round each block belongs to one tile.
            || unsafe {
                if T::PARTS == 2 && conjugate {
                    tile.add(rows, columns, T::conj);
                } else {
                    tile.add(rows, columns, |v| v);
                }
            },
        );
    };
    team.run(blocks, &|block| tile(block, block));
    let last = blocks - 1;
    for round in 0..last {
        team.run(blocks / 2, &|table| {
            let home = (round + table) % last;
            let away = if table == 0 { last } else { (round + last - table) % last };
            tile(home.max(away), home.min(away));
        });
    }
}

struct Tile<'a, T> {
    a: &'a [T],
    n: usize,
    x: &'a [T],
    y: &'a Shared<'a, T>,
    width: usize,
}

impl<T: Scalar> Tile<'_, T> {
    /// # Safety
    /// No other thread may use `rows` or `columns` of `y`.
    #[inline(always)]
    unsafe fn add(&self, rows: Range<usize>, columns: Range<usize>, read: impl Fn(T) -> T + Copy) {
        let (a, n) = (self.a, self.n);
        for first in rows.clone().step_by(ROWS) {
            let last = rows.end.min(first + ROWS);
            // The part of these rows that is whole registers, all strictly below the diagonal.
            let body =
                if last - first == ROWS { columns.end.min(first) - columns.start } else { 0 };
            let body = columns.start..columns.start + body / SUMS * SUMS;
            for column in 0..self.width {
                let x = &self.x[column * n..][..n];
                // SAFETY: the caller has these ranges to itself, and each borrow ends before the
                // next begins.
                let y = |r: Range<usize>| unsafe {
                    self.y.part(column * n + r.start..column * n + r.end)
                };
                let mut sums = [T::ZERO; ROWS];
                if !body.is_empty() {
                    let band = std::array::from_fn(|k| &a[(first + k) * n..][body.clone()]);
                    let own = std::array::from_fn(|k| x[first + k]);
                    sums = both_ways(band, own, &x[body.clone()], y(body.clone()), read);
                }
                for i in first..last {
                    let mut sum = sums[i - first];
                    let rest = body.end..columns.end.min(i);
                    for (j, y) in rest.clone().zip(y(rest)) {
                        sum += read(a[i * n + j]) * x[j];
                        *y += read(a[i * n + j]).conj() * x[i];
                    }
                    if columns.contains(&i) {
                        sum += read(a[i * n + i]) * x[i];
                    }
                    y(i..i + 1)[0] += sum;
                }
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
    let (x, y) = (x.as_chunks::<SUMS>().0, y.as_chunks_mut::<SUMS>().0);
    let band = band.map(|row| &row.as_chunks::<SUMS>().0[..x.len()]);
    let mut sums = [[T::ZERO; SUMS]; ROWS];
    for (at, (&x, y)) in x.iter().zip(y).enumerate() {
        let mut new = *y;
        for k in 0..ROWS {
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
