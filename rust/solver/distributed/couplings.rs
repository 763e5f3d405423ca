//! The entries of a rank's rows that lie in the columns of other ranks.

use crate::Result;
use crate::number::Scalar;
use crate::runtime::memory::collect;
use crate::sparse::Sparse;

pub(crate) struct Couplings<T: Scalar> {
    /// The rows that have any.
    pub border: Vec<usize>,
    /// A row for each of those, and a column for each ghost.
    pub rows: Sparse<'static, T>,
    /// The partner of each entry across the diagonal. An entry is stored if either is not zero.
    pub partners: Vec<T>,
    /// The number of each ghost in the whole matrix.
    pub numbers: Vec<usize>,
}

impl<T: Scalar> Couplings<T> {
    pub fn none() -> Self {
        Self {
            border: Vec::new(),
            rows: Sparse::default(),
            partners: Vec::new(),
            numbers: Vec::new(),
        }
    }

    /// The places of the entries in the `k`th row of the border, with their ghosts.
    #[inline(always)]
    pub(crate) fn places(&self, k: usize) -> impl Iterator<Item = (usize, usize)> {
        self.rows.span(k..k + 1).zip(self.rows.pattern(k).iter().map(|&ghost| ghost as usize))
    }

    /// The row, the place and the ghost of every entry.
    pub(crate) fn all(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        let rows = self.border.iter().enumerate();
        rows.flat_map(|(k, &i)| self.places(k).map(move |(at, ghost)| (i, at, ghost)))
    }

    /// Those of `edit(i, j, a_ij)`, for a block of order `n`.
    pub(crate) fn edited(&self, n: usize, edit: impl Fn(usize, usize, T) -> T) -> Result<Self> {
        let mut values = collect(self.rows.values.iter().copied())?;
        let mut partners = collect(self.partners.iter().copied())?;
        for (i, at, ghost) in self.all() {
            values[at] = edit(i, n + ghost, values[at]);
            partners[at] = edit(n + ghost, i, partners[at]);
        }
        self.with_values(values, partners)
    }

    /// Those of `(A + Aᴴ) / 2`.
    pub(crate) fn symmetric_part(&self) -> Result<Self> {
        let mean = |(own, across): (&T, &T)| {
            T::new(own.re() / 2.0 + across.re() / 2.0, own.im() / 2.0 - across.im() / 2.0)
        };
        let values = collect(self.rows.values.iter().zip(&self.partners).map(mean))?;
        let partners = collect(values.iter().map(|value| value.conj()))?;
        self.with_values(values, partners)
    }

    fn with_values(&self, values: Vec<T>, partners: Vec<T>) -> Result<Self> {
        let starts = collect(self.rows.starts.iter().copied())?;
        let ghosts = collect(self.rows.columns.iter().copied())?;
        Ok(Self {
            border: collect(self.border.iter().copied())?,
            rows: Sparse::owned(self.rows.width, starts, ghosts, values),
            partners,
            numbers: collect(self.numbers.iter().copied())?,
        })
    }
}
