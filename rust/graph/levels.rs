//! The level sets of a breadth-first search. Each separates the graph, so their sizes say roughly
//! what a factor would cost, and narrow ones make the matrix a band.

use crate::Result;
use crate::kernel::Team;
use crate::kernel::memory::zeros;

pub(crate) struct Levels {
    /// The vertices as they were reached, one component after another.
    pub order: Vec<u32>,
    /// The size of each level.
    pub widths: Vec<u32>,
}

impl Levels {
    /// Searches from `root`, and then from whatever is left. `None` once a level is wider than `most`.
    pub fn new<'a>(
        team: &Team,
        (n, around): (usize, impl Fn(usize) -> &'a [u32]),
        root: usize,
        most: usize,
    ) -> Result<Option<Self>> {
        let (mut order, mut seen, mut widths) =
            (zeros::<u32>(n + 1)?, zeros::<bool>(n)?, Vec::new());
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
                crate::kernel::memory::reserve(&mut widths, 1)?;
                widths.push((tail - head) as u32);
                for at in std::mem::replace(&mut head, tail)..tail {
                    team.checkpoint_at(at)?;
                    for &j in around(order[at] as usize) {
                        order[tail] = j;
                        tail += usize::from(!std::mem::replace(&mut seen[j as usize], true));
                    }
                }
            }
        }
        order.truncate(n);
        Ok(Some(Self { order, widths }))
    }

    /// The width of the level in which an average vertex lies.
    pub fn typical_width(&self) -> f64 {
        self.widths.iter().map(|&w| f64::from(w).powi(2)).sum::<f64>()
            / self.order.len().max(1) as f64
    }
}
