//! Sums of scattered terms, one sparse row at a time, in time that does not depend on the width.
//!
//! Among many threads the columns are hashed, so that memory follows the longest row and not the
//! width. The sums and their order are the same either way.

use std::mem::{replace, take};

use crate::Result;
use crate::dense::block::{Block, Padded, unpadded};
use crate::runtime::Team;
use crate::runtime::memory::{filled, zeros};

/// Each thread has a slot for every column while that makes no more copies than this.
const DIRECT_COPIES: usize = 3;
/// So it has while that makes no more slots than this in all.
const DIRECT_SLOTS: usize = 1 << 18;
/// Spreads neighbouring columns over a table: 2³² over the golden ratio.
const SPREAD: u32 = 0x9E37_79B9;

fn is_hashed(team: &Team, width: usize) -> bool {
    team.threads() > DIRECT_COPIES && team.threads() * width > DIRECT_SLOTS
}

/// Sums in the order of their first terms, found by hashing their columns.
struct HashedSums<T> {
    /// A column, its place among the `entries`, and the row in which that holds.
    table: Vec<[u32; 3]>,
    entries: Vec<(u32, T)>,
    /// Rows count from 1, and there are fewer than 2³¹.
    row: u32,
}

impl<T: Copy> HashedSums<T> {
    fn new() -> Self {
        Self { table: vec![[0; 3]; 1024], entries: Vec::new(), row: 1 }
    }

    /// Where `column` is in the table, or else where it belongs.
    #[inline(always)]
    fn find(&self, column: u32) -> usize {
        let mask = self.table.len() - 1;
        let mut at = (column.wrapping_mul(SPREAD) >> (32 - mask.count_ones())) as usize;
        while (self.table[at][2] == self.row) & (self.table[at][0] != column) {
            at = (at + 1) & mask;
        }
        at
    }

    /// The sum of `column`, which starts at `zero`.
    #[inline(always)]
    fn sum(&mut self, column: usize, zero: T) -> &mut T {
        if 8 * self.entries.len() > self.table.len() && self.table.len() < 1 << 31 {
            self.widen();
        }
        let at = self.find(column as u32);
        if self.table[at][2] != self.row {
            self.table[at] = [column as u32, self.entries.len() as u32, self.row];
            self.entries.push((column as u32, zero));
        }
        &mut self.entries[self.table[at][1] as usize].1
    }

    #[cold]
    fn widen(&mut self) {
        self.table = zeros(2 * self.table.len()).expect("no memory for a row");
        for (place, &(column, _)) in self.entries.iter().enumerate() {
            let at = self.find(column);
            self.table[at] = [column, place as u32, self.row];
        }
    }

    /// Starts a new row, and leaves the old one in `columns` and `sums`. Returns its length.
    fn finish(&mut self, columns: &mut Vec<u32>, sums: &mut Vec<T>) -> usize {
        self.row += 1;
        columns.clear();
        columns.extend(self.entries.iter().map(|entry| entry.0));
        sums.clear();
        sums.extend(self.entries.drain(..).map(|entry| entry.1));
        sums.len()
    }
}

/// Sums numbers into one sparse row.
pub(crate) struct Accumulator {
    /// The sum of each column, and the row in which that was last touched.
    slots: Vec<(f64, u32)>,
    /// The `count` columns touched in this row, each once. It is one longer than `slots`.
    touched: Vec<u32>,
    count: usize,
    row: u32,
    /// Stands in for the slots, and comes with room for a finished row.
    hashed: Option<(HashedSums<f64>, Vec<f64>)>,
}

impl Accumulator {
    /// Makes one for each thread that needs it.
    pub fn maker(team: &Team, width: usize) -> impl Fn() -> Result<Self> + Sync + use<> {
        let hashed = is_hashed(team, width);
        let size = if hashed { 0 } else { width };
        move || {
            let hashed = hashed.then(|| (HashedSums::new(), Vec::new()));
            Ok(Self { slots: zeros(size)?, touched: zeros(size + 1)?, count: 0, row: 1, hashed })
        }
    }

