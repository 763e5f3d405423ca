//! The Cholesky factorisation by itself, as the proofs use it.

use std::sync::Arc;

use pyo3::prelude::*;

use super::matrix::{Matrix, on_matrix};
use crate::factor::{self, Cholesky, Measures, Ordering};
use crate::graph::nodes;
use crate::sparse::Sparse;
use crate::{Error, Result};

#[pyclass(frozen)]
pub struct Analysis(Arc<factor::Analysis>);

/// An analysis, or why its factor is out of reach.
#[derive(IntoPyObject)]
pub enum Affordable {
    Yes(Analysis),
    No(String),
}

impl Affordable {
    pub fn of(found: Result<Arc<factor::Analysis>>) -> Result<Self> {
        match found {
            Err(Error::TooLarge(cause)) => Ok(Self::No(cause)),
            found => Ok(Self::Yes(Analysis(found?))),
        }
    }
}

#[pymethods]
impl Analysis {
    #[new]
    fn new(py: Python, matrix: &Matrix, threads: Option<usize>) -> PyResult<Self> {
        let found = on_matrix!(matrix, py, threads, |team, a| factor::Analysis::new(team, &a))?;
        Ok(Self(Arc::new(found)))
    }

    #[staticmethod]
    fn affordable(
        py: Python,
        matrix: &Matrix,
        budget: f64,
        threads: Option<usize>,
    ) -> PyResult<Affordable> {
        on_matrix!(matrix, py, threads, |team, a| {
            Affordable::of(factor::Analysis::affordable(&a, budget, |most| {
                let find_nodes = |a: &Sparse<f64>| nodes::find(team, a);
                Ok(factor::Analysis::within(team, &a, &find_nodes, &Ordering::Quick, most)?
                    .map(Arc::new))
            }))
        })
    }

    #[getter]
    fn entries(&self) -> usize {
        self.0.entries
    }

    #[getter]
    fn peak(&self) -> usize {
        self.0.peak()
    }

    #[getter]
    fn work(&self) -> f64 {
        self.0.work
    }

    #[getter]
    fn longest_row(&self) -> usize {
        self.0.longest_row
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
