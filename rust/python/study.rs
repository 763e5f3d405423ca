//! What the calibration of the plan's costs needs. The package itself does not use it.

use std::collections::HashMap;
use std::sync::Arc;

use pyo3::prelude::*;

use crate::method::Forecast;
use crate::runtime::memory::lock;
use crate::solver;

#[pyclass(frozen)]
pub struct Study(pub(super) Arc<solver::Study>);

#[pymethods]
impl Study {
    #[new]
    fn new(rates: HashMap<String, Vec<f64>>) -> Self {
        Self(Arc::new(solver::Study { rates, ..Default::default() }))
    }

    /// The features of a run with these `residuals`, of which a model makes the iterations that remain.
    #[staticmethod]
    fn forecast(residuals: Vec<f64>, target: f64, expected: f64, n: f64) -> [f64; 4] {
        Forecast::of_residuals(&residuals, target, expected, n).features(expected)
    }

    fn terms(&self) -> HashMap<&'static str, Vec<f64>> {
        lock(&self.0.terms).clone()
    }
}
