//! A method with all that its steps need.

use std::sync::{Arc, Mutex};

use super::site::Numbering;
use super::{Built, omega};
use crate::error::require;
use crate::graph::ordering::{self, Ordering};
use crate::kernel::machine::require_memory;
use crate::kernel::memory::lock;
use crate::kernel::{Scalar, Sparse, Team, as_parts};
use crate::method::{
    ColoredSplitting, ConjugateDirections, ConjugateGradient, DenseSplitting, Gradient, Method,
    Relaxation, SparseSplitting, Splitting, System, lanczos,
};
use crate::operator::{Matrix, Storage};
use crate::solver::setup::{Call, Prepared};
use crate::solver::{self, Options, Sweep, SweepOrder};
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

type Splittings<'a, R> = Vec<Box<dyn Splitting<R> + Send + Sync + 'a>>;

pub(in crate::solver) enum Steps<T: Scalar> {
    Conjugate,
    Steepest,
    /// A step that is not given is chosen once the preconditioner is settled.
    Fixed(Mutex<Option<f64>>),
    Sweeps(Sweeps<T>),
    Directions(Option<Vec<T>>),
}

pub(in crate::solver) struct Sweeps<T: Scalar> {
    omega: f64,
    sweep: Sweep,
    /// Empty for a dense matrix in natural order. Those borrow it, so each call makes its own.
    splittings: Splittings<'static, T::Real>,
}

fn backward(sweep: Sweep) -> &'static [bool] {
    match sweep {
        Sweep::Forward => &[false],
        Sweep::Backward => &[true],
        Sweep::Symmetric => &[false, true],
    }
}

impl<T: Scalar> Sweeps<T> {
    pub(super) fn new(
        team: &Team,
        (a, colors): (&Matrix<T>, Option<&Ordering>),
        omega: f64,
        sweep: Sweep,
    ) -> Result<Self> {
        let mut splittings = Splittings::new();
        if a.is_sparse() || colors.is_some() {
            let rows = a.sparse(team)?;
            for &backward in backward(sweep) {
                splittings.push(match colors {
                    Some(colors) => {
                        Box::new(ColoredSplitting::new(team, &rows, omega, backward, colors)?)
                    }
                    None => Box::new(SparseSplitting::new(team, &rows, omega, backward)?),
                });
            }
        }
        Ok(Self { omega, sweep, splittings })
    }

    pub(super) fn with_method<U>(
        &self,
        a: &Matrix<T>,
        work: impl FnOnce(&mut dyn Method<T::Real>) -> Result<U>,
    ) -> Result<U> {
        let mut dense = Splittings::new();
        if let (Storage::Dense(a), true) = (a.storage, self.splittings.is_empty()) {
            for &backward in backward(self.sweep) {
                dense.push(Box::new(DenseSplitting::new(a, self.omega, backward)?));
            }
        }
        let all = if dense.is_empty() { &self.splittings } else { &dense };
        work(&mut Relaxation::new(&*all[0], all.get(1).map(|second| &**second as _)))
    }
}

/// The unknowns colour by colour, unless that is the natural order of a dense matrix.
fn colors<T: Scalar>(team: &Team, a: &Matrix<T>, mirrored: bool) -> Result<Option<Ordering>> {
    let mut rows = a.sparse(team)?;
    if !(a.is_sparse() && mirrored) {
        let (n, columns) = (a.order(), rows.transpose(team)?);
        rows = Sparse::build(
            team,
            (n, n),
            rows.grain(),
            || Ok(()),
            |(), i, out| {
                for side in [&rows, &columns] {
                    out.extend(side.row(i).map(|(j, value)| (value != T::ZERO, j, value)));
                }
            },
        )?;
    }
    let colors = ordering::colors(team, &rows)?;
    Ok((a.order() > 0 && (a.is_sparse() || !colors.order.is_sorted())).then_some(colors))
}

impl<T: Scalar> Steps<T> {
    /// The steps, and the numbering that they work in.
    pub(super) fn new(
        call: &Call<T>,
        prepared: &Prepared<T>,
        options: &Options<T>,
    ) -> Result<(Self, Built<T>)> {
        let (team, n, mut built) = (call.team, call.a.order(), Built::none());
        let steps = match options.method {
            solver::Method::Auto | solver::Method::ConjugateGradient => Self::Conjugate,
            solver::Method::SteepestDescent => Self::Steepest,
            solver::Method::Jacobi => Self::Fixed(Mutex::new(Some(1.0))),
            solver::Method::FixedStep(step) => {
                let sound = step.is_none_or(|step| step > 0.0 && step.is_finite());
                require!(sound, "the step must be finite and positive");
                Self::Fixed(Mutex::new(step))
            }
            solver::Method::ConjugateDirections => {
                let count = options.directions.as_ref().map_or(n, |given| given.len() / n.max(1));
                let bytes = 2.0 * count as f64 * (n * T::PARTS * size_of::<T>()) as f64;
                let what = format!("keeping {count} conjugate directions");
                require_memory(bytes, &what, "Use method='cg'")?;
                Self::Directions(options.directions.clone())
            }
            solver::Method::Sor { omega, sweep, order } => {
                let (forms, lent) = prepared.stored(call, "a sweep")?;
                let (a, survey) = (forms.given.matrix(lent), &forms.given.survey);
                if survey.lowest_diagonal.0 <= 0.0 {
                    let zero = a.diagonal(team)?.iter().position(|&d| d == T::ZERO);
                    require!(
                        zero.is_none(),
                        "A has a zero on the diagonal, in row {}, and a sweep divides by it",
                        zero.unwrap_or(0)
                    );
                }
                let colors = match order {
                    SweepOrder::Natural => None,
                    SweepOrder::Multicolor => colors(team, &a, survey.symmetric_pattern)?,
                };
                let swept = (&a, colors.as_ref());
                let omega = omega.map_or_else(|| omega::choose(team, swept, survey, sweep), Ok)?;
                let sweeps = Sweeps::new(team, swept, omega, sweep)?;
                // The sweeps hold their own copy, and never multiply by the renumbered matrix.
                let (inner, grounded) = (forms.given.clone(), forms.given.clone());
                built.numbering =
                    colors.map(|c| Arc::new(Numbering { order: c.order, inner, grounded }));
                Self::Sweeps(sweeps)
            }
        };
        Ok((steps, built))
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
    pub fn settle(&self, system: &System<T::Real>, seed: usize) -> Result<()> {
        if let Self::Fixed(step) = self
            && lock(step).is_none()
            && system.matrix.size() > 0
        {
            let (found, _) =
                lanczos::run(system, LANCZOS_STEPS, (LOW_TOLERANCE, HIGH_TOLERANCE), seed)?;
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
        work: impl FnOnce(&mut dyn Method<T::Real>) -> Result<U>,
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
