//! Step 5: say how a column ended, and blame the right thing.
//!
//! The claim "converged" comes from [`Judge::verdict`] and from nowhere else.

use std::cell::OnceCell;

use super::plan::{Built, Plan, Steps};
use super::run::Record;
use super::setup::{Call, Prepared};
use super::{Input, Kind, Verdict};
use crate::error::digits;
use crate::kernel::memory::{collect, zeros};
use crate::kernel::{PerColumn, Real, Scalar, as_scalars, vector};
use crate::method::lanczos::noise;
use crate::method::{Aids, ConjugateGradient, Ending, Rule, Settings, System, drive, norms};
use crate::{Error, Result};

/// A residual within this many units of rounding of `|A||x|` is all that rounding x leaves.
const AT_ROUNDING: f64 = 2.0;
/// Curvature is negative if it is below this many units of rounding of `|p|ᵀ|A||p|`.
const NEGATIVE: f64 = -16.0;
/// A function is not symmetric if `uᵀAv` and `vᵀAu` differ by this share of `‖Au‖`.
const UNSYMMETRIC: f64 = 1e-3;

pub(super) struct Judge<'a, T: Scalar> {
    call: &'a Call<'a, T>,
    prepared: &'a Prepared<T>,
    /// `1/√|a_ii|` for each real part.
    weights: OnceCell<Vec<f64>>,
}

impl<'a, T: Scalar> Judge<'a, T> {
    pub fn new(call: &'a Call<'a, T>, prepared: &'a Prepared<T>) -> Self {
        Self { call, prepared, weights: OnceCell::new() }
    }

    /// "Converged" needs the rule to have been met. A rule on the residual needs the recomputed
    /// residual to meet it by more than A, b and the products are in doubt.
    pub fn verdict(
        &self,
        record: &Record,
        settings: &Settings,
        (b, x): (&[T::Real], &[T::Real]),
        rounded: bool,
    ) -> Result<Verdict> {
        let (column, coarseness) = (&record.column, self.coarseness());
        Ok(match record.ending {
            Ending::Converged if matches!(settings.rule, Rule::Step | Rule::Objective) => {
                Verdict::Converged
            }
            Ending::Converged => {
                let mut doubt = if x.iter().any(|&x| x != T::Real::ZERO) {
                    coarseness * column.b_norm
                } else {
                    0.0
                };
                if rounded {
                    doubt +=
                        T::Real::EPSILON / 2.0 * (column.b_norm + self.norm(&self.moduli(x)?)?);
                }
                let met = column.residual_norm + doubt <= settings.tolerance(record.reference);
                if met { Verdict::Converged } else { Verdict::Imprecise }
            }
            Ending::MaxIterations | Ending::TooSlow => Verdict::MaxIterations,
            Ending::Exhausted => Verdict::Exhausted,
            Ending::Diverged => Verdict::Diverged,
            Ending::Stopped => Verdict::Stopped,
            Ending::Stagnated | Ending::IndefiniteMatrix | Ending::IndefinitePreconditioner => {
                self.why_stalled(record, (b, x))?
            }
        })
    }

    fn why_stalled(&self, record: &Record, (b, x): (&[T::Real], &[T::Real])) -> Result<Verdict> {
        let moduli = self.moduli(x)?;
        let share = record.column.residual_norm / self.norm(&moduli)?.max(record.column.b_norm);
        // If x has no more energy than the rounding of A could give it, it is mostly a null vector.
        let unit = 1.0 / vector::power_of_two(self.norm(x)?);
        let r = self.residual(b, x)?;
        let terms = (0..x.len()).map(|k| (x[k].re() * unit, b[k].re() - r[k].re(), moduli[k]));
        let (energy, most) =
            terms.fold((0.0, 0.0), |(e, m), (x, ax, moduli)| (e + x * ax, m + x.abs() * moduli));
        let [energy, most] = self.sum([energy, most])?;
        let hollow = energy < T::Real::EPSILON * most;
        let epsilon = self.prepared.terms.epsilon.max(self.coarseness());
        Ok(if !hollow && (share <= AT_ROUNDING * T::Real::EPSILON || share.is_nan()) {
            Verdict::AtRounding
        } else if !hollow && share <= AT_ROUNDING * epsilon {
            Verdict::Imprecise
        } else if self.has_positive_rows()? {
            Verdict::IllConditioned
        } else {
            Verdict::LooksSingular
        })
    }

