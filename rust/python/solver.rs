//! The set-up of a matrix, which Python keeps between calls. Vectors cross as C-ordered blocks, one in each row.

use std::any::Any;
use std::time::{Duration, Instant};

use numpy::{Element, IntoPyArray, PyArray1, PyArrayMethods, PyUntypedArrayMethods};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

use super::call;
use super::enums::{Kind, Rule};
use super::factor::Affordable;
use super::lender::Lender;
use super::matrix::{Survey, block, block_mut, with_type};
use super::operand::{Number, Operand, copy};
use super::options::SetupOptions;
use super::report::{Lanczos, NullSpace, Numbers, Report, numbers};
use crate::method::{Aim, Columns, Observer};
use crate::number::as_parts;
use crate::runtime::memory::zeros;
use crate::solver::{self, Call, Goal, Setup};
use crate::{Real, Result, Scalar};

/// How often an observer that only draws progress is called.
const REDRAW: Duration = Duration::from_millis(100);

type Array<'py> = Bound<'py, PyAny>;

#[pyclass(frozen)]
pub struct Solver {
    pub(super) lender: Lender,
    /// A `Setup<T>`.
    setup: Box<dyn Any + Send + Sync>,
}

struct Watcher {
    function: Py<PyAny>,
    every_step: bool,
    called: Instant,
}

impl<R: Real + Element> Observer<R> for Watcher {
    fn wants_x(&self) -> bool {
        self.every_step
    }

    fn observe(&mut self, moved: &[usize], residuals: &[f64], x: &[R]) -> Result<bool> {
        self.observe_among(&Vec::from_iter(0..residuals.len()), moved, residuals, x)
    }

    fn observe_among(
        &mut self,
        columns: &[usize],
        moved: &[usize],
        residuals: &[f64],
        x: &[R],
    ) -> Result<bool> {
        if !self.every_step && self.called.elapsed() < REDRAW {
            return Ok(true);
        }
        self.called = Instant::now();
        call(|py| {
            let x = self.every_step.then(|| copy(py, x)).transpose()?;
            self.function.bind(py).call1((columns, moved, residuals, x))?.is_truthy()
        })
    }
}

impl Solver {
    pub(super) fn setup<T: Scalar>(&self) -> PyResult<&Setup<T>> {
        let other = || PyTypeError::new_err("the set-up has another number type");
        self.setup.downcast_ref().ok_or_else(other)
    }

    /// A new block, which `map` makes from `x`.
    fn mapped<'py, T: Number>(
        &self,
        x: Array<'py>,
        map: impl FnOnce(&Call<T>, &[T::Real], &mut [T::Real]) -> Result<()> + Send,
    ) -> PyResult<Array<'py>> {
        let py = x.py();
        let x = block::<T>(&x)?;
        let mut y = zeros::<T>(x.len())?;
        let parts = as_parts(x.as_slice()?);
        self.lender.lend(py, |call| map(call, parts, bytemuck::cast_slice_mut(&mut y)))?;
        Ok(y.into_pyarray(py).reshape(x.shape())?.into_any())
    }
}

/// Evaluates `$body` with the set-up, whichever their number type `$T`. With a `$call`, the matrix
/// is lent and the GIL released.
macro_rules! on_setup {
    ($solver:expr, |$setup:ident: $T:ident| $body:expr) => {
        with_type!($solver.lender.a.number(), $T => {
            let $setup = $solver.setup::<$T>()?;
            $body
        })
    };
    ($solver:expr, $py:expr, |$setup:ident, $call:ident| $body:expr) => {
        on_setup!($solver, |$setup: T| $solver.lender.lend($py, |$call| $body))
    };
}

#[pymethods]
impl Solver {
    #[new]
    #[pyo3(signature = (a, options = None))]
    fn new(py: Python, a: Operand, options: Option<SetupOptions>) -> PyResult<Self> {
        let mut given = options;
        let lender = Lender::new(a, given.as_mut())?;
        let earlier = given.as_ref().and_then(|given| given.earlier.as_ref());
        let earlier = earlier.map(|earlier| earlier.cast::<Self>()).transpose()?;
        let setup = with_type!(lender.a.number(), T => {
            let earlier = earlier.and_then(|earlier| earlier.get().setup.downcast_ref::<Setup<T>>());
            let setup = lender.lend_with_options::<T, _>(py, given.as_ref(), |call, options| {
                solver::set_up(call, options, earlier)
            })?;
            Box::new(setup) as Box<dyn Any + Send + Sync>
        });
        Ok(Self { lender, setup })
    }

