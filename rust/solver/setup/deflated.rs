//! A with its stated null vectors projected out on both sides.
//!
//! Where A annihilates them only roughly, as after it was printed, the iterations would otherwise run off along
//! them. `PAP` annihilates them to rounding.

use super::prepared::{Call, Prepared};
use crate::Result;
use crate::number::{PerColumn, Scalar, as_scalars_mut};
use crate::operator::Operator;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};

pub(crate) struct Deflated<'a, T: Scalar> {
    pub a: &'a dyn Operator<T::Real>,
    /// The caller's number of each unknown, if `a` has a numbering of its own.
    pub order: Option<&'a [u32]>,
    pub call: &'a Call<'a, T>,
    pub prepared: &'a Prepared<T>,
}

impl<T: Scalar> Deflated<'_, T> {
    fn project(&self, block: &mut [T::Real]) -> Result<()> {
        for column in block.chunks_mut(self.size().max(1)) {
            let Some(order) = self.order else {
                self.prepared.project(self.call, column)?;
                continue;
            };
            let mut as_given = zeros(self.size())?;
            let column = as_scalars_mut::<T>(column);
            for (&i, &value) in order.iter().zip(&*column) {
                as_scalars_mut::<T>(&mut as_given)[i as usize] = value;
            }
            self.prepared.project(self.call, &mut as_given)?;
            for (&i, value) in order.iter().zip(column) {
                *value = as_scalars_mut::<T>(&mut as_given)[i as usize];
            }
        }
        Ok(())
    }
}

impl<T: Scalar> Operator<T::Real> for Deflated<'_, T> {
    fn size(&self) -> usize {
        self.a.size()
    }

    fn apply(&self, team: &Team, x: &[T::Real], y: &mut [T::Real]) -> Result<PerColumn> {
        let mut projected = collect(x.iter().copied())?;
        self.project(&mut projected)?;
        let dots = self.a.apply(team, &projected, y)?;
        self.project(y).map(|()| dots)
    }
}