    /// Whether no stronger preconditioner could lower the residual.
    pub fn is_at_rounding(&self, record: &Record, x: &[T::Real]) -> Result<bool> {
        let floor = AT_ROUNDING * T::Real::EPSILON * self.norm(&self.moduli(x)?)?;
        Ok(record.column.residual_norm <= floor)
    }

    /// Raises an error if a column that fell short has shown A or the preconditioner to be unfit.
    pub fn require_fit(
        &self,
        record: &Record,
        plan: &Plan<T>,
        built: &Built<T>,
        (b, x): (&[T::Real], &[T::Real]),
    ) -> Result<()> {
        if !self.prepared.definite {
            return Ok(());
        }
        self.require_symmetric()?;
        let (steps, mut probe) = (record.column.history.step.len(), Vec::new());
        if record.ending == Ending::Diverged && matches!(plan.steps, Steps::Steepest) {
            // Its steps can all curve upwards while they zig-zag down a direction that does not.
            let settings = Settings { max_iterations: steps, ..Settings::default().without_rule() };
            let (aids, x) =
                (Aids { keep_last: true, ..Aids::NONE }, &mut collect(x.iter().copied())?);
            probe = self.prepared.with_system(self.call, built, |system| {
                drive(system, &mut ConjugateGradient, (&settings, aids), (b, x, 1), None)
            })?;
        }
        let direction = probe.first().map_or(&record.direction, |probe| &probe.direction);
        if !direction.is_empty() {
            self.require_flat(direction)?;
        }
        if record.ending == Ending::IndefinitePreconditioner && built.kind == Some(Kind::Custom) {
            let r = self.residual(b, x)?;
            // A residual that has underflowed says nothing of the preconditioner.
            if self.norm(&r)? > T::Real::EPSILON * record.column.history.residual_norm[0] {
                return Err(Error::NotPositiveDefinite(format!(
                    "the preconditioner is not positive definite: r'M⁻¹r <= 0 at step {}",
                    steps + 1
                )));
            }
        }
        Ok(())
    }

    /// Tests a function with two products. Its entries cannot be read.
    pub fn require_symmetric(&self) -> Result<()> {
        let Input::Function(a) = self.call.a else { return Ok(()) };
        let (team, size) = (self.call.team, a.size());
        let vectors = collect((0..2 * size).map(|k| T::Real::of(noise(k))))?;
        let mut products = zeros(2 * size)?;
        a.apply(team, &vectors, &mut products)?;
        let ((u, v), (au, av)) = (vectors.split_at(size), products.split_at(size));
        let scale = self.norm(au)?.max(self.norm(av)?);
        let form = |u: &[T::Real], v: &[T::Real]| -> f64 {
            u.iter().zip(v).map(|(u, v)| u.re() * (v.re() / scale)).sum()
        };
        if (form(u, av) - form(v, au)).abs() > UNSYMMETRIC.max(10.0 * self.coarseness()) {
            return Err(Error::NotSymmetric(format!(
                "A is not symmetric: for two random vectors, u'Av = {} but v'Au = {}",
                digits(form(u, av) * scale, 6),
                digits(form(v, au) * scale, 6)
            )));
        }
        Ok(())
    }

