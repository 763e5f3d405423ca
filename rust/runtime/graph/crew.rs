//! The threads that run one graph of tasks.
//!
//! All that they share is behind one lock, which each takes once or twice for a task of tens of microseconds.

use std::collections::BinaryHeap;
use std::ops::ControlFlow;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::dependencies::Dependencies;
use crate::runtime::memory::lock;
use crate::runtime::pool::idle;
use crate::runtime::threads::{LoopBody, Sharing};
use crate::runtime::{Isa, Poll, Team, Threads};
use crate::{Error, Result};

pub(super) type Perform<'a> = &'a (dyn Fn(usize, Threads) -> Result<ControlFlow<()>> + Sync);

/// A loop inside a task, whose turns any thread may take.
struct Loop<'a> {
    turns: usize,
    body: LoopBody<'a>,
    next: AtomicUsize,
    /// The other threads that are inside it.
    helpers: AtomicUsize,
    /// That of the earliest turn which failed.
    failure: Mutex<Option<(usize, Error)>>,
}

impl Loop<'_> {
    fn take_turns(&self, poll: Poll) {
        loop {
            let turn = self.next.fetch_add(1, SeqCst);
            if turn >= self.turns {
                return;
            }
            if let Err(error) = poll().and_then(|()| (self.body)(turn)) {
                self.next.fetch_max(self.turns, SeqCst);
                let mut first = lock(&self.failure);
                if first.as_ref().is_none_or(|other| turn < other.0) {
                    *first = Some((turn, error));
                }
            }
        }
    }
}

/// A [`Loop`] on the stack of the thread that owns it.
#[derive(Clone, Copy, PartialEq)]
struct Posted(*const ());

// SAFETY: a `Loop` is `Sync`, and `Withdraw` keeps it alive for as long as it is posted or has helpers.
unsafe impl Send for Posted {}

struct State {
    /// The tasks that wait for nothing, the most urgent first.
    ready: BinaryHeap<(u64, usize)>,
    /// For each task, the earlier ones that have not ended.
    waiting: Vec<usize>,
    running: usize,
    /// The earliest task that broke or failed, and its error.
    end: usize,
    failure: Option<Error>,
    loops: Vec<Posted>,
}

pub(super) struct Crew<'a> {
    isa: Isa,
    dependencies: &'a Dependencies,
    perform: Perform<'a>,
    state: Mutex<State>,
    /// It grows whenever there may be something new to do, so that an idle thread need not take the lock.
    news: AtomicUsize,
    has_panicked: AtomicBool,
}

enum Job {
    Task(usize),
    Help(Posted),
    Wait,
    Done,
}

impl<'a> Crew<'a> {
    pub fn new(isa: Isa, dependencies: &'a Dependencies, perform: Perform<'a>) -> Self {
        let count = dependencies.after.len();
        let waiting = Vec::from_iter((0..count).map(|task| dependencies.before(task).len()));
        let mut ready = BinaryHeap::with_capacity(count);
        ready.extend((0..count).filter(|&k| waiting[k] == 0).map(|k| (dependencies.urgency[k], k)));
        let state =
            State { ready, waiting, running: 0, end: count, failure: None, loops: Vec::new() };
        let (news, has_panicked) = Default::default();
        Self { isa, dependencies, perform, state: Mutex::new(state), news, has_panicked }
    }

    pub fn run(self, team: &Team) -> Result<()> {
        team.each_polling(0..team.threads(), |_, poll| self.serve(poll))?;
        lock(&self.state).failure.take().map_or(Ok(()), Err)
    }

    /// What each thread does. One alone can do it all.
    fn serve(&self, poll: Poll) -> Result<()> {
        let _alarm = StopOnPanic(self);
        let mut ended = None;
        loop {
            let seen = self.news.load(SeqCst);
            match self.next_job(ended.take()) {
                Job::Task(task) => {
                    let member = Member { crew: self, poll };
                    let outcome = poll()
                        .and_then(|()| (self.perform)(task, Threads::with(self.isa, &member)));
                    ended = Some((task, outcome));
                }
                Job::Help(posted) => {
                    // SAFETY: `next_job` has counted this thread among its helpers while it was posted.
                    let shared = unsafe { &*posted.0.cast::<Loop>() };
                    let _leave = Leave { crew: self, helpers: &shared.helpers };
                    shared.take_turns(poll);
                }
                Job::Wait => {
                    for polls in (0..).take_while(|_| self.news.load(SeqCst) == seen) {
                        idle(polls);
                        poll()?;
                    }
                }
                Job::Done => return Ok(()),
            }
        }
    }

