//! What a set-up borrows from Python in each call.

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

use super::compute;
use super::operand::{Number, Operand};
use super::options::SetupOptions;
use super::ranks::Peers;
use crate::operator::Local;
use crate::solver::{Call, Options, Preconditioner, Ranks};
use crate::{Error, Result};

pub(super) struct Lender {
    pub a: Operand,
    inverse: Option<Operand>,
    peers: Option<Peers>,
    threads: Option<usize>,
}

impl Lender {
    /// It takes the preconditioner and the other ranks out of the `options`.
    pub fn new(a: Operand, options: Option<&mut SetupOptions>) -> PyResult<Self> {
        let Some(options) = options else {
            return Ok(Self { a, inverse: None, peers: None, threads: None });
        };
        let peers = options.peers.take().map(Peers::new).transpose()?;
        Ok(Self { a, inverse: options.inverse.take(), peers, threads: options.threads })
    }

    /// A function may belong to an object that holds the solver.
    pub fn traverse(&self, visit: PyVisit) -> std::result::Result<(), PyTraverseError> {
        for operand in [Some(&self.a), self.inverse.as_ref()] {
            if let Some(Operand::Function(function)) = operand {
                visit.call(function)?;
            }
        }
        Ok(())
    }

    /// Runs `work` without the GIL.
    pub fn lend<T: Number, U: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&Call<T>) -> Result<U> + Send,
    ) -> PyResult<U> {
        let a = self.a.lend::<T>(py)?;
        let inverse = self.inverse.as_ref().map(|m| m.lend::<T>(py)).transpose()?;
        let a = a.view("A")?;
        let inverse = inverse.as_ref().map(|m| m.view("the preconditioner")).transpose()?;
        let outcome = compute(py, self.threads, |team| {
            let inverse = inverse.as_ref().map(|m| m.operator());
            let ranks = self.peers.as_ref().map_or(&Local as &dyn Ranks, |peers| peers);
            match work(&Call { team, a: a.input(), inverse, ranks }) {
                Err(error @ Error::NegativeCurvature { .. }) if T::PARTS == 2 => Ok(Err(error)),
                outcome => outcome.map(Ok),
            }
        })?;
        outcome.or_else(|error| {
            let error = PyErr::from(error);
            let parts = error.value(py).getattr("direction")?;
            error.value(py).setattr("direction", parts.call_method1("view", ("complex128",))?)?;
            Err(error)
        })
    }

    /// The same for `work` that makes a set-up, with the options that were `given`.
    pub fn lend_with_options<T: Number, U: Send>(
        &self,
        py: Python,
        given: Option<&SetupOptions>,
        work: impl FnOnce(&Call<T>, &Options<T>) -> Result<U> + Send,
    ) -> PyResult<U> {
        let make_options = given.map(|given| given.read::<T>()).transpose()?;
        let couplings = self.peers.as_ref().map(|peers| peers.couplings(py)).transpose()?;
        self.lend::<T, _>(py, |call| {
            let mut options = make_options.map_or_else(Options::default, |make| make());
            if let Some(inverse) = call.inverse {
                options.preconditioner = Preconditioner::Custom(inverse);
            }
            if let Some(couplings) = couplings {
                options.couplings = couplings.into();
            }
            work(call, &options)
        })
    }
}
