//! Tasks that say what they read and write, and run as soon as that allows.
//!
//! The result is that of running them in their order. There is no barrier: a task waits only for earlier ones
//! that touch the same memory. A thread that finds none ready helps with the loops inside those that are running.

mod crew;
mod dependencies;

use std::ops::{ControlFlow, Range};

use super::memory::Shared;
use super::trace::Load;
use super::{Team, Threads, trace};
use crate::Result;
use crew::Crew;
use dependencies::Dependencies;
pub(crate) use dependencies::Region;

struct Task {
    writes: [Region; 2],
    /// Its part of [`TaskList::reads`].
    reads: Range<usize>,
    cost: f64,
}

/// The tasks in an order in which they could run one by one.
#[derive(Default)]
pub(crate) struct TaskList {
    tasks: Vec<Task>,
    reads: Vec<Region>,
}

impl TaskList {
    /// Adds a task. Its `cost` decides only which of several ready ones goes first.
    pub fn push(&mut self, writes: [Region; 2], reads: impl Iterator<Item = Region>, cost: f64) {
        let first = self.reads.len();
        self.reads.extend(reads);
        let mut others = self.reads[first..].iter();
        let aliased = writes[0].overlaps(&writes[1])
            || others.any(|read| writes.iter().any(|own| own.overlaps(read)));
        assert!(!aliased, "a task writes memory that it also has in another way");
        self.tasks.push(Task { writes, reads: first..self.reads.len(), cost });
    }

    /// Finds what each task waits for, if they are ever to be `shared` among threads.
    pub fn into_graph(self, shared: bool) -> TaskGraph {
        let tasks = self
            .tasks
            .iter()
            .map(|task| (&task.writes[..], &self.reads[task.reads.clone()], task.cost));
        TaskGraph { dependencies: shared.then(|| Dependencies::new(tasks)), list: self }
    }
}

pub(crate) struct TaskGraph {
    list: TaskList,
    dependencies: Option<Dependencies>,
}

/// The memory of one task.
pub(crate) struct Access<'a, T> {
    pub writes: [&'a mut [T]; 2],
    pub reads: Reads<'a, T>,
}

/// What a task reads, in the order in which it was listed.
pub(crate) struct Reads<'a, T> {
    blocks: &'a [Shared<'a, T>],
    regions: &'a [Region],
}

impl<T> Reads<'_, T> {
    #[inline(always)]
    pub fn get(&self, k: usize) -> &[T] {
        let Region { block, range } = &self.regions[k];
        // SAFETY: whatever writes this region has ended before the task, or begins after it.
        unsafe { self.blocks[*block].view(range.clone()) }
    }
}

/// Does one task, given its number. If it breaks, no later task need run.
type Work<'a, T> = &'a (dyn Fn(usize, Threads, Access<T>) -> Result<ControlFlow<()>> + Sync);

impl TaskGraph {
    /// Runs the tasks up to the first that breaks or fails. Some later ones may run too. Unless they are
    /// `shared`, the caller's thread takes them all.
    pub fn run<T: Send + Sync>(
        &self,
        team: &Team,
        shared: Option<Load>,
        blocks: [&mut [T]; 2],
        work: Work<T>,
    ) -> Result<()> {
        let blocks = blocks.map(Shared::new);
        let perform = |number: usize, threads: Threads| {
            let Task { writes, reads, .. } = &self.list.tasks[number];
            // SAFETY: `push` has seen that this task has each of these regions once. Each other task that has
            // any of them runs before or after it, by the dependencies or because all run in their order.
            let writes =
                writes.each_ref().map(|own| unsafe { blocks[own.block].part(own.range.clone()) });
            let reads = Reads { blocks: &blocks, regions: &self.list.reads[reads.clone()] };
            work(number, threads, Access { writes, reads })
        };
        self.run_each(team, shared, &perform)
    }

    fn run_each(&self, team: &Team, shared: Option<Load>, perform: crew::Perform) -> Result<()> {
        let count = self.list.tasks.len();
        let threads = match (shared, &self.dependencies) {
            (Some(load), Some(dependencies)) if trace::is_on() => {
                return trace::graph(count, load, &|k| dependencies.before(k), &|k| {
                    perform(k, Threads::of(team)).map(|flow| flow.is_continue())
                });
            }
            (Some(_), Some(dependencies)) if team.threads() > 1 => {
                return Crew::new(team.isa(), dependencies, perform).run(team);
            }
            // One thread needs the team only to look at Ctrl-C, and one task needs it for its loops.
            (Some(_), _) => Threads::of(team),
            (None, _) => Threads::alone(team.isa()),
        };
        for number in 0..count {
            if perform(number, threads)?.is_break() {
                break;
            }
            if shared.is_some() {
                team.checkpoint()?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;
    use crate::Error;

    /// Tasks on scrambled regions of one block.
    fn tangle(count: usize) -> TaskGraph {
        let region = |k: usize, first: usize| {
            let start = first + k * k * 7 % 40;
            Region { block: 0, range: start..start + 1 + k % 10 }
        };
        let mut list = TaskList::default();
        for k in 0..count {
            let [own, other] = if k % 3 == 0 { [0, 50] } else { [50, 0] };
            list.push(
                [region(k, own), Region::default()],
                (1..3).map(|j| region(k + j, other)),
                k as f64,
            );
        }
        list.into_graph(true)
    }

    #[test]
    fn any_number_of_threads_gives_what_one_does() {
        let graph = tangle(500);
        let result = |threads: usize| {
            let mut numbers = Vec::from_iter(0..100u64);
            let work: Work<u64> = &|k, threads, Access { writes: [own, _], reads }| {
                let seen = reads
                    .get(0)
                    .iter()
                    .chain(reads.get(1))
                    .fold(k as u64, |sum, &v| sum.wrapping_add(v));
                threads.each(own.iter_mut(), |own| {
                    *own = own.wrapping_mul(31).wrapping_add(seen);
                    std::thread::yield_now();
                    Ok(())
                })?;
                Ok(ControlFlow::Continue(()))
            };
            graph
                .run(&Team::new(threads), Some(Load::Arithmetic), [&mut numbers, &mut []], work)
                .unwrap();
            numbers
        };
        assert!([2, 3, 9].iter().all(|&threads| result(threads) == result(1)));
    }

    #[test]
    fn the_first_failure_in_their_order_wins_and_all_before_it_run() {
        for threads in [1, 2, 7] {
            let done = AtomicUsize::new(0);
            let work: Work<u8> = &|k, _, _| {
                done.fetch_add(usize::from(k < 130), Relaxed);
                if k >= 130 && k % 5 == 0 {
                    Err(Error::OutOfMemory(k))
                } else {
                    Ok(ControlFlow::Continue(()))
                }
            };
            let outcome = tangle(300).run(
                &Team::new(threads),
                Some(Load::Arithmetic),
                [&mut [0; 100], &mut []],
                work,
            );
            assert!(matches!(outcome, Err(Error::OutOfMemory(130))) && done.into_inner() == 130);
        }
    }

    #[test]
    fn a_panic_inside_a_shared_loop_reaches_the_caller() {
        let work: Work<u8> = &|k, threads, _| {
            threads.each(0..20, |j| {
                if (k, j) == (40, 11) { panic!("the task's own words") } else { Ok(()) }
            })?;
            Ok(ControlFlow::Continue(()))
        };
        let run = || {
            tangle(100).run(&Team::new(4), Some(Load::Arithmetic), [&mut [0; 100], &mut []], work)
        };
        let panic = std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)).unwrap_err();
        assert_eq!(panic.downcast_ref::<&str>(), Some(&"the task's own words"));
    }
}
