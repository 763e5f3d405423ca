//! A double-precision operator on vectors of either precision.

use crate::Result;
use crate::dense::vector;
use crate::number::{PerColumn, Real};
use crate::operator::{Operator, width};
use crate::runtime::Team;
use crate::runtime::memory::Spares;

/// Widens the input and rounds the output.
pub struct Promoted<'a> {
    inner: &'a (dyn Operator<f64> + Sync),
    spare: Spares<Vec<f64>>,
}

impl<'a> Promoted<'a> {
    /// Wraps `inner`.
    pub fn new(inner: &'a (dyn Operator<f64> + Sync)) -> Self {
        Self { inner, spare: Spares::new() }
    }
}

fn convert<A: Real, B: Real>(team: &Team, from: &[A], to: &mut [B]) {
    team.pass((to.len(), 1), vector::grain(to.len()), [to], |range, _, [to]| {
        to.iter_mut().zip(&from[range]).for_each(|(to, from)| *to = from.to());
        []
    });
}

impl<R: Real> Operator<R> for Promoted<'_> {
    fn size(&self) -> usize {
        self.inner.size()
    }

    fn apply(&self, team: &Team, x: &[R], y: &mut [R]) -> Result<PerColumn> {
        width(self.inner.size(), x, y)?;
        if size_of::<R>() == size_of::<f64>() {
            return self.inner.apply(team, bytemuck::cast_slice(x), bytemuck::cast_slice_mut(y));
        }
        self.spare.buffer(2 * x.len(), |buffer| {
            let (wide_x, wide_y) = buffer.split_at_mut(x.len());
            convert(team, x, wide_x);
            let dots = self.inner.apply(team, wide_x, wide_y)?;
            convert(team, wide_y, y);
            Ok(dots)
        })
    }
}
