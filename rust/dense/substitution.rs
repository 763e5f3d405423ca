//! Forward and backward substitution with a factored [`Trapezoid`], for `W` vectors side by side.
//!
//! The vectors are in double precision whatever the factor is, so that the result is a linear and
//! symmetric function of the input to the last digits. Several vectors fill a register together. A
//! single one fills it with consecutive rows, in whole chunks: what is read beyond a column is
//! multiplied by zero or thrown away, so the factor must end in [`CHUNK`] spare numbers.

use std::array::from_fn;
use std::ops::Range;

use super::panels::{Float, Trapezoid};
use crate::Result;
use crate::runtime::Threads;
use crate::runtime::simd::{Fma, fused, prefetch};

/// The rows in a register.
pub(crate) const CHUNK: usize = 8;
/// Columns that share each pass over the vectors.
const GROUP: usize = 4;
/// The rows below a panel's square are shared among threads if there are this many.
const TALL: usize = 512;
/// How far beyond the next group of columns the factor is fetched: about the latency of memory.
pub(crate) const AHEAD: usize = 384;

/// Evaluates `$body` with the constant `$N`, for a group of `$count` columns.
macro_rules! by_count {
    ($count:expr, $N:ident => $body:expr) => {
        by_count!($count, $N => $body, 1 2 3)
    };
    ($count:expr, $N:ident => $body:expr, $($few:literal)+) => {
        match $count {
            $($few => {
                const $N: usize = $few;
                $body
            })+
            _ => {
                const $N: usize = GROUP;
                $body
            }
        }
    };
}

/// Columns of a factor, and the places in the vectors of their rows: `own`, and then `later`.
#[derive(Clone)]
pub(crate) struct Panel<'a, F> {
    /// From the panel's start to the end of the factor.
    values: &'a [F],
    stride: usize,
    width: usize,
    own: Range<usize>,
    later: &'a [u32],
    fma: Fma,
}

impl<'a, F: Float> Panel<'a, F> {
    /// That with these `columns` of a supernode, whose first row has the place `first`.
    #[inline(always)]
    pub fn new(
        shape: Trapezoid,
        values: &'a [F],
        columns: &Range<usize>,
        first: usize,
        later: &'a [u32],
        fma: Fma,
    ) -> Self {
        let values = &values[shape.offset(columns.start)..];
        let stride = shape.height - columns.start;
        let own = first + columns.start..first + shape.width;
        Self { values, stride, width: columns.len(), own, later, fma }
    }

    /// `count` rows from `row` on, of `N` columns from `column` on.
    #[inline(always)]
    fn block<const N: usize>(&self, column: usize, row: usize, count: usize) -> [&'a [F]; N] {
        let mut block = [&self.values[..0]; N];
        for k in 0..N {
            block[k] = &self.values[(column + k) * self.stride + row..][..count];
        }
        block
    }

    /// Asks for what the sweep will read when it is as far into a later group as `entry` is in this.
    #[inline(always)]
    fn fetch(&self, entry: *const F, forward: bool) {
        let distance = (GROUP * self.stride + AHEAD) as isize;
        prefetch(entry.wrapping_offset(if forward { distance } else { -distance }));
    }

    /// `y ← y − Lx`, for the rows from `row` on, which have these `places` in y.
    #[inline(always)]
    fn push<const N: usize, const W: usize>(
        &self,
        j: usize,
        row: usize,
        x: &[[f64; W]; N],
        y: &mut [[f64; W]],
        places: impl ExactSizeIterator<Item = usize>,
    ) {
        let l = self.block::<N>(j, row, places.len());
        let x = *x;
        for (i, place) in (0..l[0].len()).zip(places) {
            let mut sums = y[place];
            for k in 0..N {
                sums = self.fma.less_each(sums, x[k], [l[k][i].re(); W]);
            }
            y[place] = sums;
            self.fetch(l[0].as_ptr().wrapping_add(i % N * self.stride + i), true);
            // The vectors fill the register. This keeps the compiler from filling it with rows.
            std::hint::black_box(());
        }
    }

    /// `x ← x − Lᵀy` for the same rows.
    #[inline(always)]
    fn pull<const N: usize, const W: usize>(
        &self,
        j: usize,
        row: usize,
        x: &mut [[f64; W]; N],
        y: &[[f64; W]],
        places: impl ExactSizeIterator<Item = usize> + Clone,
    ) {
        if N < GROUP || self.fma.holds::<f64>(N * W) {
            return self.pull_at_once(j, row, x, y, places);
        }
        for (k, pair) in x.as_chunks_mut::<2>().0.iter_mut().enumerate() {
            self.pull_at_once(j + 2 * k, row, pair, y, places.clone());
        }
    }

