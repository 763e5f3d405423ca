//! What comes back from a solve.

use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use super::enums::{Kind, Reason, Verdict};
use crate::method::lanczos::Tridiagonal;
use crate::runtime::memory::collect;
use crate::solver;

pub type Numbers = Py<PyArray1<f64>>;

pub fn numbers(py: Python, values: Vec<f64>) -> Numbers {
    values.into_pyarray(py).unbind()
}

#[pyclass(get_all)]
pub struct Report {
    columns: Vec<Py<Column>>,
    preconditioner: Option<Kind>,
    reason: Reason,
    previous: Option<Kind>,
    parameter: Option<f64>,
    levels: usize,
    complexity: f64,
    shift: f64,
    single: bool,
    rank: usize,
    fixed_rows: usize,
    negated: bool,
    null_space: Option<NullSpace>,
    setup_seconds: f64,
    verified: bool,
}

impl Report {
    pub fn new(py: Python, report: solver::Report) -> PyResult<Self> {
        let columns = report.columns.into_iter().map(|column| Py::new(py, Column::new(column)));
        Ok(Self {
            columns: columns.collect::<PyResult<_>>()?,
            preconditioner: report.preconditioner.map(Kind::from),
            reason: report.reason.into(),
            previous: report.previous.map(Kind::from),
            parameter: report.parameter,
            levels: report.detail.levels,
            complexity: report.detail.complexity,
            shift: report.detail.shift,
            single: report.detail.single,
            rank: report.detail.rank,
            fixed_rows: report.repairs.fixed_rows,
            negated: report.repairs.negated,
            null_space: report.repairs.null_space.map(NullSpace::from),
            setup_seconds: report.setup_seconds,
            verified: report.verified,
        })
    }
}

#[pymethods]
impl Report {
    /// Makes one column of each two, which have converged and were the real and the imaginary part of a vector.
    fn join_parts(&mut self, py: Python) {
        let joined = |pair: &[Py<Column>]| {
            let longer = usize::from(pair[1].borrow(py).iterations > pair[0].borrow(py).iterations);
            pair[longer].borrow_mut(py).take_in(&pair[1 - longer].borrow(py));
            pair[longer].clone_ref(py)
        };
        self.columns = self.columns.chunks_exact(2).map(joined).collect();
    }
}

/// A number for each step. It becomes an array only if it is read.
pub struct Course(Vec<f64>);

impl Course {
    /// Combines it by `join` with an `other` that is no longer. That goes on with its last number if that `lasts`, or with zero.
    fn combine(&mut self, other: &Self, lasts: bool, join: fn(f64, f64) -> f64) {
        let after = other.0.last().filter(|_| lasts).map_or(0.0, |&last| last);

        for (k, own) in self.0.iter_mut().enumerate() {
            *own = join(*own, other.0.get(k).map_or(after, |&value| value));
        }
    }
}

impl<'py> IntoPyObject<'py> for &Course {
    type Target = PyArray1<f64>;
    type Output = Bound<'py, PyArray1<f64>>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        Ok(collect(self.0.iter().copied())?.into_pyarray(py))
    }
}

/// Python goes on with it where `stop="error"` refines x.
#[pyclass(get_all)]
pub struct Column {
    verdict: Verdict,
    residual_norm: f64,
    b_norm: f64,
    condition_estimate: Option<f64>,
    error_estimate: f64,
    backward_error: f64,
    unsure: bool,
    at_floor: bool,
    stopped_short: bool,
    inaccurate: bool,
    unsymmetric_preconditioner: bool,
    free_unknown: Option<usize>,
    iterations: usize,
    residual_norms: Course,
    objectives: Course,
    steps: Course,
    alphas: Course,
    legs: Vec<Leg>,
}

