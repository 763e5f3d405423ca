//! The Cholesky factorisation by itself, as the proofs use it.

use std::sync::Arc;

use pyo3::prelude::*;

use super::matrix::{Matrix, on_matrix};
use crate::factor::{self, Cholesky, Measures};
use crate::graph::Limits;

#[pyclass(frozen)]
pub struct Analysis(factor::Analysis);

#[pymethods]
impl Analysis {
    #[new]
    fn new(py: Python, matrix: &Matrix, threads: Option<usize>) -> PyResult<Self> {
        on_matrix!(matrix, py, threads, |team, a| factor::Analysis::new(team, &a)).map(Self)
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
        let found =
            on_matrix!(matrix, py, threads, |team, a| factor::Analysis::within(team, &a, most))?;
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
        Ok(found
            .map(|Measures { growth, factor, .. }| Factor { growth, kept: factor.map(Arc::new) }))
    }
}

#[pyclass(frozen)]
pub struct Factor {
    #[pyo3(get)]
    growth: f64,
    pub(super) kept: Option<Arc<Cholesky>>,
}
