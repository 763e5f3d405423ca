//! One rank's rows of a real matrix, in a form that can move to other ranks.

use super::route::{Apply, End, around};
use crate::Result;
use crate::kernel::memory::{collect, filled, push, zeros};
use crate::kernel::{Scalar, Sparse, Team};
use crate::operator::{Matrix, Operator, real_form};
use crate::solver::ranks::Ranks;
use crate::solver::rows::Rows;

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

pub(in crate::solver) struct Spread<'a> {
    pub block: Sparse<'a, f64>,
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
        let (Rows { block, couplings, ranks }, parts, mut far) = (rows, T::PARTS, Vec::new());
        for (i, at, ghost) in couplings.all().filter(|entry| couplings.values[entry.1] != T::ZERO) {
            for (p, q) in (0..parts * parts).map(|k| (k / parts, k % parts)) {
                let value = real_form(couplings.values[at], p, q);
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
        let (n, mut ghosts) = (block.rows(), collect(far.iter().map(|entry| entry.1))?);
        ghosts.sort_unstable();
        ghosts.dedup();
        ghosts.shrink_to_fit();
        far.iter_mut().for_each(|entry| entry.1 = ghosts.partition_point(|&j| j < entry.1));
        far.sort_unstable_by_key(|entry| (entry.0, entry.1));
        let (couplings, firsts) = (of_entries(team, (n, ghosts.len()), &far)?, ranks.firsts(n)?);
        let wanted = End::new(ghosts.len(), firsts.len() - 1, |g| owner(&firsts, ghosts[g]))?;
        let asked =
            wanted.1.iter().zip(&firsts).map(|(own, first)| {
                collect(own.iter().map(|&g| (ghosts[g as usize] - first) as f64))
            });
        let asked = ranks.send(asked.collect::<Result<_>>()?)?;
        let asked = asked.iter().map(|own| collect(own.iter().map(|&i| i as u32)));
        let halo = [End(n, asked.collect::<Result<_>>()?), wanted];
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
        let far = self.halo[0].hand_over(ranks, &self.halo[1], &own)?;
        Ok(move |j: usize| if j < own.len() { own[j] } else { far[j - own.len()] })
    }

    /// `r − Az`, for `width` columns.
    pub(super) fn residual(
        &self,
        (team, ranks): (&Team, &dyn Ranks),
        [r, z]: [&[f64]; 2],
        width: usize,
    ) -> Result<Vec<f64>> {
        let (n, far) = (self.block.rows(), self.halo[0].carry(ranks, &self.halo[1], z, width)?);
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

    /// Sends each row to its `place`: a rank, and a key by which rows are put in order there. Returns the
    /// route that they took, and the matrix there.
    pub(super) fn moved(
        &self,
        (team, ranks): (&Team, &dyn Ranks),
        place: impl Fn(usize) -> (usize, f64),
    ) -> Result<([End; 2], Spread<'static>)> {
        let here = End::new(self.block.rows(), self.firsts.len() - 1, |i| place(i).0)?;
        let keys = here.1.iter().map(|own| collect(own.iter().map(|&i| place(i as usize).1)));
        let (keys, mut order) = (ranks.send(keys.collect::<Result<_>>()?)?, Vec::new());
        for (rank, own) in keys.iter().enumerate() {
            own.iter()
                .enumerate()
                .try_for_each(|(k, &key)| push(&mut order, (key as u64, rank, k)))?;
        }
        order.sort_unstable();
        let (n, lists) = (order.len(), keys.iter().map(|own| zeros(own.len())));
        let mut there = End(n, lists.collect::<Result<_>>()?);
        order.into_iter().zip(0..).for_each(|((_, rank, k), new)| there.1[rank][k] = new);
        let first = ranks.firsts(n)?[ranks.rank()];
        let numbers = collect((first..first + n).map(|number| number as f64))?;
        let number = self.extended(ranks, there.hand_over(ranks, &here, &numbers)?)?;

        // A row travels as its length, and then a column and a value for each entry.
        let mut parcels = vec![Vec::new(); here.1.len()];
        for (parcel, own) in parcels.iter_mut().zip(&here.1) {
            for i in own.iter().map(|&i| i as usize) {
                push(parcel, [self.row(i).count() as f64, 0.0])?;
                self.row(i).try_for_each(|(j, value)| push(parcel, [number(j), value]))?;
            }
        }
        let mut parcels = ranks.send(parcels.into_iter().map(Vec::into_flattened).collect())?;
        let (mut rows, mut far) = (filled::<&[[f64; 2]]>(n, &[])?, Vec::new());
        for (parcel, own) in parcels.iter_mut().zip(&there.1) {
            let mut rest = parcel.as_chunks_mut::<2>().0;
            for i in own.iter().map(|&i| i as usize) {
                let row = &mut rest.split_off_mut(..=rest[0][0] as usize).unwrap_or_default()[1..];
                row.sort_unstable_by_key(|entry| entry[0] as usize);
                let foreign = |&&[j, value]: &&[f64; 2]| {
                    (j as usize).wrapping_sub(first) >= n && value != 0.0
                };
                row.iter()
                    .filter(foreign)
                    .try_for_each(|&[j, a]| push(&mut far, (i, j as usize, a)))?;
                rows[i] = row;
            }
        }
        let block = Sparse::of_rows(team, (n, n), 1 << 10, |i, out| {
            let entries =
                rows[i].iter().map(|&[j, value]| ((j as usize).wrapping_sub(first), value));
            out.extend(entries.map(|(j, value)| (j < n, j, value)));
        })?;
        drop(parcels);
        Ok(([here, there], Spread::new(team, ranks, block, far)?))
    }

    /// What `make` builds of the whole matrix on the first rank, as a function of the rows here.
    #[cfg(feature = "cholesky")]
    pub fn gathered<M: Operator<f64> + Send + Sync + 'static>(
        &self,
        (team, ranks): (&Team, &dyn Ranks),
        make: impl FnOnce(&Matrix<f64>) -> Result<M>,
    ) -> Result<Apply> {
        let (route, Spread { block, .. }) = self.moved((team, ranks), |_| (0, 0.0))?;
        let made = (block.rows() > 0).then(|| make(&(&block).into())).transpose()?;
        Ok(around(
            route,
            Box::new(move |team, ranks, r, _| {
                let mut z = zeros(r.len())?;
                let outcome =
                    made.iter().try_for_each(|made| made.apply(team, r, &mut z).map(drop));
                ranks.or_nan(outcome.map(|()| z), r.len())
            }),
        ))
    }
}

fn owner(firsts: &[usize], number: usize) -> usize {
    firsts.partition_point(|&first| first <= number) - 1
}
