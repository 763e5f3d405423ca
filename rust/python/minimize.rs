//! Python functions for the minimiser.

use numpy::PyReadwriteArray1;
use pyo3::prelude::*;

use super::enums::Verdict;
use super::operand::{copy, copy_from};
use super::report::{Numbers, numbers};
use super::{call, compute};
use crate::Result;
use crate::method::Ending;
use crate::method::minimize::{self as rust, LineSearch, Objective};

struct Functions {
    value: Py<PyAny>,
    gradient: Py<PyAny>,
    observer: Option<Py<PyAny>>,
}

impl Objective for Functions {
    fn value(&mut self, x: &[f64]) -> Result<f64> {
        call(|py| self.value.bind(py).call1((copy(py, x)?,))?.extract())
    }

    fn gradient(&mut self, x: &[f64], out: &mut [f64]) -> Result<()> {
        call(|py| copy_from(&self.gradient.bind(py).call1((copy(py, x)?,))?, out))
    }

    fn observe(&mut self, x: &[f64], gradient_norm: f64) -> Result<bool> {
        let Some(observer) = &self.observer else { return Ok(true) };
        call(|py| observer.bind(py).call1((copy(py, x)?, gradient_norm))?.is_truthy())
    }
}

#[pyclass(frozen, get_all)]
pub struct Minimum {
    verdict: Verdict,
    best: usize,
    gradient_norms: Numbers,
    values: Numbers,
    steps: Numbers,
    least_curvature: f64,
    greatest_slope: f64,
}

#[pyfunction]
#[pyo3(signature = (x, *, value, gradient, observer, step, conjugate, rtol, atol, max_iterations))]
#[allow(clippy::too_many_arguments, reason = "they are keywords in Python")]
pub fn minimize(
    mut x: PyReadwriteArray1<f64>,
    value: Py<PyAny>,
    gradient: Py<PyAny>,
    observer: Option<Py<PyAny>>,
    step: Option<f64>,
    conjugate: bool,
    rtol: f64,
    atol: f64,
    max_iterations: usize,
) -> PyResult<Minimum> {
    let searched =
        if conjugate { LineSearch::ConjugateGradient } else { LineSearch::SteepestDescent };
    let py = x.py();
    let search = step.map_or(searched, LineSearch::FixedStep);
    let x = x.as_slice_mut()?;
    let mut functions = Functions { value, gradient, observer };
    let found = compute(py, None, |team| {
        rust::minimize(team, &mut functions, search, x, rtol, atol, max_iterations)
    })?;
    Ok(Minimum {
        verdict: match found.ending {
            Ending::Converged => Verdict::Converged,
            Ending::MaxIterations => Verdict::MaxIterations,
            Ending::Diverged => Verdict::Diverged,
            Ending::Stopped => Verdict::Stopped,
            _ => Verdict::AtRounding,
        },
        best: found.best,
        gradient_norms: numbers(py, found.history.residual_norm),
        values: numbers(py, found.history.objective),
        steps: numbers(py, found.history.step),
        least_curvature: found.curvature.0,
        greatest_slope: found.curvature.1,
    })
}
