//! Sums of scattered terms, one sparse row at a time.

use std::mem::take;

use super::Team;
use super::memory::zeros;
use crate::Result;

/// Each thread has a slot for every column only while that makes so few copies, or so few slots.
const DIRECT: (usize, usize) = (3, 1 << 18);
/// Spreads neighbouring columns over a table: 2³² over the golden ratio.
const SPREAD: u32 = 0x9E37_79B9;

/// Sums terms into one sparse row, in time that does not depend on the width.
///
/// Among many threads it hashes the columns, so that its memory follows the longest row and not the
/// width. The sums and their order are the same either way.
pub(crate) struct Accumulator {
    slots: Vec<Slot>,
    /// The `count` slots touched in this row, each once. It is one longer than `slots`.
    touched: Vec<u32>,
    count: usize,
    row: u32,
    hashed: bool,
}

#[derive(Clone, Copy)]
struct Slot {
    sum: f64,
    /// The row in which it was last touched. Rows count from 1, and there are fewer than 2³¹.
    row: u32,
    /// Unused unless columns are hashed.
    column: u32,
}

// SAFETY: each field is a number.
unsafe impl bytemuck::Zeroable for Slot {}

impl Accumulator {
    /// Makes one for each thread that needs it.
    pub fn maker(team: &Team, width: usize) -> impl Fn() -> Result<Self> + Sync + use<> {
        let hashed = team.threads() > DIRECT.0 && team.threads() * width > DIRECT.1;
        let size = if hashed { 1024 } else { width };
        move || {
            Ok(Self { slots: zeros(size)?, touched: zeros(size + 1)?, count: 0, row: 1, hashed })
        }
    }

    /// Has no branch for a term: whether a column is new is too hard to predict.
    #[inline(always)]
    pub fn add(&mut self, terms: impl Iterator<Item = (usize, f64)>, factor: f64) {
        if self.hashed {
            return terms.for_each(|(j, value)| self.add_hashed(j as u32, factor * value));
        }
        let (slots, touched) = (&mut self.slots[..], &mut self.touched[..]);
        let (mut count, row) = (self.count, self.row);
        for (j, value) in terms {
            let slot = &mut slots[j];
            // SAFETY: a slot is counted once in a row, so `count <= slots.len()`.
            unsafe { *touched.get_unchecked_mut(count) = j as u32 };
            count += usize::from(slot.row != row);
            (slot.sum, slot.row) = (slot.sum + factor * value, row);
        }
        self.count = count;
    }

    #[inline(always)]
    fn add_hashed(&mut self, column: u32, term: f64) {
        let (mask, row) = (self.slots.len() - 1, self.row);
        let mut at = (column.wrapping_mul(SPREAD) >> (32 - mask.count_ones())) as usize;
        while (self.slots[at].row == row) & (self.slots[at].column != column) {
            at = (at + 1) & mask;
        }
        let slot = &mut self.slots[at];
        self.touched[self.count] = at as u32;
        self.count += usize::from(slot.row != row);
        *slot = Slot { sum: slot.sum + term, row, column };
        if 8 * self.count > mask && mask < 1 << 30 {
            self.widen();
        }
    }

    #[cold]
    fn widen(&mut self) {
        let size = 2 * self.slots.len();
        let old = std::mem::replace(&mut self.slots, zeros(size).expect("no memory for a row"));
        let order =
            std::mem::replace(&mut self.touched, zeros(size + 1).expect("no memory for a row"));
        for &at in &order[..take(&mut self.count)] {
            self.add_hashed(old[at as usize].column, old[at as usize].sum);
        }
    }

    /// The columns that this row has touched.
    #[inline(always)]
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        let column = |&at: &u32| if self.hashed { self.slots[at as usize].column } else { at };
        self.touched[..self.count].iter().map(move |at| column(at) as usize)
    }

    /// The entries in the order of their first terms. They must all be taken, as a new row starts.
    #[inline(always)]
    pub fn drain(&mut self) -> impl ExactSizeIterator<Item = (usize, f64)> {
        self.row += 1;
        let (slots, count, hashed) = (&mut self.slots[..], take(&mut self.count), self.hashed);
        self.touched[..count].iter().map(move |&at| {
            let slot = &mut slots[at as usize];
            (if hashed { slot.column } else { at } as usize, take(&mut slot.sum))
        })
    }
}