    /// Has no branch for a term: whether a column is new is too hard to predict.
    #[inline(always)]
    pub fn add(&mut self, terms: impl Iterator<Item = (usize, f64)>, factor: f64) {
        if let Some((hashed, _)) = &mut self.hashed {
            return terms.for_each(|(j, value)| *hashed.sum(j, 0.0) += factor * value);
        }
        let (slots, touched) = (&mut self.slots[..], &mut self.touched[..]);
        let (mut count, row) = (self.count, self.row);
        for (j, value) in terms {
            let slot = &mut slots[j];
            // SAFETY: a slot is counted once in a row, so `count <= slots.len()`.
            unsafe { *touched.get_unchecked_mut(count) = j as u32 };
            count += usize::from(slot.1 != row);
            *slot = (slot.0 + factor * value, row);
        }
        self.count = count;
    }

    /// The columns that this row has touched, as a hint. There is none where they are hashed.
    #[inline(always)]
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.touched[..self.count].iter().map(|&j| j as usize)
    }

    /// The entries in the order of their first terms. They must all be taken, as a new row starts.
    #[inline(always)]
    pub fn drain(&mut self) -> impl ExactSizeIterator<Item = (usize, f64)> {
        self.row += 1;
        let (count, finished) = match &mut self.hashed {
            Some((hashed, sums)) => (hashed.finish(&mut self.touched, sums), &sums[..]),
            None => (take(&mut self.count), &[][..]),
        };
        let slots = &mut self.slots[..];
        self.touched[..count].iter().enumerate().map(move |(place, &j)| {
            let slot = slots.get_mut(j as usize);
            (j as usize, slot.map_or_else(|| finished[place], |slot| take(&mut slot.0)))
        })
    }
}

/// Sums blocks into one sparse row. They are too large to have a slot for each column.
pub(crate) struct BlockSums<const B: usize, const W: usize> {
    /// For each column, its place in the row.
    places: Vec<u32>,
    columns: Vec<u32>,
    sums: Vec<Padded<B, W>>,
    count: usize,
    /// Stands in for the places.
    hashed: Option<HashedSums<Padded<B, W>>>,
}

impl<const B: usize, const W: usize> BlockSums<B, W> {
    /// Makes one for each thread that needs it.
    pub fn maker(team: &Team, width: usize) -> impl Fn() -> Result<Self> + Sync + use<B, W> {
        let hashed = is_hashed(team, width);
        move || {
            let places = filled(if hashed { 0 } else { width }, u32::MAX)?;
            let (columns, sums) = Default::default();
            Ok(Self { places, columns, sums, count: 0, hashed: hashed.then(HashedSums::new) })
        }
    }

    /// Hands each term the sum of its column, with no branch on whether that is new.
    #[inline(always)]
    pub fn add<T>(
        &mut self,
        terms: impl ExactSizeIterator<Item = (usize, T)>,
        add: impl Fn(&mut Padded<B, W>, T),
    ) {
        if let Some(hashed) = &mut self.hashed {
            for (j, term) in terms {
                add(hashed.sum(j, [[0.0; W]; B]), term);
            }
            return;
        }
        let room = (self.count + terms.len()).min(self.places.len()) + 1;
        if self.sums.len() < room {
            self.columns.resize(room, 0);
            self.sums.resize(room, [[0.0; W]; B]);
        }
        let (places, columns, sums) = (&mut *self.places, &mut *self.columns, &mut *self.sums);
        let mut count = self.count;
        for (j, term) in terms {
            let place = (places[j] as usize).min(count);
            (places[j], columns[count]) = (place as u32, j as u32);
            count += usize::from(place == count);
            add(&mut sums[place], term);
        }
        self.count = count;
    }

    /// The entries in the order of their first terms. They must all be taken, as a new row starts.
    #[inline(always)]
    pub fn drain(&mut self) -> impl ExactSizeIterator<Item = (usize, Block<f64, B>)> {
        let count = match &mut self.hashed {
            Some(hashed) => hashed.finish(&mut self.columns, &mut self.sums),
            None => take(&mut self.count),
        };
        let places = &mut self.places;
        self.columns[..count].iter().zip(&mut self.sums).map(
            #[inline(always)]
            |(&j, sum)| {
                places.get_mut(j as usize).into_iter().for_each(|place| *place = u32::MAX);
                (j as usize, unpadded(&replace(sum, [[0.0; W]; B])))
            },
        )
    }
}
