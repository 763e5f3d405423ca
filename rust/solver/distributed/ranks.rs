//! The sums and exchanges of the processes, or *ranks*, that share a matrix by rows. One process is
//! the case of one rank, for which there is nothing to do.
//!
//! Every rank makes every call, so whatever decides on a call must be known to all. A rank that has
//! failed joins the next sum, which then fails on all. So `?` needs no care.

use std::ops::Range;

use crate::dense::vector;
use crate::number::{PerColumn, Real, Scalar};
use crate::operator::{Local, Reduction};
use crate::runtime::memory::{collect, filled, reserve};
use crate::{Error, Result};

/// A rank's *ghosts* are the unknowns of other ranks to which its own are coupled.
pub(crate) trait Ranks: Reduction + Sync {
    fn rank(&self) -> usize {
        0
    }

    /// The number of this rank's first row, unless it is the only rank.
    fn first(&self) -> Option<usize> {
        None
    }

    /// A rank without rows is lent one, which is coupled to nothing and does not count.
    fn is_idle(&self) -> bool {
        false
    }

    /// Replaces each number by its total over the ranks.
    fn add(&self, _partial: &mut [f64]) -> Result<()> {
        Ok(())
    }

    /// The numbers of all ranks, in their order.
    fn gather(&self, own: Vec<f64>) -> Result<Vec<f64>> {
        Ok(own)
    }

    /// Sends a parcel of any length to each rank, and returns those that came.
    fn send(&self, parcels: Vec<Vec<f64>>) -> Result<Vec<Vec<f64>>> {
        Ok(parcels)
    }

    /// The same in one table, given the `counts` that go and those that come. It starts with no sum.
    fn shuffle(&self, table: Vec<f64>, _counts: [Vec<usize>; 2]) -> Result<Vec<f64>> {
        Ok(table)
    }

    /// The unknowns here that are ghosts elsewhere.
    fn sent(&self) -> &[usize] {
        &[]
    }

    /// Starts to send a table that has `width` numbers for each of those.
    fn start(&self, _table: Vec<f64>, _width: usize) -> Result<()> {
        Ok(())
    }

    /// Waits for the same of each ghost.
    fn finish(&self) -> Result<Vec<f64>> {
        Ok(Vec::new())
    }

    /// Takes an error on which this rank cannot leave, since its neighbours wait for an exchange. If
    /// this returns `Ok`, the rank goes on with NaN until the next sum.
    fn defer(&self, error: Error) -> Result<()> {
        Err(error)
    }

    /// Gives every rank the same `outcome`, of work that may have failed on some.
    fn agree(&self, outcome: Result<()>) -> Result<()> {
        outcome
    }
}

impl Ranks for Local {}

impl dyn Ranks + '_ {
    pub fn is_alone(&self) -> bool {
        self.first().is_none()
    }

    /// The rows that count, of a block of order `n`.
    pub fn own(&self, n: usize) -> Range<usize> {
        0..if self.is_idle() { 0 } else { n }
    }

    /// The number of this rank's row `i` in the whole matrix.
    pub fn number(&self, i: usize) -> usize {
        self.first().unwrap_or(0) + i
    }

    /// The row of a block of order `n` that has this `number`, if it is here.
    pub fn row(&self, number: usize, n: usize) -> Option<usize> {
        number.checked_sub(self.number(0)).filter(|i| self.own(n).contains(i))
    }

    pub fn total<const N: usize>(&self, mut partial: [f64; N]) -> Result<[f64; N]> {
        self.add(&mut partial).map(|()| partial)
    }

    pub fn any(&self, found: bool) -> Result<bool> {
        Ok(self.total([f64::from(found)])?[0] > 0.0)
    }

    /// The first row of each rank and then the order, of a matrix that has `n` rows here.
    pub fn firsts(&self, n: usize) -> Result<Vec<usize>> {
        let mut firsts = vec![0];
        self.gather(vec![n as f64])?
            .iter()
            .for_each(|&n| firsts.push(firsts[firsts.len() - 1] + n as usize));
        Ok(firsts)
    }

    /// What was `found`, or else so many NaNs, with which this rank stays in step.
    pub fn or_nan(&self, found: Result<Vec<f64>>, length: usize) -> Result<Vec<f64>> {
        found.or_else(|error| self.defer(error).and_then(|()| filled(length, f64::NAN)))
    }

    /// The 2-norm, safe from overflow and underflow.
    pub fn norm<R: Real>(&self, parts: &[R]) -> Result<f64> {
        let squares = |a: &PerColumn| {
            let [sum] = vector::zip([parts], [], |[v], []| [(a[0] * v).powi(2)]);
            Ok::<_, Error>(PerColumn::all(sum))
        };
        let own = vector::safe_norm(1, squares)?[0];
        Ok(self.gather(vec![own])?.into_iter().fold(0.0, f64::hypot))
    }

    /// The number of the unknown with the greatest `size`, among `n` here, and that size.
    pub fn peak(&self, n: usize, size: impl Fn(usize) -> f64) -> Result<(usize, f64)> {
        let by_size = |a: &[f64; 2], b: &[f64; 2]| a[1].total_cmp(&b[1]);
        let own = self.own(n).map(|i| (i, size(i))).max_by(|a, b| a.1.total_cmp(&b.1));
        let own = own.map_or(Vec::new(), |(i, size)| vec![self.number(i) as f64, size]);
        let all = self.gather(own)?;
        let peak = all.as_chunks().0.iter().copied().max_by(by_size).unwrap_or_default();
        Ok((peak[0] as usize, peak[1]))
    }

    /// The `value` of the unknown with this `number`, from the rank whose `n` rows include it.
    pub fn at<S: Scalar>(&self, number: usize, n: usize, value: impl Fn(usize) -> S) -> Result<S> {
        let own = self.row(number, n).map_or(S::ZERO, value);
        self.total([own.re(), own.im()]).map(|[re, im]| S::new(re, im))
    }

    /// The `value` that each ghost has on its own rank.
    pub fn of_ghosts(&self, value: impl Fn(usize) -> f64) -> Result<Vec<f64>> {
        let table = collect(self.sent().iter().map(|&i| value(i)))?;
        self.add(&mut [])?;
        self.start(table, 1).and_then(|()| self.finish())
    }

    /// The `flags` of this rank's unknowns, followed by those of its ghosts.
    pub fn extended(&self, mut flags: Vec<bool>) -> Result<Vec<bool>> {
        let far = self.of_ghosts(|i| f64::from(flags[i]))?;
        reserve(&mut flags, far.len())?;
        flags.extend(far.iter().map(|&flag| flag > 0.0));
        Ok(flags)
    }
}
