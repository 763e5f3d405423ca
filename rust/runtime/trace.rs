//! A record of how long each task takes and what it waits for, from which a benchmark simulates more cores.
//!
//! While it is on, the thread that records runs every task itself.

use std::cell::RefCell;
use std::time::Instant;

use crate::Result;

/// What limits a task.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Load {
    Arithmetic,
    Memory,
}

/// A stretch of work on one thread.
pub(crate) struct Span {
    pub seconds: f64,
    pub load: Load,
    /// The earlier ones that it waits for.
    pub after: Vec<usize>,
}

struct Recorder {
    spans: Vec<Span>,
    /// The span that is under way.
    open: Span,
    started: Instant,
}

thread_local!(static RECORDER: RefCell<Option<Recorder>> = const { RefCell::new(None) });

pub(crate) fn start() {
    let open = Span { seconds: 0.0, load: Load::Arithmetic, after: Vec::new() };
    RECORDER.set(Some(Recorder { spans: Vec::new(), open, started: Instant::now() }));
}

pub(crate) fn finish() -> Vec<Span> {
    close();
    RECORDER.take().map_or(Vec::new(), |recorder| recorder.spans)
}

pub(super) fn is_on() -> bool {
    RECORDER.with_borrow(Option::is_some)
}

/// Ends the span that is under way, and returns its number and its load.
fn close() -> (usize, Load) {
    RECORDER.with_borrow_mut(|recorder| {
        let Some(Recorder { spans, open, started }) = recorder else {
            return (0, Load::Arithmetic);
        };
        let after = std::mem::take(&mut open.after);
        spans.push(Span { seconds: started.elapsed().as_secs_f64(), load: open.load, after });
        (spans.len() - 1, open.load)
    })
}

fn open(after: Vec<usize>, load: Load) {
    RECORDER.with_borrow_mut(|recorder| {
        if let Some(recorder) = recorder {
            recorder.open = Span { seconds: 0.0, load, after };
            recorder.started = Instant::now();
        }
    });
}

/// Records so many tasks, each of which waits for those `before` it. `perform` says whether to go on.
pub(super) fn graph<'a>(
    tasks: usize,
    load: Load,
    before: &dyn Fn(usize) -> &'a [usize],
    perform: &dyn Fn(usize) -> Result<bool>,
) -> Result<()> {
    let (fork, outer) = close();
    // A loop within a task that is bound by memory is bound by it too.
    let load = if outer == Load::Memory { outer } else { load };
    let mut ends = Vec::new();
    let mut outcome = Ok(true);
    while ends.len() < tasks && matches!(outcome, Ok(true)) {
        open(before(ends.len()).iter().map(|&task| ends[task]).chain([fork]).collect(), load);
        outcome = perform(ends.len());
        ends.push(close().0);
    }
    ends.push(fork);
    open(ends, outer);
    outcome.map(drop)
}
