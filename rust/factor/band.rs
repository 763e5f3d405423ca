//! The factor of a narrow band, column by column, with no indices.

use super::scaled::{Factorised, OTHER_PATTERN, RowSource, Scaled};
use super::solve::Triangles;
use crate::Result;
use crate::error::require;
use crate::graph::ordering::numbers;
use crate::runtime::memory::{Spares, zeros};
use crate::runtime::simd::Fma;
use crate::runtime::{Team, fused};
use crate::sparse::Sparse;

/// Up to this width, the numbers that a column reaches are held in registers.
const HELD: usize = 8;
/// A column of a wider one is worked on so many numbers at a time.
const CHUNK: usize = 4;
/// Columns between two looks at Ctrl-C.
const AT_ONCE: usize = 1 << 15;

/// Column j is stored from its diagonal down, with the reciprocal in place of the diagonal.
///
/// A band no wider than `HELD` is kept as `LDLᵀ`, with the reciprocal of D on the diagonal. Its pace
/// is that of one chain of operations, which is half as long without the root.
pub(super) struct Band {
    /// The diagonals below the main one.
    pub width: usize,
    /// The caller's number of each unknown and the reverse, unless the order is the caller's.
    order: Option<[Vec<u32>; 2]>,
    spare: Spares<Vec<f64>>,
}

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

impl Band {
    /// `None` if the band is wider than `widest` in this order.
    pub fn new(
        team: &Team,
        a: &Sparse<f64>,
        order: Option<Vec<u32>>,
        widest: usize,
    ) -> Result<Option<Self>> {
        let Self { order, spare, .. } = Self::of(0, order)?;
        let new = |i: u32| order.as_ref().map_or(i, |order| order[1][i as usize]);
        let reach = |i: usize| {
            a.pattern(i).iter().map(|&j| new(j).abs_diff(new(i as u32))).max().unwrap_or(0) as usize
        };
        if crate::graph::nodes::sample(a.rows()).any(|i| reach(i) > widest) {
            return Ok(None);
        }
        let widths = team.map(a.rows(), a.grain(), |rows| {
            // Seeing that a row lies within the width so far is quicker than measuring it.
            let starts = &a.starts[rows.start..=rows.end];
            let columns = &*a.columns;
            let mut most = 0;
            for (i, ends) in rows.zip(starts.windows(2)) {
                let row = &columns[ends[0] as usize..ends[1] as usize];
                let low = (i as u32).wrapping_sub(most as u32);
                let width = 2 * most as u32;
                if order.is_some() || row.iter().any(|j| j.wrapping_sub(low) > width) {
                    most = most.max(reach(i));
                }
            }
            Ok(most)
        })?;
        let width = widths.into_iter().max().unwrap_or(0);
        Ok((width <= widest).then_some(Self { width, order, spare }))
    }

    pub fn of(width: usize, order: Option<Vec<u32>>) -> Result<Self> {
        let both = order.map(|order| numbers(&order, order.len()).map(|number| [order, number]));
        Ok(Self { width, order: both.transpose()?, spare: Spares::new() })
    }

    /// Empty for the caller's own.
    #[cfg(feature = "python")]
    pub fn order(&self) -> &[u32] {
        self.order.as_ref().map_or(&[], |order| &order[0])
    }

    /// Whether every entry of `a` lies within it.
    pub fn holds(&self, a: &Sparse<f64>) -> bool {
        let new = |i: u32| self.order.as_ref().map_or(i, |order| order[1][i as usize]);
        let inside = |i: u32| {
            a.pattern(i as usize).iter().all(|&j| new(j).abs_diff(new(i)) as usize <= self.width)
        };
        (0..a.rows() as u32).all(inside)
    }

    /// The numbers in a column. A wide one ends in zeros, so that whole chunks can be read.
    pub fn stride(&self) -> usize {
        if self.width <= HELD { self.width + 1 } else { self.width + CHUNK }
    }

    /// Visits each column of the Cholesky factor: its number, its diagonal and the rest.
    ///
    /// For `LDLᵀ` the factor is `L√D`, in exact arithmetic. Each term of its product with its transpose
    /// was formed with three roundings, and what is handed out here has three more.
    pub fn visit_columns(&self, l: &[f64], mut visit: impl FnMut(usize, f64, &[f64])) {
        for (j, column) in l.chunks_exact(self.stride()).enumerate() {
            if self.width > HELD {
                visit(j, 1.0 / column[0], &column[1..]);
            } else {
                let root = (1.0 / column[0]).sqrt();
                let below: [f64; HELD] =
                    std::array::from_fn(|k| column.get(k + 1).map_or(0.0, |l| l * root));
                visit(j, root, &below[..self.width]);
            }
        }
    }

