//! The unknowns that are coupled to another process. Every level keeps them as they are.

use crate::Result;
use crate::runtime::memory::{collect, zeros};
use crate::sparse::Sparse;

/// The smoother moves an unknown by the square of its scale, so this leaves it only rounding.
const DAMPING: f64 = 1.0 / 4096.0;

/// Empty for a matrix that one process has to itself.
#[derive(Default)]
pub(super) struct Border {
    pub rows: Vec<u32>,
    marks: Vec<bool>,
}

impl Border {
    /// These `rows`, out of `n`.
    pub fn new(rows: Vec<u32>, n: usize) -> Result<Self> {
        let mut marks = zeros(if rows.is_empty() { 0 } else { n })?;
        rows.iter().for_each(|&i| marks[i as usize] = true);
        Ok(Self { rows, marks })
    }

    #[inline(always)]
    pub fn has(&self, i: usize) -> bool {
        self.marks.get(i) == Some(&true)
    }

    /// The factor on the scale of row i.
    #[inline(always)]
    pub fn damping(&self, i: usize) -> f64 {
        if self.has(i) { DAMPING } else { 1.0 }
    }

    /// Whether a border of so many `rows` leaves so few of `n` inside that another level would gain little.
    pub fn dominates(rows: usize, n: usize) -> bool {
        2 * n <= 3 * rows
    }

    /// The same unknowns, in the same order, on the level from which `p` interpolates.
    pub fn coarsened(&self, p: &Sparse<f64>) -> Result<Self> {
        Self::new(collect(self.rows.iter().map(|&i| p.pattern(i as usize)[0]))?, p.width)
    }
}