    /// Takes in the task that this thread has `ended`, if it has.
    fn next_job(&self, ended: Option<(usize, Result<ControlFlow<()>>)>) -> Job {
        let state = &mut *lock(&self.state);
        if let Some((task, outcome)) = ended {
            state.running -= 1;
            if matches!(outcome, Ok(ControlFlow::Continue(()))) {
                for &later in &self.dependencies.after[task] {
                    state.waiting[later] -= 1;
                    if state.waiting[later] == 0 {
                        state.ready.push((self.dependencies.urgency[later], later));
                    }
                }
            } else if task < state.end {
                state.end = task;
                state.failure = outcome.err();
            }
            self.news.fetch_add(1, SeqCst);
        }
        if self.has_panicked.load(SeqCst) {
            return Job::Done;
        }
        while let Some((_, task)) = state.ready.pop() {
            if task < state.end {
                state.running += 1;
                return Job::Task(task);
            }
        }
        for &posted in &state.loops {
            // SAFETY: it is posted, and the lock is held.
            let shared = unsafe { &*posted.0.cast::<Loop>() };
            if shared.next.load(SeqCst) < shared.turns {
                shared.helpers.fetch_add(1, SeqCst);
                return Job::Help(posted);
            }
        }
        if state.running == 0 { Job::Done } else { Job::Wait }
    }

    fn note_panic(&self) {
        if std::thread::panicking() {
            self.has_panicked.store(true, SeqCst);
            self.news.fetch_add(1, SeqCst);
        }
    }
}

/// Sends the other threads home if this one panics. The team then passes the panic on.
struct StopOnPanic<'c, 'a>(&'c Crew<'a>);

impl Drop for StopOnPanic<'_, '_> {
    fn drop(&mut self) {
        self.0.note_panic();
    }
}

/// Takes a helper out of a loop, also if it panics. The owner must know of that before it goes on.
struct Leave<'c, 'a> {
    crew: &'c Crew<'a>,
    helpers: *const AtomicUsize,
}

impl Drop for Leave<'_, '_> {
    fn drop(&mut self) {
        self.crew.note_panic();
        // SAFETY: the loop lives until this count has fallen, and is not touched after that.
        unsafe { (*self.helpers).fetch_sub(1, SeqCst) };
    }
}

/// Takes a loop down and waits for its helpers, even if its owner is unwinding.
struct Withdraw<'c, 'a> {
    member: &'c Member<'c, 'a>,
    shared: &'c Loop<'c>,
}

impl Withdraw<'_, '_> {
    fn posted(&self) -> Posted {
        Posted(std::ptr::from_ref(self.shared).cast())
    }
}

impl Drop for Withdraw<'_, '_> {
    fn drop(&mut self) {
        self.shared.next.fetch_max(self.shared.turns, SeqCst);
        lock(&self.member.crew.state).loops.retain(|&other| other != self.posted());
        (0..).take_while(|_| self.shared.helpers.load(SeqCst) > 0).for_each(idle);
    }
}

/// One thread, while it does a task.
struct Member<'c, 'a> {
    crew: &'c Crew<'a>,
    poll: Poll<'c>,
}

impl Sharing for Member<'_, '_> {
    fn share(&self, turns: usize, body: LoopBody) -> Result<()> {
        let (next, helpers, failure) = Default::default();
        let shared = Loop { turns, body, next, helpers, failure };
        {
            let guard = Withdraw { member: self, shared: &shared };
            lock(&self.crew.state).loops.push(guard.posted());
            self.crew.news.fetch_add(1, SeqCst);
            shared.take_turns(self.poll);
        }
        if self.crew.has_panicked.load(SeqCst) {
            return Err(Error::Invalid("another thread has panicked".into()));
        }
        lock(&shared.failure).take().map_or(Ok(()), |(_, error)| Err(error))
    }

    fn checkpoint(&self) -> Result<()> {
        (self.poll)()
    }
}
