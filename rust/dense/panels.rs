//! Dense lower trapezoids, stored as panels of columns, and their Cholesky factorisation.
//!
//! A panel holds [`PANEL`] columns from its own diagonal down, so next to nothing is stored above
//! the diagonal. Tiles depend on the sizes alone: the bits are the same with or without a team.
//!
//! Every entry of the factor is `(a − Σ l·l) · (1/l_jj)` or `√(a − Σ l·l)`, with the sum taken in
//! some order. No block is inverted. The proofs rely on that.

use std::cell::Cell;
use std::ops::Range;
use std::sync::OnceLock;

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

use super::pivots::Pivots;
use crate::Result;
use crate::number::Real;
use crate::runtime::memory::{reserve, zeros};
use crate::runtime::simd::vectorized;
use crate::runtime::{Isa, Team, Threads, machine};

/// Wide enough for a product to run near the peak, and to waste little on packing its operands. At this
/// depth faer takes 96 rows at a time, which each of its x86-64 kernels divides without a remainder.
pub(crate) const PANEL: usize = 192;
/// Columns that are factorised by plain loops.
const NARROW: usize = 8;
/// Up to this many multiplications faer packs nothing, and so allocates nothing.
const UNPACKED: usize = 16 * 16 * 16;
/// A square this small is updated whole, since its triangle would take longer.
const SMALL_SQUARE: usize = 24;
/// In single precision an entry below this is dropped, so that no product is subnormal and slow.
pub(crate) const NEGLIGIBLE: f64 = 1e-18;

/// `f32` or `f64`.
pub(crate) trait Float: Real + faer::traits::RealField {}

impl Float for f32 {}
impl Float for f64 {}

/// The first `width` columns of a lower triangle of order `height`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Trapezoid {
    pub height: usize,
    pub width: usize,
}

impl Trapezoid {
    /// Where the panel that starts at column `first` is stored.
    #[inline(always)]
    pub fn offset(self, first: usize) -> usize {
        first * self.height - first * first.saturating_sub(PANEL) / 2
    }

    /// The numbers that it stores.
    #[inline(always)]
    pub fn len(self) -> usize {
        let last = self.width / PANEL * PANEL;
        self.offset(last) + (self.width - last) * (self.height - last)
    }

    /// Where column `j` is stored, from its diagonal down.
    #[inline(always)]
    pub fn column(self, j: usize) -> Range<usize> {
        let first = j / PANEL * PANEL;
        let top = self.offset(first) + (j - first) * (self.height - first);
        top + j - first..top + self.height - first
    }

    /// The columns of each panel.
    #[inline(always)]
    pub fn spans(self) -> impl DoubleEndedIterator<Item = Range<usize>> + ExactSizeIterator {
        (0..self.width.div_ceil(PANEL)).map(move |p| p * PANEL..self.width.min((p + 1) * PANEL))
    }

    #[inline(always)]
    pub fn panel<'a, F>(self, values: &'a [F], columns: &Range<usize>) -> &'a [F] {
        &values[self.offset(columns.start)..][..columns.len() * (self.height - columns.start)]
    }

    /// Each panel from column `first` on, with its columns. `values` starts at that panel.
    pub fn panels_mut<F>(
        self,
        mut values: &mut [F],
        first: usize,
    ) -> impl Iterator<Item = (Range<usize>, &mut [F])> {
        self.spans().skip(first / PANEL).map(move |columns| {
            let panel;
            (panel, values) = std::mem::take(&mut values)
                .split_at_mut(columns.len() * (self.height - columns.start));
            (columns, panel)
        })
    }

    /// Those panels in tiles, each with its first row and first column.
    fn tiles<F>(
        self,
        values: &mut [F],
        first: usize,
    ) -> impl Iterator<Item = (usize, usize, MatMut<'_, F>)> {
        self.panels_mut(values, first).flat_map(move |(columns, panel)| {
            let height = self.height - columns.start;
            let whole = MatMut::from_column_major_slice_mut(panel, height, columns.len());
            let rows = if self.height - first > 8 * PANEL { 4 * PANEL } else { PANEL };
            strips(whole, rows).map(move |(row, tile)| (columns.start + row, columns.start, tile))
        })
    }
}