    #[inline(always)]
    fn pull_at_once<const N: usize, const W: usize>(
        &self,
        j: usize,
        row: usize,
        x: &mut [[f64; W]; N],
        y: &[[f64; W]],
        places: impl ExactSizeIterator<Item = usize>,
    ) {
        let l = self.block::<N>(j, row, places.len());
        let mut sums = *x;
        for (i, place) in (0..l[0].len()).zip(places) {
            let y = y[place];
            for k in 0..N {
                sums[k] = self.fma.less_each(sums[k], y, [l[k][i].re(); W]);
            }
            self.fetch(l[0].as_ptr().wrapping_add(i % N * self.stride + i), false);
        }
        *x = std::hint::black_box(sums);
    }

    /// As `push`, for one vector and whole chunks of rows. If y is `fresh` it is taken to be zero.
    #[inline(always)]
    fn push_chunks<const N: usize>(
        &self,
        j: usize,
        row: usize,
        x: &[[f64; 1]; N],
        y: &mut [[f64; CHUNK]],
        fresh: bool,
    ) {
        let l = self.block::<N>(j, row, CHUNK * y.len());
        let x = *x;
        for (c, y) in y.iter_mut().enumerate() {
            let mut sums = if fresh { [0.0; CHUNK] } else { *y };
            for k in 0..N {
                let l = &l[k].as_chunks::<CHUNK>().0[c];
                sums = self.fma.less_each(sums, *l, [x[k][0]; CHUNK]);
                self.fetch(l.as_ptr(), true);
            }
            *y = sums;
            std::hint::black_box(());
        }
    }

    /// As `pull`, for one vector and whole chunks of rows.
    #[inline(always)]
    fn pull_chunks<const N: usize>(
        &self,
        j: usize,
        row: usize,
        x: &mut [[f64; 1]; N],
        y: &[[f64; CHUNK]],
    ) {
        let l = self.block::<N>(j, row, CHUNK * y.len());
        let mut sums = [[0.0; CHUNK]; N];
        // The first chunk was solved last, so the others need not wait for it.
        for (c, y) in y.iter().enumerate().rev() {
            for k in 0..N {
                let l = &l[k].as_chunks::<CHUNK>().0[c];
                sums[k] = self.fma.less_each(sums[k], *l, *y);
                self.fetch(l.as_ptr(), false);
            }
        }
        for (x, s) in x.iter_mut().zip(std::hint::black_box(sums)) {
            x[0] += ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
        }
    }

    /// Solves for its columns, and takes their share from its other rows. `spare` has a number for
    /// each row.
    #[inline(always)]
    pub fn forward<const W: usize>(&self, x: &mut [[f64; W]], spare: &mut [[f64; CHUNK]]) {
        let first = self.own.start;
        let own = self.own.len();
        let later = self.later;
        let taken = &mut spare[..(own + later.len()).div_ceil(CHUNK)];
        for j in (0..self.width).step_by(GROUP) {
            by_count!(self.width - j, N => {
                let mut solved: [[f64; W]; N] = *group(x, first + j);
                if W == 1 && j > 0 {
                    (0..N).for_each(|k| solved[k][0] += taken.as_flattened()[j + k]);
                }
                triangle(self.fma, self.block(j, j, N), &mut solved, true);
                *group(x, first + j) = solved;
                if W == 1 {
                    let c = (j + N) / CHUNK;
                    let solved = from_fn(|k| [solved[k][0]]);
                    self.push_chunks::<N>(j, CHUNK * c, &solved, &mut taken[c..], j == 0);
                } else {
                    self.push(j, j + N, &solved, x, first + j + N..self.own.end);
                    self.push(j, own, &solved, x, later.iter().map(|&i| i as usize));
                }
            });
        }
        if W == 1 {
            let (near, far) = taken.as_flattened()[self.width..].split_at(own - self.width);
            x[first + self.width..].iter_mut().zip(near).for_each(|(x, taken)| x[0] += taken);
            later.iter().zip(far).for_each(|(&i, taken)| x[i as usize][0] += taken);
        }
    }

    /// Solves with the transpose for its columns, given its other rows.
    #[inline(always)]
    pub fn backward<const W: usize>(&self, x: &mut [[f64; W]], spare: &mut [[f64; CHUNK]]) {
        let first = self.own.start;
        let own = self.own.len();
        let later = self.later;
        let known = &mut spare[..(own + later.len()).div_ceil(CHUNK)];
        if W == 1 {
            for c in [self.width / CHUNK, usize::MAX] {
                known[c.min(known.len() - 1)] = [0.0; CHUNK];
            }
            let (near, far) = known.as_flattened_mut()[self.width..].split_at_mut(own - self.width);
            near.iter_mut().zip(&x[first + self.width..]).for_each(|(known, x)| *known = x[0]);
            far.iter_mut().zip(later).for_each(|(known, &i)| *known = x[i as usize][0]);
        }
        for j in (0..self.width.div_ceil(GROUP)).rev().map(|g| g * GROUP) {
            by_count!(self.width - j, N => {
                let mut solved: [[f64; W]; N] = *group(x, first + j);
                if W == 1 {
                    let c = (j + N) / CHUNK;
                    let mut one = from_fn(|k| [solved[k][0]]);
                    self.pull_chunks::<N>(j, CHUNK * c, &mut one, &known[c..]);
                    (0..N).for_each(|k| solved[k][0] = one[k][0]);
                } else {
                    self.pull(j, own, &mut solved, x, later.iter().map(|&i| i as usize));
                    self.pull(j, j + N, &mut solved, x, first + j + N..self.own.end);
                }
                triangle(self.fma, self.block(j, j, N), &mut solved, false);
                *group(x, first + j) = solved;
                if W == 1 {
                    // The rows of a chunk that are still to be solved must count for nothing.
                    if (j + N).is_multiple_of(CHUNK) {
                        known[j / CHUNK] = [0.0; CHUNK];
                    }
                    (0..N).for_each(|k| known.as_flattened_mut()[j + k] = solved[k][0]);
                }
            });
        }
    }

