//! Which tasks must wait for which, by the memory that they touch.

use std::collections::BTreeMap;
use std::ops::Range;

/// A range in one of the blocks of memory that the tasks share.
#[derive(Clone, Default)]
pub(crate) struct Region {
    pub block: usize,
    pub range: Range<usize>,
}

impl Region {
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.block == other.block
            && self.range.start.max(other.range.start) < self.range.end.min(other.range.end)
    }
}

/// The last task that wrote a stretch of memory, and those that have read it since.
#[derive(Clone, Default)]
struct Users {
    writer: Option<usize>,
    readers: Vec<usize>,
}

/// The users of each stretch, by its block and its start. It ends where the next starts.
#[derive(Default)]
struct Stretches(BTreeMap<(usize, usize), Users>);

impl Stretches {
    /// The stretches that make up a region.
    fn within(&mut self, Region { block, range }: &Region) -> impl Iterator<Item = &mut Users> {
        let end = range.end.max(range.start);
        for place in [range.start, end] {
            let around = self.0.range((*block, 0)..=(*block, place)).next_back();
            let users = around.map(|(_, users)| users.clone()).unwrap_or_default();
            self.0.insert((*block, place), users);
        }
        self.0.range_mut((*block, range.start)..(*block, end)).map(|(_, users)| users)
    }
}

pub(super) struct Dependencies {
    /// For each task, the earlier ones that it waits for, and the later ones that wait for it.
    before: Vec<Vec<usize>>,
    pub after: Vec<Vec<usize>>,
    /// The cost of the dearest chain that starts with it.
    pub urgency: Vec<u64>,
}

impl Dependencies {
    /// From what each task writes, what it reads, and its cost.
    pub fn new<'a>(tasks: impl Iterator<Item = (&'a [Region], &'a [Region], f64)>) -> Self {
        let mut stretches = Stretches::default();
        let mut before = Vec::new();
        let mut urgency = Vec::new();
        for (number, (writes, reads, cost)) in tasks.enumerate() {
            let mut own = Vec::new();
            for region in reads {
                for users in stretches.within(region) {
                    own.extend(users.writer);
                    users.readers.push(number);
                }
            }
            for region in writes {
                for users in stretches.within(region) {
                    own.extend(users.writer.replace(number));
                    own.append(&mut users.readers);
                }
            }
            own.sort_unstable();
            own.dedup();
            before.push(own);
            urgency.push(cost as u64);
        }
        let mut after = vec![Vec::new(); before.len()];
        for number in (0..before.len()).rev() {
            let dearest = after[number].iter().map(|&later: &usize| urgency[later]).max();
            urgency[number] = urgency[number].saturating_add(dearest.unwrap_or(0));
            before[number].iter().for_each(|&earlier| after[earlier].push(number));
        }
        Self { before, after, urgency }
    }

    pub fn before(&self, task: usize) -> &[usize] {
        &self.before[task]
    }
}
