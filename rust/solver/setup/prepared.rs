//! A after it has been examined and repaired, and how that meets the caller's arrays in each call.

use std::sync::OnceLock;

use super::examine::{self, Handling, Surveyed};
use super::nullspace::Nullspace;
use super::repair::Forms;
use super::symmetric::Asymmetry;
use crate::error::{require, require_positive};
use crate::number::{Real, Scalar, as_scalars_mut};
use crate::operator::{Matrix, Operator, Owned};
use crate::runtime::Team;
use crate::solver::distributed::ranks::Ranks;
use crate::solver::distributed::rows::DistributedProduct;
use crate::solver::{Input, Method, Options, Preconditioner, Repairs};
use crate::sparse::Sparse;
use crate::{Error, Result};

/// What one call borrows.
pub(crate) struct Call<'a, T: Scalar> {
    pub team: &'a Team<'a>,
    pub a: Input<'a, T>,
    /// The caller's own preconditioner.
    pub inverse: Option<&'a dyn Operator<T::Real>>,
    pub ranks: &'a dyn Ranks,
}

impl<T: Scalar> Call<'_, T> {
    /// Where this rank's part of a random vector starts.
    pub(crate) fn seed(&self) -> usize {
        self.ranks.number(0) * T::PARTS
    }
}

/// Whether null vectors that are constant on a component are looked for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Constants {
    Seek,
    AssumeNone,
}

/// The Rayleigh quotient of a vector v, on the scale of A's rounding.
#[derive(Clone, Copy)]
pub(crate) struct RayleighQuotient {
    /// `vᵀAv` in units of rounding of `|v|ᵀ|A||v|`.
    pub energy: f64,
    /// The norm of `|A||v|`.
    pub moduli: f64,
    /// Where the vector is largest.
    pub unknown: usize,
}

pub(crate) struct Prepared<T: Scalar> {
    /// `None` if A is a function.
    pub forms: Option<Forms<T>>,
    /// The diagonal of a function, if the caller has given it.
    pub(crate) diagonal: Option<Vec<T::Real>>,
    /// What the plan reads in place of a function's entries: that diagonal, or else the identity.
    stand_in: OnceLock<Forms<T>>,
    pub nullspace: Option<Nullspace<T>>,
    /// Whether A is a Laplacian with a leak or a shift in every component, however small.
    pub(crate) leaks: bool,
    pub(crate) handling: Handling,
    /// Whether a direction without positive curvature ends a run.
    pub(crate) definite: bool,
    /// Whether the method is the default one, which answers for the error too.
    pub(crate) default_method: bool,
    /// The size of each row, once that method has asked for it.
    pub(crate) row_sizes: OnceLock<Vec<T::Real>>,
    /// What inverse iteration found, once a factor has had a tiny pivot.
    pub(crate) lowest_quotient: OnceLock<RayleighQuotient>,
}

impl<T: Scalar> Prepared<T> {
    /// Validates A, and repairs it where the method allows that.
    pub(crate) fn new(call: &Call<T>, options: &Options<T>, constants: Constants) -> Result<Self> {
        let Call { team, ranks, .. } = *call;
        let method = options.method;
        let conjugate = matches!(method, Method::Auto | Method::ConjugateGradient);
        require!(conjugate || !options.recycle, "recycle needs the method 'auto' or 'cg'");
        if let Some(coordinates) = &options.coordinates {
            coordinates.require_fit(call.a.order())?;
        }
        let handling =
            Handling { epsilon: options.epsilon.max(T::Real::EPSILON), repack: options.repack };
        let definite = options.strict && !method.is_splitting();
        let repair =
            method == Method::Auto && !matches!(options.preconditioner, Preconditioner::Custom(_));
        let stated = options.nullspace.as_deref();
        let accuracy = handling.epsilon.max(options.nullspace_epsilon);
        let mut nullspace = Nullspace::empty();

        let forms = match call.a {
            Input::Function(a) => {
                let n = call.a.order();
                let given = options.diagonal.as_deref();
                require!(given.is_none_or(|d| d.len() == n), "diagonal must have {n} entries");
                require_positive(given.into_iter().flatten().map(|d| d.re()))?;
                stated.map(|v| nullspace.state(team, ranks, a, 0.0, v, accuracy)).transpose()?;
                None
            }
            Input::Stored(lent) => {
                require!(options.diagonal.is_none(), "diagonal is for an A that is a function");
                let block = Surveyed::lent(team, lent, handling, method.is_splitting())?;
                let mut forms =
                    Forms::new(block.joined(ranks, lent, options.couplings.clone(), handling)?);
                if repair {
                    forms.eliminate_dirichlet_rows(team, ranks, lent, handling)?;
                }
                if definite {
                    forms.symmetrise(team, ranks, lent, handling, false)?;
                }
                let inner = forms.inner.rows(ranks, lent);
                let survey = &forms.inner.survey;
                if repair && constants == Constants::Seek {
                    nullspace = forms.constants(team, ranks, lent, handling)?;
                }
                if let Some(vectors) = stated {
                    let product = DistributedProduct { rows: inner, block: &inner.block };
                    nullspace.state(
                        team,
                        ranks,
                        &product,
                        survey.highest_diagonal,
                        vectors,
                        accuracy,
                    )?;
                }
                if nullspace.facts().is_some() && definite {
                    forms.ground(team, ranks, lent, &nullspace, handling)?;
                }
                if definite {
                    examine::require_positive_diagonal(&forms.grounded.survey)?;
                }
                Some(forms)
            }
        };
        let leaks = nullspace.is_known_empty();
        let nullspace = nullspace.facts().map(|_| nullspace);
        let default_method = method == Method::Auto;
        let (row_sizes, lowest_quotient, stand_in) = Default::default();
        let diagonal = options.diagonal.clone();
        Ok(Self {
            forms,
            diagonal,
            stand_in,
            nullspace,
            leaks,
            handling,
            definite,
            default_method,
            row_sizes,
            lowest_quotient,
        })
    }