/// About `rows` rows at a time, and where they start.
pub(crate) fn strips<F>(
    whole: MatMut<'_, F>,
    rows: usize,
) -> impl Iterator<Item = (usize, MatMut<'_, F>)> {
    let height = whole.nrows();
    let mut rest = Some(whole);
    std::iter::from_fn(move || {
        let left = rest.take().filter(|left| left.nrows() > 0)?;
        let at = height - left.nrows();
        let count = if left.nrows() < rows + rows / 2 { left.nrows() } else { rows };
        let (strip, below) = left.split_at_row_mut(count);
        rest = Some(below);
        Some((at, strip))
    })
}

/// faer's product takes a buffer for each thread when it first packs, and aborts if it cannot. So the
/// room is asked for first. The buffer is twice the last-level cache, and may grow once to twice
/// that. On x86-64 faer does not look at the cache, and takes it to be 2 MiB.
pub(super) fn require_packing_room() -> Result<()> {
    thread_local!(static READY: Cell<bool> = const { Cell::new(false) });
    if !READY.get() {
        let cache =
            if cfg!(target_arch = "x86_64") { 2 << 20 } else { machine::last_level_cache() };
        reserve(&mut Vec::<u8>::new(), 6 * cache)?;
        READY.set(true);
    }
    Ok(())
}

