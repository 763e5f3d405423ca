//! The Cholesky factorisation by itself, as the proofs use it.

use std::sync::Arc;

use pyo3::prelude::*;

use super::matrix::{Matrix, on_matrix};
use crate::graph::Limits;
use crate::preconditioner::{self, Cholesky, Measures};

#[pyclass(frozen)]
pub struct Analysis(preconditioner::Analysis);

#[pymethods]
impl Analysis {
    #[new]
    fn new(py: Python, matrix: &Matrix, threads: Option<usize>) -> PyResult<Self> {
        on_matrix!(matrix, py, threads, |team, a| preconditioner::Analysis::new(team, &a)).map(Self)
    }

    /// `None` as soon as one front is seen to have more than `front` entries.
    #[staticmethod]
    fn within(
        py: Python,
        matrix: &Matrix,
        front: f64,
        threads: Option<usize>,
    ) -> PyResult<Option<Self>> {
        let most = Limits { front, ..Limits::NONE };
        let found = on_matrix!(matrix, py, threads, |team, a| preconditioner::Analysis::within(
            team, &a, most
        ))?;
        Ok(found.map(Self))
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
        Ok(found.map(|Measures { growth, log_determinant, tiny_pivot, factor }| Factor {
            growth,
            log_determinant,
            tiny_pivot,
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
    #[pyo3(get)]
    tiny_pivot: bool,
    pub(super) kept: Option<Arc<Cholesky>>,
}
