//! Compressed rows with 32-bit indices: the form in which set-up code reads and makes matrices.

use std::borrow::Cow;
use std::ops::Range;

use super::memory::{Spares, collect, reserve, zeros};
use super::{Scalar, Team};
use crate::Result;
use crate::error::require;

/// The arrays go back to SciPy as signed 32-bit integers.
pub(crate) const MAX_INDEX: usize = i32::MAX as usize;
/// Entries in a set-up task: a millisecond or a few, so that Ctrl-C is seen soon.
const TASK_ENTRIES: usize = 1 << 16;

/// A sparse matrix, borrowed or owned, of fewer than 2³¹ entries. Columns need not be sorted.
#[derive(Clone, Debug)]
pub struct Sparse<'a, T: Scalar> {
    pub(crate) width: usize,
    pub(crate) starts: Cow<'a, [u32]>,
    pub(crate) columns: Cow<'a, [u32]>,
    pub(crate) values: Cow<'a, [T]>,
}

/// Receives the entries of a row under construction.
pub(crate) struct RowSink<T> {
    columns: Vec<u32>,
    values: Vec<T>,
    failure: Result<()>,
}

impl<T> RowSink<T> {
    #[inline(always)]
    pub fn push(&mut self, column: usize, value: T) {
        if self.values.len() < self.values.capacity() || self.grow() {
            self.columns.push(column as u32);
            self.values.push(value);
        }
    }

    #[cold]
    fn grow(&mut self) -> bool {
        if self.failure.is_ok() {
            let more = self.values.len().max(1024);
            self.failure = reserve(&mut self.columns, more).and(reserve(&mut self.values, more));
        }
        self.failure.is_ok()
    }
}

