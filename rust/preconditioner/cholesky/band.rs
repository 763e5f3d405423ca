//! The factor of a narrow band, column by column, with no indices.

use super::{OTHER_PATTERN, Outcome, Rows, Scaled};
use crate::Result;
use crate::error::require;
use crate::graph::ordering::numbers;
use crate::kernel::memory::{Spares, zeros};
use crate::kernel::{Sparse, Team};

/// A column of a wider band than this is worked on so many numbers at a time.
const CHUNK: usize = 4;
/// Columns between two looks at Ctrl-C.
const AT_ONCE: usize = 1 << 15;

/// Column j is stored from its diagonal down, with the reciprocal in place of the diagonal.
pub(super) struct Band {
    /// The diagonals below the main one.
    pub width: usize,
    /// The caller's number of each unknown and the reverse, unless the order is the caller's.
    order: Option<[Vec<u32>; 2]>,
}

/// Evaluates `$narrow` with the constant `$S` if the stride is small, so that its loops unroll.
macro_rules! by_stride {
    ($stride:expr, $S:ident => $narrow:expr, $wide:expr) => {
        by_stride!($stride, $S => $narrow, $wide, 1 2 3 4 5)
    };
    ($stride:expr, $S:ident => $narrow:expr, $wide:expr, $($size:literal)+) => {
        match $stride {
            $($size => {
                const $S: usize = $size;
                $narrow
            })+
            _ => $wide,
        }
    };
}

impl Band {
    /// `None` if the band is wider than `widest` in this order.
    pub fn new(
        team: &Team,
        a: &Sparse<f64>,
        order: Option<Vec<u32>>,
        widest: usize,
    ) -> Result<Option<Self>> {
        let order = order
            .map(|order| numbers(&order, a.rows()).map(|number| [order, number]))
            .transpose()?;
        let new = |i: u32| order.as_ref().map_or(i, |order| order[1][i as usize]);
        let reach = |i: usize| {
            a.pattern(i).iter().map(|&j| new(j).abs_diff(new(i as u32))).max().unwrap_or(0) as usize
        };
        if crate::graph::nodes::sample(a.rows()).any(|i| reach(i) > widest) {
            return Ok(None);
        }
        let widths = team.map(a.rows(), a.grain(), |rows| Ok(rows.map(reach).max()))?;
        let width = widths.into_iter().flatten().max().unwrap_or(0);
        Ok((width <= widest).then_some(Self { width, order }))
    }

    /// The numbers in a column. A wide one ends in zeros, so that whole chunks can be read.
    pub fn stride(&self) -> usize {
        if self.width <= CHUNK { self.width + 1 } else { self.width + CHUNK }
    }

    fn old(&self, j: usize) -> usize {
        self.order.as_ref().map_or(j, |order| order[0][j] as usize)
    }

    pub fn factor(&self, team: &Team, matrix: &Scaled) -> Result<Outcome<Vec<f64>>> {
        let Rows::Sparse(a) = &matrix.rows else { unreachable!("only a sparse matrix is a band") };
        let (n, stride, grain) = (a.rows(), self.stride(), a.grain().max(a.rows() / 64));
        let mut l = zeros(n * stride)?;
        team.each(l.chunks_mut(grain * stride).enumerate(), |(task, columns)| {
            for (j, column) in (task * grain..).zip(columns.chunks_exact_mut(stride)) {
                let old = self.old(j);
                for (k, value) in a.row(old) {
                    let i = self.order.as_ref().map_or(k, |order| order[1][k] as usize);
                    require!(i <= j + self.width, "{OTHER_PATTERN}");
                    if i >= j {
                        column[i - j] += matrix.entry(old, k, value);
                    }
                }
            }
            Ok(())
        })?;
        for first in (0..n).step_by(AT_ONCE) {
            team.checkpoint()?;
            let columns = first..n.min(first + AT_ONCE);
            let failed = team.isa().run(
                #[inline(always)]
                || by_stride!(stride, S => narrow_factor::<S>(l.as_chunks_mut().0, columns), wide_factor(&mut l, self.width, columns)),
            );
            if let Some(j) = failed {
                return Ok(Err(self.old(j)));
            }
        }
        Ok(Ok(l))
    }

