//! Where a factorisation keeps its numbers. Every place is fixed before it starts.
//!
//! What a piece leaves for its parent waits where the factor's later columns will be, if it fits there,
//! and otherwise in a block of its own, the *extra space*.

use std::ops::Range;

use super::tree::Tree;
use crate::Result;
use crate::dense::panels::Float;
use crate::dense::substitution::CHUNK;
use crate::runtime::graph::{Region, TaskGraph, TaskList};
use crate::runtime::memory::{Spares, zeros};

pub(super) struct FrontSpace<F> {
    /// For each thread, a small front of zeros, and the two stacks of updates within a piece.
    pub squares: Spares<Vec<F>>,
    pub stacks: Spares<Vec<F>>,
    pub extra_space: Vec<F>,
    pub schedule: Schedule,
    pub tasks: TaskGraph,
}

impl<F: Float> FrontSpace<F> {
    pub fn new(tree: &Tree, keep: bool) -> Result<Self> {
        let schedule = Schedule::new(tree, keep);
        let tasks = schedule.tasks(tree);
        let (squares, stacks) = (Spares::new(), Spares::new());
        Ok(Self { squares, stacks, extra_space: zeros(schedule.extra_space)?, schedule, tasks })
    }
}

/// The two blocks of memory.
const FACTOR: usize = 0;
const EXTRA_SPACE: usize = 1;

/// The places are found as if one wave ran after another. A piece then waits only for its children, and for
/// any piece that needs what still lies in its places.
pub(super) struct Schedule {
    /// The pieces, wave by wave.
    pub sequence: Vec<usize>,
    /// For each piece, its columns and what it leaves.
    places: Vec<[Region; 2]>,
    /// The numbers in the extra space.
    pub extra_space: usize,
}

impl Schedule {
    /// Unless the factor is to be kept, columns lie in the extra space too, and only for their own wave.
    pub fn new(tree: &Tree, keep: bool) -> Self {
        let waves = if keep { tree.waves.clone() } else { tree.frugal_waves() };
        let mut places = vec![<[Region; 2]>::default(); tree.pieces.len()];
        let mut free = Free::new(tree.entries / CHUNK * CHUNK);
        // From the last wave to the first, so that the largest are placed first.
        for wave in waves.iter().rev() {
            let written = wave.iter().map(|&p| tree.pieces[p].values.end).max();
            let written = written.filter(|_| keep).unwrap_or(tree.entries);
            for (p, piece) in wave.iter().map(|&p| (p, &tree.pieces[p])) {
                places[p][0] = match keep {
                    true => Region { block: FACTOR, range: piece.values.clone() },
                    false => free.take(piece.values.len().next_multiple_of(CHUNK), written),
                };
                for &child in &piece.children {
                    places[child][1] = free.take(tree.pieces[child].lengths()[0], written);
                }
            }
            let taken = wave.iter().flat_map(|&p| &places[p][usize::from(keep)..]);
            taken.for_each(|place| free.give_back(place));
        }
        Self { sequence: waves.concat(), places, extra_space: free.most }
    }

    /// A task for each piece in its sequence. It writes its columns and what it leaves, and reads what its
    /// children have left.
    pub fn tasks(&self, tree: &Tree) -> TaskGraph {
        let mut tasks = TaskList::default();
        for (&p, piece) in self.sequence.iter().map(|p| (p, &tree.pieces[*p])) {
            let inherited = piece.children.iter().map(|&child| self.places[child][1].clone());
            tasks.push(self.places[p].clone(), inherited, piece.cost);
        }
        tasks.into_graph(tree.pieces.len() > 1 && tree.is_shared())
    }
}

/// What is free in the factor, counted backwards from its `end`, and in the extra space.
struct Free {
    factor: Gaps,
    end: usize,
    extra_space: Gaps,
    /// How far the extra space has been needed.
    most: usize,
}

impl Free {
    fn new(end: usize) -> Self {
        Self { factor: Gaps::new(), end, extra_space: Gaps::new(), most: 0 }
    }

    fn mirrored(&self, numbers: &Range<usize>) -> Range<usize> {
        self.end - numbers.end..self.end - numbers.start
    }

    /// A place that is clear of the factor as far as that is `written`.
    fn take(&mut self, length: usize, written: usize) -> Region {
        if let Some(gap) = self.factor.take(length, self.end.saturating_sub(written)) {
            return Region { block: FACTOR, range: self.mirrored(&gap) };
        }
        let numbers = self.extra_space.take(length, usize::MAX).unwrap_or_default();
        self.most = self.most.max(numbers.end);
        Region { block: EXTRA_SPACE, range: numbers }
    }

