//! Compressed rows or columns, borrowed from the caller.
//!
//! Every index is checked where it is used, so arrays that were damaged after they were accepted
//! give an error.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::dense::vector;
use crate::error::require;
use crate::number::{PerColumn, Scalar, as_parts, as_scalars, as_scalars_mut};
use crate::runtime::{Team, gathering, grain};
use crate::sparse::{Sparse, require_index};
use crate::{Error, Result};

/// Entries in a task of a product. They fit the second-level cache, for all columns to share.
const GROUP_ENTRIES: usize = 1 << 15;

/// Where each row starts, and the column of each entry: SciPy's `indptr` and `indices`.
#[derive(Clone, Copy, Debug)]
pub enum Indices<'a> {
    /// 32-bit indices.
    Narrow(&'a [i32], &'a [i32]),
    /// 64-bit indices.
    Wide(&'a [i64], &'a [i64]),
}

/// Evaluates `$body` with the two arrays, whichever their type. `as usize` makes a negative index
/// too large for any matrix.
macro_rules! with_indices {
    ($indices:expr, |$starts:ident, $columns:ident| $body:expr) => {
        match $indices {
            Indices::Narrow($starts, $columns) => $body,
            Indices::Wide($starts, $columns) => $body,
        }
    };
}
pub(super) use with_indices;

/// A square sparse matrix in CSR or CSC form.
#[derive(Clone, Copy, Debug)]
pub struct Csr<'a, T> {
    pub(super) indices: Indices<'a>,
    pub(super) values: &'a [T],
    pub(super) order: usize,
    pub(super) transposed: bool,
}

impl<'a, T: Scalar> Csr<'a, T> {
    /// Borrows compressed rows.
    pub fn new(indices: Indices<'a>, values: &'a [T]) -> Result<Self> {
        let (ends, stored) = with_indices!(indices, |starts, columns| {
            let ends = starts.first().zip(starts.last());
            (ends.map(|(&a, &z)| (starts.len() - 1, a as isize, z as isize)), columns.len())
        });
        let Some((order, first, last)) = ends else {
            return Err(Error::Invalid("indptr is empty".into()));
        };
        require!(first == 0, "indptr starts at {first}, not at 0");
        require!(
            last as usize <= stored && stored == values.len(),
            "indptr ends at {last}, but there are {stored} indices and {} values",
            values.len()
        );
        Ok(Self { indices, values: &values[..last as usize], order, transposed: false })
    }

    /// Reads the same arrays as compressed columns.
    pub fn by_columns(self) -> Self {
        Self { transposed: true, ..self }
    }

    pub(super) fn grain(&self) -> usize {
        grain(self.order, self.values.len() + 2 * self.order, GROUP_ENTRIES)
    }

    /// The stored entry in row `i` and column `j`, if the row is in order.
    #[inline]
    pub(super) fn find(&self, i: usize, j: usize) -> Option<T> {
        with_indices!(self.indices, |starts, columns| {
            let span = starts[i] as usize..starts[i + 1] as usize;
            let at = columns.get(span.clone())?.binary_search_by_key(&j, |&k| k as usize).ok()?;
            self.values.get(span.start + at).copied()
        })
    }

    /// Writes `map` of the diagonal entries from row `first` on, if the rows are in order. Counting the columns
    /// before each is quicker than bisection on rows of a usual length.
    pub(super) fn map_diagonal<U>(&self, first: usize, out: &mut [U], map: impl Fn(T) -> U) {
        with_indices!(self.indices, |starts, columns| {
            for ((i, ends), out) in (first..).zip(starts[first..].windows(2)).zip(out) {
                let row = columns.get(ends[0] as usize..ends[1] as usize).unwrap_or_default();
                let before = row.iter().map(|&j| u32::from(j < i as _)).sum::<u32>() as usize;
                let value = self.values.get(ends[0] as usize + before);
                *out =
                    map(*value.filter(|_| row.get(before) == Some(&(i as _))).unwrap_or(&T::ZERO));
            }
        })
    }

    /// Calls `visit` for each stored entry of a row. False if an index is damaged.
    #[inline(always)]
    pub(super) fn visit(&self, i: usize, mut visit: impl FnMut(usize, T)) -> bool {
        with_indices!(self.indices, |starts, columns| {
            let span = starts[i] as usize..starts[i + 1] as usize;
            let (Some(columns), Some(values)) = (columns.get(span.clone()), self.values.get(span))
            else {
                return false;
            };
            for (&j, &value) in columns.iter().zip(values) {
                if j as usize >= self.order {
                    return false;
                }
                visit(j as usize, value);
            }
            true
        })
    }