    #[pyo3(signature = (
        b, x, rule = Rule::Residual, rtol = None, atol = 0.0, max_iterations = None,
        epsilon = 0.0, rounded = false, keep_last = false, by_error = false, by_solution = None,
        observer = None, every_step = false,
    ))]
    #[allow(clippy::too_many_arguments, reason = "they are keywords in Python")]
    fn solve(
        &self,
        b: Array,
        x: Array,
        rule: Rule,
        rtol: Option<f64>,
        atol: f64,
        max_iterations: Option<usize>,
        epsilon: f64,
        rounded: bool,
        keep_last: bool,
        by_error: bool,
        by_solution: Option<[f64; 2]>,
        observer: Option<Py<PyAny>>,
        every_step: bool,
    ) -> PyResult<Report> {
        let py = b.py();
        let rule = rule.into();
        let aim =
            if by_error { Aim::Error } else { by_solution.map_or(Aim::Residual, Aim::Solution) };
        let goal = Goal { rule, rtol, atol, max_iterations, epsilon, rounded, aim, keep_last };
        let mut watcher =
            observer.map(|function| Watcher { function, every_step, called: Instant::now() });
        let report = on_setup!(self, |setup: T| {
            let b = block::<T>(&b)?;
            let mut x = block_mut::<T>(&x)?;
            let &[width, _] = b.shape() else {
                return Err(PyValueError::new_err("b must be a block"));
            };
            let x = bytemuck::cast_slice_mut(x.as_slice_mut()?);
            let block = Columns { b: as_parts(b.as_slice()?), x, width };
            self.lender.lend(py, |call| {
                solver::solve(setup, call, &goal, block, watcher.as_mut().map(|w| w as _))
            })?
        });
        Report::new(py, report)
    }

    #[pyo3(signature = (b, x, *, rtol, max_iterations = None, by_solution = None))]
    fn approximate(
        &self,
        b: Array,
        x: Array,
        rtol: f64,
        max_iterations: Option<usize>,
        by_solution: Option<[f64; 2]>,
    ) -> PyResult<()> {
        let py = b.py();
        let aim = by_solution.map_or(Aim::Residual, Aim::Solution);
        let goal = Goal { rtol: Some(rtol), max_iterations, aim, ..Goal::default() };
        on_setup!(self, |setup: T| {
            let b = block::<T>(&b)?;
            let mut x = block_mut::<T>(&x)?;
            let width = b.shape().first().copied().unwrap_or(0);
            let x = bytemuck::cast_slice_mut(x.as_slice_mut()?);
            let block = Columns { b: as_parts(b.as_slice()?), x, width };
            self.lender.lend(py, |call| solver::approximate(setup, call, &goal, block))
        })
    }

    fn __traverse__(&self, visit: PyVisit) -> std::result::Result<(), PyTraverseError> {
        self.lender.traverse(visit)
    }

    fn precondition<'py>(&self, r: Array<'py>) -> PyResult<Array<'py>> {
        on_setup!(self, |setup: T| self.mapped(r, |call, r, z| setup.precondition(call, r, z)))
    }

    /// Removes the null space from each vector of a block, in place.
    fn project(&self, block: Array) -> PyResult<()> {
        on_setup!(self, |setup: T| {
            let mut block = block_mut::<T>(&block)?;
            let n = block.shape().last().map_or(1, |&n| n.max(1));
            let py = block.py();
            let mut vectors = block.as_slice_mut()?.chunks_mut(n);
            self.lender.lend(py, |call| {
                vectors.try_for_each(|v| {
                    setup.prepared.project(call, bytemuck::cast_slice_mut(v)).map(drop)
                })
            })
        })
    }

    /// The tolerances are those on the lowest and on the highest eigenvalue.
    fn lanczos(
        &self,
        py: Python,
        steps: usize,
        low_tolerance: f64,
        high_tolerance: f64,
    ) -> PyResult<Lanczos> {
        let (matrix, settled) = on_setup!(self, py, |setup, call| setup.lanczos(
            call,
            steps,
            low_tolerance,
            high_tolerance
        ))?;
        Ok(Lanczos::new(py, matrix, settled))
    }

    fn require_symmetric(&self, py: Python) -> PyResult<()> {
        on_setup!(self, py, |setup, call| setup.require_symmetric(call))
    }

    /// Of the definite matrix from which preconditioners are built.
    fn affordable_analysis(&self, py: Python) -> PyResult<Affordable> {
        on_setup!(self, py, |setup, call| Affordable::of(setup.affordable_analysis(call)))
    }

    fn log_determinant(&self, py: Python, pseudo: bool) -> PyResult<f64> {
        on_setup!(self, py, |setup, call| setup.log_determinant(call, pseudo))
    }

    // The choice of a preconditioner is behind a lock, which is never awaited with the GIL held.
    #[getter]
    fn preconditioner(&self, py: Python) -> PyResult<Option<Kind>> {
        on_setup!(self, |setup: T| Ok(py.detach(|| setup.inverse()).kind.map(Kind::from)))
    }

    #[getter]
    fn order<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyArray1<u32>>>> {
        on_setup!(self, |setup: T| py
            .detach(|| setup.inverse())
            .order()
            .map(|v| copy(py, v))
            .transpose())
    }

    #[getter]
    fn packed_bytes(&self, py: Python) -> PyResult<Option<usize>> {
        on_setup!(self, |setup: T| Ok(py.detach(|| setup.packed_bytes())))
    }

    #[getter]
    fn magnitude(&self) -> PyResult<f64> {
        on_setup!(self, |setup: T| Ok(setup.prepared.magnitude()))
    }

    #[getter]
    fn null_space(&self) -> PyResult<Option<NullSpace>> {
        on_setup!(self, |setup: T| Ok(setup.prepared.repairs().null_space.map(NullSpace::from)))
    }

    #[getter]
    fn signs(&self, py: Python) -> PyResult<Option<Numbers>> {
        let signs = on_setup!(self, |v: T| v.prepared.forms.as_ref().map(|f| f.signs.clone()));
        Ok(signs.filter(|signs| !signs.is_empty()).map(|signs| numbers(py, signs)))
    }

    #[getter]
    fn fixed_rows(&self) -> PyResult<Vec<usize>> {
        let fixed = on_setup!(self, |v: T| v.prepared.forms.as_ref().map(|forms| &forms.fixed));
        Ok(fixed.into_iter().flatten().map(|row| row.0).collect())
    }

    /// That of the caller's own arrays, if they are used as they are.
    #[getter]
    fn survey(&self) -> PyResult<Option<Survey>> {
        on_setup!(self, |setup: T| {
            let given = setup.prepared.forms.as_ref().map(|forms| &forms.given);
            Ok(given.filter(|given| given.own.is_none()).map(|given| (&given.survey).into()))
        })
    }
}
