//! A sparse inverse factor, for dense kernel matrices.

use super::{Built, Candidate, Inverse, Offer, Site};
use crate::Result;
use crate::kernel::Scalar;
use crate::kernel::memory::{collect, zeros};
use crate::method::lanczos::noise;
use crate::method::{self, ConjugateGradient, Settings, System};
use crate::operator::{Owned, Storage};
use crate::preconditioner::Fsai;
use crate::solver::Kind;

/// The set-up of each row.
const ROW: f64 = 20_000.0;
/// The steps of a good solve, with the search for the pattern.
const STEPS: f64 = 10.0;
/// The rows of the sample, and the further steps for each of its own, squared.
const SAMPLE: usize = 384;
const GROWTH: f64 = 0.25;

pub(super) struct InverseFactor;

impl<T: Scalar> Candidate<T> for InverseFactor {
    fn kind(&self) -> Kind {
        Kind::Fsai
    }

    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>> {
        let seen = site.cache.fsai_steps.get().map(|steps| *steps);
        let (setup, steps) = (ROW * site.size(), seen.unwrap_or(STEPS));
        let offer = Offer { setup, step: site.step(), steps, reliable: seen.is_some() };
        Ok((!site.matrix.is_sparse()).then_some(offer))
    }

    /// Solves a sample. Where near neighbours explain an unknown, the steps hardly grow with n.
    fn investigate(&self, site: &Site<T>, _: f64) -> Result<()> {
        let (Storage::Dense(a), n) = (site.matrix.storage, site.matrix.order()) else {
            return Ok(());
        };
        let (team, m) = (site.team, SAMPLE.min(n / 4));
        let entries = (0..m * m).map(|at| a.entry(at / m * n / m, at % m * n / m).to::<T::Wide>());
        let sample = Owned::Dense(m, collect(entries)?);
        let (matrix, size) = (sample.matrix(), m * T::PARTS);
        let inverse = Fsai::new(team, &matrix)?;
        let system = System { preconditioner: Some(&inverse), ..System::new(team, &matrix) };
        let settings = Settings { max_iterations: 60, ..Settings::default() };
        let vectors = (&collect((0..size).map(noise))?[..], &mut zeros(size)?[..], 1);
        let run = method::solve(&system, &mut ConjugateGradient, &settings, vectors, None)?;
        let steps = run[0].history.step.len() as f64;
        site.cache.fsai_steps.set(STEPS + steps * steps * GROWTH);
        Ok(())
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        let numbering = site.localized()?;
        let fsai = Fsai::new(site.team, &site.in_order(&numbering))?;
        Ok(Built::new(Kind::Fsai, numbering, Inverse::Double(Box::new(fsai))))
    }
}
