//! The calls that iterate. Vectors arrive as flat arrays of real parts.

use std::time::{Duration, Instant};

use numpy::{IntoPyArray, PyArray1, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::inverse::{Splittings, Sweeps};
use super::matrix::vector;
use super::operand::{Borrowed, Operand, Peers, Precision, copy};
use super::{call, compute};
use crate::kernel::memory::{reserve, zeros};
use crate::method::{
    self, Basis, ConjugateDirections, ConjugateGradient, Gradient, Method, Observer, Relaxation,
    Rule, Settings, System,
};
use crate::{Result, Team};

/// How often an observer that only draws progress is called.
const REDRAW: Duration = Duration::from_millis(100);

type Any<'py> = Bound<'py, PyAny>;
type Array<'py> = Bound<'py, PyArray1<f64>>;

/// The matrix, the renumbered copy and its order, the preconditioner, the other processes, and
/// whether it must be definite.
#[derive(FromPyObject)]
pub struct Parts<'py>(
    Any<'py>,
    Option<(Any<'py>, PyReadonlyArray1<'py, u32>)>,
    Option<Any<'py>>,
    Option<Any<'py>>,
    bool,
);

impl Parts<'_> {
    /// Lends the system to `work`, without the GIL, along with the splittings of `sweeps`.
    fn lend<R: Precision, T: Send>(
        &self,
        size: usize,
        sweeps: Option<&Sweeps>,
        threads: usize,
        work: impl FnOnce(&System<R>, &Splittings<R>) -> Result<T> + Send,
    ) -> PyResult<T> {
        let Self(matrix, renumbered, inverse, peers, definite) = self;
        let given = Operand::<R>::new(matrix, "A", size)?;
        let copy =
            renumbered.as_ref().map(|(copy, _)| Operand::new(copy, "A", size)).transpose()?;
        let inverse =
            inverse.as_ref().map(|m| Operand::new(m, "the preconditioner", size)).transpose()?;
        let peers = peers.as_ref().map(|peers| Peers::new(peers, size)).transpose()?;
        let order = renumbered.as_ref().map(|(_, order)| order.as_slice()).transpose()?;
        let dense = sweeps.map_or(Ok(Vec::new()), |sweeps| given.dense_sweeps(sweeps))?;
        let splittings = sweeps
            .and_then(|s| s.sparse.as_ref()?.downcast_ref::<Splittings<R>>())
            .unwrap_or(&dense);

        let [given, copy, inverse] = [Some(&given), copy.as_ref(), inverse.as_ref()]
            .map(|o| o.map(Operand::borrow).transpose());
        let (given, copy, inverse) = (given?, copy?, inverse?);
        let [given, copy, inverse] =
            [&given, &copy, &inverse].map(|o| o.as_ref().map(Borrowed::get));
        let given = given.ok_or_else(|| PyValueError::new_err("there is no matrix"))?;
        compute(matrix.py(), threads, |team| {
            let mut system = System { order, definite: *definite, ..System::new(team, given) };
            system.operator = copy.unwrap_or(given);
            system.preconditioner = inverse.map(|inverse| inverse as _);
            let Some(peers) = &peers else { return work(&system, splittings) };
            // An interruption of one process would leave the others waiting. Python passes it on.
            let (team, whole) = (team.uninterrupted(), peers.around(given));
            work(
                &System {
                    team: &team,
                    matrix: &whole,
                    operator: &whole,
                    reduction: peers,
                    ..system
                },
                splittings,
            )
        })
    }
}

struct Watcher<'a> {
    function: &'a Py<PyAny>,
    every_step: bool,
    called: Instant,
}

impl<R: Precision> Observer<R> for Watcher<'_> {
    fn wants_x(&self) -> bool {
        self.every_step
    }

    fn observe(&mut self, moved: &[usize], residuals: &[f64], x: &[R]) -> Result<bool> {
        if !self.every_step && self.called.elapsed() < REDRAW {
            return Ok(true);
        }
        self.called = Instant::now();
        call(|py| {
            let x = self.every_step.then(|| copy(py, x)).transpose()?;
            self.function.bind(py).call1((moved.to_vec(), residuals.to_vec(), x))?.is_truthy()
        })
    }
}

