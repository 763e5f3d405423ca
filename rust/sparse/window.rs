//! The storage of 256 consecutive rows, in whichever of two SIMD layouts suits them.
//!
//! - *Banded*: the entries lie on a few diagonals. There are no indices and no gathers, and
//!   diagonals with equal values, as on a regular mesh, are stored once.
//! - *SELL-C-σ*: rows are sorted by length and stored 16 side by side, one to a lane, with 16-bit columns
//!   where they fit. A row far longer than the rest is spread across the lanes by itself.

use std::collections::HashMap;
use std::ops::Range;

use super::Sparse;
use super::diagonals::{Bands, Stretch, WINDOW};
use crate::Result;
use crate::error::require;
use crate::number::Scalar;
use crate::runtime::Isa;
use crate::runtime::memory::reserve;
use crate::runtime::simd::{LANES, fetch_ahead, total, vectorized};

/// Bands may hold this many numbers for each entry: what indices and gathers would cost instead.
const MAX_BAND_FILL: f64 = 1.6;

/// How far ahead a slice is fetched, in steps of its loop: about the latency of memory.
const AHEAD: usize = 24;

enum Window {
    Banded { bands: Range<usize> },
    Sell { base: usize, narrow: bool, slices: Range<usize>, values: usize, columns: usize },
}

struct StoredDiagonal {
    first_column: usize,
    values: usize,
}

struct Slice {
    depth: u32,
    /// Rows that the lanes hold. Zero means one long row, in `rows[0]`.
    height: u8,
    rows: [u8; LANES],
}

/// Consecutive windows. Every column that they store is below `width`.
pub(crate) struct Windows<T> {
    width: usize,
    windows: Vec<Window>,
    bands: Vec<StoredDiagonal>,
    slices: Vec<Slice>,
    values: Vec<[T; LANES]>,
    narrow: Vec<[u16; LANES]>,
    wide: Vec<[u32; LANES]>,
}

/// Packs one window after another.
pub(crate) struct Packer<T> {
    out: Windows<T>,
    bands: Bands<T>,
    /// Where the band with each digest is stored.
    seen: HashMap<u64, usize>,
}

impl<T: Scalar> Packer<T> {
    /// For a matrix of this width, and about this many entries.
    pub fn new(width: usize, entries: usize) -> Result<Self> {
        let (windows, bands, slices) = Default::default();
        let (values, narrow, wide) = Default::default();
        let mut out = Windows { width, windows, bands, slices, values, narrow, wide };
        // Pages that this guess leaves unused are never touched.
        let expected = entries * 5 / 3 / LANES + LANES;
        reserve(&mut out.values, expected)?;
        reserve(&mut out.narrow, expected)?;
        Ok(Self { out, bands: Bands::new(), seen: HashMap::new() })
    }

    /// Adds `value(i, j, a_ij)` for up to [`WINDOW`] rows.
    pub fn push<S: Scalar>(
        &mut self,
        matrix: &Sparse<S>,
        rows: Range<usize>,
        value: &impl Fn(usize, usize, S) -> T,
    ) -> Result<()> {
        let most = (matrix.span(rows.clone()).len() as f64 * MAX_BAND_FILL) as usize / WINDOW;
        let inside = 0..=self.out.width as isize - WINDOW as isize;
        if self.bands.spread(matrix, rows.clone(), isize::MIN, most, value)
            && self.bands.columns.iter().all(|column| inside.contains(column))
        {
            return self.out.push_banded(&self.bands, &mut self.seen);
        }
        self.out.push_sell(matrix, rows, value)
    }

    pub fn finish(mut self) -> Windows<T> {
        if self.out.values.len() < self.out.values.capacity() / 8 {
            self.out.values.shrink_to_fit();
        }
        self.out
    }
}

impl<T: Scalar> Windows<T> {
    /// The bytes that one product reads.
    pub fn bytes(&self) -> usize {
        size_of_val(&*self.values)
            + size_of_val(&*self.narrow)
            + size_of_val(&*self.wide)
            + size_of_val(&*self.slices)
            + size_of_val(&*self.bands)
    }

    fn push_banded(&mut self, bands: &Bands<T>, seen: &mut HashMap<u64, usize>) -> Result<()> {
        let start = self.bands.len();
        for (&column, Stretch(run)) in bands.columns.iter().zip(&bands.runs) {
            let lanes = run.as_chunks::<LANES>().0;
            let at = seen.entry(digest(bytemuck::cast_slice(run))).or_insert(self.values.len());
            if self.values.get(*at..*at + lanes.len()) != Some(lanes) {
                *at = self.values.len();
                reserve(&mut self.values, lanes.len())?;
                self.values.extend_from_slice(lanes);
            }
            self.bands.push(StoredDiagonal { first_column: column as usize, values: *at });
        }
        self.windows.push(Window::Banded { bands: start..self.bands.len() });
        Ok(())
    }

