//! The other ranks, as a Python object like `kantorovich.mpi._rows.Rows` lends them.

use numpy::{Element, IntoPyArray, PyArray1, PyArrayMethods};
use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;

use super::matrix::vector;
use super::operand::{Number, copy, copy_from};
use super::{NotPositiveDefiniteError, call};
use crate::operator::Reduction;
use crate::runtime::memory::collect;
use crate::solver::{Couplings, Ranks};
use crate::sparse::Sparse;
use crate::{Error, PerColumn, Result};

pub struct Peers {
    rows: Py<PyAny>,
    group: Py<PyAny>,
    rank: usize,
    first: usize,
    idle: bool,
    sent: Vec<usize>,
}

fn list<T: Element + Copy>(array: PyResult<Bound<PyAny>>) -> PyResult<Vec<T>> {
    Ok(collect(vector::<T>(&array?)?.as_slice()?.iter().copied())?)
}

impl Peers {
    pub fn new(rows: Bound<PyAny>) -> PyResult<Self> {
        let group = rows.getattr("group")?;
        let sent = list(rows.getattr("sent"))?;
        let rank = group.getattr("rank")?.extract()?;
        let first = rows.getattr("first")?.extract()?;
        let idle = !rows.getattr("n")?.is_truthy()?;
        Ok(Self { rows: rows.unbind(), group: group.unbind(), rank, first, idle, sent })
    }

    pub fn couplings<T: Number>(&self, py: Python) -> PyResult<Couplings<T>> {
        let found = self.rows.bind(py).call_method1("couplings", (numpy::dtype::<T>(py),))?;
        let border = list(found.getattr("border"))?;
        let numbers = list(found.getattr("numbers"))?;
        let starts = list(found.getattr("starts"))?;
        let ghosts = list(found.getattr("ghosts"))?;
        let rows = Sparse::owned(numbers.len(), starts, ghosts, list(found.getattr("values"))?);
        Ok(Couplings { border, rows, numbers, partners: list(found.getattr("partners"))? })
    }
}

type Unknowns<'py> = Bound<'py, PyArray1<u32>>;

/// The plan of an exchange for these `rows`: the unknowns that go to each rank, and how many ghosts come from it.
#[pyfunction]
pub fn halo<'py>(
    rows: Bound<'py, PyAny>,
    firsts: Vec<usize>,
    ghosts: Bound<'py, PyAny>,
) -> PyResult<(Vec<Unknowns<'py>>, Vec<usize>)> {
    let py = rows.py();
    let [here, there] = crate::solver::halo(&Peers::new(rows)?, &firsts, &list(Ok(ghosts))?)?;
    let going = here.1.into_iter().map(|unknowns| unknowns.into_pyarray(py));
    Ok((going.collect(), there.1.iter().map(Vec::len).collect()))
}

impl Reduction for Peers {
    fn sum(&self, partial: &mut [PerColumn]) -> Result<()> {
        let mut flat = Vec::from_iter(partial.iter().flat_map(|sums| sums.0));
        self.add(&mut flat)?;
        partial.iter_mut().zip(flat.as_chunks().0).for_each(|(sums, total)| sums.0 = *total);
        Ok(())
    }

    fn max(&self, own: f64) -> Result<f64> {
        Ok(self.gather(vec![own])?.into_iter().fold(own, f64::max))
    }
}

impl Ranks for Peers {
    fn rank(&self) -> usize {
        self.rank
    }

    fn first(&self) -> Option<usize> {
        Some(self.first)
    }

    fn is_idle(&self) -> bool {
        self.idle
    }

    fn add(&self, partial: &mut [f64]) -> Result<()> {
        call(|py| {
            copy_from(&self.group.bind(py).call_method1("sum", (copy(py, partial)?,))?, partial)
        })
    }

    fn gather(&self, own: Vec<f64>) -> Result<Vec<f64>> {
        call(|py| list(self.group.bind(py).call_method1("concatenate", (own.into_pyarray(py),))))
    }

    fn send(&self, mut parcels: Vec<Vec<f64>>) -> Result<Vec<Vec<f64>>> {
        let kept = std::mem::take(&mut parcels[self.rank]);
        parcels = call(|py| {
            let parcels = Vec::from_iter(parcels.into_iter().map(|own| own.into_pyarray(py)));
            let came: Vec<_> =
                self.group.bind(py).call_method1("exchange", (parcels,))?.extract()?;
            came.into_iter().map(|own| list(Ok(own))).collect()
        })?;
        parcels[self.rank] = kept;
        Ok(parcels)
    }

    fn shuffle(&self, table: Vec<f64>, [go, come]: [Vec<usize>; 2]) -> Result<Vec<f64>> {
        call(|py| {
            list(self.group.bind(py).call_method1("shuffle", (table.into_pyarray(py), go, come)))
        })
    }

    fn sent(&self) -> &[usize] {
        &self.sent
    }

    fn start(&self, table: Vec<f64>, width: usize) -> Result<()> {
        call(|py| {
            let table = table.into_pyarray(py).reshape([self.sent.len(), width])?;
            self.rows.call_method1(py, "start", (table,)).map(drop)
        })
    }

    fn finish(&self) -> Result<Vec<f64>> {
        call(|py| list(self.rows.bind(py).call_method0("finish")?.call_method0("ravel")))
    }

    fn defer(&self, error: Error) -> Result<()> {
        call(|py| self.group.bind(py).call_method1("defer", (PyErr::from(error),)).map(drop))
    }

    fn agree(&self, outcome: Result<()>) -> Result<()> {
        call(|py| match self.group.call_method1(py, "agree", (outcome.err().map(PyErr::from),)) {
            // The plan knows what to do about these two.
            Err(error) if error.is_instance_of::<PyMemoryError>(py) => {
                Ok(Err(Error::TooLarge(error.value(py).to_string())))
            }
            Err(error) if error.is_instance_of::<NotPositiveDefiniteError>(py) => {
                let cause = "A is not positive definite: its preconditioner does not exist";
                Ok(Err(Error::NotPositiveDefinite(cause.into())))
            }
            other => other.map(|_| Ok(())),
        })?
    }
}
