//! Worker threads that join the calling thread for one pass after another.
//!
//! Rayon supplies the threads. A worker stays with one call between its passes, so a pass costs a few atomic
//! operations and no allocation, and the loop itself never leaves the caller's thread, where callbacks,
//! signals and MPI need it to be. `protocol` says how a pass is handed out.

#[cfg(test)]
mod model;
mod protocol;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use protocol::Passes;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::machine;

/// Polls before a waiting thread offers its core to others: a few microseconds.
const SPINS: usize = 64;
/// Polls before an idle worker sleeps: enough to bridge the serial gaps within an iteration.
const POLLS_BEFORE_SLEEP: usize = SPINS + 400;
/// Calls that run at once, or inside one another, have pools of their own up to this many.
const POOLS: usize = 4;
/// The bytes of a worker's stack, which is Rust's default.
const STACK: usize = 2 << 20;

/// The calls that have started workers.
static CALLS: AtomicUsize = AtomicUsize::new(0);

/// Waits a moment, after so many `polls` in vain.
fn pause(polls: usize) {
    if polls < SPINS { std::hint::spin_loop() } else { std::thread::yield_now() }
}

/// The same for a wait that may be long, and that nothing will signal the end of.
#[cfg(feature = "cholesky")]
pub(super) fn idle(polls: usize) {
    if polls < 8 * POLLS_BEFORE_SLEEP {
        pause(polls)
    } else {
        std::thread::sleep(Duration::from_micros(50))
    }
}

/// The workers of one call.
pub(super) struct Workers {
    passes: Arc<Passes>,
    /// Holding the pool marks it as taken.
    _pool: Arc<ThreadPool>,
}

impl Workers {
    /// So many `threads`, counting the caller, if the system will start them.
    pub fn start(threads: usize) -> Option<Self> {
        let pool = pool(threads - 1)?;
        let passes = Arc::new(Passes::new(threads));
        let call = CALLS.fetch_add(1, Relaxed).wrapping_add(1);
        for thread in 1..threads {
            let passes = Arc::clone(&passes);
            pool.spawn(move || {
                machine::reset_arithmetic();
                // A worker whose arithmetic cannot be put right takes no part.
                if machine::is_ieee() {
                    passes.serve(thread);
                }
                await_call_after(call);
            });
        }
        Some(Self { passes, _pool: pool })
    }

    /// As [`Passes::run`].
    pub fn run(&self, tasks: usize, task: &(dyn Fn(usize) + Sync), between: &dyn Fn()) {
        self.passes.run(tasks, task, between);
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.passes.shut_down();
    }
}

/// Keeps a worker awake for the next call, as long as it would wait for the next pass. In a loop of small
/// solves, waking it takes longer than its share of the work.
fn await_call_after(call: usize) {
    (0..POLLS_BEFORE_SLEEP).take_while(|_| CALLS.load(Relaxed) == call).for_each(pause);
}

/// A pool of this process with at least `workers` threads, and if possible one that no call holds.
fn pool(workers: usize) -> Option<Arc<ThreadPool>> {
    static KEPT: Mutex<(u32, Vec<Arc<ThreadPool>>)> = Mutex::new((0, Vec::new()));
    // A fork can leave the lock held for ever, so this never blocks on it.
    let mut kept = (0..POLLS_BEFORE_SLEEP)
        .find_map(|_| KEPT.try_lock().inspect_err(|_| std::thread::yield_now()).ok())?;
    let (process, pools) = &mut *kept;
    if std::mem::replace(process, std::process::id()) != *process {
        // A forked child has none of these threads, and must not signal them.
        std::mem::forget(std::mem::take(pools));
    }
    pools.retain(|pool| Arc::strong_count(pool) > 1 || pool.current_num_threads() >= workers);
    if pools.len() < POOLS && pools.iter().all(|pool| Arc::strong_count(pool) > 1) {
        // The C library ends the process if a thread that has a stack finds no room for its own
        // variables. So there must be room to spare, and nothing may take it until they have started.
        machine::can_map((workers + 1) * STACK).then_some(())?;
        let named = ThreadPoolBuilder::new().thread_name(|i| format!("kantorovich-{i}"));
        let pool = named.num_threads(workers).stack_size(STACK).build().ok()?;
        pool.broadcast(|_| ());
        pools.push(Arc::new(pool));
    }
    pools.iter().min_by_key(|pool| Arc::strong_count(pool)).cloned()
}