    /// Names the first damage in these rows.
    pub(super) fn validate(&self, rows: Range<usize>) -> Result<()> {
        let n = self.order;
        let line = if self.transposed { "column" } else { "row" };
        with_indices!(self.indices, |starts, columns| {
            for i in rows {
                let start = starts[i];
                let end = starts[i + 1];
                require!(start <= end, "indptr falls from {start} to {end} at {line} {i}");
                require!(
                    start >= 0 && end as usize <= self.values.len(),
                    "indptr is out of range at {line} {i}: {start} to {end}, with {} entries",
                    self.values.len()
                );
                for &j in &columns[start as usize..end as usize] {
                    require!(
                        (j as usize) < n,
                        "index {j} in {line} {i} is out of range for order {n}"
                    );
                }
            }
        });
        Ok(())
    }

    pub(super) fn damage(&self) -> Error {
        let changed = || Error::Invalid("the matrix changed while it was in use".into());
        self.validate(0..self.order).err().unwrap_or_else(changed)
    }

    /// `y ← Ax` and `xᵀy`. Compressed columns are taken to be Hermitian.
    pub(super) fn apply(&self, team: &Team, x: &[T::Real], y: &mut [T::Real]) -> Result<PerColumn> {
        let n = self.order;
        let isa = team.isa();
        let damaged = AtomicBool::new(false);
        let shape = (n, super::width(n * T::PARTS, x, y)?);

        let x = as_scalars::<T>(x);
        let y = as_scalars_mut::<T>(y);
        let conjugate = self.transposed;
        let [dots] = team.pass(shape, self.grain(), [y], |rows, column, [y]| {
            let x = &x[column * n..][..n];
            let whole = with_indices!(self.indices, |starts, columns| gathering!(isa, || {
                for (y, ends) in y.iter_mut().zip(starts[rows.start..=rows.end].windows(2)) {
                    let span = ends[0] as usize..ends[1] as usize;
                    let mut sum = T::ZERO;
                    for (&j, &a) in columns.get(span.clone())?.iter().zip(self.values.get(span)?) {
                        sum += (if conjugate { a.conj() } else { a }) * *x.get(j as usize)?;
                    }
                    *y = sum;
                }
                Some(())
            }));
            damaged.fetch_or(whole.is_none(), Relaxed);
            [vector::serial_dot(isa, as_parts(&x[rows]), as_parts(y))]
        });
        if damaged.into_inner() { Err(self.damage()) } else { Ok(dots) }
    }

    /// The matrix with checked 32-bit indices, borrowing what it can. Compressed columns are taken
    /// to be Hermitian.
    pub(super) fn sparse(&self, team: &Team) -> Result<Sparse<'a, T>> {
        let n = self.order;
        let entries = self.values.len();
        require_index(n.max(entries))?;
        team.map(n, 4 * self.grain(), |rows| {
            let sound = with_indices!(self.indices, |starts, columns| {
                let span = starts[rows.start] as usize..starts[rows.end] as usize;
                let ends = starts[rows.start..=rows.end].windows(2);
                ends.fold(span.end <= entries, |sound, ends| sound & (ends[0] <= ends[1]))
                    && columns.get(span).is_some_and(|columns| {
                        columns.iter().fold(true, |sound, &j| sound & (0..n as _).contains(&j))
                    })
            });
            if sound { Ok(()) } else { Err(self.damage()) }
        })?;
        let narrow = |wide: &[i64]| team.tabulate(wide.len(), GROUP_ENTRIES, |k| wide[k] as u32);
        let (starts, columns) = match self.indices {
            Indices::Narrow(starts, columns) => {
                let cast = |indices| Cow::Borrowed(bytemuck::cast_slice(indices));
                (cast(starts), cast(&columns[..entries]))
            }
            Indices::Wide(starts, columns) => {
                (narrow(starts)?.into(), narrow(&columns[..entries])?.into())
            }
        };
        let values = if T::PARTS == 2 && self.transposed {
            team.tabulate(entries, GROUP_ENTRIES, |k| self.values[k].conj())?.into()
        } else {
            Cow::Borrowed(self.values)
        };
        Ok(Sparse { width: n, starts, columns, values })
    }
}
