//! How a pass is cut into tasks. That follows from the size of the problem, and never from the threads.

use std::ops::Range;

/// The most tasks in a pass, and so the most threads that it can use. Their partial sums fit on
/// the stack.
pub(crate) const MAX_TASKS: usize = 512;
/// Up to this many groups of rows, each is a task. Beyond it a task has at least `TASK_GROUPS`.
pub(crate) const FEW_TASKS: usize = 64;
const TASK_GROUPS: usize = 2;
/// The most tasks into which a pass is cut only to share it.
const EVEN_TASKS: usize = 8;
/// A task with fewer entries than this takes about as long as handing it out.
const FEWEST_ENTRIES: usize = 8192;

/// The tasks of a pass follow the size of the problem alone.
pub(crate) fn tasks_for(groups: usize) -> usize {
    (groups / TASK_GROUPS).clamp(groups.clamp(1, FEW_TASKS), MAX_TASKS)
}

/// The rows in each task of a pass over so many `rows` and `entries`. No task has much more than `most`
/// entries. A small pass is halved a few times, so that threads get equal shares, and about the same rows in
/// every pass.
pub(crate) fn grain(rows: usize, entries: usize, most: usize) -> usize {
    let even = 1 << (entries / FEWEST_ENTRIES).clamp(1, EVEN_TASKS).ilog2();
    match entries.div_ceil(most).next_multiple_of(even) {
        // This is more than all rows, so that a tiny pass stays whole if heavier work takes a part of it.
        0 | 1 => most * rows / entries.max(1) + 1,
        tasks => rows.div_ceil(tasks).max(1),
    }
}

pub(super) fn ranges(rows: usize, grain: usize) -> impl Iterator<Item = Range<usize>> {
    (0..rows).step_by(grain).map(move |start| start..rows.min(start + grain))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MAX_COLUMNS;

    #[test]
    fn a_pass_is_cut_into_equal_halves_unless_it_is_tiny() {
        for (rows, row) in [(9801, 4), (40_000, 5), (7102, 24), (1 << 20, 27)] {
            let grain = grain(rows, rows * row, 1 << 15);
            let tasks = rows.div_ceil(grain);
            assert!(grain * row <= (1 << 15) + row && tasks * grain - rows <= tasks, "{rows} rows");
            assert!(tasks.is_multiple_of(2), "{rows} rows");
        }
        assert!(grain(225, 225 * 5, 1 << 15) / MAX_COLUMNS >= 225);
    }
}
