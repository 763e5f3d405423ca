//! The set-up of a matrix with constraints. A block has one `[b; d]` or `[x; λ]` in each row.

use std::any::Any;

use numpy::PyUntypedArrayMethods;
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

use super::kept::GivenVectors;
use super::lender::Lender;
use super::matrix::{block, block_mut, with_double_type};
use super::operand::Operand;
use super::options::SetupOptions;
use super::report::Report;
use crate::method::Columns;
use crate::number::as_parts;
use crate::solver::{ConstrainedSetup, Goal, solve_constrained};

#[pyclass(frozen)]
pub struct ConstrainedSolver {
    lender: Lender,
    /// A `ConstrainedSetup<T>`.
    setup: Box<dyn Any + Send + Sync>,
}

#[pymethods]
impl ConstrainedSolver {
    #[new]
    fn new(py: Python, a: Operand, c: GivenVectors, mut options: SetupOptions) -> PyResult<Self> {
        let lender = Lender::new(a, Some(&mut options))?;
        let c = c.copied()?;
        let earlier = options.earlier.as_ref().map(|earlier| earlier.cast::<Self>()).transpose()?;
        let setup = with_double_type!(lender.a.number(), T => {
            let earlier = earlier.and_then(|earlier| earlier.get().setup.downcast_ref());
            let setup = lender.lend_with_options::<T, _>(py, Some(&options), |call, options| {
                ConstrainedSetup::new(call, &c, options, earlier)
            })?;
            Box::new(setup) as Box<dyn Any + Send + Sync>
        });
        Ok(Self { lender, setup })
    }

    fn solve(
        &self,
        b: Bound<PyAny>,
        x: Bound<PyAny>,
        rtol: Option<f64>,
        atol: f64,
        max_iterations: Option<usize>,
        epsilon: f64,
    ) -> PyResult<Report> {
        let py = b.py();
        let goal = Goal { rtol, atol, max_iterations, epsilon, ..Goal::default() };
        let report = with_double_type!(self.lender.a.number(), T => {
            let setup = self.setup.downcast_ref().expect("the set-up has the number type of A");
            let b = block::<T>(&b)?;
            let mut x = block_mut::<T>(&x)?;
            let width = b.shape().first().copied().unwrap_or(0);
            let x = bytemuck::cast_slice_mut(x.as_slice_mut()?);
            let block = Columns { b: as_parts(b.as_slice()?), x, width };
            self.lender.lend::<T, _>(py, |call| solve_constrained(setup, call, &goal, block))?
        });
        Report::new(py, report)
    }

    fn __traverse__(&self, visit: PyVisit) -> Result<(), PyTraverseError> {
        self.lender.traverse(visit)
    }
}
