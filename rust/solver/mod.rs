//! A whole solve: `set_up` does all that needs only A, and `solve` the rest, for any number of b.
//!
//! Start with those two functions. Each of their lines leads into one of the folders beside this file.

#[cfg(feature = "cholesky")]
mod constrained;
mod direct;
mod distributed;
#[cfg(feature = "cholesky")]
mod eigenpairs;
mod iterate;
mod kept;
mod options;
mod recycle;
mod report;
mod select;
mod setup;

pub use kept::Solver;
pub use options::{
    Coordinates, Goal, Input, Kind, Method, Multigrid, Options, Preconditioner, Sweep, SweepOrder,
};
pub use report::{Column, Detail, Leg, NullSpace, Reason, Repairs, Report, Solution, Verdict};
pub(crate) use setup::prepared::Call;
pub(crate) use setup::state::Setup;
#[cfg(feature = "cholesky")]
pub use {
    crate::factor::Ordering,
    constrained::{ConstrainedSolution, ConstrainedSolver},
    direct::factor::{Compressed, Equation, Factor, FactorOptions, NullVectors, schur_complement},
    direct::ldl::{Inertia, LdlFactor, Refined},
    eigenpairs::{EigenGoal, Eigenpairs, eigenpairs},
};
#[cfg(feature = "python")]
pub(crate) use {
    constrained::{ConstrainedSetup, solve_constrained},
    direct::stack::Stack,
    distributed::{couplings::Couplings, halo, ranks::Ranks},
    eigenpairs::{EigenRequest, with_new_setup, with_setup},
    iterate::{diagnosis::on_error, group::approximate},
    select::REUSES,
    setup::symmetric::needs_symmetric_part,
};

use std::time::Instant;

use iterate::group::GroupSolve;
use iterate::request::Request;
use iterate::{fallback, record::Relay};
use recycle::starts;
use select::Plan;
use setup::prepared::{Constants, Prepared};

use crate::method::{Columns, Observer};
use crate::number::Scalar;
use crate::{Error, Result};

/// The set-up of A. What was found for an `earlier` matrix with the same pattern is not sought again.
pub(crate) fn set_up<T: Scalar>(
    call: &Call<T>,
    options: &Options<T>,
    earlier: Option<&Setup<T>>,
) -> Result<Setup<T>> {
    let attempt = |constants| {
        // Validate A, eliminate its Dirichlet rows, take its symmetric part, and find its null vectors.
        let prepared = Prepared::new(call, options, constants)?;
        // Orderings and the symbolic factorisation are kept with the pattern.
        let (pattern, same) = setup::state::pattern_of(call, &prepared, earlier)?;
        // Choose a preconditioner, and build it.
        let plan = Plan::new(call, &prepared, &pattern, options, same.map(|old| &old.plan))?;
        Setup::new(call, prepared, pattern, plan, earlier)
    };
    // If the last factor ruled out constant null vectors, the next will probably save the search too.
    if earlier.is_some_and(Setup::factor_rules_out_constants) {
        match attempt(Constants::AssumeNone) {
            Ok(setup) if !setup.has_constant_null_vector(call)? => return Ok(setup),
            Ok(_) | Err(Error::NotPositiveDefinite(_)) => {}
            Err(error) => return Err(error),
        }
    }
    attempt(Constants::Seek)
}

/// Solves for each column of b, starting from x and leaving the answer there.
pub(crate) fn solve<T: Scalar>(
    setup: &Setup<T>,
    call: &Call<T>,
    goal: &Goal,
    block: Columns<T::Real>,
    observer: Option<&mut (dyn Observer<T::Real> + '_)>,
) -> Result<Report> {
    let request = Request::new(setup, call, goal)?;
    // Give b the signs of the repaired rows, and refuse it if it is outside the range of A.
    let signed = request.checked_right_hand_sides(&block)?;
    let Columns { b, x, width } = block;
    let block = Columns { b: signed.as_deref().unwrap_or(b), x, width };

    // Many columns may pay for a dearer preconditioner.
    let started = Instant::now();
    let first_inverse = setup.inverse();

    request.reconsider_preconditioner(width)?;
    let mut report = Report::begin(started.elapsed().as_secs_f64());

    let mut relay = Relay::new(observer);
    let mut fell_back = false;
    for (first, group) in block.into_groups() {
        let mut run = GroupSolve::new(request, group, first, &mut relay);
        // Start from x0, improved by earlier solutions, and within the constraints on x.
        let x0 = run.start()?;
        let recalled = starts::recall(&mut run)?;
        // Iterate until the stopping test is met. Change the preconditioner if it is too slow or stalls.
        run.iterate()?;
        starts::learn(&run, recalled)?;
        // If every preconditioner fell short, try none.
        fell_back |= fallback::try_unpreconditioned(&mut run, &x0)?;
        // Give each column its status, and name the cause of any failure.
        report.setup_seconds += run.setup_seconds;
        report.columns.extend(run.conclude()?);
    }
    report.verified = setup.verifies(call, &first_inverse, &report.columns);
    Ok(setup.described(report, fell_back))
}