    fn give_back(&mut self, Region { block, range }: &Region) {
        match *block {
            FACTOR => self.factor.give_back(self.mirrored(range)),
            _ => self.extra_space.give_back(range.clone()),
        }
    }
}

/// The stretches of an endless block that are free, in rising order. No two touch.
struct Gaps(Vec<Range<usize>>);

impl Gaps {
    fn new() -> Self {
        Self(Vec::from_iter(Some(0..usize::MAX)))
    }

    /// The first stretch of this `length`, unless it ends beyond the `limit`.
    fn take(&mut self, length: usize, limit: usize) -> Option<Range<usize>> {
        let at = self.0.iter().position(|gap| gap.len() >= length)?;
        let taken =
            Some(self.0[at].start..self.0[at].start + length).filter(|it| it.end <= limit)?;
        self.0[at].start = taken.end;
        if self.0[at].is_empty() {
            self.0.remove(at);
        }
        Some(taken)
    }

    fn give_back(&mut self, own: Range<usize>) {
        if !own.is_empty() {
            let first = self.0.partition_point(|gap| gap.end < own.start);
            let last = self.0.partition_point(|gap| gap.start <= own.end);
            let join = |all: Range<usize>, gap: &Range<usize>| {
                all.start.min(gap.start)..all.end.max(gap.end)
            };
            let joined = self.0[first..last].iter().fold(own, join);
            self.0.splice(first..last, [joined]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_written_where_an_update_waits() {
        use crate::factor::{Analysis, FactorLayout};
        use crate::runtime::graph::Access;
        use crate::runtime::trace::Load;
        use crate::runtime::{Team, Threads};
        use crate::sparse::Sparse;

        let team = Team::new(1);
        let side = 24;
        let n = side * side * side;
        let offsets = [side * side, side, 1];
        let a = Sparse::<f64>::of_rows(&team, (n, n), n, |i, out| {
            let before = offsets.iter().filter_map(|&offset| i.checked_sub(offset));
            let after = offsets.iter().rev().map(|offset| i + offset).filter(|&j| j < n);
            before.chain([i]).chain(after).for_each(|j| out.push(j, 1.0));
        });
        let analysis = Analysis::new(&team, &(&a.unwrap()).into()).unwrap();
        let FactorLayout::Tree(tree) = &*analysis.layout else { panic!("a cube is no band") };
        for keep in [true, false] {
            // Each piece signs what it writes.
            let schedule = Schedule::new(tree, keep);
            let [mut factor, mut extra_space] =
                [tree.entries, schedule.extra_space].map(|k| vec![0u16; k]);
            let signed = |numbers: &[u16], p: usize| numbers.iter().all(|&v| usize::from(v) == p);
            let sign = |task: usize, _: Threads, access: Access<u16>| {
                let p = schedule.sequence[task];
                access.writes.into_iter().for_each(|own| own.fill(p as u16));
                for (k, &child) in tree.pieces[p].children.iter().enumerate() {
                    assert!(!access.reads.get(k).is_empty() && signed(access.reads.get(k), child));
                }
                Ok(std::ops::ControlFlow::Continue(()))
            };
            let blocks = [&mut factor[..], &mut extra_space[..]];
            schedule.tasks(tree).run(&Team::new(3), Some(Load::Memory), blocks, &sign).unwrap();
            let mut pieces = tree.pieces.iter().enumerate();
            assert_eq!(pieces.all(|(p, piece)| signed(&factor[piece.values.clone()], p)), keep);
            let waiting: usize = tree.pieces.iter().map(|piece| piece.lengths()[0]).sum();
            assert!(2 * schedule.extra_space < waiting);
        }
    }

    #[test]
    fn stretches_that_are_given_back_join_their_neighbours() {
        let mut gaps = Gaps::new();
        let [a, b, c, _] = [2, 3, 4, 1].map(|length| gaps.take(length, 10).unwrap());
        [a, c].into_iter().for_each(|own| gaps.give_back(own));
        assert_eq!(gaps.take(5, 14), None);
        gaps.give_back(b);
        assert_eq!([9, 1].map(|length| gaps.take(length, 14)), [Some(0..9), Some(10..11)]);
    }
}
