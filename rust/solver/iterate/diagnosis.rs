//! Gives a column its status, and names the cause of a failure.
//!
//! The verdict "converged" is given in this file and nowhere else: by [`Problem::conclude`] to a run,
//! by [`accepts`] to a system of a stack, and by [`on_error`] to an x with a proved error.

use super::problem::Problem;
use super::record::Record;
use crate::dense::vector;
use crate::error::digits;
use crate::method::{
    ALLOWANCE, Accuracy, Aim, ConjugateGradient, Criterion, Ending, Hints, Quality, Rule, Settings,
    drive,
};
use crate::number::{Real, Scalar, noise};
use crate::operator::Operator;
use crate::runtime::memory::{collect, zeros};
use crate::solver::select::PreparedMethod;
use crate::solver::select::inverse::Inverse;
use crate::solver::setup::prepared::RayleighQuotient;
use crate::solver::{Column, Goal, Input, Verdict};
use crate::{Error, Result};

/// A residual within this many units of rounding of `|A||x|` is all that rounding x leaves.
const AT_ROUNDING: f64 = 2.0;
/// Assembly can leave a null vector with this many units of rounding as its energy.
const ASSEMBLY_ROUNDING: f64 = 8.0;
/// An x with no more than that has run off along it, if it leaves this share of b as its residual.
const UNSOLVED: f64 = 0.01;
/// Rounding each entry of a singular A once can leave this many. It takes no more to doubt any x.
const ENTRY_ROUNDING: f64 = 0.5;
/// The errors in the entries cancel less the fewer they are. This, over the root of their number, is
/// added to both.
const UNCANCELLED: f64 = 16.0;
/// Curvature is negative if it is below this many units of rounding of `|p|ᵀ|A||p|`.
const NEGATIVE: f64 = -16.0;
/// A function is not symmetric if `uᵀAv` and `vᵀAu` differ by this share of `‖Au‖`.
const UNSYMMETRIC: f64 = 1e-3;
/// The estimate of a small system's error is rough, so it gets a tenth of what a run allows.
const ROUGH_ALLOWANCE: f64 = ALLOWANCE / 10.0;

/// Whether a recomputed residual meets the rule, by more than it is in doubt.
#[inline(always)]
fn meets(settings: &Settings, residual: f64, doubt: f64, reference: f64) -> bool {
    residual + doubt <= settings.tolerance(reference)
}

/// Whether a system that was factorised by itself has converged, with nothing to warn of. `doubt` is
/// the rounding in the `residual`, and `error` estimates the relative error.
#[inline(always)]
pub(crate) fn accepts(
    settings: &Settings,
    residual: f64,
    doubt: f64,
    b_norm: f64,
    error: f64,
) -> bool {
    let accurate = b_norm == 0.0 || error <= ROUGH_ALLOWANCE * settings.tolerance(b_norm) / b_norm;
    meets(settings, residual, doubt, b_norm) && accurate
}

/// The verdict under the rule on the error, where `bound` is proved of it. Short of the `tolerance`,
/// it is whatever stands in the way.
pub(crate) fn on_error(bound: f64, tolerance: f64, obstacle: Verdict) -> Verdict {
    match obstacle {
        _ if bound <= tolerance => Verdict::Converged,
        Verdict::Converged => Verdict::AtRounding,
        _ => obstacle,
    }
}