    pub fn repairs(&self) -> Repairs {
        Repairs {
            fixed_rows: self.forms.as_ref().map_or(0, |forms| forms.fixed_rows),
            negated: self.forms.as_ref().is_some_and(|forms| forms.negated),
            null_space: self.nullspace.as_ref().and_then(Nullspace::facts),
        }
    }

    /// The forms of A and the caller's arrays, for a `purpose` that needs its entries.
    pub fn stored<'a>(
        &self,
        call: &Call<'a, T>,
        purpose: &str,
    ) -> Result<(&Forms<T>, Matrix<'a, T>)> {
        match (&self.forms, call.a) {
            (Some(forms), Input::Stored(lent)) => Ok((forms, lent)),
            _ => Err(Error::Hidden(purpose.into())),
        }
    }

    /// The same, or for a function those of the matrix that stands in for it.
    pub(crate) fn readable<'a>(
        &'a self,
        call: &Call<'a, T>,
    ) -> Result<(&'a Forms<T>, Matrix<'a, T>)> {
        if self.forms.is_none() && self.stand_in.get().is_none() {
            let n = call.a.order();
            let given = self.diagonal.as_ref();
            let diagonal = Sparse::of_rows(call.team, (n, n), n.max(1), |i, out| {
                out.push(i, T::of(given.map_or(1.0, |d| d[i].re())))
            })?;
            let surveyed = Surveyed::owned(call.team, Owned::Sparse(diagonal), self.handling)?;
            _ = self.stand_in.set(Forms::new(surveyed));
        }
        match self.stand_in.get().map(|forms| (forms, &forms.given.own)) {
            Some((forms, Some(own))) => Ok((forms, own.matrix())),
            _ => self.stored(call, "a preconditioner"),
        }
    }

    /// The size of a middling entry of A, or 1 if that is unknown.
    pub fn magnitude(&self) -> f64 {
        let size = self.forms.as_ref().map(|forms| &forms.grounded.survey).map_or(1.0, |survey| {
            survey.lowest_diagonal.0.abs().sqrt() * survey.highest_diagonal.abs().sqrt()
        });
        if size > 0.0 && size.is_finite() { size } else { 1.0 }
    }

    /// At most the least eigenvalue of `D⁻¹A`, by Gershgorin's theorem, or else zero.
    pub fn least_eigenvalue(&self, call: &Call<T>) -> f64 {
        match self.stored(call, "") {
            Ok((forms, lent)) if lent.is_sparse() => (1.0 - forms.inner.survey.dominance).max(0.0),
            _ => 0.0,
        }
    }

    /// The relative accuracy of A's entries: that of their number type, or what its null vectors show.
    pub(crate) fn precision(&self) -> f64 {
        self.handling.epsilon.max(self.nullspace.as_ref().map_or(0.0, |space| space.precision))
    }

    pub(crate) fn asymmetry(&self) -> Option<&Asymmetry> {
        self.forms.as_ref()?.asymmetry.as_ref()
    }

    /// Makes one column of x meet the constraints that A puts on it: the fixed unknowns get their values for
    /// this `b`, or zero without one, and the part in the null space goes. Every start passes through here.
    pub fn constrain(
        &self,
        call: &Call<T>,
        b: Option<&[T::Real]>,
        x: &mut [T::Real],
    ) -> Result<()> {
        self.project(call, x)?;
        match (&self.forms, b) {
            (Some(forms), Some(b)) => forms.fix(b, x),
            (Some(forms), None) => forms.release(x),
            (None, _) => {}
        }
        Ok(())
    }

    /// Takes from one column its part in the null space, and returns the norm of that part.
    pub fn project(&self, call: &Call<T>, v: &mut [T::Real]) -> Result<f64> {
        self.nullspace
            .as_ref()
            .map_or(Ok(0.0), |space| space.remove(call.ranks, as_scalars_mut::<T>(v)))
    }
}
