//! A product with several columns that share each indexed read.
//!
//! A SELL window spends its time fetching one number of x for each entry. With the columns of x side by
//! side, one fetch serves them all. Each sum keeps its terms in their order, and so has the same bits.

use super::diagonals::WINDOW;
use super::window::Windows;
use crate::dense::vector;
use crate::number::{MAX_COLUMNS, Scalar};
use crate::runtime::memory::Shared;
use crate::runtime::{Isa, Team};

/// Fewer columns than this do not repay the two changes of layout.
const FEWEST_COLUMNS: usize = 4;
/// Nor do fewer indexed reads than this, for each row of x and of the product.
const FEWEST_READS: usize = 2;
const HALF: usize = MAX_COLUMNS / 2;

pub(crate) struct Interleaved<'a, T> {
    /// The rows of x, with `lanes` numbers in each.
    x: &'a [T],
    lanes: usize,
    columns: usize,
    /// For each window, its product with each column.
    products: Shared<'a, [T; WINDOW]>,
}

/// Lends `work` the columns of `x` side by side, for a matrix of so many rows, columns and indexed
/// reads. `None` if that would not be quicker, or if there is no memory for it.
pub(crate) fn with<T: Scalar, U>(
    team: &Team,
    rows: usize,
    n: usize,
    reads: usize,
    x: &[T],
    work: impl FnOnce(&Interleaved<T>) -> U,
) -> Option<U> {
    let columns = x.len() / n.max(1);
    let mut outcome = None;
    if T::PARTS == 2 || columns < FEWEST_COLUMNS || reads < FEWEST_READS * (rows + n) {
        return None;
    }
    let lanes = columns.next_multiple_of(HALF);
    let length = lanes * (n + 1) + columns * rows.next_multiple_of(WINDOW);
    _ = team.scratch(length, |room: &mut [T]| {
        let skipped = room.as_ptr().align_offset(lanes * size_of::<T>()) % lanes;
        let (side_by_side, products) = room[skipped..].split_at_mut(lanes * n);
        team.pass((lanes * n, 1), vector::GRAIN, [side_by_side], |at, _, [out]| {
            for (i, row) in (at.start / lanes..).zip(out.chunks_exact_mut(lanes)) {
                for (c, to) in row.iter_mut().enumerate() {
                    *to = x.get(c * n + i).map_or(T::ZERO, |&x| x);
                }
            }
            []
        });
        let products = Shared::new(products.as_chunks_mut().0);
        outcome = Some(work(&Interleaved { x: side_by_side, lanes, columns, products }));
    });
    outcome
}

impl<T: Scalar> Interleaved<'_, T> {
    /// The product of one column with a `window` of `part`, which starts at `row`. `None` if that window
    /// has no indices. Those of all columns are made when the first is asked for.
    ///
    /// # Safety
    /// One thread asks for all the columns of a window, in their order.
    pub unsafe fn product(
        &self,
        isa: Isa,
        part: &Windows<T>,
        window: usize,
        row: usize,
        column: usize,
    ) -> Option<&[T; WINDOW]> {
        part.is_sell(window).then_some(())?;
        let first = row / WINDOW * self.columns;
        // SAFETY: these belong to this window alone, which the caller has to itself.
        let products = unsafe { self.products.part(first..first + self.columns) };
        match (column, self.lanes) {
            (0, HALF) => {
                part.multiply_interleaved::<HALF>(isa, window, self.x.as_chunks().0, products)
            }
            (0, _) => part.multiply_interleaved::<MAX_COLUMNS>(
                isa,
                window,
                self.x.as_chunks().0,
                products,
            ),
            _ => {}
        }
        Some(&products[column])
    }
}