    /// The least entry on the diagonal of the Cholesky factor.
    pub fn least_root(&self, l: &[f64]) -> f64 {
        let inverses = l.iter().step_by(self.stride());
        let most = inverses.fold(0.0, |most, &inverse| if inverse > most { inverse } else { most });
        if self.width > HELD { most.recip() } else { most.recip().sqrt() }
    }

    pub fn old(&self, j: usize) -> usize {
        self.order.as_ref().map_or(j, |order| order[0][j] as usize)
    }

    /// It is written over an `old` one, unless that is empty.
    pub fn factor(
        &self,
        team: &Team,
        matrix: &Scaled,
        old: Vec<f64>,
    ) -> Result<Factorised<Vec<f64>>> {
        let RowSource::Sparse(a) = &matrix.rows else {
            unreachable!("only a sparse matrix is a band")
        };
        let n = a.rows();
        let stride = self.stride();
        let grain = a.grain().max(a.rows() / 64);
        let used = !old.is_empty();
        let mut l = if used { old } else { zeros(n * stride)? };
        team.each(l.chunks_mut(grain * stride).enumerate(), |(task, columns)| {
            if used {
                columns.fill(0.0);
            }
            let columns = (task * grain..).zip(columns.chunks_exact_mut(stride));
            let fits = match &self.order {
                None => self.fill(a, matrix, columns, |j| j, |k| k),
                Some([order, number]) => {
                    self.fill(a, matrix, columns, |j| order[j] as usize, |k| number[k] as usize)
                }
            };
            require!(fits, "{OTHER_PATTERN}");
            Ok(())
        })?;
        for first in (0..n).step_by(AT_ONCE) {
            team.checkpoint()?;
            let columns = first..n.min(first + AT_ONCE);
            let failed = fused!(team.isa(), |fma| by_stride!(
                stride,
                S => narrow_factor::<S>(l.as_chunks_mut().0, columns),
                wide_factor(fma, &mut l, self.width, columns)
            ));
            if let Some(j) = failed {
                return Ok(Err(self.old(j)));
            }
        }
        Ok(Ok(l))
    }

    /// Copies the entries into their columns. False if one lies outside the band.
    fn fill<'a>(
        &self,
        a: &Sparse<f64>,
        matrix @ &Scaled { scale, .. }: &Scaled,
        columns: impl Iterator<Item = (usize, &'a mut [f64])>,
        old: impl Fn(usize) -> usize,
        new: impl Fn(usize) -> usize,
    ) -> bool {
        let starts = &*a.starts;
        let indices = &*a.columns;
        let values = &*a.values;
        let width = self.width;
        for (j, column) in columns {
            let own = scale[old(j)];
            let span = starts[old(j)] as usize..starts[old(j) + 1] as usize;
            for (&k, &value) in indices[span.clone()].iter().zip(&values[span]) {
                match new(k as usize).checked_sub(j) {
                    Some(below) if below > width => return false,
                    Some(below) => column[below] += value * own * scale[k as usize],
                    None => {}
                }
            }
            column[0] -= matrix.less(old(j));
        }
        true
    }

    /// Each column of `r` on a thread of its own.
    pub fn solve(
        &self,
        team: &Team,
        l: &[f64],
        scale: &[f64],
        sweeps: Triangles,
        r: &[f64],
        z: &mut [f64],
    ) -> Result<()> {
        let n = scale.len();
        let isa = team.isa();
        let substitute = |r: Given, x: &mut [f64]| {
            fused!(isa, |fma| by_stride!(
                self.stride(),
                S => narrow_solve::<S>(fma, l.as_chunks().0, r, x),
                wide_solve(fma, l, self.width, r, x)
            ))
        };
        let columns = r.chunks(n.max(1)).zip(z.chunks_mut(n.max(1)));
        team.each(columns, |(r, z)| match &self.order {
            _ if sweeps != Triangles::Both => {
                self.half_solve(l, scale, sweeps == Triangles::Forward, r, z);
                Ok(())
            }
            None => {
                substitute(Some((r, scale)), z);
                Ok(())
            }
            Some([order, number]) => self.spare.buffer(n, |x| {
                x.iter_mut().zip(order).for_each(|(x, &i)| *x = r[i as usize] * scale[i as usize]);
                substitute(None, x);
                z.iter_mut().zip(number).zip(scale).for_each(|((z, &j), s)| *z = x[j as usize] * s);
                Ok(())
            }),
        })
        .map(drop)
    }

    /// For a stored column: the reciprocal of the diagonal of L, and what the rest is multiplied by to
    /// give L over its diagonal.
    #[inline(always)]
    fn scales(&self, column: &[f64]) -> (f64, f64) {
        if self.width > HELD { (column[0], column[0]) } else { (column[0].sqrt(), 1.0) }
    }

