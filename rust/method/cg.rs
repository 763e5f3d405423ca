//! Conjugate gradient.

use super::{Method, Progress, Step, System, Work};
use crate::Result;
use crate::kernel::{PerColumn, Real, vector};
use crate::operator::Weights;

/// Exact steps along `p ← z + βp`, where `z = M⁻¹r`. Three passes over memory, two reductions.
pub struct ConjugateGradient;

impl<R: Real> Method<R> for ConjugateGradient {
    fn start(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<()> {
        let (team, (shape, [_, r, p, _])) = (system.team, work.active());
        let one = PerColumn::all(1.0);
        let rz = match system.preconditioner {
            Some(inverse) => inverse.apply(team, r, p)?,
            None => {
                vector::assign(team, shape, &one, r, p);
                vector::squares(team, shape, &one, r)
            }
        };
        work.pp = vector::squares(team, shape, &one, p);
        [work.rz] = system.sum([rz])?;
        Ok(())
    }

    fn step(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<Step> {
        let (team, rz, pp, enough) = (system.team, work.rz, work.pp, work.enough);
        let (shape, [x, r, p, q]) = work.active();

        let [pq, pp] = system.sum([system.operator.apply(team, p, q)?, pp])?;
        if let Some(failure) = system.breakdown(shape.1, &rz, &pq) {
            return Ok(failure);
        }
        let alpha = rz / pq;

        // A diagonal M is applied on the way. Any other writes z over q, which is no longer needed.
        let weights = system.weights().unwrap_or(Weights::Uniform(1.0));
        let [rr, weighted] = vector::shrink(team, shape, &alpha, (q, weights), r);
        // The last step needs no next direction, and after an exact factor that is half the work.
        let inverse = system.preconditioner.filter(|m| m.weights().is_none());
        let last = inverse.is_some() && (0..shape.1).all(|c| rr[c] < enough[c]);
        let (z, next_rz) = match inverse.filter(|_| !last) {
            Some(inverse) => inverse.apply(team, r, q).map(|rz| (&*q, rz))?,
            None => (&*r, weighted),
        };
        let [rr, next_rz] = system.sum([rr, next_rz])?;
        let beta = next_rz / rz;

        work.pp = vector::advance(team, shape, (&alpha, &beta), (z, weights), [x, p]);
        work.rz = next_rz;
        let progress = Progress::along(alpha, pp, rr, alpha * rz / 2.0);
        Ok(Step::Taken(Progress { lanczos: Some([alpha, beta]), last, ..progress }))
    }
}
