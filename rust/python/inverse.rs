//! Preconditioners and sweeps, as objects that Python keeps between calls.

use std::any::Any;

use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::compute;
use super::matrix::{Compressed, Matrix, compressed, on_matrix};
use crate::method::{ColoredSplitting, SparseSplitting, Splitting};
use crate::operator::ordering::Ordering;
use crate::operator::{self, Operator, Storage};
use crate::preconditioner::{self, Amg, AmgOptions, Cholesky, Factored, Fsai, Jacobi};
use crate::{Result, Scalar, Team};

pub type Shared<R> = Box<dyn Operator<R> + Send + Sync>;

pub enum Built {
    /// A `Shared<R>` in the precision of its matrix.
    Native(Box<dyn Any + Send + Sync>),
    Double(Shared<f64>),
    Multigrid(Amg),
}

#[pyclass(frozen)]
pub struct Inverse(pub Built);

fn native<T: Scalar>(jacobi: Jacobi<T>) -> Inverse {
    Inverse(Built::Native(Box::new(Box::new(jacobi) as Shared<T::Real>)))
}

fn double(inverse: impl Operator<f64> + Send + Sync + 'static) -> Inverse {
    Inverse(Built::Double(Box::new(inverse)))
}

impl Inverse {
    fn multigrid(&self) -> PyResult<&Amg> {
        match &self.0 {
            Built::Multigrid(amg) => Ok(amg),
            _ => Err(PyValueError::new_err("this preconditioner is not multigrid")),
        }
    }
}

#[pymethods]
impl Inverse {
    #[staticmethod]
    fn jacobi(py: Python, matrix: &Matrix, threads: usize) -> PyResult<Self> {
        on_matrix!(matrix, py, threads, |team, a| Jacobi::new(team, &a).map(native))
    }

    #[staticmethod]
    fn ssor(
        py: Python,
        matrix: &Matrix,
        omega: f64,
        cuts: Vec<usize>,
        threads: usize,
    ) -> PyResult<Self> {
        on_matrix!(matrix, py, threads, |team, a| Factored::ssor(
            team,
            &a.real_form(team)?,
            omega,
            &cuts
        ))
        .map(double)
    }

    #[staticmethod]
    fn incomplete_cholesky(
        py: Python,
        matrix: &Matrix,
        cuts: Vec<usize>,
        threads: usize,
    ) -> PyResult<(Self, f64)> {
        let (factor, shift) =
            on_matrix!(matrix, py, threads, |team, a| preconditioner::incomplete_cholesky(
                team,
                &a.real_form(team)?,
                &cuts
            ))?;
        Ok((double(factor), shift))
    }

    #[staticmethod]
    fn fsai(py: Python, matrix: &Matrix, threads: usize) -> PyResult<Self> {
        on_matrix!(matrix, py, threads, |team, a| Fsai::new(team, &a)).map(double)
    }

    #[staticmethod]
    fn cholesky(
        py: Python,
        matrix: &Matrix,
        analysis: &Analysis,
        shift: f64,
        threads: usize,
    ) -> PyResult<Option<Self>> {
        Ok(on_matrix!(matrix, py, threads, |team, a| Cholesky::new(team, &a, &analysis.0, shift))?
            .map(double))
    }

    #[staticmethod]
    fn amg(
        py: Python,
        matrix: &Matrix,
        block_size: usize,
        modes: Option<PyReadonlyArray1<f64>>,
        keep: bool,
        threads: usize,
    ) -> PyResult<Self> {
        let near_nullspace = modes.as_ref().map(|modes| modes.as_slice()).transpose()?;
        let options = AmgOptions { block_size, near_nullspace, keep };
        let amg = on_matrix!(matrix, py, threads, |team, a| Amg::new(
            team,
            &a.real_form(team)?,
            options
        ))?;
        Ok(Self(Built::Multigrid(amg)))
    }

    fn updated(&self, py: Python, matrix: &Matrix, threads: usize) -> PyResult<Self> {
        let old = self.multigrid()?;
        Ok(Self(Built::Multigrid(
            on_matrix!(matrix, py, threads, |team, a| old.update(team, &a.real_form(team)?))?
        )))
    }

    fn hierarchy(&self) -> PyResult<(Vec<(usize, usize)>, bool)> {
        self.multigrid().map(|amg| (amg.levels.clone(), amg.single_precision))
    }

    fn interpolation<'py>(
        &self,
        py: Python<'py>,
        depth: usize,
        threads: usize,
    ) -> PyResult<Option<Compressed<'py>>> {
        let amg = self.multigrid()?;
        Ok(compute(py, threads, |team| amg.interpolation(team, depth))?.map(|p| compressed(py, p)))
    }
}

#[pyclass(frozen)]
pub struct Analysis(preconditioner::Analysis);

#[pymethods]
impl Analysis {
    #[new]
    fn new(py: Python, matrix: &Matrix, threads: usize) -> PyResult<Self> {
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
}

pub type Splittings<'a, R> = Vec<Box<dyn Splitting<R> + Send + Sync + 'a>>;

#[pyclass(frozen)]
pub struct Sweeps {
    pub omega: f64,
    pub backward: Vec<bool>,
    /// `Splittings<R>`. Those of a dense matrix borrow it, so they are made in each call instead.
    pub sparse: Option<Box<dyn Any + Send + Sync>>,
}

fn split<T: Scalar>(
    team: &Team,
    a: &operator::Matrix<T>,
    sweeps: &Sweeps,
    colors: Option<&Ordering>,
) -> Result<Option<Box<dyn Any + Send + Sync>>> {
    if matches!(a.storage, Storage::Dense(_)) && colors.is_none() {
        return Ok(None);
    }
    let (a, mut all) = (a.sparse(team)?, Splittings::<T::Real>::new());
    for &backward in &sweeps.backward {
        all.push(match colors {
            Some(colors) => {
                Box::new(ColoredSplitting::new(team, &a, sweeps.omega, backward, colors)?)
            }
            None => Box::new(SparseSplitting::new(team, &a, sweeps.omega, backward)?),
        });
    }
    Ok(Some(Box::new(all)))
}

#[pymethods]
impl Sweeps {
    #[new]
    fn new(
        py: Python,
        matrix: &Matrix,
        omega: f64,
        backward: Vec<bool>,
        colors: Option<(PyReadonlyArray1<u32>, Vec<usize>)>,
        threads: usize,
    ) -> PyResult<Self> {
        let sweeps = Self { omega, backward, sparse: None };
        let colors =
            colors.map(|(order, cuts)| Ordering { order: order.as_array().to_vec(), cuts });
        Ok(Self {
            sparse: on_matrix!(matrix, py, threads, |team, a| split(
                team,
                &a,
                &sweeps,
                colors.as_ref()
            ))?,
            ..sweeps
        })
    }
}
