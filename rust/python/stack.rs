//! Stacks of small real systems.

use numpy::{Element, PyArrayDyn, PyArrayMethods, PyReadonlyArray2, PyReadwriteArray2};
use pyo3::prelude::*;

use super::compute;
use crate::Real;
use crate::solver::{Goal, Stack};

type Array<'py> = Bound<'py, PyAny>;

#[pyfunction]
#[allow(clippy::too_many_arguments, reason = "they are keywords in Python")]
pub fn solve_stack(
    matrices: Array,
    vectors: Array,
    pairs: PyReadonlyArray2<i64>,
    x: Array,
    mut facts: PyReadwriteArray2<f64>,
    rtol: Option<f64>,
    atol: f64,
    threads: Option<usize>,
) -> PyResult<()> {
    let pairs = pairs.as_slice()?.as_chunks().0;
    let facts = facts.as_slice_mut()?.as_chunks_mut().0;
    let solve = if x.is_instance_of::<PyArrayDyn<f32>>() { typed::<f32> } else { typed::<f64> };
    solve([matrices, vectors, x], pairs, facts, Goal { rtol, atol, ..Goal::default() }, threads)
}

fn typed<R: Real + Element>(
    [matrices, vectors, x]: [Array; 3],
    pairs: &[[i64; 2]],
    facts: &mut [[f64; 4]],
    goal: Goal,
    threads: Option<usize>,
) -> PyResult<()> {
    let py = x.py();
    let matrices = matrices.cast_into::<PyArrayDyn<R>>()?.try_readonly()?;
    let vectors = vectors.cast_into::<PyArrayDyn<R>>()?.try_readonly()?;
    let mut x = x.cast_into::<PyArrayDyn<R>>()?.try_readwrite()?;
    let matrices = matrices.as_slice()?;
    let vectors = vectors.as_slice()?;
    let x = x.as_slice_mut()?;
    let stack = Stack { order: x.len() / pairs.len().max(1), matrices, vectors, pairs, goal };
    compute(py, threads, |team| stack.solve(team, x, facts))
}
