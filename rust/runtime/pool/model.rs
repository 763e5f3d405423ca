//! The protocol under loom, which tries the interleavings of its threads and the reorderings of its atomics.

#[allow(clippy::duplicate_mod, reason = "it is compiled a second time, against loom's types")]
#[path = "protocol.rs"]
mod protocol;

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use loom::sync::{Arc, Condvar, Mutex};
use protocol::Passes;

const SPINS: usize = 0;
const POLLS_BEFORE_SLEEP: usize = 0;

fn pause(_polls: usize) {
    loom::thread::yield_now();
}

/// A count for each task. loom fails if two accesses to one of them are not ordered.
struct Counts([UnsafeCell<usize>; 2]);

// SAFETY: loom checks every access.
unsafe impl Sync for Counts {}

impl Counts {
    /// Adds one, and returns the new count.
    fn raise(&self, task: usize) -> usize {
        // SAFETY: as above.
        self.0[task].with_mut(|count| unsafe {
            *count += 1;
            *count
        })
    }
}

/// Runs `caller` beside one worker. loom also fails if that worker never wakes to be shut down.
fn with_a_worker(caller: fn(&Passes)) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(move || {
        let passes = Arc::new(Passes::new(2));
        let worker = Arc::clone(&passes);
        let worker = loom::thread::spawn(move || worker.serve(1));
        caller(&passes);
        passes.shut_down();
        worker.join().unwrap();
    });
}

#[test]
fn each_task_runs_once_within_its_own_pass() {
    with_a_worker(|passes| {
        for _ in 0..2 {
            let counts = Counts([UnsafeCell::new(0), UnsafeCell::new(0)]);
            passes.run(2, &|task| assert_eq!(counts.raise(task), 1), &|| ());
            assert_eq!([counts.raise(0), counts.raise(1)], [2, 2]);
        }
    });
}

#[test]
fn a_sleeping_worker_is_woken_to_be_shut_down() {
    with_a_worker(|_| loom::thread::yield_now());
}
