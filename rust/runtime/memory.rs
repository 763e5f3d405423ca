//! Allocation that fails with an error, and slices that tasks share.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use bytemuck::Zeroable;

use crate::{Error, Result};

/// `length` zeros. Pages are not touched, so the threads that first write them share that cost.
pub(crate) fn zeros<T: Zeroable>(length: usize) -> Result<Vec<T>> {
    require_reserve()?;
    bytemuck::allocation::try_zeroed_vec(length).map_err(|()| refused::<T>(length))
}

/// Makes room for `more` items.
#[inline]
pub(crate) fn reserve<T>(items: &mut Vec<T>, more: usize) -> Result<()> {
    if items.capacity() - items.len() < more {
        require_reserve()?;
    }
    items.try_reserve(more).map_err(|_| refused::<T>(items.len().saturating_add(more)))
}

/// Adds one item.
#[inline]
pub(crate) fn push<T>(items: &mut Vec<T>, item: T) -> Result<()> {
    reserve(items, 1).map(|()| items.push(item))
}

/// The items in a new vector.
pub(crate) fn collect<T>(items: impl ExactSizeIterator<Item = T>) -> Result<Vec<T>> {
    let mut out = Vec::new();
    reserve(&mut out, items.len())?;
    out.extend(items);
    Ok(out)
}

/// `length` copies of `value`.
pub(crate) fn filled<T: Clone>(length: usize, value: T) -> Result<Vec<T>> {
    collect(std::iter::repeat_n(value, length))
}

/// Fails if memory has run out for a request that could not.
#[inline]
pub(crate) fn require_reserve() -> Result<()> {
    #[cfg(all(feature = "mimalloc", target_os = "linux"))]
    if !super::reserve::hold() {
        return Err(Error::OutOfMemory(2 * super::reserve::BYTES));
    }
    Ok(())
}

fn refused<T>(length: usize) -> Error {
    Error::OutOfMemory(length.saturating_mul(size_of::<T>()))
}

/// The `items` in chunks of `N` that start on a multiple of their own size. One fewer may fit.
#[cfg(feature = "cholesky")]
pub(crate) fn aligned<T, const N: usize>(items: &mut [T]) -> &mut [[T; N]] {
    let skipped = items.as_ptr().align_offset(size_of::<[T; N]>()) % N;
    items[skipped..].as_chunks_mut().0
}

/// Locks a mutex whose contents stay valid if a holder panics.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A lock that its holder may take again, as a signal handler or a callback on its thread can.
#[derive(Default)]
pub(crate) struct Reentrant {
    held: Mutex<()>,
    holder: Mutex<Option<ThreadId>>,
}

impl Reentrant {
    pub fn with<U>(&self, work: impl FnOnce() -> U) -> U {
        /// Clears the holder before the lock is given up, also in a panic.
        struct Release<'a>(&'a Mutex<Option<ThreadId>>);
        impl Drop for Release<'_> {
            fn drop(&mut self) {
                *lock(self.0) = None;
            }
        }
        let own = Some(thread::current().id());
        if *lock(&self.holder) == own {
            return work();
        }
        let _held = lock(&self.held);
        let _release = Release(&self.holder);
        *lock(&self.holder) = own;
        work()
    }
}

/// A value that is found when it is first needed. No lock is held while it is sought.
pub(crate) struct Found<V>(Mutex<Option<Arc<V>>>);

impl<V> Default for Found<V> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<V> From<Option<Arc<V>>> for Found<V> {
    fn from(value: Option<Arc<V>>) -> Self {
        Self(Mutex::new(value))
    }
}

impl<V> Found<V> {
    /// Takes it out, if nothing else holds it.
    #[cfg(feature = "cholesky")]
    pub fn take(&self) -> Option<V> {
        lock(&self.0).take_if(|value| Arc::strong_count(value) == 1).and_then(Arc::into_inner)
    }

    pub fn get(&self) -> Option<Arc<V>> {
        lock(&self.0).clone()
    }

    pub fn set(&self, value: V) -> Arc<V> {
        lock(&self.0).insert(Arc::new(value)).clone()
    }

    pub fn or(&self, find: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        self.get().map_or_else(|| Ok(self.set(find()?)), Ok)
    }
}

/// Work space that is made once for each thread that needs it, and then reused.
pub(crate) struct Spares<T>(Mutex<Vec<T>>);

impl<T> Spares<T> {
    pub fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn take(&self) -> Option<T> {
        lock(&self.0).pop()
    }

    pub fn give_back(&self, spare: T) {
        lock(&self.0).push(spare);
    }

    pub fn with<U>(
        &self,
        make: impl FnOnce() -> Result<T>,
        work: impl FnOnce(&mut T) -> Result<U>,
    ) -> Result<U> {
        let mut spare = self.take().map_or_else(make, Ok)?;
        work(&mut spare).inspect(|_| self.give_back(spare))
    }
}

impl<T: Zeroable> Spares<Vec<T>> {
    /// Lends a buffer of `length` items with arbitrary contents.
    pub fn buffer<U>(&self, length: usize, work: impl FnOnce(&mut [T]) -> Result<U>) -> Result<U> {
        let empty = || Ok(Vec::new());
        self.with(empty, |buffer| {
            if buffer.len() < length {
                *buffer = zeros(length)?;
            }
            work(&mut buffer[..length])
        })
    }
}

/// A mutable slice of which tasks take parts that do not overlap.
pub(crate) struct Shared<'a, T> {
    start: *mut T,
    length: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: all access goes through unsafe functions whose callers rule out races.
unsafe impl<T: Send + Sync> Sync for Shared<'_, T> {}

impl<'a, T> Shared<'a, T> {
    pub fn new(slice: &'a mut [T]) -> Self {
        Self { start: slice.as_mut_ptr(), length: slice.len(), borrow: PhantomData }
    }

    /// # Safety
    /// Nothing else may use this range while the result lives.
    #[inline(always)]
    pub unsafe fn part(&self, range: Range<usize>) -> &'a mut [T] {
        assert!(range.start <= range.end && range.end <= self.length);
        // SAFETY: the range is in bounds, and the caller has it to itself.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(range.start), range.len()) }
    }

    /// # Safety
    /// Nothing may write this range while the result lives.
    #[cfg(feature = "cholesky")]
    #[inline(always)]
    pub unsafe fn view(&self, range: Range<usize>) -> &'a [T] {
        assert!(range.start <= range.end && range.end <= self.length);
        // SAFETY: the range is in bounds, and the caller rules out writes.
        unsafe { std::slice::from_raw_parts(self.start.add(range.start), range.len()) }
    }

    pub fn pointer(&self) -> *mut T {
        self.start
    }
}
