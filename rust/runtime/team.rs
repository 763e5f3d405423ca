//! The threads of one call, and the passes that they share.
//! The order of every sum depends on the problem, never on the threads.

use std::cell::{Cell, OnceCell, RefCell};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use bytemuck::{Pod, Zeroable};

use super::Isa;
use super::memory::{Shared, Spares, lock, zeros};
use super::pool::Workers;
use super::tasks::{FEW_TASKS, MAX_TASKS, ranges, tasks_for};
use super::trace::{self, Load};
use crate::error::require;
use crate::number::{MAX_COLUMNS, PerColumn};
use crate::{Error, Result};

/// How often the caller is asked whether to go on. The clock decides nothing else.
const POLL_INTERVAL: Duration = Duration::from_millis(40);

/// Fills only as much of an array on the stack as is needed.
pub(crate) fn cleared<T: Copy>(room: &mut [MaybeUninit<T>], value: T) -> &mut [T] {
    room.fill(MaybeUninit::new(value));
    // SAFETY: every item has just been given a value.
    unsafe { &mut *(std::ptr::from_mut(room) as *mut [T]) }
}

/// The length of a column, and the number of columns.
pub(crate) type Shape = (usize, usize);

type PassBody<'a, T, const OUT: usize, const SUMS: usize> =
    &'a (dyn Fn(Range<usize>, usize, [&mut [T]; OUT]) -> [f64; SUMS] + Sync);

/// Asks whether long work may go on.
pub(crate) type Poll<'a> = &'a dyn Fn() -> Result<()>;

/// Asks in the `i`th turn of a loop whose turns are too short to ask in each.
#[inline(always)]
pub(crate) fn poll_at(poll: Poll, i: usize) -> Result<()> {
    if i % 8192 == 8191 { poll() } else { Ok(()) }
}

/// A function that any thread may ask for, and that only one runs.
struct OnThread<'a>(ThreadId, &'a dyn Fn());

// SAFETY: `call` is its only use, and touches the function on its own thread alone.
unsafe impl Sync for OnThread<'_> {}

impl OnThread<'_> {
    fn call(&self) {
        if thread::current().id() == self.0 {
            self.1();
        }
    }
}

/// The order in which tasks are started.
#[derive(Clone, Copy, PartialEq)]
enum Turns {
    /// Each thread begins with a share of its own, and so meets the same rows in every pass.
    ByShare,
    /// By their numbers.
    InOrder,
}

/// The threads and the instruction set of one call. Results do not depend on either.
pub struct Team<'a> {
    /// Asking the system takes longer than a small solve, so that waits until a pass is large enough.
    threads: OnceCell<usize>,
    default: fn() -> usize,
    isa: Isa,
    workers: OnceCell<Option<Workers>>,
    poll: Option<&'a dyn Fn() -> Result<()>>,
    polled: Cell<Instant>,
    scratch: Spares<Vec<f64>>,
}

impl<'a> Team<'a> {
    /// Up to `threads` threads, counting the caller's. They start when a pass is large enough.
    pub fn new(threads: usize) -> Self {
        Self::or_else(Some(threads), || 1)
    }

    /// The same, with as many threads as `default` says if none are given.
    pub(crate) fn or_else(threads: Option<usize>, default: fn() -> usize) -> Self {
        Self {
            threads: threads.map_or(OnceCell::new(), |given| given.clamp(1, MAX_TASKS).into()),
            default,
            isa: Isa::best(),
            workers: OnceCell::new(),
            poll: None,
            polled: Cell::new(Instant::now()),
            scratch: Spares::new(),
        }
    }

    /// Uses the given instruction set.
    pub(crate) fn with_isa(self, isa: Isa) -> Self {
        Self { isa, ..self }
    }

    /// Calls `poll` on the caller's thread about every 40 ms. Its error ends the work.
    pub(crate) fn with_poll(self, poll: &'a dyn Fn() -> Result<()>) -> Self {
        Self { poll: Some(poll), ..self }
    }

    pub(crate) fn threads(&self) -> usize {
        *self.threads.get_or_init(|| (self.default)().clamp(1, MAX_TASKS))
    }

    pub(crate) fn isa(&self) -> Isa {
        self.isa
    }

    /// Lends `length` numbers with arbitrary values. The memory is kept for the next loan.
    pub(crate) fn scratch<T: Pod>(&self, length: usize, work: impl FnOnce(&mut [T])) -> Result<()> {
        // Whole pairs of doubles hold a whole count of every number type.
        self.scratch.buffer(2 * (length * size_of::<T>()).div_ceil(16), |buffer| {
            work(&mut bytemuck::cast_slice_mut(buffer)[..length]);
            Ok(())
        })
    }

