//! Helper threads that join the calling thread for one pass after another.
//!
//! Rayon supplies the threads. A helper stays with its crew between passes, so a pass costs a few
//! atomic operations and no allocation, and the loop itself never leaves the caller's thread, where
//! callbacks, signals and MPI need it to be. The caller does not wait for a helper that has not
//! arrived: on a busy machine it does the work alone.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::machine;
use super::memory::lock;

/// `state` holds the number of the pass, whether helpers may enter it, and how many are inside.
const PASS: u64 = 1 << 32;
const OPEN: u64 = 1 << 31;
const INSIDE: u64 = OPEN - 1;

/// Polls before a waiting thread offers its core to others: a few microseconds.
const SPINS: usize = 64;
/// Offers before an idle helper sleeps: enough to bridge the serial gaps within a step.
const YIELDS: usize = 400;

/// The shares that a helper looks at, its own included. The caller looks at all.
const NEIGHBOURS: usize = 6;
/// Calls that run at once, or inside one another, have pools of their own up to this many.
const POOLS: usize = 4;
/// The bytes of a helper's stack, which is Rust's default.
const STACK: usize = 2 << 20;

thread_local! {
    /// The time that this thread has spent in passes that it shared. Only benchmarks read it.
    pub(crate) static SHARED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// The next task in one thread's share, on a cache line of its own.
#[repr(align(128))]
struct Cursor(AtomicUsize);

struct Job<'a> {
    tasks: usize,
    task: &'a (dyn Fn(usize) + Sync),
}

struct Board {
    state: AtomicU64,
    job: AtomicPtr<()>,
    cursors: Box<[Cursor]>,
    dismissed: AtomicBool,
    panicked: AtomicBool,
    sleepers: AtomicUsize,
    bed: Mutex<()>,
    alarm: Condvar,
}

/// It holds its pool, which marks that as taken.
pub(crate) struct Crew(Arc<Board>, #[expect(dead_code)] Arc<ThreadPool>);

/// The crews that have been hired.
static HIRED: AtomicUsize = AtomicUsize::new(0);

/// Keeps a helper awake until the next crew, as long as it would wait for the next pass. In a loop of small
/// solves, waking it takes longer than its share of the work.
fn linger(hired: usize) {
    let mut polls = 0;
    while polls < SPINS + YIELDS && HIRED.load(Relaxed) == hired {
        pause(&mut polls);
    }
}

impl Crew {
    /// A crew of `threads`, counting the caller, if the system will start them.
    pub fn hire(threads: usize) -> Option<Self> {
        let pool = pool(threads - 1)?;
        let board = Arc::new(Board {
            state: AtomicU64::new(0),
            job: AtomicPtr::default(),
            cursors: (0..threads).map(|_| Cursor(AtomicUsize::new(0))).collect(),
            dismissed: AtomicBool::new(false),
            panicked: AtomicBool::new(false),
            sleepers: AtomicUsize::new(0),
            bed: Mutex::new(()),
            alarm: Condvar::new(),
        });
        let hired = HIRED.fetch_add(1, Relaxed).wrapping_add(1);
        for seat in 1..threads {
            let board = Arc::clone(&board);
            pool.spawn(move || {
                board.serve(seat);
                linger(hired);
            });
        }
        Some(Self(board, pool))
    }

    /// Runs each task once, and `between` on this thread after each task that it takes, and while
    /// it waits for the helpers.
    pub fn run(&self, tasks: usize, task: &(dyn Fn(usize) + Sync), between: &dyn Fn()) {
        let (board, started) = (&*self.0, Instant::now());
        let job = Job { tasks, task };
        for (seat, cursor) in board.cursors.iter().enumerate() {
            cursor.0.store(seat * tasks / board.cursors.len(), Relaxed);
        }
        board.job.store((&raw const job).cast_mut().cast(), SeqCst);
        {
            let close = Closing(board);
            board.state.fetch_add(PASS + OPEN, SeqCst);
            board.wake();
            board.work(&job, 0, between);
            close.wait(between);
        }
        SHARED.set(SHARED.get() + started.elapsed());
        assert!(!board.panicked.swap(false, SeqCst), "a task failed on a helper thread");
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.0.dismissed.store(true, SeqCst);
        self.0.wake();
    }
}

/// Closes a pass and waits for the helpers inside it, even if the caller is unwinding.
struct Closing<'a>(&'a Board);

