//! A method with all that its steps need.

use std::sync::{Arc, Mutex};

use super::candidate::Context;
use super::inverse::{Inverse, Renumbered};
use super::omega;
use super::sweeps::{Relaxations, colors};
use crate::error::{require, require_nonzero};
use crate::method::{
    ConjugateDirections, ConjugateGradient, Gradient, IterativeMethod, System, lanczos,
};
use crate::number::{Scalar, as_parts};
use crate::runtime::machine::require_memory;
use crate::runtime::memory::lock;
use crate::solver::setup::pattern::Numbering;
use crate::solver::setup::prepared::{Call, Prepared};
use crate::solver::{Method, Options, SweepOrder};
use crate::{Error, Result};

/// The most steps of Lanczos in the choice of a fixed step.
const LANCZOS_STEPS: usize = 300;
/// The tolerance on λ₁, which hardly moves the step.
const LOW_TOLERANCE: f64 = 0.05;
/// That on λₙ, which decides whether it diverges.
const HIGH_TOLERANCE: f64 = 1e-4;
/// Lanczos approaches λₙ from below, and a step that is too long diverges. This margin is many
/// times what is left of the error once it has settled.
const MARGIN: f64 = 1.02;

pub(crate) enum PreparedMethod<T: Scalar> {
    Conjugate,
    Steepest,
    /// A step that is not given is chosen once the preconditioner is settled.
    Fixed(Mutex<Option<f64>>),
    Sweeps(Relaxations<T>),
    Directions(Option<Vec<T>>),
}

impl<T: Scalar> PreparedMethod<T> {
    /// The steps, and the numbering that they work in.
    pub(super) fn new<'a>(
        call: &Call<T>,
        options: &Options<T>,
        cx: impl FnOnce() -> Result<Context<'a, T>>,
    ) -> Result<(Self, Inverse<T>)> {
        let team = call.team;
        let n = call.a.order();
        let mut plain = Inverse::none();
        let steps = match options.method {
            Method::Auto | Method::ConjugateGradient => Self::Conjugate,
            Method::SteepestDescent => Self::Steepest,
            Method::Jacobi => Self::Fixed(Mutex::new(Some(1.0))),
            Method::FixedStep(step) => {
                let sound = step.is_none_or(|step| step > 0.0 && step.is_finite());
                require!(sound, "the step must be finite and positive");
                Self::Fixed(Mutex::new(step))
            }
            Method::ConjugateDirections => {
                let count = options.directions.as_ref().map_or(n, |given| given.len() / n.max(1));
                let bytes = 2.0 * count as f64 * (n * T::PARTS * size_of::<T>()) as f64;
                let what = format!("keeping {count} conjugate directions");
                require_memory(bytes, &what, "Use method='cg'")?;
                Self::Directions(options.directions.clone())
            }
            Method::Sor { omega, sweep, order } => {
                let Context { forms, lent, pattern, .. } = cx()?;
                let a = forms.given.matrix(lent);
                let survey = &forms.given.survey;
                if survey.lowest_diagonal.0 <= 0.0 {
                    require_nonzero(a.diagonal(team)?.into_iter().map(|d| d == T::ZERO))?;
                }
                let find = || colors(team, &a, survey.symmetric_pattern).map(Numbering::new);
                let numbering = match order {
                    SweepOrder::Natural => pattern.given.clone(),
                    _ if a.is_sparse() && survey.symmetric_pattern => pattern.colours.or(find)?,
                    // There the colours also depend on which entries are zero.
                    _ => Arc::new(find()?),
                };
                let colours = Some(&numbering.ordering).filter(|c| !c.order.is_empty());
                let omega =
                    omega.map_or_else(|| omega::choose(team, &a, colours, survey, sweep), Ok)?;
                let sweeps = Relaxations::new(team, &a, colours, omega, sweep)?;
                // The sweeps hold their own copy, and never multiply by the renumbered matrix.
                let inner = forms.given.clone();
                let grounded = forms.given.clone();
                let coloured = colours.is_some();
                plain.renumbered =
                    coloured.then(|| Arc::new(Renumbered { numbering, inner, grounded }));
                Self::Sweeps(sweeps)
            }
        };
        Ok((steps, plain))
    }

    /// The fixed step or ω.
    pub fn parameter(&self) -> Option<f64> {
        match self {
            Self::Fixed(step) => *lock(step),
            Self::Sweeps(sweeps) => Some(sweeps.omega),
            _ => None,
        }
    }

    /// Chooses a fixed step that is still open, a little under the best, `2 / (λ₁ + λₙ)`.
    pub fn choose_fixed_step(&self, system: &System<T::Real>, seed: usize) -> Result<()> {
        if let Self::Fixed(step) = self
            && lock(step).is_none()
            && system.matrix.size() > 0
        {
            let (found, _) =
                lanczos::run(system, LANCZOS_STEPS, LOW_TOLERANCE, HIGH_TOLERANCE, seed)?;
            let finite = found.rows.iter().all(|row| row.0.is_finite() && row.1.is_finite());
            require!(finite, "the eigenvalues of A overflow. Scale it nearer to 1");
            let cause = "A is not positive definite: no eigenvalue is positive";
            let (low, high) = found.extremes(18).ok_or(Error::NotPositiveDefinite(cause.into()))?;
            *lock(step) = Some(2.0 / (low + MARGIN * high));
        }
        Ok(())
    }

    pub fn with_method<U>(
        &self,
        call: &Call<T>,
        prepared: &Prepared<T>,
        work: impl FnOnce(&mut dyn IterativeMethod<T::Real>) -> Result<U>,
    ) -> Result<U> {
        match self {
            Self::Conjugate => work(&mut ConjugateGradient),
            Self::Steepest => work(&mut Gradient::OptimalStep),
            Self::Fixed(_) => work(&mut Gradient::FixedStep(self.parameter().unwrap_or(1.0))),
            Self::Directions(given) => {
                work(&mut ConjugateDirections::new(given.as_deref().map(as_parts), T::PARTS == 2))
            }
            Self::Sweeps(sweeps) => {
                let (forms, lent) = prepared.stored(call, "a sweep")?;
                sweeps.with_method(&forms.given.matrix(lent), work)
            }
        }
    }
}