    fn push_sell<S: Scalar>(
        &mut self,
        matrix: &Sparse<S>,
        rows: Range<usize>,
        value: &impl Fn(usize, usize, S) -> T,
    ) -> Result<()> {
        let used = matrix.columns[matrix.span(rows.clone())].iter();
        let (low, high) = used.fold((u32::MAX, 0), |(low, high), &j| (low.min(j), high.max(j)));
        let base = low.min(high) as usize;
        let reach = high.saturating_sub(low) as usize;
        require!(low > high || base + reach < self.width, "column {high} is out of range");
        let narrow = reach <= usize::from(u16::MAX);
        let (first_slice, values) = (self.slices.len(), self.values.len());
        let columns = if narrow { self.narrow.len() } else { self.wide.len() };

        let mut order = [0u64; WINDOW];
        let order = &mut order[..rows.len()];
        for (k, key) in order.iter_mut().enumerate() {
            *key = u64::from(!(matrix.pattern(rows.start + k).len() as u32)) << 8 | k as u64;
        }
        order.sort_unstable();
        let length = |key: u64| !(key >> 8) as u32 as usize;

        let mut rest = &order[..];
        while let Some(&longest) = rest.first() {
            // Alone, a row wastes part of one register. Beside others, it pads its neighbours.
            let middle = rest.get(LANES / 2).map_or(0, |&key| length(key));
            let alone = length(longest) > 2 * (LANES + middle);
            let members;
            (members, rest) = rest.split_at(if alone { 1 } else { rest.len().min(LANES) });
            let depth = if alone { length(longest).div_ceil(LANES) } else { length(longest) };
            let height = if alone { 0 } else { members.len() as u8 };
            let mut slice = Slice { depth: depth as u32, height, rows: [0; LANES] };
            let values = grow(&mut self.values, depth)?;
            let narrows = grow(&mut self.narrow, if narrow { depth } else { 0 })?;
            let wides = grow(&mut self.wide, if narrow { 0 } else { depth })?;
            for (lane, &key) in members.iter().enumerate() {
                slice.rows[lane] = key as u8;
                let i = rows.start + usize::from(key as u8);
                for (k, (j, v)) in matrix.row(i).enumerate() {
                    let at = if alone { k } else { k * LANES + lane };
                    // The clamp holds the bound even if a borrowed index has changed meanwhile.
                    let offset = j.wrapping_sub(base).min(reach);
                    values[at] = value(i, j, v);
                    if narrow { narrows[at] = offset as u16 } else { wides[at] = offset as u32 }
                }
            }
            require!(depth == 0 || base + reach < self.width, "the matrix changed during set-up");
            self.slices.push(slice);
        }
        let slices = first_slice..self.slices.len();
        self.windows.push(Window::Sell { base, narrow, slices, values, columns });
        Ok(())
    }

    /// Writes the product of one window with `x`.
    pub fn multiply(&self, isa: Isa, window: usize, x: &[T], out: &mut [T; WINDOW]) {
        assert_eq!(x.len(), self.width);
        match &self.windows[window] {
            Window::Banded { bands } => vectorized!(isa, || {
                let mut rest = &self.bands[bands.clone()];
                *out = [T::ZERO; WINDOW];
                while !rest.is_empty() {
                    rest = match rest.len() {
                        1 => self.add_bands::<1>(rest, x, out),
                        2 => self.add_bands::<2>(rest, x, out),
                        3 | 5 | 6 | 9 => self.add_bands::<3>(rest, x, out),
                        _ => self.add_bands::<4>(rest, x, out),
                    };
                }
            }),
            Window::Sell { base, narrow, slices, values, columns } => {
                let slices = &self.slices[slices.clone()];
                let values = &self.values[*values..];
                let x = &x[*base..];
                isa.run_without_gathers(
                    #[inline(always)]
                    // SAFETY: `push_sell` saw that `base` plus each offset is below `width`.
                    || unsafe {
                        if *narrow {
                            add_slices(slices, values, &self.narrow[*columns..], x, out);
                        } else {
                            add_slices(slices, values, &self.wide[*columns..], x, out);
                        }
                    },
                );
            }
        }
    }

    /// The numbers of x that one product reads by index.
    pub fn gathered(&self) -> usize {
        LANES * (self.narrow.len() + self.wide.len())
    }

    pub fn is_sell(&self, window: usize) -> bool {
        matches!(self.windows[window], Window::Sell { .. })
    }

    /// Writes the product of a SELL window with each of the columns that lie side by side in `x`.
    pub fn multiply_interleaved<const W: usize>(
        &self,
        isa: Isa,
        window: usize,
        x: &[[T; W]],
        out: &mut [[T; WINDOW]],
    ) {
        let Window::Sell { base, narrow, slices, values, columns } = &self.windows[window] else {
            return;
        };
        let slices = &self.slices[slices.clone()];
        let values = &self.values[*values..];
        let x = &x[*base..];
        vectorized!(isa, || match narrow {
            true => add_interleaved(slices, values, &self.narrow[*columns..], x, out),
            false => add_interleaved(slices, values, &self.wide[*columns..], x, out),
        })
    }