#[pymethods]
impl Column {
    /// Records a jump of this `size` to an x that is described by a run of no steps.
    fn jump(&mut self, size: f64, there: &Self) {
        self.legs.push(Leg { start: self.iterations, preconditioner: None, refinement: true });
        (self.iterations, self.residual_norm) = (self.iterations + 1, there.residual_norm);
        self.backward_error = there.backward_error;
        self.alphas.0.push(f64::NAN);
        self.steps.0.push(size);
        self.residual_norms.0.push(there.residual_norm);
        self.objectives.0.extend(&there.objectives.0);
    }

    /// Gives it the verdict of the rule on the error, and a better estimate if there is one.
    fn judge(&mut self, bound: f64, tolerance: f64, obstacle: Verdict, estimate: Option<f64>) {
        self.verdict = solver::on_error(bound, tolerance, obstacle.into()).into();
        (self.at_floor, self.inaccurate) = (false, false);
        if let Some(estimate) = estimate {
            (self.error_estimate, self.unsure) = (estimate, false);
        }
    }
}

impl Column {
    /// Takes in the `other` part of a complex vector. Neither relative error of the whole exceeds the larger one.
    fn take_in(&mut self, other: &Self) {
        self.residual_norm = self.residual_norm.hypot(other.residual_norm);
        self.b_norm = self.b_norm.hypot(other.b_norm);
        self.backward_error = self.backward_error.max(other.backward_error);
        self.error_estimate = self.error_estimate.max(other.error_estimate);
        self.unsure |= other.unsure;
        self.at_floor |= other.at_floor;
        self.stopped_short |= other.stopped_short;

        self.residual_norms.combine(&other.residual_norms, true, f64::hypot);
        self.objectives.combine(&other.objectives, true, |a, b| a + b);
        self.steps.combine(&other.steps, false, f64::hypot);
        // The parts have step lengths of their own.
        self.alphas.0 = vec![f64::NAN; self.iterations];
    }

    fn new(column: solver::Column) -> Self {
        // No name rebuilds an inexact factor, so only descent is promised of its steps.
        let leg = |solver::Leg { start, preconditioner, refinement, inexact }| Leg {
            start,
            preconditioner: preconditioner.map(Kind::from),
            refinement: refinement || inexact,
        };
        Self {
            verdict: column.verdict.into(),
            residual_norm: column.residual_norm,
            b_norm: column.b_norm,
            condition_estimate: column
                .spectrum
                .filter(|ends| ends.0 > 0.0)
                .map(|ends| ends.1 / ends.0),
            error_estimate: column.error_estimate,
            backward_error: column.backward_error,
            unsure: column.unsure,
            stopped_short: column.stopped_short,
            at_floor: column.at_floor,
            inaccurate: column.inaccurate,
            unsymmetric_preconditioner: column.unsymmetric_preconditioner,
            free_unknown: column.free_unknown,
            iterations: column.history.step.len(),
            residual_norms: Course(column.history.residual_norm),
            objectives: Course(column.history.objective),
            steps: Course(column.history.step),
            alphas: Course(column.alpha),
            legs: column.legs.into_iter().map(leg).collect(),
        }
    }
}

#[pyclass(frozen, get_all)]
#[derive(Clone)]
pub struct Leg {
    start: usize,
    preconditioner: Option<Kind>,
    refinement: bool,
}

#[pyclass(frozen, get_all)]
#[derive(Clone)]
pub struct NullSpace {
    dimension: usize,
    exact: bool,
    complete: bool,
    precision: f64,
}

impl From<solver::NullSpace> for NullSpace {
    fn from(space: solver::NullSpace) -> Self {
        let solver::NullSpace { dimension, exact, complete, precision } = space;
        Self { dimension, exact, complete, precision }
    }
}

#[pyclass(frozen, get_all)]
pub struct Lanczos {
    diagonal: Numbers,
    beside: Numbers,
    settled: bool,
}

impl Lanczos {
    pub fn new(py: Python, matrix: Tridiagonal, settled: bool) -> Self {
        let (diagonal, mut beside): (Vec<_>, Vec<_>) = matrix.rows.into_iter().unzip();
        beside.pop();
        Self { diagonal: numbers(py, diagonal), beside: numbers(py, beside), settled }
    }
}
