//! Compressed rows with 32-bit indices: the form in which set-up code reads and makes matrices.

use std::borrow::Cow;
use std::ops::Range;

use crate::Result;
use crate::error::require;
use crate::number::Scalar;
use crate::runtime::memory::{collect, zeros};
use crate::runtime::simd::prefetch;
use crate::runtime::{Team, poll_at};

/// The arrays go back to SciPy as signed 32-bit integers.
pub(crate) const MAX_INDEX: usize = i32::MAX as usize;
/// Entries in a set-up task: a millisecond or a few, so that Ctrl-C is seen soon.
const TASK_ENTRIES: usize = 1 << 16;
/// A row this many times the usual length is a hub.
const HUB: usize = 8;

/// What a sparse matrix can hold: a number, or a block of numbers.
pub trait Entry: bytemuck::Pod + Send + Sync {}

impl<T: bytemuck::Pod + Send + Sync> Entry for T {}

/// A sparse matrix, borrowed or owned, of fewer than 2³¹ entries. Columns need not be sorted.
#[derive(Clone, Debug)]
pub struct Sparse<'a, T: Entry> {
    pub(crate) width: usize,
    pub(crate) starts: Cow<'a, [u32]>,
    pub(crate) columns: Cow<'a, [u32]>,
    pub(crate) values: Cow<'a, [T]>,
}

impl<T: Entry> Default for Sparse<'_, T> {
    /// The matrix without rows or columns.
    fn default() -> Self {
        Sparse::owned(0, vec![0], Vec::new(), Vec::new())
    }
}

impl<T: Entry> Sparse<'_, T> {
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

    /// Asks for the start of a row, which is all of a short one.
    #[inline(always)]
    pub(crate) fn prefetch_row(&self, i: usize) {
        let at = self.starts[i] as usize;
        prefetch(self.columns.as_ptr().wrapping_add(at));
        prefetch(self.values.as_ptr().wrapping_add(at));
        prefetch(self.values.as_ptr().wrapping_add(at + 7));
    }

    /// A longer row than this is a hub.
    pub(crate) fn longest_usual_row(&self) -> usize {
        HUB * (self.entries() / self.rows() + 4)
    }

    /// Rows in a set-up task.
    pub(crate) fn grain(&self) -> usize {
        crate::runtime::grain(self.rows(), self.entries().max(self.rows()), TASK_ENTRIES)
    }

    /// The vector of `entry(i)` for each row.
    pub(crate) fn per_row<U: bytemuck::Zeroable + Send>(
        &self,
        team: &Team,
        entry: impl Fn(usize) -> U + Sync,
    ) -> Result<Vec<U>> {
        team.tabulate(self.rows(), self.grain(), entry)
    }

    pub(crate) fn diagonal(&self, team: &Team) -> Result<Vec<T>>
    where
        T: Scalar,
    {
        self.per_row(team, |i| self.row(i).filter(|e| e.0 == i).fold(T::ZERO, |sum, e| sum + e.1))
    }

    /// The same matrix, borrowed.
    pub(crate) fn view(&self) -> Sparse<'_, T> {
        let (starts, columns) = (Cow::Borrowed(&*self.starts), Cow::Borrowed(&*self.columns));
        Sparse { width: self.width, starts, columns, values: Cow::Borrowed(&*self.values) }
    }

    /// The same pattern with other values.
    pub(crate) fn map_values<U: Entry>(
        &self,
        team: &Team,
        value: impl Fn(usize, usize, T) -> U + Sync,
    ) -> Result<Sparse<'_, U>> {
        let mut values = zeros(self.entries())?;
        team.each(in_tasks(&self.starts, self.grain(), &mut values), |(rows, out)| {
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

    /// The transpose, with sorted columns. Each task fills its own rows of the result, and reads
    /// only the blocks of this matrix that reach them.
    pub(crate) fn transpose(&self, team: &Team) -> Result<Sparse<'static, T>> {
        let blocks = team.map(self.rows(), self.grain() / 8, |rows| {
            let columns = self.columns[self.span(rows.clone())].iter();
            let (low, high) = columns.fold((u32::MAX, 0), |(l, h), &j| (l.min(j), h.max(j)));
            Ok((rows, low as usize, high as usize))
        })?;
        let reach: usize = blocks.iter().map(|b| b.2.saturating_sub(b.1)).sum();
        let tasks = (self.width * blocks.len() / reach.max(1)).clamp(2, 16.max(team.threads()));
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
        team.each_polling(parts, |(own, columns, values), poll| {
            let mut next = collect(starts[own.clone()].iter().map(|s| s - starts[own.start]))?;
            for i in reaching(own.start).flatten() {
                poll_at(poll, i)?;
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

impl<T: Entry> Sparse<'_, T> {
    /// The same matrix, with a copy of whatever it has borrowed.
    pub fn into_owned(self) -> Sparse<'static, T> {
        let Self { width, starts, columns, values } = self;
        Sparse::owned(width, starts.into_owned(), columns.into_owned(), values.into_owned())
    }

    /// The width, and the arrays that SciPy calls `indptr`, `indices` and `data`.
    pub fn into_arrays(self) -> (usize, Vec<i32>, Vec<i32>, Vec<T>) {
        let signed = |indices: Cow<[u32]>| bytemuck::cast_vec(indices.into_owned());
        (self.width, signed(self.starts), signed(self.columns), self.values.into_owned())
    }
}

impl<T: Entry> Sparse<'static, T> {
    /// As [`Self::map_values`], but the pattern is handed on.
    pub(crate) fn into_values<U: Entry>(
        self,
        team: &Team,
        value: impl Fn(usize, usize, T) -> U + Sync,
    ) -> Result<Sparse<'static, U>> {
        let values = self.map_values(team, value)?.values.into_owned().into();
        Ok(Sparse { width: self.width, starts: self.starts, columns: self.columns, values })
    }

    /// Lets `row(i, columns, values)` change each row's values in place.
    pub(crate) fn update_rows(
        &mut self,
        team: &Team,
        row: impl Fn(usize, &[u32], &mut [T]) + Sync,
    ) -> Result<()> {
        let grain = self.grain();
        let starts = &self.starts;
        let columns = &self.columns;
        team.each(in_tasks(starts, grain, self.values.to_mut()), |(rows, mut values)| {
            for i in rows {
                let own = &columns[starts[i] as usize..starts[i + 1] as usize];
                row(i, own, take(&mut values, own.len()));
            }
            Ok(())
        })
        .map(drop)
    }

    pub(crate) fn owned(width: usize, starts: Vec<u32>, columns: Vec<u32>, values: Vec<T>) -> Self {
        Self { width, starts: starts.into(), columns: columns.into(), values: values.into() }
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

/// Each `grain` rows, with their part of the `values`.
fn in_tasks<'a, T>(
    starts: &'a [u32],
    grain: usize,
    mut values: &'a mut [T],
) -> impl Iterator<Item = (Range<usize>, &'a mut [T])> {
    let n = starts.len() - 1;
    (0..n).step_by(grain).map(move |first| {
        let last = n.min(first + grain);
        (first..last, take(&mut values, (starts[last] - starts[first]) as usize))
    })
}

fn take<'a, T>(rest: &mut &'a mut [T], count: usize) -> &'a mut [T] {
    let (head, tail) = std::mem::take(rest).split_at_mut(count);
    *rest = tail;
    head
}
