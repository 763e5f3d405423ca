//! The Cholesky factorisation by itself, as the proofs use it.

use std::sync::Arc;

use pyo3::prelude::*;

use super::matrix::{Matrix, on_matrix};
use crate::preconditioner::{self, Cholesky, Measures};

#[pyclass(frozen)]
pub struct Analysis(preconditioner::Analysis);

#[pymethods]
impl Analysis {
    #[new]
    fn new(py: Python, matrix: &Matrix, threads: Option<usize>) -> PyResult<Self> {
        on_matrix!(matrix, py, threads, |team, a| preconditioner::Analysis::new(team, &a)).map(Self)
    }

    #[getter]
    fn entries(&self) -> usize {
        self.0.entries
    }

    #[getter]
    fn work(&self) -> f64 {
        self.0.work
    }

    #[getter]
    fn longest_row(&self) -> usize {
        self.0.longest_row
    }

    #[getter]
    fn passing_entries(&self) -> usize {
        self.0.passing_entries()
    }

    fn share_finished(&self) -> f64 {
        self.0.share_finished()
    }

    fn factor(
        &self,
        py: Python,
        matrix: &Matrix,
        shift: f64,
        keep: bool,
        threads: Option<usize>,
    ) -> PyResult<Option<Factor>> {
        let found = on_matrix!(matrix, py, threads, |team, a| Cholesky::measured(
            team, &a, &self.0, shift, keep
        ))?;
        Ok(found.map(|Measures { growth, log_determinant, factor }| Factor {
            growth,
            log_determinant,
            kept: factor.map(Arc::new),
        }))
    }
}

#[pyclass(frozen)]
pub struct Factor {
    #[pyo3(get)]
    growth: f64,
    #[pyo3(get)]
    log_determinant: f64,
    pub(super) kept: Option<Arc<Cholesky>>,
}