impl<T: Scalar> Sparse<'_, T> {
    /// The number of rows.
    #[inline]
    pub fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    /// The number of stored entries.
    pub fn entries(&self) -> usize {
        self.starts[self.rows()] as usize
    }

    #[inline(always)]
    pub(crate) fn span(&self, rows: Range<usize>) -> Range<usize> {
        self.starts[rows.start] as usize..self.starts[rows.end] as usize
    }

    #[inline(always)]
    pub(crate) fn pattern(&self, i: usize) -> &[u32] {
        &self.columns[self.span(i..i + 1)]
    }

    #[inline(always)]
    pub(crate) fn row(&self, i: usize) -> impl ExactSizeIterator<Item = (usize, T)> + Clone {
        let span = self.span(i..i + 1);
        let values = &self.values[span.clone()];
        self.columns[span].iter().zip(values).map(|(&j, &v)| (j as usize, v))
    }

    /// Rows in a set-up task.
    pub(crate) fn grain(&self) -> usize {
        (TASK_ENTRIES * self.rows() / self.entries().max(1)).clamp(1, TASK_ENTRIES)
    }

    /// The vector of `entry(i)` for each row.
    pub(crate) fn per_row<U: bytemuck::Zeroable + Send>(
        &self,
        team: &Team,
        entry: impl Fn(usize) -> U + Sync,
    ) -> Result<Vec<U>> {
        team.tabulate(self.rows(), self.grain(), entry)
    }

    pub(crate) fn diagonal(&self, team: &Team) -> Result<Vec<T>> {
        self.per_row(team, |i| self.row(i).filter(|e| e.0 == i).fold(T::ZERO, |sum, e| sum + e.1))
    }

    /// The same pattern with other values.
    pub(crate) fn map_values<U: Scalar>(
        &self,
        team: &Team,
        value: impl Fn(usize, usize, T) -> U + Sync,
    ) -> Result<Sparse<'_, U>> {
        let mut values = zeros(self.entries())?;
        let (mut rest, grain) = (&mut values[..], self.grain());
        let parts = (0..self.rows()).step_by(grain).map(|first| {
            let rows = first..self.rows().min(first + grain);
            (rows.clone(), take(&mut rest, self.span(rows).len()))
        });
        team.each(parts, |(rows, out)| {
            let mut at = 0;
            for i in rows {
                for (j, v) in self.row(i) {
                    out[at] = value(i, j, v);
                    at += 1;
                }
            }
            Ok(())
        })?;
        let (starts, columns) = (Cow::Borrowed(&*self.starts), Cow::Borrowed(&*self.columns));
        Ok(Sparse { width: self.width, starts, columns, values: values.into() })
    }

    /// The entries that `keep` accepts.
    pub(crate) fn filter(
        &self,
        team: &Team,
        keep: impl Fn(usize, usize, T) -> bool + Sync,
    ) -> Result<Sparse<'static, T>> {
        Sparse::build(
            team,
            (self.rows(), self.width),
            self.grain(),
            || Ok(()),
            |(), i, out| {
                self.row(i).filter(|&(j, v)| keep(i, j, v)).for_each(|(j, v)| out.push(j, v));
            },
        )
    }

    /// The transpose, with sorted columns. Each task fills its own rows of the result, and reads
    /// only the blocks of this matrix that reach them.
    pub(crate) fn transpose(&self, team: &Team) -> Result<Sparse<'static, T>> {
        let blocks = team.map(self.rows(), self.grain() / 8, |rows| {
            let columns = self.columns[self.span(rows.clone())].iter();
            let (low, high) = columns.fold((u32::MAX, 0), |(l, h), &j| (l.min(j), h.max(j)));
            Ok((rows, low as usize, high as usize))
        })?;
        let reach: usize = blocks.iter().map(|b| b.2.saturating_sub(b.1)).sum();
        let tasks = (self.width * blocks.len() / reach.max(1)).clamp(2, 16);
        let share = self.width.div_ceil(tasks.min(self.entries() / TASK_ENTRIES + 1)).max(1);
        let reaching = |first: usize| {
            blocks.iter().filter(move |b| b.1 < first + share && b.2 >= first).map(|b| b.0.clone())
        };

        let mut starts: Vec<u32> = zeros(self.width + 1)?;
        team.each(starts[1..].chunks_mut(share).enumerate(), |(task, counts)| {
            for rows in reaching(task * share) {
                for &j in &self.columns[self.span(rows)] {
                    if let Some(count) = counts.get_mut((j as usize).wrapping_sub(task * share)) {
                        *count += 1;
                    }
                }
            }
            Ok(())
        })?;
        for j in 0..self.width {
            starts[j + 1] += starts[j];
        }

        let (mut columns, mut values) = (zeros(self.entries())?, zeros(self.entries())?);
        let mut rest = (&mut columns[..], &mut values[..]);
        let parts = (0..self.width).step_by(share).map(|first| {
            let last = self.width.min(first + share);
            let count = (starts[last] - starts[first]) as usize;
            (first..last, take(&mut rest.0, count), take(&mut rest.1, count))
        });
        team.each(parts, |(own, columns, values)| {
            let mut next = collect(starts[own.clone()].iter().map(|s| s - starts[own.start]))?;
            for i in reaching(own.start).flatten() {
                for (j, v) in self.row(i) {
                    if let Some(at) = next.get_mut(j.wrapping_sub(own.start)) {
                        (columns[*at as usize], values[*at as usize]) = (i as u32, v);
                        *at += 1;
                    }
                }
            }
            Ok(())
        })?;
        Ok(Sparse::owned(self.rows(), starts, columns, values))
    }
}

