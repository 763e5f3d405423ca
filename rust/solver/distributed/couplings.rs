//! The entries of a rank's rows that lie in the columns of other ranks.

use crate::Result;
use crate::number::Scalar;
use crate::runtime::memory::collect;

/// Compressed rows, for those of the border alone.
pub(crate) struct Couplings<T> {
    pub border: Vec<usize>,
    pub starts: Vec<usize>,
    /// The ghost of each entry, counted from 0, and the number of each ghost in the whole matrix.
    pub ghosts: Vec<u32>,
    pub numbers: Vec<usize>,
    /// Each entry, and its partner across the diagonal. An entry is stored if either is not zero.
    pub values: Vec<T>,
    pub partners: Vec<T>,
}

impl<T: Scalar> Couplings<T> {
    pub fn none() -> Self {
        let (border, starts, ghosts, numbers, values, partners) = Default::default();
        Self { border, starts, ghosts, numbers, values, partners }
    }

    /// The places of the entries in the `k`th row of the border, with their ghosts.
    #[inline(always)]
    pub(crate) fn places(&self, k: usize) -> impl Iterator<Item = (usize, usize)> {
        (self.starts[k]..self.starts[k + 1]).map(|at| (at, self.ghosts[at] as usize))
    }

    /// The row, the place and the ghost of every entry.
    pub(crate) fn all(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        let rows = self.border.iter().enumerate();
        rows.flat_map(|(k, &i)| self.places(k).map(move |(at, ghost)| (i, at, ghost)))
    }

    /// Those of `edit(i, j, a_ij)`, for a block of order `n`.
    pub(crate) fn edited(&self, n: usize, edit: impl Fn(usize, usize, T) -> T) -> Result<Self> {
        let mut values = collect(self.values.iter().copied())?;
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
        let values = collect(self.values.iter().zip(&self.partners).map(mean))?;
        let partners = collect(values.iter().map(|value| value.conj()))?;
        self.with_values(values, partners)
    }

    fn with_values(&self, values: Vec<T>, partners: Vec<T>) -> Result<Self> {
        let [border, starts, numbers] =
            [&self.border, &self.starts, &self.numbers].map(|v| collect(v.iter().copied()));
        let ghosts = collect(self.ghosts.iter().copied())?;
        Ok(Self { border: border?, starts: starts?, ghosts, numbers: numbers?, values, partners })
    }
}