    /// A place where long work can be interrupted.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        match self.poll {
            Some(poll) if self.polled.get().elapsed() >= POLL_INTERVAL => {
                let outcome = poll();
                self.polled.set(Instant::now());
                outcome
            }
            _ => Ok(()),
        }
    }

    /// A checkpoint as in [`poll_at`].
    #[inline]
    pub(crate) fn checkpoint_at(&self, i: usize) -> Result<()> {
        poll_at(&|| self.checkpoint(), i)
    }

    fn dispatch(
        &self,
        tasks: usize,
        load: Load,
        task: &(dyn Fn(usize) + Sync),
        between: &dyn Fn(),
    ) {
        if tasks > 1 && trace::is_on() {
            let perform = |index| {
                task(index);
                Ok(true)
            };
            return drop(trace::graph(tasks, load, &|_| &[], &perform));
        }
        if tasks > 1
            && self.threads() > 1
            && let Some(workers) = self.workers.get_or_init(|| Workers::start(self.threads()))
        {
            return workers.run(tasks, task, between);
        }
        for index in 0..tasks {
            task(index);
            between();
        }
    }

    /// Runs each task once, without allocating.
    pub(crate) fn run(&self, tasks: usize, task: &(dyn Fn(usize) + Sync)) {
        self.dispatch(tasks, Load::Memory, task, &|| ());
    }

    /// Runs tasks that may fail or be interrupted. Of several errors, the first task's wins.
    fn attempt(
        &self,
        tasks: usize,
        turns: Turns,
        task: &(dyn Fn(usize, Poll) -> Result<()> + Sync),
    ) -> Result<()> {
        if tasks == 1 {
            return task(0, &|| self.checkpoint()).and_then(|()| self.checkpoint());
        }
        let stop = AtomicBool::new(false);
        let interruption = RefCell::new(None);
        let failure: Mutex<Option<(usize, Error)>> = Mutex::new(None);
        let between = || {
            if let Err(error) = self.checkpoint() {
                interruption.borrow_mut().get_or_insert(error);
                stop.store(true, Relaxed);
            }
        };
        let on_caller = OnThread(thread::current().id(), &between);
        let poll = || {
            on_caller.call();
            // The interruption itself is what is returned in the end.
            require!(!stop.load(Relaxed), "interrupted");
            Ok(())
        };
        let started = AtomicUsize::new(0);
        let guarded = |index| {
            let index = if turns == Turns::InOrder { started.fetch_add(1, Relaxed) } else { index };
            if !stop.load(Relaxed)
                && let Err(error) = task(index, &poll)
            {
                let mut first = lock(&failure);
                if first.as_ref().is_none_or(|(other, _)| index < *other) {
                    *first = Some((index, error));
                }
            }
        };
        // Tasks that are shared by rows stream through them.
        let load = if turns == Turns::ByShare { Load::Memory } else { Load::Arithmetic };
        self.dispatch(tasks, load, &guarded, &between);
        let failure = lock(&failure).take().map(|(_, error)| error);
        interruption.take().or(failure).map_or(Ok(()), Err)
    }

    /// Hands each item to a task, and returns the results in order. For set-up: it allocates.
    #[inline(always)]
    pub(crate) fn each<I: Send, T: Send>(
        &self,
        mut items: impl Iterator<Item = I>,
        task: impl Fn(I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        self.share_out(&mut items, &|item, _| task(item), Turns::ByShare)
    }

    /// [`Self::each`] for tasks that are so long that they must ask whether to go on.
    #[inline(always)]
    pub(crate) fn each_polling<I: Send, T: Send>(
        &self,
        mut items: impl Iterator<Item = I>,
        task: impl Fn(I, Poll) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        self.share_out(&mut items, &task, Turns::ByShare)
    }

    /// [`Self::each_polling`] for items of falling cost, which are started strictly in their order.
    #[inline(always)]
    pub(crate) fn each_in_turn<I: Send, T: Send>(
        &self,
        mut items: impl Iterator<Item = I>,
        task: impl Fn(I, Poll) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        self.share_out(&mut items, &task, Turns::InOrder)
    }

    /// The body of all three. It is compiled once for each type of item and result, and not for each caller.
    fn share_out<I: Send, T: Send>(
        &self,
        items: &mut dyn Iterator<Item = I>,
        task: &(dyn Fn(I, Poll) -> Result<T> + Sync),
        turns: Turns,
    ) -> Result<Vec<T>> {
        let mut slots = Vec::new();
        for item in items {
            slots.push(Mutex::new((Some(item), None)));
        }
        self.attempt(slots.len(), turns, &|index, poll| {
            let mut slot = lock(&slots[index]);
            if let Some(item) = slot.0.take() {
                slot.1 = Some(task(item, poll)?);
            }
            Ok(())
        })?;
        let mut results = Vec::with_capacity(slots.len());
        for slot in &slots {
            if let Some(result) = lock(slot).1.take() {
                results.push(result);
            }
        }
        Ok(results)
    }

    /// [`Self::each`] over consecutive ranges of `grain` rows.
    pub(crate) fn map<T: Send>(
        &self,
        rows: usize,
        grain: usize,
        task: impl Fn(Range<usize>) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        self.each(ranges(rows, grain.max(1)), task)
    }

    /// The vector of `entry(i)` for each `i` below `length`.
    pub(crate) fn tabulate<T: Zeroable + Send>(
        &self,
        length: usize,
        grain: usize,
        entry: impl Fn(usize) -> T + Sync,
    ) -> Result<Vec<T>> {
        let mut out = zeros(length)?;
        self.fill(&mut out, grain, entry).map(|()| out)
    }

    /// The same, written to `out`.
    pub(crate) fn fill<T: Send>(
        &self,
        out: &mut [T],
        grain: usize,
        entry: impl Fn(usize) -> T + Sync,
    ) -> Result<()> {
        self.fill_in_parts(out, grain, &|first, part| {
            for (k, slot) in part.iter_mut().enumerate() {
                *slot = entry(first + k);
            }
        })
    }

    /// Gives `write` each part of `out`, with the place at which it starts.
    fn fill_in_parts<T: Send>(
        &self,
        out: &mut [T],
        grain: usize,
        write: &(dyn Fn(usize, &mut [T]) + Sync),
    ) -> Result<()> {
        if out.len() <= grain {
            write(0, out);
            return Ok(());
        }
        // Two threads that write into one new huge page would both wait for it to be cleared.
        let grain = grain.max(out.len() / FEW_TASKS.max(2 * self.threads())).max(1);
        let parts = out.chunks_mut(grain).enumerate();
        self.each(parts, |(number, part)| {
            write(number * grain, part);
            Ok(())
        })
        .map(drop)
    }

    /// One pass over blocks of `width` columns of `rows` numbers, without allocating.
    ///
    /// `body` gets up to `grain` rows of one column, and those rows of each output. All columns
    /// visit a range before the next range starts, so they share what it brought into the cache.
    /// The numbers that it returns are summed for each column in a fixed order.
    #[inline(always)]
    pub(crate) fn pass<T: Send + Sync, const OUT: usize, const SUMS: usize>(
        &self,
        shape: Shape,
        grain: usize,
        outputs: [&mut [T]; OUT],
        body: impl Fn(Range<usize>, usize, [&mut [T]; OUT]) -> [f64; SUMS] + Sync,
    ) -> [PerColumn; SUMS] {
        self.pass_of_any_body(shape, grain, outputs, &body)
    }

    fn pass_of_any_body<T: Send + Sync, const OUT: usize, const SUMS: usize>(
        &self,
        shape: Shape,
        grain: usize,
        outputs: [&mut [T]; OUT],
        body: PassBody<T, OUT, SUMS>,
    ) -> [PerColumn; SUMS] {
        let (rows, width) = shape;
        assert!(width <= MAX_COLUMNS);
        let outputs = outputs.map(Shared::new);
        let groups = rows.div_ceil(grain);
        let tasks = tasks_for(groups);
        let task = |index: usize| {
            let mut sums = [PerColumn::default(); SUMS];
            for group in index * groups / tasks..(index + 1) * groups / tasks {
                let range = group * grain..rows.min((group + 1) * grain);
                for column in 0..width {
                    let at = column * rows + range.start..column * rows + range.end;
                    // SAFETY: each pair of a group and a column belongs to one task, and they
                    // tile the block.
                    let parts = outputs.each_ref().map(|out| unsafe { out.part(at.clone()) });
                    for (sum, term) in sums.iter_mut().zip(body(range.clone(), column, parts)) {
                        sum[column] += term;
                    }
                }
            }
            sums
        };
        if tasks == 1 {
            return task(0);
        }
        self.summed(tasks, &task)
    }

    /// Kept out of line, since its frame is too large for a pass of one task to pay for.
    #[inline(never)]
    fn summed<const SUMS: usize>(
        &self,
        tasks: usize,
        task: &(dyn Fn(usize) -> [PerColumn; SUMS] + Sync),
    ) -> [PerColumn; SUMS] {
        let mut room = [MaybeUninit::uninit(); MAX_TASKS];
        let partial = cleared(&mut room[..tasks], [PerColumn::default(); SUMS]);
        let slots = Shared::new(&mut *partial);
        // SAFETY: a task writes only its own slot.
        self.run(tasks, &|index| unsafe { slots.part(index..index + 1)[0] = task(index) });
        std::array::from_fn(|s| partial[1..].iter().fold(partial[0][s], |sum, p| sum + p[s]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_on_a_worker_reaches_the_caller_with_its_text() {
        let caller = thread::current().id();
        let worker_has_come = AtomicBool::new(false);
        let task = |_| {
            if thread::current().id() != caller {
                worker_has_come.store(true, Relaxed);
                panic!("the worker's own words");
            }
            while !worker_has_come.load(Relaxed) {
                thread::yield_now();
            }
        };
        let pass = std::panic::AssertUnwindSafe(|| Team::new(2).run(2, &task));
        let panic = std::panic::catch_unwind(pass).unwrap_err();
        assert_eq!(panic.downcast_ref::<&str>(), Some(&"the worker's own words"));
    }

    #[test]
    fn an_interruption_reaches_into_long_tasks_on_every_thread() {
        let poll = || Err(Error::TooLarge("the caller's own error".into()));
        for threads in [1, 3] {
            let endless = |_, poll: Poll| std::iter::repeat_with(poll).collect::<Result<()>>();
            let outcome = Team::new(threads).with_poll(&poll).each_polling(0..3, endless);
            assert!(matches!(outcome, Err(Error::TooLarge(_))));
        }
    }
}