impl<T: Scalar> Sparse<'static, T> {
    /// The width, and the arrays that SciPy calls `indptr`, `indices` and `data`.
    pub fn into_arrays(self) -> (usize, Vec<i32>, Vec<i32>, Vec<T>) {
        let signed = |indices: Cow<[u32]>| bytemuck::cast_vec(indices.into_owned());
        (self.width, signed(self.starts), signed(self.columns), self.values.into_owned())
    }

    fn owned(width: usize, starts: Vec<u32>, columns: Vec<u32>, values: Vec<T>) -> Self {
        Self { width, starts: starts.into(), columns: columns.into(), values: values.into() }
    }

    /// Makes the rows in parallel, `grain` at a time. Each thread has its own `scratch`.
    pub(crate) fn build<S: Send>(
        team: &Team,
        (rows, width): (usize, usize),
        grain: usize,
        scratch: impl Fn() -> Result<S> + Sync,
        row: impl Fn(&mut S, usize, &mut RowSink<T>) + Sync,
    ) -> Result<Self> {
        require_index(rows.max(width))?;
        let grain = grain.max(1);
        let mut starts: Vec<u32> = zeros(rows + 1)?;
        // Each thread appends to a sink of its own, which grows in a few large steps.
        let (spares, sinks) = (Spares::new(), std::sync::atomic::AtomicUsize::new(0));
        let make = || {
            let name = sinks.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            let sink = RowSink { columns: Vec::new(), values: Vec::new(), failure: Ok(()) };
            Ok((name, scratch()?, sink))
        };
        let pieces = team.each(starts[1..].chunks_mut(grain).enumerate(), |(task, ends)| {
            spares.with(make, |(name, scratch, sink)| {
                let before = sink.values.len();
                for (k, end) in ends.iter_mut().enumerate() {
                    row(scratch, task * grain + k, sink);
                    *end = (sink.values.len() - before) as u32;
                }
                std::mem::replace(&mut sink.failure, Ok(()))?;
                if before == 0 && ends.len() < rows {
                    // A guess from the first piece. Pages that it leaves unused are never touched.
                    let guess = sink.values.len() * (rows / ends.len() + 1) * 5 / 4;
                    let _ = (reserve(&mut sink.columns, guess), reserve(&mut sink.values, guess));
                }
                Ok((*name, before..sink.values.len()))
            })
        })?;
        let mut sinks: Vec<_> = spares.into_vec().into_iter().map(|s| (s.0, s.2)).collect();
        sinks.sort_by_key(|sink| sink.0);
        let total = pieces.iter().map(|piece| piece.1.len()).sum();
        require_index(total)?;

        let (mut columns, mut values) = (zeros(total)?, zeros(total)?);
        let (mut rest, mut placed) = ((&mut columns[..], &mut values[..]), 0);
        let parts = pieces.into_iter().zip(starts[1..].chunks_mut(grain)).map(|(piece, ends)| {
            let (count, offset) = (piece.1.len(), placed);
            placed += count as u32;
            (piece, offset, ends, take(&mut rest.0, count), take(&mut rest.1, count))
        });
        team.each(parts, |((name, span), offset, ends, columns, values)| {
            ends.iter_mut().for_each(|end| *end += offset);
            columns.copy_from_slice(&sinks[name].1.columns[span.clone()]);
            values.copy_from_slice(&sinks[name].1.values[span]);
            Ok(())
        })?;
        Ok(Self::owned(width, starts, columns, values))
    }
}

pub(crate) fn require_index(count: usize) -> Result<()> {
    require!(
        count <= MAX_INDEX,
        "{count} rows or entries are more than the {MAX_INDEX} that preconditioners, sweeps and \
         the repacked layout can index"
    );
    Ok(())
}

fn take<'a, T>(rest: &mut &'a mut [T], count: usize) -> &'a mut [T] {
    let (head, tail) = std::mem::take(rest).split_at_mut(count);
    *rest = tail;
    head
}

/// Sums scattered terms into one sparse row, in time that does not depend on the width.
pub(crate) struct Accumulator {
    /// The sum so far, and one more than the row in which it was last touched.
    slots: Vec<(f64, u32)>,
    touched: Vec<u32>,
    count: usize,
    row: u32,
}

impl Accumulator {
    pub fn new(width: usize) -> Result<Self> {
        Ok(Self { slots: zeros(width)?, touched: zeros(width + 1)?, count: 0, row: 1 })
    }

    /// Has no branch: whether a column is new is too hard to predict.
    #[inline(always)]
    pub fn add(&mut self, terms: impl Iterator<Item = (usize, f64)>, factor: f64) {
        let (slots, touched) = (&mut self.slots[..], &mut self.touched[..]);
        let (mut count, row) = (self.count, self.row);
        for (j, value) in terms {
            let slot = &mut slots[j];
            touched[count] = j as u32;
            count += usize::from(slot.1 != row);
            *slot = (slot.0 + factor * value, row);
        }
        self.count = count;
    }

    /// Hands over the entries in the order of their first terms, and starts a new row.
    #[inline(always)]
    pub fn drain(&mut self, mut receive: impl FnMut(usize, f64)) {
        for &j in &self.touched[..self.count] {
            receive(j as usize, std::mem::take(&mut self.slots[j as usize].0));
        }
        self.count = 0;
        self.row += 1;
    }
}