/// `c ← c − abᵀ`, or `c ← −abᵀ` if `fresh`. If `lower`, what is above the diagonal is left undefined.
pub(crate) fn subtract<F: Float>(
    c: MatMut<F>,
    a: MatRef<F>,
    b: MatRef<F>,
    lower: bool,
    fresh: bool,
) -> Result<()> {
    let accumulate = if fresh { Accum::Replace } else { Accum::Add };
    let minus = F::of(-1.0);
    if c.nrows() * c.ncols() * a.ncols() > UNPACKED {
        require_packing_room()?;
    }
    let square = if lower && c.ncols() > SMALL_SQUARE { c.ncols() } else { 0 };
    let (top, rest) = c.split_at_row_mut(square);
    let (a_top, a_rest) = a.split_at_row(square);
    let bt = b.transpose();
    if square > 0 {
        require_packing_room()?;
        let (half, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
        triangular::matmul(top, half, accumulate, a_top, whole, bt, whole, minus, Par::Seq);
    }
    matmul(rest, accumulate, a_rest, bt, minus, Par::Seq);
    Ok(())
}

/// [`subtract`] with the signs of the diagonal of a factored `square` between a and b.
fn subtract_with_signs<F: Float>(
    pivots: Pivots,
    square: MatRef<F>,
    c: MatMut<F>,
    a: MatRef<F>,
    b: MatRef<F>,
    lower: bool,
    fresh: bool,
) -> Result<()> {
    if pivots == Pivots::Positive {
        return subtract(c, a, b, lower, fresh);
    }
    let mut room = zeros::<F>(b.nrows() * b.ncols())?;
    let mut signed = MatMut::from_column_major_slice_mut(&mut room, b.nrows(), b.ncols());
    signed.copy_from(b);
    give_signs(pivots, square, signed.rb_mut());
    subtract(c, a, signed.rb(), lower, fresh)
}

/// Multiplies each column of x by the sign of the diagonal of a factored `square` there.
fn give_signs<F: Float>(pivots: Pivots, square: MatRef<F>, x: MatMut<F>) {
    for (j, column) in x.col_iter_mut().enumerate().take_while(|_| pivots == Pivots::Signed) {
        let column = column.try_as_col_major_mut().filter(|_| square[(j, j)] < F::ZERO);
        column
            .map(|column| column.as_slice_mut())
            .unwrap_or_default()
            .iter_mut()
            .for_each(|value| *value = -*value);
    }
}

/// Turns the rows `x` below a factored `square` into those of L.
fn factor_rows<F: Float>(
    isa: Isa,
    pivots: Pivots,
    square: MatRef<F>,
    mut x: MatMut<F>,
) -> Result<()> {
    solve_rows(isa, square, x.rb_mut())?;
    give_signs(pivots, square, x);
    Ok(())
}

fn half(width: usize) -> usize {
    (width / 2).next_multiple_of(NARROW)
}

/// `x ← xL⁻ᵀ`.
pub(crate) fn solve_rows<F: Float>(isa: Isa, l: MatRef<F>, x: MatMut<F>) -> Result<()> {
    let width = l.ncols();
    if width > NARROW {
        let (l11, _, l21, l22) = l.split_at(half(width), half(width));
        let (mut left, mut right) = x.split_at_col_mut(half(width));
        solve_rows(isa, l11, left.rb_mut())?;
        subtract(right.rb_mut(), left.rb(), l21, false, false)?;
        return solve_rows(isa, l22, right);
    }
    let mut columns = <[&mut [F]; NARROW]>::default();
    for (slot, column) in columns.iter_mut().zip(x.col_iter_mut()) {
        *slot =
            column.try_as_col_major_mut().map(|column| column.as_slice_mut()).unwrap_or_default();
    }
    vectorized!(isa, || {
        for j in 0..width {
            let (done, [column, ..]) = columns.split_at_mut(j) else { break };
            let mut factors = [F::ZERO; NARROW];
            (0..j).for_each(|k| factors[k] = l[(j, k)]);
            let scale = F::of(1.0 / l[(j, j)].re());
            let at = substitute::<F, 16>(column, 0, done, &factors, scale);
            let at = substitute::<F, 4>(column, at, done, &factors, scale);
            substitute::<F, 1>(column, at, done, &factors, scale);
        }
    });
    Ok(())
}

/// `column ← (column − Σ factor·done) · scale` from row `at` on, `N` rows at a time. Returns the
/// first row that is left.
#[inline(always)]
fn substitute<F: Float, const N: usize>(
    column: &mut [F],
    mut at: usize,
    done: &[&mut [F]],
    factors: &[F; NARROW],
    scale: F,
) -> usize {
    for chunk in column[at..].as_chunks_mut::<N>().0 {
        let mut sums = *chunk;
        for (earlier, &factor) in done.iter().zip(factors) {
            let earlier = &earlier[at..at + N];
            for lane in 0..N {
                sums[lane] -= earlier[lane] * factor;
            }
        }
        for lane in 0..N {
            let value = sums[lane] * scale;
            let tiny =
                size_of::<F>() == 4 && (value < F::of(NEGLIGIBLE)) & (value > F::of(-NEGLIGIBLE));
            chunk[lane] = if tiny { F::ZERO } else { value };
        }
        at += N;
    }
    at
}

/// Factorises a square in place. Returns the column whose pivot is not accepted, if one is not.
pub(crate) fn factor_square<F: Float>(
    isa: Isa,
    pivots: Pivots,
    mut a: MatMut<F>,
) -> Result<Option<usize>> {
    let n = a.ncols();
    if n > NARROW {
        let (mut a11, _, mut a21, mut a22) = a.split_at_mut(half(n), half(n));
        if let Some(failed) = factor_square(isa, pivots, a11.rb_mut())? {
            return Ok(Some(failed));
        }
        factor_rows(isa, pivots, a11.rb(), a21.rb_mut())?;
        subtract_with_signs(pivots, a11.rb(), a22.rb_mut(), a21.rb(), a21.rb(), true, false)?;
        return Ok(factor_square(isa, pivots, a22)?.map(|failed| half(n) + failed));
    }
    for j in 0..n {
        // An overflow anywhere reaches a later pivot, which then fails.
        let root = F::of(pivots.root(a[(j, j)].re()));
        if root == F::ZERO || !root.re().is_finite() {
            return Ok(Some(j));
        }
        a[(j, j)] = root;
        let scale = F::of(1.0 / root.re().abs());
        for i in j + 1..n {
            let entry = a[(i, j)] * scale;
            a[(i, j)] = entry;
            let entry = pivots.signed(entry, root);
            for k in j + 1..=i {
                let other = a[(k, j)];
                a[(i, k)] -= entry * other;
            }
        }
    }
    Ok(None)
}

/// Factorises the columns of a trapezoid in place. Returns as [`factor_square`] does.
///
/// It looks ahead: the square of the next panel is factorised as soon as it has been updated, while other
/// threads update the rest.
pub(crate) fn factor<F: Float>(
    threads: Threads,
    pivots: Pivots,
    shape: Trapezoid,
    mut values: &mut [F],
) -> Result<Option<usize>> {
    let isa = threads.isa;
    for columns in shape.spans() {
        let height = shape.height - columns.start;
        let width = columns.len();
        let panel = std::mem::take(&mut values);
        let (panel, rest) = panel.split_at_mut(height * width);
        let (mut square, mut below) =
            MatMut::from_column_major_slice_mut(panel, height, width).split_at_row_mut(width);
        if columns.start == 0
            && let Some(failed) = factor_square(isa, pivots, square.rb_mut())?
        {
            return Ok(Some(failed));
        }
        let square = square.rb();
        threads.each(strips(below.rb_mut(), PANEL / 2), |(_, strip)| {
            factor_rows(isa, pivots, square, strip)
        })?;
        if columns.end < shape.width {
            let below = below.rb();
            let failed = OnceLock::new();
            threads.each(shape.tiles(rest, columns.end), |(row, column, mut tile)| {
                let left = below.subrows(row - columns.end, tile.nrows());
                let right = below.subrows(column - columns.end, tile.ncols());
                subtract_with_signs(
                    pivots,
                    square,
                    tile.rb_mut(),
                    left,
                    right,
                    row == column,
                    false,
                )?;
                let order = tile.ncols();
                if row == columns.end
                    && let Some(j) = factor_square(isa, pivots, tile.subrows_mut(0, order))?
                {
                    _ = failed.set(columns.end + j);
                }
                Ok(())
            })?;
            if let Some(failed) = failed.into_inner() {
                return Ok(Some(failed));
            }
        }
        values = rest;
    }
    Ok(None)
}

/// Writes `−LLᵀ` for the rows of a factored trapezoid below its square, as a whole triangle.
pub(crate) fn update<F: Float>(
    threads: Threads,
    pivots: Pivots,
    shape: Trapezoid,
    factor: &[F],
    out: &mut [F],
) -> Result<()> {
    let rest = shape.height - shape.width;
    threads.each(
        Trapezoid { height: rest, width: rest }.tiles(out, 0),
        |(row, column, mut tile)| {
            for columns in shape.spans() {
                let panel = shape.panel(factor, &columns);
                let height = shape.height - columns.start;
                let whole = MatRef::from_column_major_slice(panel, height, columns.len());
                let l = whole.subrows(height - rest, rest);
                let left = l.subrows(row, tile.nrows());
                let right = l.subrows(column, tile.ncols());
                subtract_with_signs(
                    pivots,
                    whole,
                    tile.rb_mut(),
                    left,
                    right,
                    row == column,
                    columns.start == 0,
                )?;
            }
            Ok(())
        },
    )
}

/// `y ← Ax` for a symmetric A and several columns.
pub(crate) fn multiply<R: Real>(team: &Team, a: &[R], x: &[R], y: &mut [R]) -> Result<()> {
    fn typed<F: Float>(team: &Team, a: &[F], x: &[F], y: &mut [F]) -> Result<()> {
        let n = a.len().isqrt();
        let a = MatRef::from_row_major_slice(a, n, n);
        let width = x.len() / n;
        // With the columns interleaved, a row of x fills whole registers and A is read as it lies.
        let interleaved =
            crate::runtime::memory::collect((0..x.len()).map(|at| x[at % width * n + at / width]))?;
        let x = MatRef::from_column_major_slice(&interleaved, width, n);
        let parts = strips(MatMut::from_column_major_slice_mut(y, n, width), PANEL / 4);
        team.each(parts, |(first, mut y)| {
            require_packing_room()?;
            let mut product = [F::ZERO; crate::number::MAX_COLUMNS * PANEL / 2];
            let used = &mut product[..width * y.nrows()];
            let mut product = MatMut::from_column_major_slice_mut(used, width, y.nrows());
            let rows = a.subrows(first, y.nrows()).transpose();
            matmul(product.rb_mut(), Accum::Replace, x, rows, F::of(1.0), Par::Seq);
            y.copy_from(product.transpose());
            Ok(())
        })
        .map(drop)
    }
    use bytemuck::{cast_slice, cast_slice_mut};
    match size_of::<R>() {
        4 => typed::<f32>(team, cast_slice(a), cast_slice(x), cast_slice_mut(y)),
        _ => typed::<f64>(team, cast_slice(a), cast_slice(x), cast_slice_mut(y)),
    }
}
