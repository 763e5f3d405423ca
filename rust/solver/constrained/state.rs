//! The set-up of A with its constraints.

use std::sync::Arc;

use super::factor::factorise;
use super::projection::{Projection, normal_factor};
use super::saddle::Saddle;
use crate::error::require;
use crate::factor::Cholesky;
use crate::number::Scalar;
use crate::operator::{Operator, Survey};
use crate::runtime::memory::{Found, collect};
use crate::solver::direct::factor::{Compressed, examined_for};
use crate::solver::direct::ldl::LdlFactor;
use crate::solver::iterate::problem::Problem;
use crate::solver::select::Choice;
use crate::solver::setup::constraints::Constraints;
use crate::solver::setup::examine::Surveyed;
use crate::solver::setup::pattern::Pattern;
use crate::solver::setup::prepared::Call;
use crate::solver::setup::state::Setup;
use crate::solver::{Input, Kind, Method, Options, Preconditioner, set_up};
use crate::{Error, Result};

pub(crate) struct ConstrainedSetup<T: Scalar> {
    constraints: Arc<Constraints>,
    /// A with its entries in order, unless it is a function.
    given: Option<Arc<Surveyed<T>>>,
    /// That of A alone, which has the policy. There is none if a diagonal entry of A is not positive.
    pub(super) unconstrained: Option<Setup<T>>,
    /// As in [`Saddle`].
    scale: Vec<f64>,
    norm: Option<f64>,
    epsilon: f64,
    factor: Found<Cholesky>,
    normal: Found<LdlFactor>,
}

/// How the next correction is found.
pub(super) enum Way<T: Scalar> {
    Factor(Arc<Cholesky>),
    /// With the preconditioner of this choice, or else with the diagonal.
    Iteration(Option<Box<Choice<T>>>),
}

impl<T: Scalar<Real = f64>> ConstrainedSetup<T> {
    /// An `earlier` one must have the same `c`.
    pub fn new(
        call: &Call<T>,
        c: &Compressed,
        options: &Options<T>,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let team = call.team;
        require!(options.method == Method::Auto, "constraints go only with the method 'auto'");
        require!(!options.recycle, "recycle does not combine with constraints");
        require!(
            options.nullspace.is_none(),
            "nullspace does not combine with constraints. Make the null vectors that they leave free rows of C"
        );
        let rows = c.vectors(team, "C", call.a.order(), T::PARTS)?;
        let examined = match call.a {
            Input::Stored(lent) => {
                Some((examined_for(team, lent, "a solve with constraints")?, lent))
            }
            Input::Function(_) => None,
        };
        let symmetric = examined.as_ref().map(|(forms, lent)| forms.inner.matrix(*lent));
        let survey = examined.as_ref().map(|(forms, _)| &forms.inner.survey);
        let hash = survey.map_or(0, |survey| survey.pattern);
        let pattern =
            Pattern::shared(rows.width, hash, earlier.map(|old| &old.constraints.pattern));
        let constraints = Arc::new(Constraints::new(team, &rows, symmetric, pattern)?);

        let named =
            !matches!(options.preconditioner, Preconditioner::Default | Preconditioner::Auto);
        let mut unconstrained = None;
        if named || survey.is_none_or(|survey: &Survey| survey.lowest_diagonal.0 > 0.0) {
            let options = Options { constraints: Some(constraints.clone()), ..options.clone() };
            let earlier = earlier.and_then(|old| old.unconstrained.as_ref());
            unconstrained = Some(set_up(call, &options, earlier)?);
        }
        let mut norm = None;
        if let (None, Some(setup)) = (symmetric, &unconstrained) {
            let problem = Problem { call, prepared: &setup.prepared };
            problem.require_symmetric()?;
            norm = Some(problem.norm_of_function()?);
        }
        let diagonal =
            match symmetric {
                Some(a) => a.map_sorted_diagonal(team, Scalar::re)?,
                None => collect((0..call.a.order()).map(|i| {
                    options.diagonal.as_ref().map_or(norm.unwrap_or(0.0), |given| given[i])
                }))?,
            };
        let setup = Self {
            scale: scale(&constraints, &diagonal, T::PARTS)?,
            given: examined.as_ref().map(|(forms, _)| forms.given.clone()),
            epsilon: options.epsilon.max(f64::EPSILON),
            constraints,
            unconstrained,
            norm,
            factor: Found::default(),
            normal: Found::default(),
        };
        setup.with_saddle(call, |saddle| match setup.unconstrained {
            Some(_) => setup.way(saddle).map(drop),
            None => match setup.factorised(saddle, options.factor_budget) {
                Ok(_) | Err(Error::TooLarge(_) | Error::OutOfMemory(_)) => Ok(()),
                Err(error) => Err(error),
            },
        })?;
        Ok(setup)
    }