    /// Adds the first `N` bands to `out`, and returns the others.
    #[inline(always)]
    fn add_bands<'b, const N: usize>(
        &self,
        bands: &'b [StoredDiagonal],
        x: &[T],
        out: &mut [T; WINDOW],
    ) -> &'b [StoredDiagonal] {
        let mut pairs: [(&[T], &[T]); N] = [(&[], &[]); N];
        for k in 0..N {
            let values = &self.values[bands[k].values..].as_flattened()[..WINDOW];
            pairs[k] = (values, &x[bands[k].first_column..][..WINDOW]);
        }
        for i in 0..WINDOW {
            let mut sum = out[i];
            for (values, x) in pairs {
                sum += values[i] * x[i];
            }
            out[i] = sum;
        }
        &bands[N..]
    }
}

/// # Safety
/// Every column must be less than `x.len()`.
#[inline(always)]
unsafe fn add_slices<T: Scalar, I: Copy + Into<u32>>(
    slices: &[Slice],
    values: &[[T; LANES]],
    columns: &[[I; LANES]],
    x: &[T],
    out: &mut [T; WINDOW],
) {
    let mut at = 0;
    for slice in slices {
        let span = at..at + slice.depth as usize;
        at = span.end;
        let mut sums = [T::ZERO; LANES];
        for (values, columns) in values[span.clone()].iter().zip(&columns[span]) {
            fetch_ahead(values, AHEAD);
            fetch_ahead(columns, AHEAD);
            for lane in 0..LANES {
                // SAFETY: the caller vouches for the columns.
                sums[lane] +=
                    values[lane] * unsafe { *x.get_unchecked(columns[lane].into() as usize) };
            }
        }
        // Hiding the sums keeps them in SIMD registers, although they are stored one by one.
        let sums = std::hint::black_box(sums);
        let mut place = |lane: usize| out[usize::from(slice.rows[lane])] = sums[lane];
        match usize::from(slice.height) {
            LANES => (0..LANES).for_each(&mut place),
            0 => out[usize::from(slice.rows[0])] = total(sums),
            height => (0..height).for_each(&mut place),
        }
    }
}

/// As [`add_slices`], where the columns of x fill the registers.
#[inline(always)]
fn add_interleaved<T: Scalar, I: Copy + Into<u32>, const W: usize>(
    slices: &[Slice],
    values: &[[T; LANES]],
    columns: &[[I; LANES]],
    x: &[[T; W]],
    out: &mut [[T; WINDOW]],
) {
    /// Rows whose sums are in flight together.
    const ROWS: usize = 4;
    let mut at = 0;
    let mut sums = [[[T::ZERO; W]; ROWS]; LANES / ROWS];
    for slice in slices {
        let span = at..at + slice.depth as usize;
        at = span.end;
        for (group, sums) in sums.iter_mut().enumerate() {
            let mut own = [[T::ZERO; W]; ROWS];
            for (values, columns) in values[span.clone()].iter().zip(&columns[span.clone()]) {
                for k in 0..ROWS {
                    let lane = ROWS * group + k;
                    let value = values[lane];
                    let x = x[columns[lane].into() as usize];
                    for w in 0..W {
                        own[k][w] += value * x[w];
                    }
                }
            }
            *sums = own;
        }
        let sums = std::hint::black_box(&sums).as_flattened();
        for (w, out) in out.iter_mut().enumerate().take(W) {
            if slice.height == 0 {
                out[usize::from(slice.rows[0])] = total(std::array::from_fn(|lane| sums[lane][w]));
            }
            for (&row, sums) in slice.rows.iter().zip(sums).take(slice.height.into()) {
                out[usize::from(row)] = sums[w];
            }
        }
    }
}

/// Appends `depth` rows of zeros, and returns them.
fn grow<U: bytemuck::Pod>(items: &mut Vec<[U; LANES]>, depth: usize) -> Result<&mut [U]> {
    let start = items.len();
    reserve(items, depth)?;
    items.resize(start + depth, [U::zeroed(); LANES]);
    Ok(items[start..].as_flattened_mut())
}

/// A quick hash of a band. A collision only costs a second copy.
fn digest(words: &[u32]) -> u64 {
    let weight = |k: usize| (k as u32 + 1).wrapping_mul(0x9e37_79b1).wrapping_mul(k as u32 | 0x101);
    let terms = words.iter().enumerate().map(|(k, &w)| u64::from(w) * u64::from(weight(k)));
    terms.fold(0, u64::wrapping_add)
}