impl Closing<'_> {
    fn wait(&self, meanwhile: &dyn Fn()) {
        let mut polls = 0;
        if self.0.state.load(SeqCst) & OPEN != 0 {
            self.0.state.fetch_and(!OPEN, SeqCst);
        }
        while self.0.state.load(SeqCst) & INSIDE != 0 {
            pause(&mut polls);
            if polls > SPINS {
                meanwhile();
            }
        }
    }
}

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.wait(&|| ());
    }
}

fn pause(polls: &mut usize) {
    *polls += 1;
    if *polls < SPINS { std::hint::spin_loop() } else { std::thread::yield_now() }
}

impl Board {
    /// Takes this seat's share first, which keeps its data in one cache, then helps the others:
    /// a few if it is a helper, so that a pass costs atomics in proportion to the threads.
    fn work(&self, job: &Job, seat: usize, between: &dyn Fn()) {
        let seats = self.cursors.len();
        for share in (seat..seats).chain(0..seat).take(if seat == 0 { seats } else { NEIGHBOURS }) {
            let end = (share + 1) * job.tasks / seats;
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

    fn serve(&self, seat: usize) {
        let (mut last, mut polls) = (0, 0);
        machine::reset_arithmetic();
        // A helper whose arithmetic cannot be put right takes no part.
        let sound = machine::is_ieee();
        while sound && !self.dismissed.load(SeqCst) {
            let state = self.state.load(SeqCst);
            if state & OPEN == 0 || state / PASS == last {
                pause(&mut polls);
                if polls > SPINS + YIELDS {
                    self.sleep(state / PASS);
                    polls = 0;
                }
            } else if self.state.compare_exchange(state, state + 1, SeqCst, SeqCst).is_ok() {
                // SAFETY: the job was stored before the pass opened, and `Closing` keeps it alive
                // until every helper that entered has left.
                let job = unsafe { &*self.job.load(SeqCst).cast::<Job>() };
                if catch_unwind(AssertUnwindSafe(|| self.work(job, seat, &|| ()))).is_err() {
                    self.panicked.store(true, SeqCst);
                }
                self.state.fetch_sub(1, SeqCst);
                (last, polls) = (state / PASS, 0);
            }
        }
    }

    fn sleep(&self, pass: u64) {
        let bed = lock(&self.bed);
        self.sleepers.fetch_add(1, SeqCst);
        if self.state.load(SeqCst) / PASS == pass && !self.dismissed.load(SeqCst) {
            drop(self.alarm.wait(bed));
        }
        self.sleepers.fetch_sub(1, SeqCst);
    }

    fn wake(&self) {
        if self.sleepers.load(SeqCst) > 0 {
            drop(lock(&self.bed));
            self.alarm.notify_all();
        }
    }
}

/// A pool of this process with at least `helpers` threads, and if possible one that no crew holds.
fn pool(helpers: usize) -> Option<Arc<ThreadPool>> {
    static KEPT: Mutex<(u32, Vec<Arc<ThreadPool>>)> = Mutex::new((0, Vec::new()));
    // A fork can leave the lock held for ever, so this never blocks on it.
    let mut kept =
        (0..YIELDS).find_map(|_| KEPT.try_lock().inspect_err(|_| std::thread::yield_now()).ok())?;
    let (process, pools) = &mut *kept;
    if std::mem::replace(process, std::process::id()) != *process {
        // A forked child has none of these threads, and must not signal them.
        std::mem::forget(std::mem::take(pools));
    }
    pools.retain(|pool| Arc::strong_count(pool) > 1 || pool.current_num_threads() >= helpers);
    if pools.len() < POOLS && pools.iter().all(|pool| Arc::strong_count(pool) > 1) {
        // The C library ends the process if a thread that has a stack finds no room for its own
        // variables. So there must be room to spare, and nothing may take it until they have started.
        machine::can_map((helpers + 1) * STACK).then_some(())?;
        let named = ThreadPoolBuilder::new().thread_name(|i| format!("kantorovich-{i}"));
        let pool = named.num_threads(helpers).stack_size(STACK).build().ok()?;
        pool.broadcast(|_| ());
        pools.push(Arc::new(pool));
    }
    pools.iter().min_by_key(|pool| Arc::strong_count(pool)).cloned()
}
