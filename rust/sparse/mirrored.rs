//! A Hermitian matrix as the diagonals of its upper triangle, each read once and used twice.
//!
//! A band adds to its own window and to rows further down. A task owns a range of the result, and
//! reads again the bands of earlier windows that reach it. So each sum takes its terms in the order
//! of the windows, and has the same bits wherever the ranges are cut.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::Sparse;
use super::diagonals::{Bands, Stretch, WINDOW};
use super::packed::Finish;
use crate::Result;
use crate::number::{PerColumn, Scalar, as_parts, as_scalars, as_scalars_mut};
use crate::runtime::memory::{Shared, reserve};
use crate::runtime::simd::{LANES, fetch_ahead, vectorized};
use crate::runtime::tasks::{FEW_TASKS, MAX_TASKS, tasks_for};
use crate::runtime::team::cleared;
use crate::runtime::{Isa, Team};

/// Numbers that the bands may hold for each entry of the whole matrix. Beyond this the SELL
/// layout reads fewer bytes. A part of the matrix may have twice as many.
const MAX_FILL: f64 = 1.25;
/// A smaller matrix stays in cache, where the stores of this layout cost more than it saves.
const MIN_ENTRIES: usize = 1 << 17;
/// Windows that are tried before the whole matrix is.
const SAMPLES: usize = 12;
/// If this share of the values repeat `LAG` rows on, whole bands repeat too, and it is better to
/// store them once.
const REPEATING: f64 = 0.8;
/// A multiple of the usual numbers of unknowns at a node.
const LAG: usize = 6;
/// The fewest set-up tasks.
const FEWEST_TASKS: usize = 8;
/// The entries that each packs where there are more.
const TASK_ENTRIES: usize = 1 << 18;
/// A range of rows is at least this many times the mean offset, where the threads allow.
const ROWS_PER_OFFSET: usize = 24;
/// How far ahead values are fetched, in bytes: about the latency of memory.
const AHEAD: usize = 3072;

struct MirroredRows<T> {
    /// The first band of each window, and the end.
    starts: Vec<usize>,
    offsets: Vec<usize>,
    runs: Vec<Stretch<T>>,
}

pub(crate) struct Mirrored<T> {
    order: usize,
    /// The largest offset of a band, and the mean.
    reach: (usize, usize),
    part_rows: usize,
    parts: Vec<MirroredRows<T>>,
}

impl<T: Scalar> Mirrored<T> {
    /// Packs `value(i, j, a_ij)` for `j ≥ i`, if the matrix suits this layout.
    pub fn new<S: Scalar>(
        team: &Team,
        matrix: &Sparse<S>,
        value: &(impl Fn(usize, usize, S) -> T + Sync),
    ) -> Result<Option<Self>> {
        let order = matrix.rows();
        let room = |rows| (MAX_FILL * matrix.span(rows).len() as f64) as usize / WINDOW;
        let spread = |bands: &mut Bands<T>, first: usize, most: usize| {
            bands.spread(matrix, first..order.min(first + WINDOW), first as isize, most, value)
        };
        if matrix.entries() < MIN_ENTRIES || order < SAMPLES * WINDOW {
            return Ok(None);
        }
        let mut bands = Bands::new();
        let mut spare = 0;
        let mut numbers = 0;
        let mut repeats = 0;
        for first in (1..=SAMPLES).map(|k| k * (order - WINDOW) / (SAMPLES + 1)) {
            let room = room(first..first + WINDOW);
            if !spread(&mut bands, first, 2 * room) {
                return Ok(None);
            }
            spare += room as isize - bands.runs.len() as isize;
            for Stretch(run) in &bands.runs {
                let pairs = run.iter().zip(&run[LAG..]).filter(|pair| *pair.0 != T::ZERO);
                numbers += pairs.clone().count();
                repeats += pairs.filter(|pair| pair.0 == pair.1).count();
            }
        }
        if spare < 0 || repeats as f64 > REPEATING * numbers as f64 {
            return Ok(None);
        }

        let part_rows = order
            .div_ceil(FEWEST_TASKS.max(matrix.entries() / TASK_ENTRIES))
            .next_multiple_of(WINDOW);
        let parts = team.map(order, part_rows, |rows| {
            let mut bands = Bands::new();
            let most = 2 * room(rows.clone()) + 8;
            let mut part = MirroredRows { starts: vec![0], offsets: Vec::new(), runs: Vec::new() };
            // Pages that stay unused are never touched.
            reserve(&mut part.runs, most)?;
            reserve(&mut part.offsets, most)?;
            for first in rows.step_by(WINDOW) {
                if !spread(&mut bands, first, most - part.runs.len()) {
                    return Ok(None);
                }
                part.offsets.extend(bands.columns.iter().map(|&column| column as usize - first));
                part.runs.extend_from_slice(&bands.runs);
                part.starts.push(part.runs.len());
            }
            Ok(Some(part))
        })?;
        Ok(parts.into_iter().collect::<Option<Vec<_>>>().map(|parts| {
            let offsets = || parts.iter().flat_map(|part| &part.offsets).copied();
            let mean = offsets().sum::<usize>() / offsets().count().max(1);
            Self { order, reach: (offsets().max().unwrap_or(0), mean), part_rows, parts }
        }))
    }

    pub fn rows(&self) -> usize {
        self.order
    }

