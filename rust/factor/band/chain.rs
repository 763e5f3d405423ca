//! The kernels for one chain of columns of a band, each of which updates the next few.
//!
//! A column is stored from its diagonal down, with the reciprocal in place of the diagonal. A band no wider
//! than `HELD` is kept as `LDLᵀ`, with the reciprocal of D on the diagonal. Its pace is that of one chain of
//! operations, which is half as long without the root.

use std::ops::Range;

use crate::runtime::simd::Fma;
use crate::runtime::{Isa, fused};

/// Up to this width, the numbers that a column reaches are held in registers.
pub(super) const HELD: usize = 8;
/// A column of a wider one is worked on so many numbers at a time.
const CHUNK: usize = 4;

/// Evaluates `$narrow` with the constant `$S` if the stride is small, so that its loops unroll.
macro_rules! by_stride {
    ($stride:expr, $S:ident => $narrow:expr, $wide:expr) => {
        by_stride!($stride, $S => $narrow, $wide, 1 2 3 4 5 6 7 8 9)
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

/// The numbers in a column with `width` below its diagonal. A wide one ends in zeros, so that whole chunks
/// can be read.
pub(super) fn stride(width: usize) -> usize {
    if width <= HELD { width + 1 } else { width + CHUNK }
}

/// Factorises some `columns`, once those before them are done. Returns the one whose pivot is not positive.
pub(super) fn factor(
    isa: Isa,
    width: usize,
    l: &mut [f64],
    columns: Range<usize>,
) -> Option<usize> {
    fused!(isa, |fma| by_stride!(
        stride(width),
        S => narrow_factor::<S>(l.as_chunks_mut().0, columns),
        wide_factor(fma, l, width, columns)
    ))
}

/// Substitutes forwards with the columns `l`. `x` may go on beyond them.
pub(super) fn forward(isa: Isa, width: usize, l: &[f64], x: &mut [f64]) {
    fused!(isa, |fma| by_stride!(
        stride(width),
        S => narrow_forward::<S>(fma, l.as_chunks().0, x),
        wide_forward(fma, l, width, x)
    ))
}

/// Substitutes backwards. What `x` has beyond the columns is solved already.
pub(super) fn backward(isa: Isa, width: usize, l: &[f64], x: &mut [f64]) {
    fused!(isa, |fma| by_stride!(
        stride(width),
        S => narrow_backward::<S>(fma, l.as_chunks().0, x),
        wide_backward(fma, l, width, x)
    ))
}

/// For a stored column: the reciprocal of the diagonal of L, and what the rest is multiplied by to give L over
/// its diagonal.
#[inline(always)]
pub(super) fn scales(width: usize, column: &[f64]) -> (f64, f64) {
    if width > HELD { (column[0], column[0]) } else { (column[0].sqrt(), 1.0) }
}

/// Takahashi's recurrence for some `columns`, once `z` has the later ones. It holds the band of the inverse,
/// with both halves of each column.
pub(super) fn invert(isa: Isa, width: usize, l: &[f64], columns: Range<usize>, z: &mut [f64]) {
    let both = 2 * width + 1;
    fused!(isa, |fma| for j in columns.rev() {
        let column = &l[j * stride(width)..][..=width];
        let (root, unit) = scales(width, column);
        let (own, later) = z[j * both..].split_at_mut(both);
        let (diagonal, below) = own[width..].split_at_mut(1);
        for (k, (other, l)) in later.chunks_exact(both).zip(&column[1..]).enumerate() {
            let rows = below.iter_mut().zip(&other[width - k..]);
            rows.for_each(|(z, &other)| *z = fma.less(*z, other, l * unit));
        }
        diagonal[0] = root * root;
        for (k, (other, l)) in later.chunks_exact_mut(both).zip(&column[1..]).enumerate() {
            other[width - k - 1] = below[k];
            diagonal[0] = fma.less(diagonal[0], below[k], l * unit);
        }
    })
}

/// Scales a column whose sums are complete. False if its pivot is not positive.
#[inline(always)]
fn finish(column: &mut [f64]) -> bool {
    let pivot = column[0];
    let scale = 1.0 / column[0].sqrt();
    column[1..].iter_mut().for_each(|l| *l *= scale);
    column[0] = scale;
    pivot > 0.0 && pivot.is_finite()
}

/// The columns that the present one updates are held in registers.
#[inline(always)]
fn narrow_factor<const S: usize>(l: &mut [[f64; S]], columns: Range<usize>) -> Option<usize> {
    let at = |l: &[[f64; S]], j: usize| l.get(j).copied().unwrap_or([0.0; S]);
    let mut window: [[f64; S]; S] = std::array::from_fn(|k| at(l, columns.start + k));
    for j in columns.clone() {
        let column = window[0];
        let inverse = 1.0 / window[0][0];
        if !(inverse > 0.0 && inverse.is_finite()) {
            return Some(j);
        }
        let done: [f64; S] =
            std::array::from_fn(|i| if i == 0 { inverse } else { column[i] * inverse });
        for k in 1..S {
            window[k - 1] = window[k];
            for i in k..S {
                window[k - 1][i - k] -= column[i] * done[k];
            }
        }
        (l[j], window[S - 1]) = (done, at(l, j + S));
    }
    l[columns.end..].iter_mut().zip(window).for_each(|(l, column)| *l = column);
    None
}

#[inline(always)]
fn wide_factor(fma: Fma, l: &mut [f64], width: usize, columns: Range<usize>) -> Option<usize> {
    let stride = width + CHUNK;
    for j in columns {
        let (done, rest) = l.split_at_mut(j * stride);
        for (chunk, at) in
            rest[..stride].as_chunks_mut::<CHUNK>().0.iter_mut().zip((0..=width).step_by(CHUNK))
        {
            // Two sums in turn halve the chain of additions.
            let mut sums = *chunk;
            let mut other = [0.0; CHUNK];
            for k in (1..=j.min(width - at)).rev() {
                let earlier = &done[(j - k) * stride + k..][..at + CHUNK];
                other = fma.less_each(other, earlier[at..].as_chunks().0[0], [earlier[0]; CHUNK]);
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
fn narrow_forward<const S: usize>(fma: Fma, l: &[[f64; S]], x: &mut [f64]) {
    let read = |x: &[f64], j: usize| x.get(j).copied().unwrap_or(0.0);
    // What is left of the coming rows.
    let mut window: [f64; S] = std::array::from_fn(|j| read(x, j));
    for (j, column) in l.iter().enumerate() {
        let solved = window[0];
        for k in 1..S {
            window[k - 1] = fma.less(window[k], column[k], solved);
        }
        window[S - 1] = read(x, j + S);
        x[j] = solved * column[0];
    }
    x[l.len()..].iter_mut().zip(window).for_each(|(x, left)| *x = left);
}

#[inline(always)]
fn narrow_backward<const S: usize>(fma: Fma, l: &[[f64; S]], x: &mut [f64]) {
    // The rows just solved, latest first. It comes last in each sum, as it has to be waited for.
    let mut window: [f64; S] = std::array::from_fn(|k| x.get(l.len() + k).copied().unwrap_or(0.0));
    for (column, x) in l.iter().zip(x).rev() {
        for k in (1..S).rev() {
            *x = fma.less(*x, column[k], window[k - 1]);
            window[k] = window[k - 1];
        }
        window[0] = *x;
    }
}

#[inline(always)]
fn wide_forward(fma: Fma, l: &[f64], width: usize, x: &mut [f64]) {
    // The next row waits in a register, since its turn comes before a store could be read back.
    let mut next = x.first().map_or(0.0, |&first| first);
    for (j, column) in l.chunks_exact(width + CHUNK).enumerate() {
        let solved = next * column[0];
        x[j] = solved;
        next = x.get(j + 1).map_or(0.0, |&x| fma.less(x, column[1], solved));
        for (x, &l) in x.iter_mut().skip(j + 2).zip(&column[2..=width]) {
            *x = fma.less(*x, l, solved);
        }
    }
    if let Some(after) = x.get_mut(l.len() / (width + CHUNK)) {
        *after = next;
    }
}

#[inline(always)]
fn wide_backward(fma: Fma, l: &[f64], width: usize, x: &mut [f64]) {
    for (j, column) in l.chunks_exact(width + CHUNK).enumerate().rev() {
        let count = width.min(x.len() - j - 1);
        // The row just solved comes last, since it is the one that has to be waited for.
        let l = column[1..=count].as_rchunks::<CHUNK>();
        let later = x[j + 1..][..count].as_rchunks::<CHUNK>();
        let mut sums = [0.0; CHUNK];
        for (l, x) in l.1.iter().zip(later.1).rev() {
            sums = fma.less_each(sums, *l, *x);
        }
        let mut rest = x[j] + ((sums[0] + sums[2]) + (sums[1] + sums[3]));
        for (&l, &x) in l.0.iter().zip(later.0).rev() {
            rest = fma.less(rest, l, x);
        }
        x[j] = rest * column[0];
    }
}
