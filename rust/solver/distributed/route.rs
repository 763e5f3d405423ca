//! How the entries of a vector travel between ranks, and the functions that they travel to.

use super::ranks::Ranks;
use crate::Result;
use crate::dense::vector;
use crate::number::PerColumn;
use crate::operator::{Operator, width};
use crate::runtime::Team;
use crate::runtime::memory::{collect, push, reserve, zeros};

/// Applies `M⁻¹` to so many columns. A rank that fails in it stays in step, and returns NaN.
pub(crate) type Apply =
    Box<dyn Fn(&Team, &dyn Ranks, &[f64], usize) -> Result<Vec<f64>> + Send + Sync>;

/// One end of a route: the length of a column there, and which of its entries go by way of each rank.
pub(crate) struct End(pub usize, pub Vec<Vec<u32>>);

impl End {
    /// Each of `n` entries goes by way of its own `rank`, out of so many.
    pub fn new(n: usize, ranks: usize, rank: impl Fn(usize) -> usize) -> Result<Self> {
        let mut lists = vec![Vec::new(); ranks];
        (0..n).try_for_each(|i| push(&mut lists[rank(i)], i as u32)).map(|()| Self(n, lists))
    }

    fn places(&self, width: usize) -> impl Iterator<Item = usize> {
        let entries = self.1.iter().flatten();
        entries.flat_map(move |&i| (0..width).map(move |c| c * self.0 + i as usize))
    }

    /// For each rank, the `value` of each entry that goes to it.
    pub fn parcels(&self, value: impl Fn(usize) -> f64) -> Result<Vec<Vec<f64>>> {
        self.1.iter().map(|own| collect(own.iter().map(|&i| value(i as usize)))).collect()
    }

    /// The `value` of each entry at this end, as a column at the `other`. This is for a set-up, which any
    /// rank may leave.
    pub fn hand_over(
        &self,
        ranks: &dyn Ranks,
        other: &Self,
        value: impl Fn(usize) -> f64,
    ) -> Result<Vec<f64>> {
        let came = ranks.send(self.parcels(value)?)?;
        let mut arrived = zeros(other.0)?;
        other.places(1).zip(came.iter().flatten()).for_each(|(at, &value)| arrived[at] = value);
        Ok(arrived)
    }

    /// The same for the `width` columns of a `block` in a cycle, where every rank stays in step.
    pub fn carry(
        &self,
        ranks: &dyn Ranks,
        other: &Self,
        block: &[f64],
        width: usize,
    ) -> Result<Vec<f64>> {
        let counts =
            [self, other].map(|end| Vec::from_iter(end.1.iter().map(|own| width * own.len())));
        let mut table = Vec::new();
        let mut arrived = zeros(width * other.0)?;
        reserve(&mut table, counts[0].iter().sum())?;
        table.extend(self.places(width).map(|at| block[at]));
        let table = ranks.shuffle(table, counts)?;
        other.places(width).zip(table).for_each(|(at, value)| arrived[at] = value);
        Ok(arrived)
    }
}

/// The rank that has the unknown with this `number`, given the first row of each.
pub(super) fn owner(firsts: &[usize], number: usize) -> usize {
    firsts.partition_point(|&first| first <= number) - 1
}

/// The route from each rank's unknowns to the `ghosts` of the others. Those are numbers in the whole matrix,
/// and `firsts` has the first row of each rank, and then the order.
pub(crate) fn halo(ranks: &dyn Ranks, firsts: &[usize], ghosts: &[usize]) -> Result<[End; 2]> {
    let wanted = End::new(ghosts.len(), firsts.len() - 1, |g| owner(firsts, ghosts[g]))?;
    let place = |g: usize| (ghosts[g] - firsts[owner(firsts, ghosts[g])]) as f64;
    let asked = ranks.send(wanted.parcels(place)?)?;
    let asked = asked.iter().map(|own| collect(own.iter().map(|&i| i as u32)));
    let n = firsts[ranks.rank() + 1] - firsts[ranks.rank()];
    Ok([End(n, asked.collect::<Result<_>>()?), wanted])
}

/// A function of the entries `there`, as one of those `here`.
pub(super) fn around([here, there]: [End; 2], apply: Apply) -> Apply {
    Box::new(move |team, ranks, r, width| {
        let z = apply(team, ranks, &here.carry(ranks, &there, r, width)?, width)?;
        there.carry(ranks, &here, &z, width)
    })
}

/// Such a function as an operator on columns of this size, with the ranks that one call lends.
pub(crate) struct Joint<'a>(pub &'a Apply, pub &'a dyn Ranks, pub usize);

impl Operator<f64> for Joint<'_> {
    fn size(&self) -> usize {
        self.2
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        let &Self(apply, ranks, size) = self;
        let width = width(self.2, r, z)?;
        let found = apply(team, ranks, r, width)?;
        // NaN comes from a rank that has failed. The next sum tells all, and that rank has the cause.
        match !ranks.is_idle() && found.iter().all(|value| value.is_finite()) {
            true => z.copy_from_slice(&found),
            false => z.fill(0.0),
        }
        Ok(vector::dot(team, (size, width), r, z))
    }
}
