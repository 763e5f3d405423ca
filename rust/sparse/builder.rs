//! Sparse rows under construction.

use std::cell::UnsafeCell;
use std::collections::BTreeMap;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError, RwLock, RwLockReadGuard};

use super::{Entry, Sparse};
use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::{Spares, lock, reserve, zeros};

/// Pieces beyond one for each thread. Without a limit, a thread that is held up would make the others
/// pile up the rest of the matrix in pieces.
const SPARE_PIECES: usize = 16;

/// Receives the entries of a few consecutive rows. It is small, and reused while it is in cache.
pub(crate) struct RowSink<T> {
    starts: Vec<u32>,
    /// These two are equally long, and only their first `length` items count.
    columns: Vec<u32>,
    values: Vec<T>,
    length: usize,
    failure: Result<()>,
}

impl<T: Entry> RowSink<T> {
    pub(crate) fn new() -> Self {
        let (starts, columns, values) = Default::default();
        Self { starts, columns, values, length: 0, failure: Ok(()) }
    }

    /// Replaces the contents by what `row` pushes for each of `rows`.
    #[inline(always)]
    pub(crate) fn fill(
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
    pub(crate) fn view(&self, width: usize) -> Sparse<'_, T> {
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
            values.resize(room, T::zeroed());
        }
        self.failure.is_ok()
    }
}

/// Joins pieces of rows into one matrix while they are in cache, in whatever order they come.
///
/// Only their places are given out in turn. Each is then copied by whichever thread placed it.
pub(crate) struct RowJoiner<T> {
    shape: (usize, usize),
    queue: Mutex<WaitingPieces<T>>,
    stock: Mutex<Stock<T>>,
    restocked: Condvar,
    starts: Vec<AtomicU32>,
    /// Readers write their own places. A writer makes more room.
    entries: RwLock<(SharedBuffer<u32>, SharedBuffer<T>)>,
}

/// The pieces that wait for an earlier one, and the counts of pieces, rows and entries placed.
type WaitingPieces<T> = (BTreeMap<usize, RowSink<T>>, [usize; 3]);

/// The pieces that are not in use.
struct Stock<T> {
    spares: Vec<RowSink<T>>,
    /// How many have been given out so far.
    turn: usize,
    /// Whether one of those will never be handed in.
    broken: bool,
}

/// Wakes the threads that wait for a piece, if it is dropped by an error or a panic.
struct WakeOnFailure<'a, T>(&'a RowJoiner<T>);

impl<T> Drop for WakeOnFailure<'_, T> {
    fn drop(&mut self) {
        lock(&self.0.stock).broken = true;
        self.0.restocked.notify_all();
    }
}

/// Memory that threads fill in places of their own.
struct SharedBuffer<T>(Vec<UnsafeCell<MaybeUninit<T>>>);

// SAFETY: `write` is the only access through a shared reference, and its callers rule out races.
unsafe impl<T: Send> Sync for SharedBuffer<T> {}

impl<T: Copy> SharedBuffer<T> {
    fn grow(&mut self, length: usize) -> Result<()> {
        let more = length.saturating_sub(self.0.len());
        reserve(&mut self.0, more)?;
        // SAFETY: the room is there, and these items need no value.
        unsafe { self.0.set_len(self.0.len() + more) };
        Ok(())
    }

    /// # Safety
    /// Nothing else may write these places at the same time.
    unsafe fn write(&self, at: usize, items: &[T]) {
        let first = UnsafeCell::raw_get(self.0[at..at + items.len()].as_ptr()).cast::<T>();
        // SAFETY: the places are in bounds and inside cells, and the caller has them to itself.
        unsafe { first.copy_from_nonoverlapping(items.as_ptr(), items.len()) }
    }

    /// # Safety
    /// The first `length` places must have been written.
    unsafe fn into_vec(self, length: usize) -> Vec<T> {
        assert!(length <= self.0.len());
        let mut cells = ManuallyDrop::new(self.0);
        // SAFETY: a cell has the layout of its item, and the caller vouches for their values.
        unsafe { Vec::from_raw_parts(cells.as_mut_ptr().cast(), length, cells.capacity()) }
    }
}

impl<T: Entry> RowJoiner<T> {
    pub fn new(shape: (usize, usize), threads: usize) -> Result<Self> {
        let (queue, restocked) = Default::default();
        let spares = (0..threads + SPARE_PIECES).map(|_| RowSink::new()).collect();
        let stock = Mutex::new(Stock { spares, turn: 0, broken: false });
        let entries = RwLock::new((SharedBuffer(Vec::new()), SharedBuffer(Vec::new())));
        Ok(Self { shape, queue, stock, restocked, starts: zeros(shape.0 + 1)?, entries })
    }

    /// Lets `fill` make the next piece, given its number. After another call has failed it does nothing.
    ///
    /// Numbers are given out in order, and only with a piece in hand. So the earliest that is missing
    /// is always being filled, and the wait for a piece ends.
    pub fn add(&self, fill: &dyn Fn(usize, &mut RowSink<T>) -> Result<()>) -> Result<()> {
        let wait = |stock: &mut Stock<T>| stock.spares.is_empty() && !stock.broken;
        let stock = self.restocked.wait_while(lock(&self.stock), wait);
        let mut stock = stock.unwrap_or_else(PoisonError::into_inner);
        let Some(mut piece) = stock.spares.pop().filter(|_| !stock.broken) else { return Ok(()) };
        let index = stock.turn;
        stock.turn += 1;
        drop(stock);

        let alarm = WakeOnFailure(self);
        fill(index, &mut piece)?;
        self.hand_in(index, piece)?;
        std::mem::forget(alarm);
        Ok(())
    }

