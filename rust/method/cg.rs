//! Conjugate gradient.

use super::{IterativeMethod, Progress, Step, System, Work};
use crate::Result;
use crate::dense::vector;
use crate::number::{PerColumn, Real};
use crate::operator::Operator;

/// Exact steps along `p ← z + βp`, where `z = M⁻¹r`.
pub struct ConjugateGradient;

impl<R: Real> IterativeMethod<R> for ConjugateGradient {
    fn start(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<()> {
        let team = system.team;
        let (shape, [_, r, p, _]) = work.active();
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
        work.beta = PerColumn::default();
        work.has_direction = true;
        Ok(())
    }

    fn step(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<Step> {
        if let Some(inverse) = system.preconditioner.filter(|_| !work.has_direction) {
            next_direction(system, inverse, work)?;
        }
        let (team, rz, pp, beta) = (system.team, work.rz, work.pp, work.beta);
        let (shape, [x, r, p, q]) = work.active();

        let [pq, pp] = system.sum([system.operator.apply(team, p, q)?, pp])?;
        if let Some(failure) = system.breakdown(shape.1, &rz, &pq) {
            return Ok(failure);
        }
        let alpha = rz / pq;

        let rr = if let Some(weights) = system.weights() {
            // A diagonal M is applied on the way: three passes over memory, and two reductions.
            let [rr, next_rz] = system.sum(vector::shrink(team, shape, &alpha, q, weights, r))?;
            let next_beta = next_rz / rz;
            work.pp = vector::advance(team, shape, &alpha, &next_beta, r, weights, [x, p]);
            (work.rz, work.beta) = (next_rz, next_beta);
            rr
        } else {
            // Any other M waits for the next iteration, so that the last one does not pay for it.
            let [rr, _] = vector::descend(team, shape, &alpha, Some(p), q, [x, r]);
            work.has_direction = false;
            system.sum([rr])?[0]
        };
        let progress = Progress::along(alpha, pp, rr, alpha * rz / 2.0);
        Ok(Step::Taken(Progress { beta: Some(beta), ..progress }))
    }
}

/// `p ← M⁻¹r + βp`.
fn next_direction<R: Real>(
    system: &System<R>,
    inverse: &dyn Operator<R>,
    work: &mut Work<R>,
) -> Result<()> {
    let old_rz = work.rz;
    let (shape, [_, r, p, z]) = work.active();
    let [rz] = system.sum([inverse.apply(system.team, r, z)?])?;
    let beta = rz / old_rz;
    work.pp = vector::combine(system.team, shape, &PerColumn::all(1.0), z, &beta, p);
    (work.rz, work.beta, work.has_direction) = (rz, beta, true);
    Ok(())
}
