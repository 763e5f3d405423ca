//! The lowest eigenpairs. Vectors cross as one flat array of doubles.

use pyo3::prelude::*;

use super::call;
use super::enums::Kind;
use super::lender::Lender;
use super::matrix::with_double_type;
use super::operand::Operand;
use super::options::SetupOptions;
use super::report::{Numbers, numbers};
use super::solver::Solver;
use crate::solver::{EigenGoal, EigenRequest, with_new_setup, with_setup};

#[pyclass(frozen, get_all)]
pub struct Eigenpairs {
    values: Numbers,
    vectors: Numbers,
    error_bounds: Numbers,
    converged: bool,
    iterations: usize,
    inverted: bool,
    preconditioner: Option<Kind>,
}

/// A is that of a `Solver`, whose set-up is used, or else it comes with its options.
#[derive(FromPyObject)]
#[allow(clippy::large_enum_variant, reason = "there is one, for one call")]
pub enum Source<'py> {
    Kept(Bound<'py, Solver>),
    New(Operand, SetupOptions<'py>),
}

#[pyfunction]
pub fn eigenpairs(
    py: Python,
    source: Source,
    m: Option<Operand>,
    k: usize,
    rtol: Option<f64>,
    max_iterations: Option<usize>,
    progress: Option<Py<PyAny>>,
) -> PyResult<Eigenpairs> {
    let goal = EigenGoal { rtol, max_iterations };
    let progress = &|share: f64| match &progress {
        Some(progress) => call(|py| progress.call1(py, (share,)).map(drop)),
        None => Ok(()),
    };
    let (own, kept);
    let (lender, solver, options) = match source {
        Source::Kept(solver) => {
            kept = solver;
            (&kept.get().lender, Some(kept.get()), None)
        }
        Source::New(a, mut options) => {
            own = Lender::new(a, Some(&mut options))?;
            (&own, None, Some(options))
        }
    };
    let found = with_double_type!(lender.a.number(), T => {
        let lent = m.as_ref().map(|m| m.lend::<T>(py)).transpose()?;
        let m = lent.as_ref().map(|m| m.view("M")).transpose()?;
        let setup = solver.map(|solver| solver.setup::<T>()).transpose()?;
        lender.lend_with_options::<T, _>(py, options.as_ref(), |call, options| {
            let request = EigenRequest { m: m.as_ref().map(|m| m.input()), k, goal, progress };
            match setup {
                Some(setup) => with_setup(setup, call, &request),
                None => with_new_setup(call, options, &request),
            }
        })?
    });
    Ok(Eigenpairs {
        values: numbers(py, found.values),
        vectors: numbers(py, found.vectors),
        error_bounds: numbers(py, found.error_bounds),
        converged: found.converged,
        iterations: found.iterations,
        inverted: found.inverted,
        preconditioner: found.preconditioner.map(Kind::from),
    })
}