/// The rule, rtol, atol, the most steps, the patience, the gain, and whether A is symmetric.
type Limits = (usize, f64, f64, usize, f64, f64, bool);
/// The ending, ‖r‖, ‖b‖, the error estimate, the spectrum, the history, and a bad direction.
type Column<'py> = (usize, f64, f64, f64, Option<(f64, f64)>, [Array<'py>; 3], Option<Array<'py>>);

macro_rules! in_precision_of {
    ($array:expr, $function:ident($($argument:expr),*)) => {
        if $array.is_instance_of::<PyArray1<f32>>() {
            $function::<f32>($($argument),*)
        } else {
            $function::<f64>($($argument),*)
        }
    };
}

#[pyfunction]
pub fn solve<'py>(
    parts: Parts<'py>,
    method: (String, Any<'py>),
    limits: Limits,
    vectors: (Any<'py>, Any<'py>, usize),
    observer: Option<(Any<'py>, bool)>,
    threads: usize,
) -> PyResult<Vec<Column<'py>>> {
    let (rule, rtol, atol, max_iterations, patience, gain, symmetric) = limits;
    let rules = [Rule::Residual, Rule::InitialResidual, Rule::Step, Rule::Objective];
    let rule = *rules.get(rule).ok_or_else(|| PyValueError::new_err("unknown stop rule"))?;
    let settings = Settings { rule, rtol, atol, max_iterations, patience, gain, symmetric };
    let watcher = observer.as_ref().map(|(function, every_step)| Watcher {
        function: function.as_unbound(),
        every_step: *every_step,
        called: Instant::now(),
    });
    let outcomes = in_precision_of!(
        vectors.0,
        iterate(&parts, &method, &settings, &vectors, watcher, threads)
    )?;
    let py = vectors.0.py();
    let column = |o: method::Outcome| {
        let history = [o.history.residual_norm, o.history.objective, o.history.step]
            .map(|h| h.into_pyarray(py));
        let direction = (!o.direction.is_empty()).then(|| o.direction.into_pyarray(py));
        (
            o.ending as usize,
            o.residual_norm,
            o.b_norm,
            o.error_estimate,
            o.spectrum,
            history,
            direction,
        )
    };
    Ok(outcomes.into_iter().map(column).collect())
}

fn iterate<R: Precision>(
    parts: &Parts,
    (name, option): &(String, Any),
    settings: &Settings,
    (b, x, width): &(Any, Any, usize),
    mut watcher: Option<Watcher>,
    threads: usize,
) -> PyResult<Vec<method::Outcome>> {
    let (b, mut x) = (vector::<R>(b)?, x.cast::<PyArray1<R>>()?.try_readwrite()?);
    let (b, x, width) = (b.as_slice()?, x.as_slice_mut()?, *width);
    let (mut sweeps, mut directions) = (None, None);
    let simple: Option<Box<dyn Method<R> + Send>> = match name.as_str() {
        "cg" => Some(Box::new(ConjugateGradient)),
        "steepest_descent" => Some(Box::new(Gradient::OptimalStep)),
        "fixed_step" => Some(Box::new(Gradient::FixedStep(option.extract()?))),
        "conjugate_directions" => {
            let (given, complex) =
                directions.insert(option.extract::<(Option<PyReadonlyArray1<R>>, bool)>()?);
            Some(Box::new(ConjugateDirections::new(
                given.as_ref().map(|v| v.as_slice()).transpose()?,
                *complex,
            )))
        }
        _ => {
            sweeps = Some(option.cast::<Sweeps>()?.get());
            None
        }
    };
    parts.lend(b.len() / width.max(1), sweeps, threads, |system, splittings| {
        let observer = watcher.as_mut().map(|watcher| watcher as _);
        let mut method: Box<dyn Method<R>> = match (simple, &splittings[..]) {
            (Some(method), _) => method,
            (None, [first, rest @ ..]) => {
                Box::new(Relaxation::new(&**first, rest.first().map(|s| &**s as _)))
            }
            (None, []) => {
                return Err(crate::Error::Invalid("the sweeps do not fit the matrix".into()));
            }
        };
        method::solve(system, &mut *method, settings, (b, x, width), observer)
    })
}