impl<T: Scalar> Problem<'_, T> {
    /// Gives a column its verdict, and says whether its x is to be trusted.
    pub fn conclude(
        &self,
        mut record: Record,
        settings: &Settings,
        goal: &Goal,
        inverse: &Inverse<T>,
        b: &[T::Real],
        x: &[T::Real],
    ) -> Result<Column> {
        let verdict = self.verdict(&record, settings, b, x, goal.rounded)?;
        let converged = verdict == Verdict::Converged;
        let quality = record.quality;
        let singular = converged
            && self.prepared.default_method
            && (self.is_singular(inverse)? || self.is_nearly_null(quality, x)?);
        let failed = matches!(verdict, Verdict::LooksSingular | Verdict::IllConditioned);
        if failed || singular || (converged && quality.inaccurate) {
            if let Some(asymmetry) = self.prepared.asymmetry()
                && self.prepared.default_method
            {
                return Err(asymmetry.refusal());
            }
            record.column.free_unknown = self.free_unknown(&record, inverse, x)?;
        }
        let mut column = record.column;
        column.verdict = verdict;
        let fell_short = !converged && !matches!(verdict, Verdict::Stopped | Verdict::AtRounding);
        column.unsymmetric_preconditioner = fell_short && self.has_unsymmetric_preconditioner()?;
        column.at_floor = converged && !quality.meets_rule && settings.is_on_residual();
        column.stopped_short = converged
            && self.accuracy(goal) == Accuracy::BackwardStable
            && !quality.excused
            && column.residual_norm > settings.atol;
        column.inaccurate = quality.inaccurate || singular;
        column.unsure |= singular || failed;
        if column.b_norm == 0.0 {
            column.b_norm = column.history.residual_norm[0];
        }
        Ok(column)
    }

    /// Where a null vector is largest, if the factor has found one or the run has met one.
    fn free_unknown(
        &self,
        record: &Record,
        inverse: &Inverse<T>,
        x: &[T::Real],
    ) -> Result<Option<usize>> {
        let of_the_run = [
            self.rayleigh_quotient(&record.failed_correction)?,
            self.rayleigh_quotient(&record.direction)?,
            self.rayleigh_quotient(x)?,
        ];
        let mut quotients = self.lowest_quotient(inverse)?.into_iter().chain(of_the_run);
        let null = quotients
            .find(|quotient| quotient.energy.abs() < self.within_rounding(ASSEMBLY_ROUNDING));
        Ok(null.map(|quotient| quotient.unknown))
    }

    /// Which rule holds for this goal.
    pub fn accuracy(&self, goal: &Goal) -> Accuracy {
        let on_residual = matches!(goal.rule, Rule::Residual | Rule::InitialResidual);
        match goal.aim {
            Aim::Solution([per_length, per_energy]) => {
                Accuracy::Correction { per_length, per_energy }
            }
            _ if !self.prepared.default_method => Accuracy::AsAsked,
            Aim::Error => Accuracy::ForProof,
            _ if goal.rtol.is_some() || (goal.atol > 0.0 && !on_residual) => Accuracy::SmallError,
            Aim::Residual => Accuracy::BackwardStable,
        }
    }

    /// Whether an x that solves the numbers given may yet be a null vector of the matrix that they were
    /// assembled to stand for. Rows with positive sums leave nothing free.
    fn is_nearly_null(&self, quality: Quality, x: &[T::Real]) -> Result<bool> {
        Ok(!(quality.meets_rule || quality.small_residual)
            && self.rayleigh_quotient(x)?.energy < self.within_rounding(ASSEMBLY_ROUNDING)
            && !self.has_positive_rows()?)
    }

    /// A vector v is a null vector if `vᵀAv` is under so many units of rounding of `|v|ᵀ|A||v|`.
    pub fn null_quotient(&self) -> f64 {
        self.within_rounding(ENTRY_ROUNDING)
    }

    /// The energy that rounding can give a null vector, if it leaves so many `units` where its errors
    /// cancel. Where the row sums rule out a null vector, only the arithmetic here can be in doubt.
    fn within_rounding(&self, units: f64) -> f64 {
        let unit = if self.prepared.leaks { f64::EPSILON / T::Real::EPSILON } else { 1.0 };
        unit * (units + self.uncancelled())
    }

    /// The relative accuracy to which A is known.
    fn precision(&self) -> f64 {
        self.prepared.precision().max(self.coarseness())
    }

    fn uncancelled(&self) -> f64 {
        let stored = self.prepared.forms.as_ref().map(|forms| forms.given.entries);
        UNCANCELLED / (stored.unwrap_or(self.call.a.order()) as f64).sqrt()
    }

    /// What inverse iteration finds with a factor that has a tiny pivot. It is done once.
    fn lowest_quotient(&self, inverse: &Inverse<T>) -> Result<Option<RayleighQuotient>> {
        if inverse.suspect && self.prepared.lowest_quotient.get().is_none() {
            let found = inverse.with_operator(self.call, self.prepared, |factor| match factor {
                Some(factor) => self.lowest_eigenvector_quotient(factor).map(Some),
                None => Ok(None),
            })?;
            found.map(|found| self.prepared.lowest_quotient.set(found));
        }
        Ok(self.prepared.lowest_quotient.get().copied())
    }

    /// Whether a factor has shown A to be singular, to within rounding.
    pub fn is_singular(&self, inverse: &Inverse<T>) -> Result<bool> {
        Ok(self
            .lowest_quotient(inverse)?
            .is_some_and(|rayleigh_quotient| rayleigh_quotient.energy.abs() < self.null_quotient()))
    }

    /// "Converged" needs the rule to have been met. Where A, b or the products are in doubt, the recomputed
    /// residual must meet its tolerance by more than that.
    fn verdict(
        &self,
        record: &Record,
        settings: &Settings,
        b: &[T::Real],
        x: &[T::Real],
        rounded: bool,
    ) -> Result<Verdict> {
        let column = &record.column;
        let coarseness = self.coarseness();
        let ending =
            if record.quality.suffices(record.ending) { Ending::Converged } else { record.ending };
        Ok(match ending {
            Ending::Converged if !settings.is_on_residual() || !(rounded || coarseness > 0.0) => {
                Verdict::Converged
            }
            Ending::Converged => {
                let mut doubt = if vector::is_zero(x) { 0.0 } else { coarseness * column.b_norm };
                if rounded {
                    doubt +=
                        T::Real::EPSILON / 2.0 * (column.b_norm + self.norm(&self.moduli(x)?)?);
                }
                let met = meets(settings, column.residual_norm, doubt, record.reference);
                if met { Verdict::Converged } else { Verdict::Imprecise }
            }
            Ending::MaxIterations | Ending::TooSlow => Verdict::MaxIterations,
            Ending::Exhausted => Verdict::Exhausted,
            Ending::Diverged => Verdict::Diverged,
            Ending::Stopped => Verdict::Stopped,
            Ending::Stagnated | Ending::IndefiniteMatrix | Ending::IndefinitePreconditioner => {
                self.why_stalled(record, b, x)?
            }
        })
    }

    pub fn why_stalled(&self, record: &Record, b: &[T::Real], x: &[T::Real]) -> Result<Verdict> {
        if record.quality.right_to_rounding && !record.quality.inaccurate {
            return Ok(Verdict::AtRounding);
        }
        let residual = record.column.residual_norm;
        let (share, null_dominated) = self.rounding(b, x, residual)?;
        let epsilon = self.precision();
        Ok(if !null_dominated && (share <= AT_ROUNDING * T::Real::EPSILON || share.is_nan()) {
            if record.quality.inaccurate { Verdict::IllConditioned } else { Verdict::AtRounding }
        } else if !null_dominated && share <= AT_ROUNDING * epsilon {
            Verdict::Imprecise
        } else if self.has_positive_rows()? {
            Verdict::IllConditioned
        } else {
            Verdict::LooksSingular
        })
    }

    /// The `residual` of x as a share of `|A||x|`, and whether x is dominated by the null space: whether it
    /// has no more energy than the rounding of A could give it.
    fn rounding(&self, b: &[T::Real], x: &[T::Real], residual: f64) -> Result<(f64, bool)> {
        let b_norm = self.norm(b)?;
        let least = if residual > UNSOLVED * b_norm { ASSEMBLY_ROUNDING } else { ENTRY_ROUNDING };
        let RayleighQuotient { energy, moduli, .. } = self.rayleigh_quotient(x)?;
        Ok((residual / moduli.max(b_norm), energy < self.within_rounding(least)))
    }

    /// Whether a stronger preconditioner could lower the residual, the backward error or the error.
    pub fn can_be_improved(
        &self,
        record: &Record,
        goal: &Goal,
        inverse: &Inverse<T>,
        x: &[T::Real],
    ) -> Result<bool> {
        let Quality { meets_rule, excused, inaccurate, right_to_rounding, .. } = record.quality;
        // The backward error of a function stalls at the rounding in its products, whatever M is.
        let by_rows =
            self.accuracy(goal) == Accuracy::BackwardStable && self.prepared.forms.is_some();
        if (inaccurate || (by_rows && !excused)) && !inverse.is_strongest() {
            return Ok(true);
        }
        if meets_rule || excused || right_to_rounding {
            return Ok(false);
        }
        let rounding = T::Real::EPSILON * self.norm(&self.moduli(x)?)?;
        Ok(record.column.residual_norm > AT_ROUNDING * rounding)
    }

    /// Raises an error if a column that fell short has shown A or the preconditioner to be unfit.
    pub fn require_definite(
        &self,
        record: &Record,
        method: &PreparedMethod<T>,
        inverse: &Inverse<T>,
        b: &[T::Real],
        x: &[T::Real],
    ) -> Result<()> {
        if !self.prepared.definite {
            return Ok(());
        }
        self.require_symmetric()?;
        let iterations = record.column.history.step.len();
        let mut probe = None;
        if record.ending == Ending::Diverged && matches!(method, PreparedMethod::Steepest) {
            // Its iterations can all curve upwards while they zig-zag down a direction that does not.
            let settings = Settings::default().for_iterations(iterations);
            let criterion = Criterion { keep_last: true, ..Criterion::new(settings) };
            let x = &mut collect(x.iter().copied())?;
            probe = Some(inverse.with_system(self.call, self.prepared, |system| {
                drive(system, &mut ConjugateGradient, criterion, Hints::NONE, b, x)
            })?);
        }
        let direction = probe.as_ref().map_or(&record.direction, |probe| &probe.direction);
        if !direction.is_empty() {
            self.require_no_negative_curvature(direction)?;
        }
        if record.ending == Ending::IndefinitePreconditioner && self.call.inverse.is_some() {
            let r = self.residual(b, x)?;
            // A residual that has underflowed says nothing of the preconditioner.
            if self.norm(&r)? > T::Real::EPSILON * record.column.history.residual_norm[0] {
                let also =
                    if self.has_unsymmetric_preconditioner()? { ", nor symmetric" } else { "" };
                return Err(Error::NotPositiveDefinite(format!(
                    "the preconditioner is not positive definite{also}: r'M⁻¹r <= 0 at step {}",
                    iterations + 1
                )));
            }
        }
        Ok(())
    }

    /// Tests a function with two products. Its entries cannot be read.
    pub fn require_symmetric(&self) -> Result<()> {
        let Input::Function(a) = self.call.a else { return Ok(()) };
        match self.unequal_forms(a, UNSYMMETRIC)? {
            None => Ok(()),
            Some([one, other]) => Err(Error::NotSymmetric(format!(
                "A is not symmetric: for two random vectors, u'Av = {} but v'Au = {}",
                digits(one, 6),
                digits(other, 6)
            ))),
        }
    }

    /// Whether the caller's own preconditioner fails the same test.
    fn has_unsymmetric_preconditioner(&self) -> Result<bool> {
        let Some(inverse) = self.call.inverse else { return Ok(false) };
        Ok(self.unequal_forms(inverse, T::Real::EPSILON.sqrt().min(UNSYMMETRIC))?.is_some())
    }

    /// `uᵀAv` and `vᵀAu` for two random vectors, if they differ by more than this `share` of `‖Au‖`.
    fn unequal_forms(&self, a: &dyn Operator<T::Real>, share: f64) -> Result<Option<[f64; 2]>> {
        let team = self.call.team;
        let size = a.size();
        let vectors = collect((0..2 * size).map(|k| T::Real::of(noise(k))))?;
        let mut products = zeros(2 * size)?;
        a.apply(team, &vectors, &mut products)?;
        let ((u, v), (au, av)) = (vectors.split_at(size), products.split_at(size));
        let scale = self.norm(au)?.max(self.norm(av)?);
        let form = |u: &[T::Real], v: &[T::Real]| -> f64 {
            u.iter().zip(v).map(|(u, v)| u.re() * (v.re() / scale)).sum()
        };
        let forms = [form(u, av), form(v, au)];
        let unequal = (forms[0] - forms[1]).abs() > share.max(10.0 * a.coarseness());
        Ok(unequal.then_some(forms.map(|form| form * scale)))
    }

    /// Raises an error if the curvature along `direction` is negative beyond rounding.
    fn require_no_negative_curvature(&self, direction: &[f64]) -> Result<()> {
        let length = self.norm(direction)?.max(f64::MIN_POSITIVE);
        let p = collect(direction.iter().map(|p| T::Real::of(p / length)))?;
        let (curvature, most) = self.curvature(&p, &self.moduli(&p)?)?;
        if curvature < NEGATIVE * self.precision() * most {
            if let Some(asymmetry) = self.prepared.asymmetry()
                && curvature >= NEGATIVE * asymmetry.size * most
            {
                return Err(asymmetry.refusal());
            }
            let row = self.peak(&p)?;
            let direction = collect(p.iter().map(|p| p.re()))?;
            return Err(Error::NegativeCurvature { curvature, row, direction });
        }
        Ok(())
    }
}
