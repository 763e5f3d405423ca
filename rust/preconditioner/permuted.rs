//! A preconditioner with a numbering of its own, for vectors in the caller's.

use crate::Result;
use crate::number::{PerColumn, Real};
use crate::operator::Operator;
use crate::runtime::Team;
use crate::runtime::memory::zeros;

pub struct Permuted<'a, R> {
    pub inverse: &'a dyn Operator<R>,
    /// The caller's number of each unknown.
    pub order: &'a [u32],
}

impl<R: Real> Operator<R> for Permuted<'_, R> {
    fn size(&self) -> usize {
        self.inverse.size()
    }

    fn apply(&self, team: &Team, r: &[R], z: &mut [R]) -> Result<PerColumn> {
        let size = self.size();
        let parts = size / self.order.len();
        let places =
            || self.order.iter().flat_map(|&old| old as usize * parts..(old as usize + 1) * parts);
        let mut given = zeros(r.len())?;
        team.each(r.chunks(size).zip(given.chunks_mut(size)), |(r, given)| {
            places().zip(given).for_each(|(old, given)| *given = r[old]);
            Ok(())
        })?;
        let mut found = zeros(r.len())?;
        let dots = self.inverse.apply(team, &given, &mut found)?;
        team.each(found.chunks(size).zip(z.chunks_mut(size)), |(found, z)| {
            places().zip(found).for_each(|(old, &found)| z[old] = found);
            Ok(())
        })?;
        Ok(dots)
    }
}