/// The product of a matrix or a preconditioner with a block.
#[pyfunction]
pub fn apply<'py>(
    operand: Any<'py>,
    x: Any<'py>,
    size: usize,
    threads: usize,
) -> PyResult<Any<'py>> {
    fn multiply<'py, R: Precision>(
        operand: &Any<'py>,
        x: &Any<'py>,
        size: usize,
        threads: usize,
    ) -> PyResult<Any<'py>> {
        let (py, operand, x) = (x.py(), Operand::<R>::new(operand, "A", size)?, vector::<R>(x)?);
        let (borrowed, x) = (operand.borrow()?, x.as_slice()?);
        let (operator, mut y) = (borrowed.get(), zeros(x.len())?);
        let block = (size * crate::MAX_COLUMNS).max(1);
        compute(py, threads, |team| {
            x.chunks(block)
                .zip(y.chunks_mut(block))
                .try_for_each(|(x, y)| operator.apply(team, x, y).and_then(|_| team.checkpoint()))
        })?;
        Ok(y.into_pyarray(py).into_any())
    }
    in_precision_of!(x, multiply(&operand, &x, size, threads))
}

/// The rows of the Lanczos matrix, as pairs of a diagonal entry and its neighbour, and whether its
/// extreme eigenvalues settled. `like` is an array of the precision to work in.
#[pyfunction]
pub fn lanczos<'py>(
    parts: Parts<'py>,
    like: (Any<'py>, usize),
    max_steps: usize,
    tolerances: (f64, f64),
    seed: usize,
    threads: usize,
) -> PyResult<(Array<'py>, bool)> {
    fn run<R: Precision>(
        parts: &Parts,
        size: usize,
        limits: (usize, (f64, f64), usize),
        threads: usize,
    ) -> PyResult<(Vec<f64>, bool)> {
        let (matrix, settled) = parts.lend::<R, _>(size, None, threads, |system, _| {
            method::lanczos::run(system, limits.0, limits.1, limits.2)
        })?;
        Ok((matrix.rows.iter().flat_map(|row| [row.0, row.1]).collect(), settled))
    }
    let (rows, settled) =
        in_precision_of!(like.0, run(&parts, like.1, (max_steps, tolerances, seed), threads))?;
    Ok((rows.into_pyarray(like.0.py()), settled))
}

/// Conjugate directions of unit A-norm from the columns of `block`, and each column's coordinates.
#[pyfunction]
pub fn orthogonalize<'py>(
    matrix: Any<'py>,
    block: Any<'py>,
    size: usize,
    complex: bool,
    threads: usize,
) -> PyResult<(Any<'py>, Vec<Array<'py>>)> {
    fn run<'py, R: Precision>(
        matrix: &Any<'py>,
        block: &Any<'py>,
        size: usize,
        complex: bool,
        threads: usize,
    ) -> PyResult<(Any<'py>, Vec<Array<'py>>)> {
        let (py, operand, block) =
            (block.py(), Operand::<R>::new(matrix, "A", size)?, vector::<R>(block)?);
        let (borrowed, block) = (operand.borrow()?, block.as_slice()?);
        let (a, mut basis, mut directions) = (borrowed.get(), Basis::new(complex), Vec::new());
        let coordinates = compute(py, threads, |team: &Team| {
            let coordinates = block
                .chunks(size.max(1))
                .map(|v| basis.push(team, a, v))
                .collect::<Result<Vec<_>>>()?;
            reserve(&mut directions, block.len())?;
            basis.vectors().for_each(|p| directions.extend_from_slice(p));
            Ok(coordinates)
        })?;
        Ok((
            directions.into_pyarray(py).into_any(),
            coordinates.into_iter().map(|c| c.into_pyarray(py)).collect(),
        ))
    }
    in_precision_of!(block, run(&matrix, &block, size, complex, threads))
}
