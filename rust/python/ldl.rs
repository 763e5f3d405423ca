//! The factor that `ldl_factor` hands over. Vectors cross as flat arrays of doubles.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use super::compute;
use super::matrix::{Matrix, compressed, on_matrix};
use super::report::{Numbers, numbers};
use crate::solver::LdlFactor;

#[pyclass(frozen)]
pub struct KeptLdl {
    factor: LdlFactor,
    threads: Option<usize>,
}

#[pymethods]
impl KeptLdl {
    #[new]
    fn new(py: Python, k: &Matrix, budget: f64, threads: Option<usize>) -> PyResult<Self> {
        let factor = on_matrix!(k, py, threads, |team, k| LdlFactor::new(team, k, budget))?;
        Ok(Self { factor, threads })
    }

    fn renewed(&self, py: Python, k: &Matrix) -> PyResult<Self> {
        let mut factor = self.factor.clone();
        on_matrix!(k, py, self.threads, |team, k| factor.factorize(team, k))?;
        Ok(Self { factor, threads: self.threads })
    }

    /// x, and its backward error if that is above the tolerance.
    fn solve(&self, py: Python, b: PyReadonlyArray1<f64>) -> PyResult<(Numbers, Option<f64>)> {
        let b = b.as_slice()?;
        let found = compute(py, self.threads, |team| self.factor.solve(team, b))?;
        Ok((numbers(py, found.x), (!found.converged).then_some(found.backward_error)))
    }

    #[getter]
    fn order(&self) -> usize {
        self.factor.order()
    }

    #[getter]
    fn symmetric(&self) -> bool {
        self.factor.is_symmetric()
    }

    #[getter]
    fn threads(&self) -> Option<usize> {
        self.threads
    }

    /// The compressed rows of the real form of K, and the budget.
    fn source<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyAny>, f64)> {
        let (rows, budget) = self.factor.source();
        Ok((compressed(py, rows.view())?, budget))
    }

    fn inertia(&self, py: Python) -> PyResult<(usize, usize, usize)> {
        let found = compute(py, self.threads, |team| self.factor.inertia(team))?;
        Ok((found.positive, found.negative, found.zero))
    }
}
