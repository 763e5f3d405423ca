//! Gauss–Seidel and SOR.

use super::splitting::settle;
use super::{IterativeMethod, Progress, Splitting, Step, System, Work};
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::number::{PerColumn, Real};
use crate::runtime::memory::zeros;

/// `x ← x + M⁻¹r`, for one splitting `A = M − N` or for two in turn.
///
/// The new residual is `N M⁻¹r`, so a sweep and its stop test together read each entry of A once.
pub struct Relaxation<'a, R> {
    first: &'a dyn Splitting<R>,
    second: Option<&'a dyn Splitting<R>>,
    spare: Vec<R>,
}

impl<'a, R: Real> Relaxation<'a, R> {
    /// One sweep a step, or a symmetric pair.
    pub fn new(first: &'a dyn Splitting<R>, second: Option<&'a dyn Splitting<R>>) -> Self {
        Self { first, second, spare: Vec::new() }
    }
}

impl<R: Real> IterativeMethod<R> for Relaxation<'_, R> {
    fn start(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<()> {
        require!(system.preconditioner.is_none(), "a sweep takes no preconditioner");
        if self.second.is_some() {
            self.spare = zeros(work.size * work.width)?;
        }
        Ok(())
    }

    fn step(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<Step> {
        let team = system.team;
        let one = PerColumn::all(1.0);
        let (shape, [x, r, p, next]) = work.active();

        self.first.solve(team, r, p)?;
        let fused = if self.second.is_none() { self.first.take(team, p, [x, r]) } else { None };
        let sums = if let Some(sums) = fused {
            sums
        } else {
            self.first.remainder(team, p, next)?;
            if let Some(second) = self.second {
                let back = &mut self.spare[..r.len()];
                second.solve(team, next, back)?;
                second.remainder(team, back, next)?;
                vector::combine(team, shape, &one, back, &one, p);
            }
            vector::fuse(team, shape, [], [p, next], [x, r], |[], step, xr| settle(step, xr))
        };
        let [rr, pp, decrease] = system.sum(sums)?;
        Ok(Step::Taken(Progress { alpha: None, ..Progress::along(one, pp, rr, decrease) }))
    }

    fn is_stationary(&self) -> bool {
        true
    }
}