    /// One of the two substitutions, in the caller's numbering.
    fn half_solve(&self, l: &[f64], scale: &[f64], forward: bool, r: &[f64], z: &mut [f64]) {
        let columns = l.chunks_exact(self.stride()).enumerate();
        let later = |j: usize| (j + 1..r.len().min(j + 1 + self.width)).map(|i| self.old(i));
        if forward {
            z.iter_mut().zip(r).zip(scale).for_each(|((z, r), s)| *z = r * s);
            for (j, column) in columns {
                let (root, unit) = self.scales(column);
                let own = z[self.old(j)];
                later(j).zip(&column[1..]).for_each(|(i, l)| z[i] -= l * (unit * own));
                z[self.old(j)] = own * root;
            }
        } else {
            for (j, column) in columns.rev() {
                let (root, unit) = self.scales(column);
                let known: f64 = later(j).zip(&column[1..]).map(|(i, l)| l * z[i]).sum();
                z[self.old(j)] = r[self.old(j)] * root - known * unit;
            }
            z.iter_mut().zip(scale).for_each(|(z, s)| *z *= s);
        }
    }

    /// The band of the inverse, by Takahashi's recurrence, with both halves of each column.
    pub fn inverse(&self, team: &Team, l: &[f64]) -> Result<Vec<f64>> {
        let width = self.width;
        let n = l.len() / self.stride();
        let both = 2 * self.width + 1;
        let mut z = zeros::<f64>(n * both)?;
        for first in (0..n).step_by(AT_ONCE).rev() {
            team.checkpoint()?;
            fused!(team.isa(), |fma| for j in (first..n.min(first + AT_ONCE)).rev() {
                let column = &l[j * self.stride()..][..=width];
                let (root, unit) = self.scales(column);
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
            });
        }
        Ok(z)
    }

    /// The place in that of the caller's entry `(i, j)`.
    pub fn place(&self, i: usize, j: usize) -> Option<usize> {
        let [i, j] =
            [i, j].map(|old| self.order.as_ref().map_or(old, |order| order[1][old] as usize));
        (i.abs_diff(j) <= self.width).then(|| j * (2 * self.width + 1) + self.width + i - j)
    }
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
fn narrow_factor<const S: usize>(
    l: &mut [[f64; S]],
    columns: std::ops::Range<usize>,
) -> Option<usize> {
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
fn wide_factor(
    fma: Fma,
    l: &mut [f64],
    width: usize,
    columns: std::ops::Range<usize>,
) -> Option<usize> {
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

/// A right-hand side and the scaling of the unknowns. Without them the solve is in place, unscaled.
type Given<'a> = Option<(&'a [f64], &'a [f64])>;

#[inline(always)]
fn narrow_solve<const S: usize>(fma: Fma, l: &[[f64; S]], given: Given, x: &mut [f64]) {
    let read = |x: &[f64], j: usize| match given {
        _ if j >= x.len() => 0.0,
        Some((r, scale)) => r[j] * scale[j],
        None => x[j],
    };
    // What is left of the coming rows.
    let mut window: [f64; S] = std::array::from_fn(|j| read(x, j));
    for (j, column) in l.iter().enumerate() {
        let solved = window[0];
        for k in 1..S {
            window[k - 1] = fma.less(window[k], column[k], solved);
        }
        (window[S - 1], x[j]) = (read(x, j + S), solved * column[0]);
    }
    // The rows just solved, latest first. It comes last in each sum, as it has to be waited for.
    window = [0.0; S];
    for (j, column) in l.iter().enumerate().rev() {
        let mut rest = x[j];
        for k in (1..S).rev() {
            rest = fma.less(rest, column[k], window[k - 1]);
            window[k] = window[k - 1];
        }
        (window[0], x[j]) = (rest, given.map_or(rest, |(_, scale)| rest * scale[j]));
    }
}

#[inline(always)]
fn wide_solve(fma: Fma, l: &[f64], width: usize, given: Given, x: &mut [f64]) {
    if let Some((r, scale)) = given {
        x.iter_mut().zip(r).zip(scale).for_each(|((x, r), s)| *x = r * s);
    }
    let columns = || l.chunks_exact(width + CHUNK).enumerate();
    // The next row waits in a register, since its turn comes before a store could be read back.
    let mut next = x.first().map_or(0.0, |&first| first);
    for (j, column) in columns() {
        let solved = next * column[0];
        x[j] = solved;
        next = x.get(j + 1).map_or(0.0, |&x| fma.less(x, column[1], solved));
        for (x, &l) in x.iter_mut().skip(j + 2).zip(&column[2..=width]) {
            *x = fma.less(*x, l, solved);
        }
    }
    for (j, column) in columns().rev() {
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
    if let Some((_, scale)) = given {
        x.iter_mut().zip(scale).for_each(|(x, s)| *x *= s);
    }
}
