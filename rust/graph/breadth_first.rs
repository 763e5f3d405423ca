//! Breadth-first search.

use crate::Result;
use crate::runtime::memory::{push, zeros};
use crate::runtime::simd::prefetch;
use crate::runtime::{Poll, poll_at};

/// How far down the queue rows are fetched: about the loads that can be in flight.
const AHEAD: usize = 12;

/// The vertices in the order in which they are reached, from each of the `roots` that is not reached yet.
/// `around` gives the neighbours of each of the `n` vertices. `None` once a level is wider than `widest`.
pub(crate) fn search<'a>(
    n: usize,
    around: impl Fn(usize) -> &'a [u32],
    roots: impl Iterator<Item = usize>,
    widest: usize,
    poll: Poll,
) -> Result<Option<Vec<u32>>> {
    by_levels(n, around, roots, widest, poll, &mut |_| Ok(()))
}

/// The vertices in each level of that search.
pub(crate) fn level_sizes<'a>(
    n: usize,
    around: impl Fn(usize) -> &'a [u32],
    roots: impl Iterator<Item = usize>,
    widest: usize,
    poll: Poll,
) -> Result<Option<Vec<u32>>> {
    let mut sizes = Vec::new();
    let order =
        by_levels(n, around, roots, widest, poll, &mut |size| push(&mut sizes, size as u32))?;
    Ok(order.map(|_| sizes))
}

fn by_levels<'a>(
    n: usize,
    around: impl Fn(usize) -> &'a [u32],
    roots: impl Iterator<Item = usize>,
    widest: usize,
    poll: Poll,
    begin_level: &mut dyn FnMut(usize) -> Result<()>,
) -> Result<Option<Vec<u32>>> {
    let mut queue = zeros::<u32>(n + 1)?;
    let mut seen = zeros::<bool>(n)?;
    let (mut head, mut tail) = (0, 0);
    for root in roots {
        if !std::mem::replace(&mut seen[root], true) {
            queue[tail] = root as u32;
            tail += 1;
        }
        while head < tail {
            if tail - head > widest {
                return Ok(None);
            }
            let level = std::mem::replace(&mut head, tail)..tail;
            begin_level(level.len())?;
            for at in level {
                poll_at(poll, at)?;
                // The rows of a level lie far apart.
                if at + AHEAD < tail {
                    around(queue[at + AHEAD] as usize)
                        .iter()
                        .step_by(16)
                        .take(6)
                        .for_each(|j| prefetch(j));
                }
                for &j in around(queue[at] as usize) {
                    queue[tail] = j;
                    tail += usize::from(!std::mem::replace(&mut seen[j as usize], true));
                }
            }
        }
    }
    queue.truncate(tail);
    Ok(Some(queue))
}