    /// Raises an error if the curvature along `direction` is negative beyond rounding.
    fn require_flat(&self, direction: &[f64]) -> Result<()> {
        let length = self.norm(direction)?.max(f64::MIN_POSITIVE);
        let p = collect(direction.iter().map(|p| T::Real::of(p / length)))?;
        let (mut product, moduli) = (zeros(p.len())?, self.moduli(&p)?);
        self.with_system(|system| system.operator.subtract(system.team, &p, &mut product))?;
        let terms =
            (0..p.len()).map(|k| (-p[k].re() * product[k].re(), p[k].modulus() * moduli[k]));
        let (curvature, most) =
            terms.fold((0.0, 0.0), |sum, term| (sum.0 + term.0, sum.1 + term.1));
        let [curvature, most] = self.sum([curvature, most])?;
        if curvature < NEGATIVE * self.prepared.terms.epsilon.max(self.coarseness()) * most {
            let entries = as_scalars::<T>(&p).iter().map(|p| p.modulus()).enumerate();
            let peak = entries.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |peak| peak.0);
            let row = peak + self.prepared.share.map_or(0, |share| share.first);
            let direction = collect(p.iter().map(|p| p.re()))?;
            return Err(Error::NegativeCurvature { curvature, row, direction });
        }
        Ok(())
    }

    pub fn with_system<U>(&self, work: impl FnOnce(&System<T::Real>) -> Result<U>) -> Result<U> {
        self.prepared.with_system(self.call, &Built::none(), work)
    }

    /// `b − Ax` for one column.
    pub fn residual(&self, b: &[T::Real], x: &[T::Real]) -> Result<Vec<T::Real>> {
        let mut r = collect(b.iter().copied())?;
        self.with_system(|system| system.matrix.subtract(system.team, x, &mut r)).map(|()| r)
    }

    /// The norm of a residual of the system scaled to a unit diagonal.
    pub fn weigh(&self, r: &[T::Real]) -> Result<f64> {
        let Ok((forms, lent)) = self.prepared.stored(self.call, "") else { return self.norm(r) };
        if self.weights.get().is_none() {
            let diagonal = forms.grounded.matrix(lent).diagonal(self.call.team)?;
            let weight = |k: usize| 1.0 / diagonal[k / T::PARTS].modulus().sqrt();
            _ = self.weights.set(collect((0..r.len()).map(weight))?);
        }
        let weights = self.weights.get().map_or(&[][..], |weights| weights);
        self.norm(&collect(r.iter().zip(weights).map(|(r, weight)| r.re() * weight))?)
    }

    fn coarseness(&self) -> f64 {
        if let Input::Function(a) = self.call.a { a.coarseness() } else { 0.0 }
    }

    /// `|A||x|` for each real part. For a function it is a guess from one random product.
    fn moduli(&self, x: &[T::Real]) -> Result<Vec<f64>> {
        let Ok((forms, lent)) = self.prepared.stored(self.call, "") else {
            let signs = collect((0..x.len()).map(|k| T::Real::of(noise(k).signum())))?;
            let typical =
                self.norm(&self.residual(&zeros(x.len())?, &signs)?)? / (x.len() as f64).sqrt();
            return collect(x.iter().map(|x| 2.0 * typical * x.modulus()));
        };
        let (a, x) = (forms.given.matrix(lent), as_scalars::<T>(x));
        self.call.team.tabulate(x.len() * T::PARTS, a.grain(), |k| {
            let mut sum = 0.0;
            let whole =
                a.visit_line(k / T::PARTS, |j, value| sum += value.modulus() * x[j].modulus());
            whole.map_or(f64::NAN, |()| sum)
        })
    }

    fn has_positive_rows(&self) -> Result<bool> {
        let size = self.call.a.order() * T::PARTS;
        let ones = collect((0..size).map(|k| T::Real::of(f64::from(k % T::PARTS == 0))))?;
        let negated = self.residual(&zeros(size)?, &ones)?;
        let others = negated.iter().step_by(T::PARTS).filter(|sum| sum.re() >= 0.0).count();
        Ok(self.prepared.forms.is_some() && self.sum([others as f64])?[0] == 0.0)
    }

    fn sum<const N: usize>(&self, terms: [f64; N]) -> Result<[f64; N]> {
        self.with_system(|system| system.sum(terms.map(PerColumn::all)))
            .map(|sums| sums.map(|sum| sum[0]))
    }

    fn norm<R: Real>(&self, v: &[R]) -> Result<f64> {
        self.with_system(|system| Ok(norms(system, (v.len(), 1), v)?[0]))
    }
}
