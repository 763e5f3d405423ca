//! Where a factorisation keeps its numbers. Every place is fixed before it starts.
//!
//! What a piece leaves for its parent waits where the factor's later columns will be, if it fits there,
//! and otherwise in a block of its own, the *extra space*.

use std::ops::Range;

use super::tree::Tree;
use crate::Result;
use crate::dense::panels::Float;
use crate::dense::substitution::CHUNK;
use crate::runtime::memory::{Spares, zeros};

pub(super) struct FrontSpace<F> {
    /// For each thread, a small front of zeros, and the two stacks of updates within a piece.
    pub squares: Spares<Vec<F>>,
    pub stacks: Spares<Vec<F>>,
    pub extra_space: Vec<F>,
    pub schedule: Schedule,
}

impl<F: Float> FrontSpace<F> {
    pub fn new(schedule: Schedule) -> Result<Self> {
        let (squares, stacks) = (Spares::new(), Spares::new());
        Ok(Self { squares, stacks, extra_space: zeros(schedule.extra_space)?, schedule })
    }
}

#[derive(Clone, Default)]
struct Place {
    in_annex: bool,
    numbers: Range<usize>,
}

pub(super) struct Schedule {
    pub waves: Vec<Vec<usize>>,
    /// For each piece, its columns and what it leaves.
    places: Vec<[Place; 2]>,
    /// The numbers in the extra space.
    pub extra_space: usize,
}

/// What one piece works on.
pub(super) struct Parts<'a, F> {
    pub columns: &'a mut [F],
    pub left: &'a mut [F],
    /// What the pieces below it have left.
    pub inherited: Vec<&'a [F]>,
}

impl Schedule {
    /// Unless the factor is to be kept, columns lie in the extra space too, and only for their own wave.
    pub fn new(tree: &Tree, keep: bool) -> Self {
        let waves = if keep { tree.waves.clone() } else { tree.frugal_waves() };
        let mut places = vec![<[Place; 2]>::default(); tree.pieces.len()];
        let mut free = Free::new(tree.entries / CHUNK * CHUNK);
        // From the last wave to the first, so that the largest are placed first.
        for wave in waves.iter().rev() {
            let written = wave.iter().map(|&p| tree.pieces[p].values.end).max();
            let written = written.filter(|_| keep).unwrap_or(tree.entries);
            for (p, piece) in wave.iter().map(|&p| (p, &tree.pieces[p])) {
                places[p][0] = match keep {
                    true => Place { in_annex: false, numbers: piece.values.clone() },
                    false => free.take(piece.values.len().next_multiple_of(CHUNK), written),
                };
                for &child in &piece.children {
                    places[child][1] = free.take(tree.pieces[child].lengths()[0], written);
                }
            }
            let taken = wave.iter().flat_map(|&p| &places[p][usize::from(keep)..]);
            taken.for_each(|place| free.give_back(place));
        }
        Self { waves, places, extra_space: free.most }
    }

    /// Those of each piece of a `wave`, from the factor and the extra space.
    pub fn parts<'a, F>(
        &self,
        tree: &Tree,
        wave: &[usize],
        blocks: [&'a mut [F]; 2],
    ) -> Vec<(usize, Parts<'a, F>)> {
        let children = |p: usize| tree.pieces[p].children.iter();
        let needed =
            |&p: &usize| self.places[p].iter().chain(children(p).map(|&c| &self.places[c][1]));
        let mut places = Vec::from_iter(wave.iter().flat_map(needed).enumerate());
        places.sort_unstable_by_key(|(_, place)| (place.numbers.start, place.numbers.end));
        let mut slices = Vec::from_iter(places.iter().map(|_| <&mut [F]>::default()));
        let mut blocks = blocks.map(|block| (block, 0));
        for (k, Place { in_annex, numbers }) in places {
            let (rest, start) = &mut blocks[usize::from(*in_annex)];
            let through = rest.split_off_mut(..numbers.end - *start).unwrap_or_default();
            (slices[k], *start) = (&mut through[numbers.start - *start..], numbers.end);
        }
        let mut slices = slices.into_iter();
        let mut next = || slices.next().unwrap_or_default();
        Vec::from_iter(wave.iter().map(|&p| {
            let (columns, left) = (next(), next());
            (p, Parts { columns, left, inherited: children(p).map(|_| &*next()).collect() })
        }))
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
    fn take(&mut self, length: usize, written: usize) -> Place {
        if let Some(gap) = self.factor.take(length, self.end.saturating_sub(written)) {
            return Place { in_annex: false, numbers: self.mirrored(&gap) };
        }
        let numbers = self.extra_space.take(length, usize::MAX).unwrap_or_default();
        self.most = self.most.max(numbers.end);
        Place { in_annex: true, numbers }
    }

    fn give_back(&mut self, Place { in_annex, numbers }: &Place) {
        match in_annex {
            true => self.extra_space.give_back(numbers.clone()),
            false => self.factor.give_back(self.mirrored(numbers)),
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
        use crate::runtime::Team;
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
            for wave in &schedule.waves {
                for (p, own) in schedule.parts(tree, wave, [&mut factor, &mut extra_space]) {
                    own.columns.iter_mut().chain(own.left).for_each(|v| *v = p as u16);
                    let mut children = own.inherited.iter().zip(&tree.pieces[p].children);
                    assert!(children.all(|(left, &c)| !left.is_empty() && signed(left, c)));
                }
            }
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
