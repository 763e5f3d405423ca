//! A and M, from the caller's form to that of a pencil.

use crate::eigen::{Mass, Pencil, Stiffness};
use crate::error::require;
use crate::number::{Scalar, noise};
use crate::operator::{Local, Matrix, Owned};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::solver::Input;
use crate::solver::Options;
use crate::solver::direct::factor::examined_for;
use crate::solver::iterate::problem::Problem;
use crate::solver::select::held::EIGEN_SHIFT;
use crate::solver::setup::examine::{Handling, Surveyed};
use crate::solver::setup::prepared::Constants;
use crate::solver::setup::prepared::{Call, Prepared};
use crate::solver::setup::repair::Forms;
use crate::{Error, Result};

/// That of the real form.
fn diagonal_of<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Vec<f64>> {
    let entries = a.map_sorted_diagonal(team, Scalar::re)?;
    collect((0..entries.len() * T::PARTS).map(|k| entries[k / T::PARTS]))
}

/// A with mere rounding in place of each zero on its diagonal, as an isolated vertex has, so that it has a
/// preconditioner. It is an error if a diagonal entry is negative.
pub(super) fn without_zeros<T: Scalar>(team: &Team, lent: Matrix<T>) -> Result<Owned<T>> {
    let forms = examined_for(team, lent, "an eigenproblem")?;
    let a = forms.inner.matrix(lent);
    let diagonal = a.map_sorted_diagonal(team, Scalar::re)?;
    if let Some(row) = diagonal.iter().position(|&entry| entry < 0.0) {
        return Err(Error::indefinite(
            &format!("A is not positive semidefinite: its diagonal holds {}", diagonal[row]),
            row,
        ));
    }
    let least =
        diagonal.iter().copied().filter(|&entry| entry > 0.0).reduce(f64::min).unwrap_or(1.0);
    Owned::edited(team, &a, |i, j, value| {
        if i == j && diagonal[i] == 0.0 { T::of(EIGEN_SHIFT * least) } else { value }
    })
}

/// Lends `work` the pencil of the caller's A and `m`. `prepared` is A, unless that was `filled` for its set-up.
pub(super) fn with_pencil<T: Scalar<Real = f64>, U>(
    call: &Call<T>,
    prepared: &Prepared<T>,
    filled: bool,
    m: Option<Input<T>>,
    work: impl FnOnce(&Pencil) -> Result<U>,
) -> Result<U> {
    let team = call.team;
    let n = call.a.order();
    let size = n * T::PARTS;
    let epsilon = prepared.handling.epsilon;

    let (own, stored_a);
    let a = match call.a {
        Input::Stored(lent) => {
            own = filled.then(|| symmetric_forms(team, lent, prepared.handling)).transpose()?;
            let forms = own.as_ref().map_or(prepared.stored(call, "")?.0, |own| own);
            forms.require_no_identity_rows("an eigenproblem")?;
            if forms.signs.contains(&-1.0) {
                return Err(Error::NotPositiveDefinite(
                    "A is not positive semidefinite: its diagonal is negative".into(),
                ));
            }
            stored_a = (forms.inner.matrix(lent), forms.inner.product(lent));
            Stiffness {
                given: &stored_a.0,
                quick: &stored_a.1,
                diagonal: diagonal_of(team, &stored_a.0)?,
                epsilon,
            }
        }
        Input::Function(function) => {
            let problem = Problem { call, prepared };
            problem.require_symmetric()?;
            let norm = 2.0 * problem.norm_of_function()?;
            let entry =
                |k: usize| prepared.diagonal.as_ref().map_or(norm, |given| given[k / T::PARTS]);
            Stiffness {
                given: function,
                quick: function,
                diagonal: collect((0..size).map(entry))?,
                epsilon,
            }
        }
    };

    require!(m.is_none_or(|m| m.order() == n), "M must have the order of A, {n}");
    let (forms, stored_m);
    let mass = match m {
        None => Mass::identity(size)?,
        Some(Input::Stored(lent)) => {
            forms = symmetric_forms(team, lent, prepared.handling).map_err(in_m)?;
            stored_m = forms.inner.product(lent);
            Mass::new(team, &stored_m, diagonal_of(team, &stored_m.matrix)?, T::PARTS)?
        }
        Some(Input::Function(function)) => {
            let call = &Call { a: Input::Function(function), inverse: None, ..*call };
            let prepared = &Prepared::new(call, &Options::default(), Constants::AssumeNone)?;
            Problem { call, prepared }.require_symmetric().map_err(in_m)?;
            let x = collect((0..size).map(noise))?;
            let mean = function.apply(team, &x, &mut zeros(size)?)?[0]
                / x.iter().map(|x| x * x).sum::<f64>();
            Mass::new(team, function, collect((0..size).map(|_| mean))?, T::PARTS)?
        }
    };
    work(&Pencil::new(team, a, mass, T::PARTS)?)
}

fn symmetric_forms<T: Scalar>(
    team: &Team,
    lent: Matrix<T>,
    handling: Handling,
) -> Result<Forms<T>> {
    let mut forms = Forms::new(Surveyed::lent(team, lent, handling, false)?);
    forms.symmetrise(team, &Local, lent, handling, false).map(|()| forms)
}

/// The checks speak of every matrix as A.
fn in_m(error: Error) -> Error {
    let renamed = |message: String| {
        format!(" {message}")
            .replace(" A ", " M ")
            .replace(" A[", " M[")
            .replace("'A", "'M")
            .trim_start()
            .to_owned()
    };
    match error {
        Error::Invalid(message) => Error::Invalid(renamed(message)),
        Error::NotSymmetric(message) => Error::NotSymmetric(renamed(message)),
        other => other,
    }
}
