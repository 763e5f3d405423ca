//! The diagonal: no set-up to speak of, and the most steps.

use super::candidate::{Candidate, Context, FALL, Offer, Source};
use super::costs;
use super::inverse::{Form, Inverse};
use super::profile::Profile;
use super::structure::Structure;
use crate::Result;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::preconditioner::Jacobi;
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};

pub(super) struct JacobiCandidate;

impl<T: Scalar> Candidate<T> for JacobiCandidate {
    fn kind(&self) -> Kind {
        Kind::Jacobi
    }

    fn serves(&self, source: Source) -> bool {
        source != Source::Function
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let sparse = cx.matrix.is_sparse();
        let dominance = cx.survey.dominance;
        // Gershgorin's theorem and the Kantorovich estimate bound the steps where the diagonal dominates.
        let root = ((1.0 + dominance) / (1.0 - dominance)).sqrt();
        let proved = 1.0 + FALL / ((root + 1.0) / (root - 1.0)).ln();
        let bound =
            if sparse && dominance < 1.0 { proved } else { f64::INFINITY }.min(FALL * cx.size());
        // Otherwise they seldom gain more than a digit each.
        let hoped = bound.min(FALL / std::f64::consts::LN_10);
        let setup = if sparse { cx.pass(&costs::JACOBI_SETUP) } else { 0.0 };
        let offer = Offer::new(setup, cx.step(), hoped);
        if cx.source() == Source::Ranks {
            return Ok(Some(Offer::new(setup, offer.step, bound)));
        }
        let Some((profile, structure)) = cx.structure().filter(|_| bound > hoped) else {
            return Ok(Some(Offer { reliable: bound == hoped, ..offer }));
        };
        let guess = |profile: &Profile| match sparse {
            true => cx.steps(
                profile.model([&costs::JACOBI_DIFFUSION_STEPS, &costs::JACOBI_STEPS]),
                structure.features(profile),
            ),
            false => cx.guess(&costs::DENSE_JACOBI_STEPS, [1.0, profile.variance.ln_1p()]),
        };
        // Rows that do not balance may be those of a mass matrix, or may balance in other units.
        let steps = match sparse && (profile.is_balanced() || structure.softness() > 0.0) {
            true => [guess(&profile).mean(); 3],
            false => {
                let feared = guess(&profile.balanced());
                let own = guess(&profile);
                // The second is far likelier where a node has several unknowns that are coupled.
                let fewest = match sparse {
                    true if profile.has_twins() => own.median,
                    true => hoped,
                    false => own.range()[0],
                };
                [own.median, fewest, feared.range()[1]]
            }
        };
        let [steps, fewest, most] = steps.map(|steps| steps.clamp(hoped, bound));
        let reliable =
            cx.workload.structure.get().is_some() || !Structure::may_be_soft(&cx.matrix, &profile);
        Ok(Some(Offer { steps, fewest, most, reliable, ..offer }))
    }

    fn investigate(&self, cx: &Context<T>, _: f64, _: f64) -> Result<()> {
        cx.look_closer()
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, a: &Matrix<T>) -> Result<Inverse<T>> {
        Ok(Inverse::of(Form::Diagonal(Jacobi::new(cx.team, a)?), Detail::default()))
    }
}
