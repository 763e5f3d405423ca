//! The extension module: conversions only. `python/kantorovich/_kantorovich.pyi` describes it.

mod constrained;
mod eigenpairs;
mod enums;
mod factor;
mod kept;
mod ldl;
mod lender;
mod machine;
mod matrix;
mod minimize;
mod operand;
mod options;
mod ranks;
mod report;
mod solver;
mod stack;

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use numpy::IntoPyArray;
use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyTypeError, PyValueError};
use pyo3::prelude::*;

use crate::{Error, Result, Team};

pyo3::import_exception!(kantorovich._results.errors, InconsistentSystemError);
pyo3::import_exception!(kantorovich._results.errors, NotPositiveDefiniteError);
pyo3::import_exception!(kantorovich._results.errors, NotSymmetricError);

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message =
            if matches!(error, Error::Callback(_)) { String::new() } else { error.to_string() };
        match error {
            Error::Invalid(_) => PyValueError::new_err(message),
            Error::NotSymmetric(_) => NotSymmetricError::new_err(message),
            Error::NotPositiveDefinite(_) | Error::NegativeCurvature { .. } => {
                Python::attach(|py| {
                    let raised = NotPositiveDefiniteError::new_err(message);
                    let index = error.index();
                    let mut outcome = raised.value(py).setattr("index", index);
                    if let Error::NegativeCurvature { direction, .. } = error {
                        outcome = raised.value(py).setattr("direction", direction.into_pyarray(py));
                    }
                    outcome.err().unwrap_or(raised)
                })
            }
            Error::Inconsistent(_) => InconsistentSystemError::new_err(message),
            Error::Hidden(_) => PyTypeError::new_err(message),
            Error::OutOfMemory(_) | Error::TooLarge(_) => PyMemoryError::new_err(message),
            Error::Callback(cause) => match cause.downcast::<PyErr>() {
                Ok(original) => *original,
                Err(other) => PyValueError::new_err(other.to_string()),
            },
        }
    }
}

/// Calls back into Python. Its exception travels through the Rust frames unchanged.
fn call<T>(body: impl FnOnce(Python) -> PyResult<T>) -> Result<T> {
    Python::attach(body).map_err(|error| Error::Callback(Box::new(error)))
}

/// Runs `work` without the GIL, and lets Ctrl-C end it.
fn compute<T: Send>(
    py: Python,
    threads: Option<usize>,
    work: impl FnOnce(&Team) -> Result<T> + Send,
) -> PyResult<T> {
    let mut work = Some(work);
    let mut result = None;
    detached(py, threads, &mut |team| {
        result = work.take().map(|work| work(team)).transpose()?;
        Ok(())
    })?;
    Ok(result.expect("the work has run"))
}

/// The part of [`compute`] that is compiled only once.
fn detached(
    py: Python,
    threads: Option<usize>,
    work: &mut (dyn FnMut(&Team) -> Result<()> + Send),
) -> PyResult<()> {
    let outcome = py.detach(|| {
        let poll = || call(|py| py.check_signals());
        let team = Team::or_else(threads, machine::default_threads)
            .with_isa(machine::isa())
            .with_poll(&poll);
        catch_unwind(AssertUnwindSafe(|| work(&team)))
    });
    // Bounds checks are the last defence against arrays that another thread is overwriting.
    let failure = |panic: Box<dyn Any + Send>| {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        PyRuntimeError::new_err(format!(
            "an internal check failed: {}. That is a bug in kantorovich, unless another thread changed \
             the arrays while they were in use",
            text.unwrap_or("no cause was given")
        ))
    };
    Ok(outcome.map_err(failure)??)
}

// Nothing here relies on the GIL. What threads share is frozen, and has its own locks.
#[pymodule(gil_used = false)]
mod _kantorovich {
    #[pymodule_export]
    use super::{
        constrained::ConstrainedSolver,
        eigenpairs::{Eigenpairs, eigenpairs},
        enums::{Kind, Method, Reason, Rule, Sweep, SweepOrder, Verdict},
        factor::{Analysis, Factor},
        kept::{KeptFactor, schur_complement},
        ldl::KeptLdl,
        machine::{
            available_memory, cores, default_threads, describe_bytes, finish_trace,
            in_default_arithmetic, is_ieee, limit_threads, require_memory, simd, start_trace,
        },
        matrix::{Enclosure, Matrix, Survey, all_finite, fingerprint, zero_block},
        minimize::{Minimum, minimize},
        operand::{Conjugated, Function, orthogonalize},
        ranks::halo,
        report::{Column, Lanczos, Leg, NullSpace, Report},
        solver::Solver,
        stack::solve_stack,
    };

    #[pymodule_export]
    #[allow(non_upper_case_globals, reason = "Python's name for it")]
    const __version__: &str = env!("CARGO_PKG_VERSION");

    #[pyo3::pyfunction]
    fn default_rtol(epsilon: f64) -> f64 {
        crate::method::default_rtol(epsilon)
    }

    #[pyo3::pyfunction]
    fn backward_tolerance(epsilon: f64) -> f64 {
        crate::method::backward_tolerance(epsilon)
    }

    #[pymodule_export]
    const ASYMMETRY: f64 = crate::operator::ASYMMETRY;

    #[pymodule_export]
    const REUSES: usize = crate::solver::REUSES;

    /// What is found once is found now, so that no fork can come in the middle of that.
    #[pymodule_init]
    fn init(_module: &pyo3::Bound<'_, pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        super::machine::isa();
        // This thread's own variables are allocated at their first use, which cannot fail safely.
        super::machine::finish_trace();
        Ok(crate::runtime::memory::require_reserve()?)
    }
}
