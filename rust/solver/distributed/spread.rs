//! One rank's rows of a real matrix, in a form that can move to other ranks.

use super::ranks::Ranks;
use super::route::{End, halo, owner};
use super::rows::Rows;
use crate::Result;
use crate::number::Scalar;
use crate::operator::{Matrix, Operator, real_form};
use crate::runtime::Team;
use crate::runtime::memory::{collect, push, zeros};
use crate::sparse::Sparse;

/// The matrix of these entries, each with its row and column. They are sorted by rows.
pub(super) fn of_entries(
    team: &Team,
    shape: (usize, usize),
    entries: &[(usize, usize, f64)],
) -> Result<Sparse<'static, f64>> {
    Sparse::of_rows(team, shape, 1 << 14, |i, out| {
        let rest = entries[entries.partition_point(|entry| entry.0 < i)..].iter();
        rest.take_while(|entry| entry.0 == i).for_each(|&(_, j, value)| out.push(j, value));
    })
}

pub(crate) struct Spread<'a> {
    pub(super) block: Sparse<'a, f64>,
    /// It has a column for each ghost.
    pub(super) couplings: Sparse<'static, f64>,
    /// The number of each ghost in the whole matrix.
    ghosts: Vec<usize>,
    /// The first row of each rank, and then the order.
    pub(super) firsts: Vec<usize>,
    /// From the unknowns here to the ghosts.
    halo: [End; 2],
}

impl<'a> Spread<'a> {
    /// The real form of these `rows`.
    pub fn of<T: Scalar>(team: &Team, rows: &Rows<'a, T>) -> Result<Self> {
        let Rows { block, couplings, ranks } = rows;
        let parts = T::PARTS;
        let mut far = Vec::new();
        for (i, at, ghost) in
            couplings.all().filter(|entry| couplings.rows.values[entry.1] != T::ZERO)
        {
            for (p, q) in (0..parts * parts).map(|k| (k / parts, k % parts)) {
                let value = real_form(couplings.rows.values[at], p, q);
                push(&mut far, (parts * i + p, parts * couplings.numbers[ghost] + q, value))?;
            }
        }
        let block = if ranks.is_idle() { Sparse::default() } else { block.real_form(team)? };
        Self::new(team, *ranks, block, far)
    }

    /// `far` lists the other entries, each with its row here and its column in the whole matrix.
    pub(super) fn new(
        team: &Team,
        ranks: &dyn Ranks,
        block: Sparse<'a, f64>,
        mut far: Vec<(usize, usize, f64)>,
    ) -> Result<Self> {
        let n = block.rows();
        let mut ghosts = collect(far.iter().map(|entry| entry.1))?;
        ghosts.sort_unstable();
        ghosts.dedup();
        ghosts.shrink_to_fit();
        far.iter_mut().for_each(|entry| entry.1 = ghosts.partition_point(|&j| j < entry.1));
        far.sort_unstable_by_key(|entry| (entry.0, entry.1));
        let couplings = of_entries(team, (n, ghosts.len()), &far)?;
        let firsts = ranks.firsts(n)?;
        let halo = halo(ranks, &firsts, &ghosts)?;
        Ok(Self { block, couplings, ghosts, firsts, halo })
    }

    /// The entries of row i. Unknowns are counted from 0, and the ghosts after them.
    pub(super) fn row(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let far = self.couplings.row(i).map(|(ghost, value)| (self.block.rows() + ghost, value));
        self.block.row(i).chain(far)
    }

    /// The rank that has an unknown or a ghost, and its place there.
    pub(super) fn home(&self, ranks: &dyn Ranks, j: usize) -> (usize, usize) {
        let Some(ghost) = j.checked_sub(self.block.rows()) else { return (ranks.rank(), j) };
        let rank = owner(&self.firsts, self.ghosts[ghost]);
        (rank, self.ghosts[ghost] - self.firsts[rank])
    }

    /// The unknowns that are coupled to another rank's, from either side.
    pub(super) fn border(&self) -> Result<Vec<u32>> {
        let mut marks = collect(self.couplings.starts.windows(2).map(|ends| ends[0] < ends[1]))?;
        self.halo[0].1.iter().flatten().for_each(|&i| marks[i as usize] = true);
        let mut border = collect(0..marks.len() as u32)?;
        border.retain(|&i| marks[i as usize]);
        Ok(border)
    }

    /// For each unknown or ghost, the one of `values` that it has on its own rank.
    pub(super) fn extended(
        &self,
        ranks: &dyn Ranks,
        own: Vec<f64>,
    ) -> Result<impl Fn(usize) -> f64> {
        let far = self.halo[0].hand_over(ranks, &self.halo[1], |i| own[i])?;
        Ok(move |j: usize| if j < own.len() { own[j] } else { far[j - own.len()] })
    }

    /// `r − Az`, for `width` columns.
    pub(super) fn residual(
        &self,
        team: &Team,
        ranks: &dyn Ranks,
        [r, z]: [&[f64]; 2],
        width: usize,
    ) -> Result<Vec<f64>> {
        let n = self.block.rows();
        let far = self.halo[0].carry(ranks, &self.halo[1], z, width)?;
        let mut left = zeros(r.len())?;
        if n > 0 {
            Matrix::from(&self.block).apply(team, z, &mut left)?;
        }
        for (k, left) in left.iter_mut().enumerate() {
            let terms =
                self.couplings.row(k % n).map(|(g, a)| a * far[k / n * self.ghosts.len() + g]);
            *left = r[k] - *left - terms.sum::<f64>();
        }
        Ok(left)
    }
}