    /// The bytes that one product reads.
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(|part| size_of_val(&*part.runs) + size_of_val(&*part.offsets)).sum()
    }

    /// As [`Square::multiply`](super::square::Square::multiply).
    pub fn multiply(
        &self,
        team: &Team,
        x: &[T::Real],
        y: &mut [T::Real],
        finish: &Finish<T::Real>,
    ) -> PerColumn {
        let n = self.order;
        let isa = team.isa();
        let threads = team.threads();
        let (x, y, width) =
            (as_scalars::<T>(x), Shared::new(as_scalars_mut::<T>(y)), x.len() / T::PARTS / n);
        // Sums are taken over fixed groups of rows. A task is a run of whole groups.
        let group = n
            .div_ceil(tasks_for(n.div_ceil(crate::dense::vector::GRAIN)).max(FEW_TASKS))
            .next_multiple_of(WINDOW);
        let groups = n.div_ceil(group);
        let turns = (n / (threads * ROWS_PER_OFFSET * self.reach.1 + 1)).clamp(1, 8);
        let tasks = groups.min(threads * turns);
        let mut room = [MaybeUninit::uninit(); MAX_TASKS];
        let sums = cleared(&mut room[..groups], PerColumn::default());
        let slots = Shared::new(&mut *sums);
        team.run(tasks, &|task| {
            let own = task * groups / tasks..(task + 1) * groups / tasks;
            let rows = own.start * group..n.min(own.end * group);
            // SAFETY: the tasks' groups, and so their rows, do not overlap.
            let sums = unsafe { slots.part(own) };
            let mut zeroed = rows.start;
            let earliest = rows.start.saturating_sub(self.reach.0) / WINDOW * WINDOW;
            for first in (earliest..rows.end).step_by(WINDOW) {
                let reached = rows.end.min(first + WINDOW + self.reach.0);
                for column in 0..width {
                    // SAFETY: as above.
                    let y = unsafe { y.part(column * n + rows.start..column * n + rows.end) };
                    y[zeroed - rows.start..reached - rows.start].fill(T::ZERO);
                    let mut product = Stretch([T::ZERO; WINDOW]);
                    self.add_window(isa, first, &x[column * n..][..n], &rows, y, &mut product.0);
                    if let Some(at) = first.checked_sub(rows.start) {
                        let y = &mut y[at..(at + WINDOW).min(rows.len())];
                        let start = (column * n + first) * T::PARTS;
                        let product = as_parts(&product.0[..y.len()]);
                        let y = bytemuck::cast_slice_mut(y);
                        sums[at / group][column] += finish(start..start + y.len(), product, y);
                    }
                }
                zeroed = reached;
            }
        });
        sums[1..].iter().fold(sums[0], |total, &sum| total + sum)
    }

    /// Adds what the window at `first` gives to `y`, which holds `rows`. If the window is among
    /// them, its rows are then complete, and go to `product`.
    fn add_window(
        &self,
        isa: Isa,
        first: usize,
        x: &[T],
        rows: &Range<usize>,
        y: &mut [T],
        product: &mut [T; WINDOW],
    ) {
        let part = &self.parts[first / self.part_rows];
        let window = first % self.part_rows / WINDOW;
        let bands = part.starts[window]..part.starts[window + 1];
        let own = first >= rows.start;
        vectorized!(isa, || {
            for (&offset, Stretch(run)) in part.offsets[bands.clone()].iter().zip(&part.runs[bands])
            {
                let column = first + offset;
                if own && offset > 0 && column + WINDOW <= rows.end {
                    let there = &mut y[column - rows.start..];
                    both_ways(run, [&x[first..], &x[column..]], product, there);
                    continue;
                }
                if own {
                    let terms = run.iter().zip(&x[column.min(x.len())..]);
                    product.iter_mut().zip(terms).for_each(|(sum, (&a, &x))| *sum += a * x);
                }
                let hit = column.max(rows.start)..rows.end.min(column + WINDOW);
                if offset > 0 && !hit.is_empty() {
                    let terms = run[hit.start - column..].iter().zip(&x[hit.start - offset..]);
                    let y = &mut y[hit.start - rows.start..hit.end - rows.start];
                    y.iter_mut().zip(terms).for_each(|(y, (a, &x))| *y += a.conj() * x);
                }
            }
            if own {
                let earlier = &y[first - rows.start..];
                product.iter_mut().zip(earlier).for_each(|(sum, &earlier)| *sum += earlier);
            }
        });
    }
}

/// `here += run ∘ x_there` and `there += conj(run) ∘ x_here`.
#[inline(always)]
fn both_ways<T: Scalar>(run: &[T; WINDOW], x: [&[T]; 2], here: &mut [T; WINDOW], there: &mut [T]) {
    let x_here = x[0][..WINDOW].as_chunks::<LANES>().0;
    let x_there = x[1][..WINDOW].as_chunks::<LANES>().0;
    let here = here.as_chunks_mut::<LANES>().0;
    let there = there[..WINDOW].as_chunks_mut::<LANES>().0;
    for (k, a) in run.as_chunks::<LANES>().0.iter().enumerate() {
        fetch_ahead(a, AHEAD / size_of_val(a));
        // Copies in registers tell the compiler that the slices do not overlap.
        let a = *a;
        let x_here = x_here[k];
        let x_there = x_there[k];
        let mut near = here[k];
        let mut far = there[k];
        for lane in 0..LANES {
            near[lane] += a[lane] * x_there[lane];
            far[lane] += a[lane].conj() * x_here[lane];
        }
        (here[k], there[k]) = (near, far);
    }
}
