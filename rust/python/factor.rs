//! The Cholesky factorisation by itself, as the proofs use it.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::compute;
use super::matrix::{Matrix, on_matrix};
use crate::kernel::memory::zeros;
use crate::operator::Operator;
use crate::preconditioner::{self, Cholesky};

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

    fn factor(
        &self,
        py: Python,
        matrix: &Matrix,
        shift: f64,
        threads: Option<usize>,
    ) -> PyResult<Option<Factor>> {
        Ok(on_matrix!(matrix, py, threads, |team, a| Cholesky::new(team, &a, &self.0, shift))?
            .map(Factor))
    }
}

#[pyclass(frozen)]
pub struct Factor(Cholesky);

#[pymethods]
impl Factor {
    fn solve<'py>(
        &self,
        b: PyReadonlyArray1<'py, f64>,
        threads: Option<usize>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let (py, b) = (b.py(), b.as_slice()?);
        let mut x = zeros(b.len())?;
        compute(py, threads, |team| self.0.apply(team, b, &mut x))?;
        Ok(x.into_pyarray(py))
    }
}