    /// Each column of `r` on a thread of its own.
    pub fn solve(
        &self,
        team: &Team,
        (l, scale): (&[f64], &[f64]),
        spare: &Spares<Vec<f64>>,
        r: &[f64],
        z: &mut [f64],
    ) -> Result<()> {
        let (n, isa) = (scale.len(), team.isa());
        let substitute = |x: &mut [f64]| {
            isa.run(
                #[inline(always)]
                || by_stride!(self.stride(), S => narrow_solve::<S>(l.as_chunks().0, x), wide_solve(l, self.width, x)),
            )
        };
        let columns = r.chunks(n.max(1)).zip(z.chunks_mut(n.max(1)));
        team.each(columns, |(r, z)| match &self.order {
            None => {
                z.iter_mut().zip(r).zip(scale).for_each(|((z, r), s)| *z = r * s);
                substitute(z);
                z.iter_mut().zip(scale).for_each(|(z, s)| *z *= s);
                Ok(())
            }
            Some([order, number]) => spare.buffer(n, |x| {
                x.iter_mut().zip(order).for_each(|(x, &i)| *x = r[i as usize] * scale[i as usize]);
                substitute(x);
                z.iter_mut().zip(number).zip(scale).for_each(|((z, &j), s)| *z = x[j as usize] * s);
                Ok(())
            }),
        })
        .map(drop)
    }
}

/// Scales a column whose sums are complete. False if its pivot is not positive.
#[inline(always)]
fn finish(column: &mut [f64]) -> bool {
    let (pivot, scale) = (column[0], 1.0 / column[0].sqrt());
    column[1..].iter_mut().for_each(|l| *l *= scale);
    column[0] = scale;
    pivot > 0.0 && pivot.is_finite()
}

/// The columns before the present one are held in registers.
#[inline(always)]
fn narrow_factor<const S: usize>(
    l: &mut [[f64; S]],
    columns: std::ops::Range<usize>,
) -> Option<usize> {
    let mut earlier: [[f64; S]; S] =
        std::array::from_fn(|k| columns.start.checked_sub(k).map_or([0.0; S], |j| l[j]));
    for j in columns {
        let mut column = l[j];
        for k in (1..S).rev() {
            for i in 0..S - k {
                column[i] -= earlier[k][i + k] * earlier[k][k];
            }
        }
        if !finish(&mut column) {
            return Some(j);
        }
        (l[j], earlier[0]) = (column, column);
        for k in (1..S).rev() {
            earlier[k] = earlier[k - 1];
        }
    }
    None
}

#[inline(always)]
fn wide_factor(l: &mut [f64], width: usize, columns: std::ops::Range<usize>) -> Option<usize> {
    let stride = width + CHUNK;
    for j in columns {
        let (done, rest) = l.split_at_mut(j * stride);
        for (chunk, at) in
            rest[..stride].as_chunks_mut::<CHUNK>().0.iter_mut().zip((0..=width).step_by(CHUNK))
        {
            // Two sums in turn halve the chain of additions.
            let (mut sums, mut other) = (*chunk, [0.0; CHUNK]);
            for k in (1..=j.min(width - at)).rev() {
                let earlier = &done[(j - k) * stride + k..][..at + CHUNK];
                for lane in 0..CHUNK {
                    other[lane] -= earlier[at + lane] * earlier[0];
                }
                std::mem::swap(&mut sums, &mut other);
            }
            (0..CHUNK).for_each(|lane| chunk[lane] = sums[lane] + other[lane]);
        }
        if !finish(&mut rest[..=width]) {
            return Some(j);
        }
    }
    None
}

#[inline(always)]
fn narrow_solve<const S: usize>(l: &[[f64; S]], x: &mut [f64]) {
    // What the rows so far take from the next ones, and then the rows just solved.
    let mut carried = [0.0; S];
    for (column, x) in l.iter().zip(&mut *x) {
        *x = (*x + carried[0]) * column[0];
        for k in 1..S {
            carried[k - 1] = carried[k] - column[k] * *x;
        }
    }
    carried = [0.0; S];
    for (column, x) in l.iter().zip(x).rev() {
        for k in (1..S).rev() {
            *x -= column[k] * carried[k - 1];
            carried[k] = carried[k - 1];
        }
        *x *= column[0];
        carried[0] = *x;
    }
}

#[inline(always)]
fn wide_solve(l: &[f64], width: usize, x: &mut [f64]) {
    let columns = || l.chunks_exact(width + CHUNK).enumerate();
    for (j, column) in columns() {
        let solved = x[j] * column[0];
        x[j] = solved;
        x[j + 1..].iter_mut().zip(&column[1..=width]).for_each(|(x, l)| *x -= l * solved);
    }
    for (j, column) in columns().rev() {
        let count = width.min(x.len() - j - 1);
        // The row just solved comes last, since it is the one that has to be waited for.
        let (l, later) =
            (column[1..=count].as_rchunks::<CHUNK>(), x[j + 1..][..count].as_rchunks::<CHUNK>());
        let mut sums = [0.0; CHUNK];
        for (l, x) in l.1.iter().zip(later.1).rev() {
            (0..CHUNK).for_each(|lane| sums[lane] += l[lane] * x[lane]);
        }
        let far = x[j] - ((sums[0] + sums[2]) + (sums[1] + sums[3]));
        x[j] = l.0.iter().zip(later.0).rev().fold(far, |sum, (l, x)| sum - l * x) * column[0];
    }
}
