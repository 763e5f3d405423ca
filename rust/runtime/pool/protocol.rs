//! How the tasks of a pass reach the workers.
//!
//! The caller publishes a job, opens the pass and starts on it. A worker enters while it is open, takes tasks,
//! and leaves. The caller then closes the pass, and waits for those inside. It never waits for a worker that
//! has not arrived: on a busy machine it does the work alone.
//!
//! The atomics and locks come from the parent module, so that `model` can put loom's in their place.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{
    AtomicBool, AtomicPtr, AtomicU64, AtomicUsize, Condvar, Mutex, POLLS_BEFORE_SLEEP, SPINS, pause,
};

/// `state` holds the number of the pass, whether workers may enter it, and how many are inside.
const PASS: u64 = 1 << 32;
const OPEN: u64 = 1 << 31;
const INSIDE: u64 = OPEN - 1;

/// The shares that a worker looks at, its own included. The caller looks at all.
const NEIGHBOURS: usize = 6;

/// The next task in one thread's share, on a cache line of its own.
#[repr(align(128))]
struct Cursor(AtomicUsize);

struct Job<'a> {
    tasks: usize,
    task: &'a (dyn Fn(usize) + Sync),
}

pub(super) struct Passes {
    state: AtomicU64,
    /// The [`Job`] of the open pass, on the caller's stack.
    job: AtomicPtr<()>,
    /// Whether a pass is under way, from before its job is published until its workers have left.
    busy: AtomicBool,
    cursors: Box<[Cursor]>,
    is_shut_down: AtomicBool,
    has_panicked: AtomicBool,
    sleepers: AtomicUsize,
    /// What a task has panicked with. Workers also sleep on this mutex.
    panic: Mutex<Option<Box<dyn Any + Send>>>,
    condition: Condvar,
}

impl Passes {
    /// For so many `threads`, of which the caller is number 0.
    pub fn new(threads: usize) -> Self {
        Self {
            state: AtomicU64::new(0),
            job: AtomicPtr::new(std::ptr::null_mut()),
            busy: AtomicBool::new(false),
            cursors: (0..threads).map(|_| Cursor(AtomicUsize::new(0))).collect(),
            is_shut_down: AtomicBool::new(false),
            has_panicked: AtomicBool::new(false),
            sleepers: AtomicUsize::new(0),
            panic: Mutex::new(None),
            condition: Condvar::new(),
        }
    }

    /// Runs each task once. It calls `between` on this thread after each task that it takes, and while it
    /// waits for the workers. A panic on a worker goes on here.
    pub fn run(&self, tasks: usize, task: &(dyn Fn(usize) + Sync), between: &dyn Fn()) {
        assert!(!self.busy.swap(true, SeqCst), "a pass was begun inside another");
        let job = Job { tasks, task };
        for (thread, cursor) in self.cursors.iter().enumerate() {
            cursor.0.store(thread * tasks / self.cursors.len(), Relaxed);
        }
        self.job.store((&raw const job).cast_mut().cast(), SeqCst);
        {
            let guard = CloseOnDrop(self);
            self.state.fetch_add(PASS + OPEN, SeqCst);
            self.wake();
            self.work(&job, 0, between);
            self.close(between);
            drop(guard);
        }
        if self.has_panicked.load(SeqCst) {
            self.has_panicked.store(false, SeqCst);
            let panic = self.panic.lock().unwrap_or_else(PoisonError::into_inner).take();
            if let Some(panic) = panic {
                resume_unwind(panic);
            }
        }
    }

    /// Lets no more workers in, and waits for those inside.
    fn close(&self, meanwhile: &dyn Fn()) {
        if self.state.load(SeqCst) & OPEN != 0 {
            self.state.fetch_and(!OPEN, SeqCst);
        }
        let mut polls = 0;
        while self.state.load(SeqCst) & INSIDE != 0 {
            polls += 1;
            pause(polls);
            if polls > SPINS {
                meanwhile();
            }
        }
    }

    /// Takes this thread's share first, which keeps its data in one cache, and then helps the others. A worker
    /// helps only a few, so that a pass costs atomics in proportion to the threads.
    fn work(&self, job: &Job, thread: usize, between: &dyn Fn()) {
        let threads = self.cursors.len();
        let visited = if thread == 0 { threads } else { NEIGHBOURS };
        for share in (thread..threads).chain(0..thread).take(visited) {
            let end = (share + 1) * job.tasks / threads;
            loop {
                let index = self.cursors[share].0.fetch_add(1, Relaxed);
                if index >= end {
                    break;
                }
                (job.task)(index);
                between();
            }
        }
    }

    /// What a worker does until [`Self::shut_down`].
    pub fn serve(&self, thread: usize) {
        let mut last_pass = 0;
        let mut polls = 0;
        while !self.is_shut_down.load(SeqCst) {
            let state = self.state.load(SeqCst);
            if state & OPEN == 0 || state / PASS == last_pass {
                polls += 1;
                pause(polls);
                if polls > POLLS_BEFORE_SLEEP {
                    self.sleep(state / PASS);
                    polls = 0;
                }
            } else if self.state.compare_exchange(state, state + 1, SeqCst, SeqCst).is_ok() {
                // SAFETY: `run` stored the job before it opened this pass, and no other can begin while it is
                // `busy`. `CloseOnDrop` keeps the job alive until every worker that entered has left.
                let job = unsafe { &*self.job.load(SeqCst).cast::<Job>() };
                if let Err(panic) =
                    catch_unwind(AssertUnwindSafe(|| self.work(job, thread, &|| ())))
                {
                    *self.panic.lock().unwrap_or_else(PoisonError::into_inner) = Some(panic);
                    self.has_panicked.store(true, SeqCst);
                }
                self.state.fetch_sub(1, SeqCst);
                last_pass = state / PASS;
                polls = 0;
            }
        }
    }

    pub fn shut_down(&self) {
        self.is_shut_down.store(true, SeqCst);
        self.wake();
    }

    /// Sleeps until there is a later `pass`, or none will come.
    fn sleep(&self, pass: u64) {
        let guard = self.panic.lock().unwrap_or_else(PoisonError::into_inner);
        self.sleepers.fetch_add(1, SeqCst);
        if self.state.load(SeqCst) / PASS == pass && !self.is_shut_down.load(SeqCst) {
            drop(self.condition.wait(guard));
        }
        self.sleepers.fetch_sub(1, SeqCst);
    }

    /// Both sides write `sleepers`. So either this sees a sleeper, or that one sees what came before this.
    fn wake(&self) {
        if self.sleepers.fetch_add(0, SeqCst) > 0 {
            drop(self.panic.lock());
            self.condition.notify_all();
        }
    }
}

/// Closes a pass even if the caller is unwinding.
struct CloseOnDrop<'a>(&'a Passes);

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.close(&|| ());
        self.0.busy.store(false, SeqCst);
    }
}
