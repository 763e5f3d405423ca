//! The parallel sweep: segments of rows, in stages whose segments do not depend on each other.

use std::ops::Range;

use super::{Entry, Sparse};
use crate::Result;
use crate::error::require;
use crate::runtime::Team;
use crate::runtime::memory::Shared;

/// Groups segments of rows into stages, so that a segment reads only itself and earlier stages.
/// Segments lie between `cuts`, and `matrix` is strictly lower triangular, or upper if `backward`.
pub(super) fn stages<T: Entry>(
    team: &Team,
    matrix: &Sparse<T>,
    cuts: &[usize],
    backward: bool,
) -> Result<Vec<Vec<Range<usize>>>> {
    let n = matrix.rows();
    let mut edges: Vec<usize> = cuts.iter().copied().filter(|&cut| cut < n).chain([0, n]).collect();
    edges.sort_unstable();
    edges.dedup();
    let reads = team.each(edges.windows(2), |edge| {
        let mut others = vec![false; edges.len()];
        let mut last = edge[0]..edge[1];
        for i in edge[0]..edge[1] {
            for j in matrix.pattern(i).iter().map(|&j| j as usize) {
                require!(
                    j < n && j != i && (j > i) == backward,
                    "({i}, {j}) is not in the triangle"
                );
                if !last.contains(&j) && !(edge[0]..edge[1]).contains(&j) {
                    let other = edges.partition_point(|&start| start <= j) - 1;
                    (others[other], last) = (true, edges[other]..edges[other + 1]);
                }
            }
        }
        Ok(others)
    })?;
    let mut level = vec![0; reads.len()];
    let mut stages = Vec::new();
    for turn in 0..reads.len() {
        let s = if backward { reads.len() - 1 - turn } else { turn };
        let earlier = level.iter().zip(&reads[s]).filter(|(_, read)| **read);
        level[s] = earlier.map(|(level, _)| level + 1).max().unwrap_or(0);
        stages.resize(stages.len().max(level[s] + 1), Vec::new());
        stages[level[s]].push(edges[s]..edges[s + 1]);
    }
    Ok(stages)
}

/// Has `segment(rows, b, x)` sweep each segment of each of the `stages` in turn, in each column of `n` unknowns.
/// The pointers lead to whole columns. Without `b`, both are x.
#[inline(always)]
pub(super) fn sweep<'a, X: Send + Sync>(
    team: &Team,
    stages: impl Iterator<Item = &'a Vec<Range<usize>>>,
    n: usize,
    b: Option<&[X]>,
    x: &mut [X],
    segment: impl Fn(Range<usize>, *const X, *mut X) + Sync,
) {
    let columns = x.len() / n.max(1);
    assert!(x.len() == columns * n && b.is_none_or(|b| b.len() == x.len()));
    let x = Shared::new(x);
    for stage in stages {
        team.run(stage.len(), &|task| {
            for column in 0..columns {
                let x = x.pointer().wrapping_add(column * n);
                let b = b.map_or(x.cast_const(), |b| b[column * n..].as_ptr());
                segment(stage[task].clone(), b, x);
            }
        });
    }
}
