//! The extension module: conversions only. `python/kantorovich/_kantorovich.pyi` describes it.

mod inverse;
mod matrix;
mod minimize;
mod operand;
mod run;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

use pyo3::exceptions::{PyMemoryError, PyValueError};
use pyo3::prelude::*;

use crate::{Error, Isa, Result, Team};

pyo3::import_exception!(kantorovich._errors, NotPositiveDefiniteError);

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(message) => PyValueError::new_err(message),
            Error::NotPositiveDefinite(message) => NotPositiveDefiniteError::new_err(message),
            Error::OutOfMemory(_) => PyMemoryError::new_err(error.to_string()),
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

fn isa() -> Isa {
    static CHOSEN: OnceLock<Isa> = OnceLock::new();
    *CHOSEN.get_or_init(|| {
        let wanted = std::env::var("KANTOROVICH_SIMD").unwrap_or_default();
        Isa::available().find(|isa| isa.name() == wanted).unwrap_or_else(Isa::best)
    })
}

/// Runs `work` without the GIL, and lets Ctrl-C end it.
fn compute<T: Send>(
    py: Python,
    threads: usize,
    work: impl FnOnce(&Team) -> Result<T> + Send,
) -> PyResult<T> {
    let outcome = py.detach(|| {
        let poll = || call(|py| py.check_signals());
        let team = Team::new(threads).with_isa(isa()).with_poll(&poll);
        catch_unwind(AssertUnwindSafe(|| work(&team)))
    });
    // Bounds checks are the last defence against arrays that another thread is overwriting.
    let message = "an internal check failed. Was the matrix changed while it was in use?";
    Ok(outcome.map_err(|_| PyValueError::new_err(message))??)
}

/// The name of the instruction set in use.
#[pyfunction]
fn simd() -> &'static str {
    isa().name()
}

/// The cores that the affinity mask and any container quota allow.
#[pyfunction]
fn available_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

#[pymodule]
mod _kantorovich {
    #[pymodule_export]
    use super::{
        available_cores,
        inverse::{Analysis, Inverse, Sweeps},
        matrix::{Matrix, Survey},
        minimize::minimize,
        run::{apply, lanczos, orthogonalize, solve},
        simd,
    };

    #[pymodule_export]
    #[allow(non_upper_case_globals, reason = "Python's name for it")]
    const __version__: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_export]
    const MAX_COLUMNS: usize = crate::MAX_COLUMNS;
}