    pub(super) fn with_saddle<U>(
        &self,
        call: &Call<T>,
        work: impl FnOnce(&Saddle) -> Result<U>,
    ) -> Result<U> {
        let stored;
        let a: &dyn Operator<f64> = match call.a {
            Input::Function(function) => function,
            Input::Stored(lent) => {
                stored = self.given.as_ref().map_or(lent, |given| given.matrix(lent));
                &stored
            }
        };
        work(&Saddle {
            team: call.team,
            a,
            constraints: &self.constraints,
            scale: &self.scale,
            norm: self.norm,
            epsilon: self.epsilon,
            parts: T::PARTS,
        })
    }

    pub(super) fn way(&self, saddle: &Saddle) -> Result<Way<T>> {
        Ok(match self.unconstrained.as_ref().map(|setup| setup.plan.choice()) {
            // The policy has seen to the budget.
            Some(choice) if choice.inverse.kind == Some(Kind::Cholesky) => {
                Way::Factor(self.factorised(saddle, f64::INFINITY)?)
            }
            Some(choice) => Way::Iteration(Some(Box::new(choice))),
            None => self.factor.get().map_or(Way::Iteration(None), Way::Factor),
        })
    }

    fn factorised(&self, saddle: &Saddle, budget: f64) -> Result<Arc<Cholesky>> {
        let k = self.constraints.saddle.as_ref().ok_or_else(|| Error::Hidden("a factor".into()))?;
        self.factor.or(|| factorise(saddle, &k.matrix(), budget))
    }

    pub(super) fn with_projection<U>(
        &self,
        saddle: &Saddle,
        work: impl FnOnce(Projection) -> Result<U>,
    ) -> Result<U> {
        let normal = self.normal.or(|| normal_factor(saddle))?;
        work(Projection { saddle, normal: &normal })
    }
}

/// That of a [`Saddle`]. A zero on the `diagonal` of A counts as its largest entry.
fn scale(constraints: &Constraints, diagonal: &[f64], parts: usize) -> Result<Vec<f64>> {
    let n = constraints.unknowns;
    let largest = diagonal.iter().fold(0.0, |largest, entry| entry.abs().max(largest));
    let nonzero = |size: f64, otherwise: f64| if size > 0.0 { size } else { otherwise };
    let of_unknown =
        |i: usize| nonzero(diagonal[i / parts].abs(), nonzero(largest, 1.0)).sqrt().recip();
    let mut scale =
        collect((0..constraints.border.rows()).map(|i| if i < n { of_unknown(i) } else { 1.0 }))?;
    for k in n..scale.len() {
        let squares: f64 = constraints.border.row(k).map(|(j, c)| (c * scale[j]).powi(2)).sum();
        require!(
            squares.is_normal() || constraints.border.pattern(k).is_empty(),
            "row {} of C is too large or too small beside A. Scale it, with its entry of d, nearer to 1",
            (k - n) / parts
        );
        scale[k] = nonzero(squares, 1.0).sqrt().recip();
    }
    Ok(scale)
}