    /// Never waits for an earlier piece. The thread that brings that one takes this one along.
    fn hand_in(&self, index: usize, piece: RowSink<T>) -> Result<()> {
        lock(&self.queue).0.insert(index, piece);
        loop {
            let mut queue = lock(&self.queue);
            let [pieces, row, at] = queue.1;
            let Some(piece) = queue.0.remove(&pieces) else { return Ok(()) };
            let rows = row + piece.starts.len() - 1;
            let end = at + piece.length;
            super::require_index(end)?;
            if self.read().1.0.len() < end {
                // Twice what the rows so far suggest. Pages that stay unused are never touched.
                let guess = end + 2 * end * (self.shape.0 - rows) / rows;
                let room = &mut *self.entries.write().unwrap_or_else(PoisonError::into_inner);
                let mut grow = |length| room.0.grow(length).and_then(|()| room.1.grow(length));
                grow(guess).or_else(|_| grow(end))?;
            }
            queue.1 = [pieces + 1, rows, end];
            drop(queue);

            let new = piece.view(0);
            let room = self.read();
            // SAFETY: the places from `at` to `end` were given to this piece alone.
            unsafe { (room.0.write(at, &new.columns), room.1.write(at, &new.values)) };
            let ends = self.starts[row + 1..].iter().zip(&new.starts[1..]);
            ends.for_each(|(start, end)| start.store(end + at as u32, Relaxed));
            drop(room);
            lock(&self.stock).spares.push(piece);
            self.restocked.notify_one();
        }
    }

    fn read(&self) -> RwLockReadGuard<'_, (SharedBuffer<u32>, SharedBuffer<T>)> {
        self.entries.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// To be called once every piece has been handed in without an error.
    pub fn finish(self) -> Sparse<'static, T> {
        let [_, rows, length] = lock(&self.queue).1;
        assert_eq!(rows, self.shape.0);
        let (columns, values) = self.entries.into_inner().unwrap_or_else(PoisonError::into_inner);
        let starts = self.starts.into_iter().map(AtomicU32::into_inner).collect();
        // SAFETY: each piece that is placed is written before `hand_in` returns.
        let (columns, values) = unsafe { (columns.into_vec(length), values.into_vec(length)) };
        Sparse::owned(self.shape.1, starts, columns, values)
    }
}

impl<T: Entry> Sparse<'static, T> {
    /// Makes the rows in parallel, `grain` at a time.
    pub(crate) fn of_rows(
        team: &Team,
        shape: (usize, usize),
        grain: usize,
        row: impl Fn(usize, &mut RowSink<T>) + Sync,
    ) -> Result<Self> {
        Self::of_pieces(team, shape, grain, &|part, piece| piece.fill(part, &row))
    }

    /// As [`Self::of_rows`], where each thread has its own `scratch`.
    pub(crate) fn build<S: Send>(
        team: &Team,
        shape: (usize, usize),
        grain: usize,
        scratch: impl Fn() -> Result<S> + Sync,
        row: impl Fn(&mut S, usize, &mut RowSink<T>) + Sync,
    ) -> Result<Self> {
        let scratches = Spares::new();
        Self::of_pieces(team, shape, grain, &|part, piece| {
            scratches.with(&scratch, |scratch| piece.fill(part, |i, out| row(scratch, i, out)))
        })
    }

    /// Has `fill` make each range of rows.
    fn of_pieces(
        team: &Team,
        shape: (usize, usize),
        grain: usize,
        fill: FillRows<T>,
    ) -> Result<Self> {
        let (rows, width) = shape;
        super::require_index(rows.max(width))?;
        // Pieces shrink as threads multiply, so that together they take the same memory.
        let grain = (grain / (team.threads() / 2).clamp(1, 16)).max(1);
        let assembly = RowJoiner::new(shape, team.threads())?;
        team.each(0..rows.div_ceil(grain), |_| {
            assembly.add(&|index, piece| fill(index * grain..rows.min((index + 1) * grain), piece))
        })?;
        Ok(assembly.finish())
    }
}

type FillRows<'a, T> = &'a (dyn Fn(Range<usize>, &mut RowSink<T>) -> Result<()> + Sync);

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::time::Duration;

    use super::*;
    use crate::{Error, Team};

    /// Adds 200 pieces on 4 threads. The first is held up until the others have to wait, and then
    /// ends as `first` says. Returns the pieces that had been started by then.
    fn held_up(first: impl Fn() -> Result<()> + Sync) -> (usize, Result<Sparse<'static, f64>>) {
        let assembly = RowJoiner::new((200, 200), 4).unwrap();
        let (started, meanwhile) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let outcome = Team::new(4).each(0..200, |_| {
            assembly.add(&|index, piece| {
                started.fetch_add(1, Relaxed);
                if index == 0 {
                    std::thread::sleep(Duration::from_millis(200));
                    meanwhile.store(started.load(Relaxed), Relaxed);
                    first()?;
                }
                piece.fill(index..index + 1, |i, out| out.push(i, 1.0))
            })
        });
        (meanwhile.into_inner(), outcome.map(|_| assembly.finish()))
    }

    #[test]
    fn few_pieces_pile_up_behind_one_that_is_held_up() {
        let (started, matrix) = held_up(|| Ok(()));
        assert!(started <= 4 + SPARE_PIECES);
        assert!(matrix.unwrap().columns.iter().copied().eq(0..200));
    }

    #[test]
    fn a_piece_that_fails_wakes_the_threads_that_wait() {
        let outcome = held_up(|| Err(Error::OutOfMemory(1))).1;
        assert!(matches!(outcome, Err(Error::OutOfMemory(1))));
    }
}
