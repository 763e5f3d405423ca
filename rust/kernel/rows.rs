//! Sparse rows under construction.

use std::collections::BTreeMap;
use std::mem::take;
use std::ops::Range;
use std::sync::Mutex;

use super::memory::{lock, reserve, zeros};
use super::{Scalar, Sparse};
use crate::Result;

/// Receives the entries of a few consecutive rows. It is small, and reused while it is in cache.
pub(crate) struct RowSink<T> {
    starts: Vec<u32>,
    /// These two are equally long, and only their first `length` items count.
    columns: Vec<u32>,
    values: Vec<T>,
    length: usize,
    failure: Result<()>,
}

impl<T: Scalar> RowSink<T> {
    pub(super) fn new() -> Self {
        let (starts, columns, values) = Default::default();
        Self { starts, columns, values, length: 0, failure: Ok(()) }
    }

    /// Replaces the contents by what `row` pushes for each of `rows`.
    #[inline(always)]
    pub(super) fn fill(
        &mut self,
        rows: Range<usize>,
        mut row: impl FnMut(usize, &mut Self),
    ) -> Result<()> {
        self.starts.clear();
        reserve(&mut self.starts, rows.len() + 1)?;
        self.starts.push(0);
        self.length = 0;
        for i in rows {
            row(i, self);
            self.starts.push(self.length as u32);
        }
        std::mem::replace(&mut self.failure, Ok(()))?;
        super::require_index(self.length)
    }

    /// The rows, numbered from zero.
    pub(super) fn view(&self, width: usize) -> Sparse<'_, T> {
        let (columns, values) = (&self.columns[..self.length], &self.values[..self.length]);
        Sparse {
            width,
            starts: (&self.starts).into(),
            columns: columns.into(),
            values: values.into(),
        }
    }

    #[inline(always)]
    pub fn push(&mut self, column: usize, value: T) {
        self.extend(std::iter::once((true, column, value)));
    }

    /// Pushes the entries that are marked true. It has no branch on the marks.
    #[inline(always)]
    pub fn extend(&mut self, entries: impl ExactSizeIterator<Item = (bool, usize, T)>) {
        let most = entries.len();
        if self.values.len() - self.length < most && !self.grow(most) {
            return;
        }
        let (columns, values) = (self.columns.as_mut_ptr(), self.values.as_mut_ptr());
        let mut length = self.length;
        for (keep, column, value) in entries.take(most) {
            // SAFETY: both arrays have room for `most` more items.
            unsafe { (*columns.add(length), *values.add(length)) = (column as u32, value) };
            length += usize::from(keep);
        }
        self.length = length;
    }

    #[cold]
    fn grow(&mut self, more: usize) -> bool {
        let room = 2 * (self.length + more).max(512);
        let (columns, values) = (&mut self.columns, &mut self.values);
        if self.failure.is_ok() {
            self.failure = reserve(columns, room - columns.len())
                .and_then(|()| reserve(values, room - values.len()));
        }
        if self.failure.is_ok() {
            columns.resize(room, 0);
            values.resize(room, T::ZERO);
        }
        self.failure.is_ok()
    }
}

/// Joins pieces of rows into one matrix while they are in cache, in whatever order they come.
pub(super) struct Assembly<T> {
    shape: (usize, usize),
    waiting: Mutex<BTreeMap<usize, RowSink<T>>>,
    spares: Mutex<Vec<RowSink<T>>>,
    joined: Mutex<Joined<T>>,
}

struct Joined<T> {
    pieces: usize,
    starts: Vec<u32>,
    columns: Vec<u32>,
    values: Vec<T>,
}

impl<T: Scalar> Assembly<T> {
    pub fn new(shape: (usize, usize)) -> Result<Self> {
        let mut joined = Joined { pieces: 0, starts: vec![0], columns: vec![], values: vec![] };
        reserve(&mut joined.starts, shape.0)?;
        let (waiting, spares) = Default::default();
        Ok(Self { shape, waiting, spares, joined: Mutex::new(joined) })
    }

    pub fn spare(&self) -> RowSink<T> {
        lock(&self.spares).pop().unwrap_or_else(RowSink::new)
    }

    /// Never waits. If another thread is joining pieces, this one is left for later.
    pub fn hand_in(&self, index: usize, piece: RowSink<T>) -> Result<()> {
        lock(&self.waiting).insert(index, piece);
        self.joined.try_lock().map_or(Ok(()), |mut joined| self.join(&mut joined))
    }

    pub fn finish(self) -> Result<Sparse<'static, T>> {
        let joined = &mut *lock(&self.joined);
        self.join(joined)?;
        let Joined { starts, columns, values, .. } = joined;
        Ok(Sparse::owned(self.shape.1, take(starts), take(columns), take(values)))
    }

    fn join(&self, joined: &mut Joined<T>) -> Result<()> {
        let Joined { pieces, starts, columns, values } = joined;
        loop {
            let Some(piece) = lock(&self.waiting).remove(pieces) else { return Ok(()) };
            let (before, new) = (values.len(), piece.view(0));
            super::require_index(before + piece.length)?;
            starts.extend(new.starts[1..].iter().map(|&end| end + before as u32));
            if values.capacity() - before < piece.length {
                // Twice what the rows so far suggest. Pages that stay unused are never touched.
                let (done, entries) = (starts.len() - 1, before + piece.length);
                let guess = piece.length + 2 * entries * (self.shape.0 - done) / done;
                let _ = reserve(values, guess).and_then(|()| reserve(columns, guess));
            }
            reserve(columns, piece.length).and_then(|()| reserve(values, piece.length))?;
            columns.extend_from_slice(&new.columns);
            values.extend_from_slice(&new.values);
            *pieces += 1;
            lock(&self.spares).push(piece);
        }
    }
}

/// Sums scattered terms into one sparse row, in time that does not depend on the width.
pub(crate) struct Accumulator {
    /// The sum so far, and one more than the row in which it was last touched.
    slots: Vec<(f64, u64)>,
    /// The `count` slots touched in this row, each once. It is one longer than `slots`.
    touched: Vec<u32>,
    count: usize,
    row: u64,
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
            // SAFETY: a slot is counted once in a row, so `count <= slots.len()`.
            unsafe { *touched.get_unchecked_mut(count) = j as u32 };
            count += usize::from(slot.1 != row);
            *slot = (slot.0 + factor * value, row);
        }
        self.count = count;
    }

    /// The columns that this row has touched.
    #[inline(always)]
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.touched[..self.count].iter().map(|&j| j as usize)
    }

    /// The entries in the order of their first terms. They must all be taken, as a new row starts.
    #[inline(always)]
    pub fn drain(&mut self) -> impl ExactSizeIterator<Item = (usize, f64)> {
        self.row += 1;
        let (slots, count) = (&mut self.slots[..], take(&mut self.count));
        let touched = self.touched[..count].iter().map(|&j| j as usize);
        touched.map(|j| (j, take(&mut slots[j].0)))
    }
}