    /// Takes the share of the `solved` columns from y, which holds the rows from `row` on.
    #[inline(always)]
    fn push_far<const W: usize>(&self, solved: &[[f64; W]], row: usize, y: &mut [[f64; W]]) {
        let whole = if W == 1 { y.len() / CHUNK * CHUNK } else { 0 };
        for j in (0..self.width).step_by(GROUP) {
            by_count!(self.width - j, N => {
                let x = from_fn::<_, N, _>(|k| solved[j + k]);
                let rest = whole..y.len();
                let chunks = y[..whole].as_flattened_mut().as_chunks_mut().0;
                self.push_chunks::<N>(j, row, &from_fn(|k| [x[k][0]]), chunks, false);
                self.push(j, row + whole, &x, y, rest);
            });
        }
    }

    /// Takes the share of y, which holds the rows below the square, from the columns from `first` on.
    #[inline(always)]
    fn pull_far<const W: usize>(&self, y: &[[f64; W]], first: usize, x: &mut [[f64; W]]) {
        let whole = if W == 1 { y.len() / CHUNK * CHUNK } else { 0 };
        for j in (0..x.len()).step_by(GROUP).rev() {
            by_count!(x.len() - j, N => {
                let x = group::<N, W>(x, j);
                let mut one = [[0.0]; N];
                self.pull_chunks(first + j, self.width, &mut one, y[..whole].as_flattened().as_chunks().0);
                (0..N).for_each(|k| x[k][0] += one[k][0]);
                self.pull(first + j, self.width + whole, x, y, whole..y.len());
            });
        }
    }
}

/// Solves with the lower triangle of these columns, or with its transpose.
#[inline(always)]
pub(crate) fn triangle<F: Float, const N: usize, const W: usize>(
    fma: Fma,
    l: [&[F]; N],
    x: &mut [[f64; W]; N],
    forward: bool,
) {
    for turn in 0..N {
        let k = if forward { turn } else { N - 1 - turn };
        let scale = 1.0 / l[k][k].re();
        for w in 0..W {
            x[k][w] *= scale;
        }
        for i in if forward { k + 1..N } else { 0..k } {
            let entry = l[k.min(i)][k.max(i)].re();
            x[i] = fma.less_each(x[i], x[k], [entry; W]);
        }
    }
}

#[inline(always)]
pub(crate) fn group<const N: usize, const W: usize>(
    x: &mut [[f64; W]],
    first: usize,
) -> &mut [[f64; W]; N] {
    &mut x[first..first + N].as_chunks_mut().0[0]
}

/// Whether a front is so tall that [`shared`] is to take it.
pub(crate) fn is_tall(shape: Trapezoid) -> bool {
    shape.height >= TALL
}

/// Takes the share of a panel's columns from the rows below its square, or theirs from the columns if
/// it is not `forward`. `x` holds the rows of the whole front. The bits do not depend on the `threads`.
pub(crate) fn shared<F: Float, const W: usize>(
    threads: Threads,
    shape: Trapezoid,
    values: &[F],
    columns: &Range<usize>,
    x: &mut [[f64; W]],
    forward: bool,
) -> Result<()> {
    let (near, far) = x[columns.start..].split_at_mut(columns.len());
    let isa = threads.isa;
    let panel = |fma| Panel::new(shape, values, columns, 0, &[], fma);
    if forward {
        let rows =
            far.len().div_ceil(far.len() / (2 * TALL) * 2 + 2).next_multiple_of(CHUNK).max(CHUNK);
        threads.each(far.chunks_mut(rows).enumerate(), |(k, y)| {
            fused!(isa, |fma| panel(fma).push_far(near, columns.len() + k * rows, y));
            Ok(())
        })
    } else {
        threads.each(near.chunks_mut(8 * GROUP).enumerate(), |(k, x)| {
            fused!(isa, |fma| panel(fma).pull_far(far, k * 8 * GROUP, x));
            Ok(())
        })
    }
}
