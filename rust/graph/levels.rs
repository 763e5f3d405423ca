//! The level sets of a breadth-first search. Narrow ones make the matrix a band.

use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::runtime::simd::prefetch;

/// The vertices by which rows are fetched ahead of their use.
const AHEAD: usize = 8;

pub(crate) struct Levels {
    /// The vertices as they were reached, one component after another.
    pub order: Vec<u32>,
}

impl Levels {
    /// Searches from `root`, and then from whatever is left. `None` once a level is wider than `most`.
    pub fn new<'a>(
        team: &Team,
        n: usize,
        around: impl Fn(usize) -> &'a [u32],
        root: usize,
        most: usize,
    ) -> Result<Option<Self>> {
        let (mut order, mut seen) = (zeros::<u32>(n + 1)?, zeros::<bool>(n)?);
        let (mut head, mut tail) = (0, 0);
        for root in (root..n).chain(0..root) {
            if !std::mem::replace(&mut seen[root], true) {
                order[tail] = root as u32;
                tail += 1;
            }
            while head < tail {
                if tail - head > most {
                    return Ok(None);
                }
                let level = std::mem::replace(&mut head, tail)..tail;
                for at in level {
                    team.checkpoint_at(at)?;
                    // The rows of a level lie far apart.
                    let later = around(order[(at + AHEAD).min(tail - 1)] as usize);
                    later.iter().step_by(16).take(6).for_each(|j| prefetch(j));
                    for &j in around(order[at] as usize) {
                        order[tail] = j;
                        tail += usize::from(!std::mem::replace(&mut seen[j as usize], true));
                    }
                }
            }
        }
        order.truncate(n);
        Ok(Some(Self { order }))
    }
}
