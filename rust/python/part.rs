//! A rank's part of the multigrid hierarchy.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::matrix::{Matrix, on_matrix, vector};
use super::report::{Compressed, Numbers, numbers};
use super::{call, compute};
use crate::Scalar;
use crate::preconditioner::{self, Remainder};

#[pyclass(frozen)]
pub struct Part {
    part: preconditioner::Part,
    threads: Option<usize>,
    #[pyo3(get)]
    matrix: Py<Compressed>,
    #[pyo3(get)]
    mass: Numbers,
    #[pyo3(get)]
    border: Py<PyArray1<u32>>,
    #[pyo3(get)]
    nodes: Py<PyArray1<u32>>,
    #[pyo3(get)]
    fits_single: bool,
}

#[pymethods]
impl Part {
    #[new]
    fn new(
        block: &Matrix,
        border: PyReadonlyArray1<usize>,
        mass: Option<PyReadonlyArray1<f64>>,
        nodes: Option<PyReadonlyArray1<u32>>,
        double: bool,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        let py = border.py();
        let given = (
            border.as_slice()?,
            mass.as_ref().map(|mass| mass.as_slice()).transpose()?,
            nodes.as_ref().map(|nodes| nodes.as_slice()).transpose()?,
        );
        let (part, Remainder { matrix, mass, border, nodes, fits_single }) =
            on_matrix!(block, py, threads, |team, a| {
                let pairs = a.values().iter().any(|value| value.im() != 0.0);
                preconditioner::Part::new(team, (&a.real_form(team)?, pairs), given, double)
            })?;
        let (matrix, border) =
            (Py::new(py, Compressed::new(py, matrix))?, border.into_pyarray(py).unbind());
        Ok(Self {
            part,
            threads,
            matrix,
            mass: numbers(py, mass),
            border,
            nodes: nodes.into_pyarray(py).unbind(),
            fits_single,
        })
    }

    fn cycle(&self, r: PyReadonlyArray1<f64>, below: Py<PyAny>) -> PyResult<Numbers> {
        let (py, r) = (r.py(), r.as_slice()?);
        let mut below = |b: Vec<f64>| {
            call(|py| {
                Ok(vector(&below.bind(py).call1((b.into_pyarray(py),))?)?.as_slice()?.to_vec())
            })
        };
        Ok(numbers(py, compute(py, self.threads, |team| self.part.cycle(team, r, &mut below))?))
    }
}
