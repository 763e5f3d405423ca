//! Python functions for the minimiser.

use numpy::PyReadwriteArray1;
use pyo3::prelude::*;

use super::operand::{copy, copy_from};
use super::{call, compute};
use crate::Result;
use crate::method::minimize::{self as rust, Function, Search};

/// The value, the gradient, and an optional observer.
#[derive(FromPyObject)]
pub struct Functions(Py<PyAny>, Py<PyAny>, Option<Py<PyAny>>);

impl Function for Functions {
    fn value(&mut self, x: &[f64]) -> Result<f64> {
        call(|py| self.0.bind(py).call1((copy(py, x)?,))?.extract())
    }

    fn gradient(&mut self, x: &[f64], out: &mut [f64]) -> Result<()> {
        call(|py| copy_from(&self.1.bind(py).call1((copy(py, x)?,))?, out))
    }

    fn observe(&mut self, x: &[f64], gradient_norm: f64) -> Result<bool> {
        let Some(observer) = &self.2 else { return Ok(true) };
        call(|py| observer.bind(py).call1((copy(py, x)?, gradient_norm))?.is_truthy())
    }
}

/// The ending, the step of the returned x, the history, and the curvatures that were seen.
type Found = (usize, usize, [Vec<f64>; 3], (f64, f64));

#[pyfunction]
pub fn minimize(
    py: Python,
    mut functions: Functions,
    mut x: PyReadwriteArray1<f64>,
    step: Option<f64>,
    conjugate: bool,
    limits: (f64, f64, usize),
    threads: usize,
) -> PyResult<Found> {
    let searched = if conjugate { Search::ConjugateGradient } else { Search::SteepestDescent };
    let (search, x) = (step.map_or(searched, Search::FixedStep), x.as_slice_mut()?);
    let found =
        compute(py, threads, |team| rust::minimize(team, &mut functions, search, x, limits))?;
    let history = [found.history.residual_norm, found.history.objective, found.history.step];
    Ok((found.ending as usize, found.best, history, found.curvature))
}
