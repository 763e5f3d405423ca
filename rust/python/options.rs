//! The options of a set-up, read from a `kantorovich._inputs.core_options.SetupOptions`.

use numpy::{Element, PyUntypedArrayMethods};
use pyo3::prelude::*;

use super::enums::{Kind, Method, Sweep, SweepOrder};
use super::factor::Factor;
use super::matrix::block;
use super::operand::{Number, Operand};

use crate::runtime::memory::collect;
use crate::solver::{Coordinates, Multigrid, Options, Preconditioner};

type Array<'py> = Bound<'py, PyAny>;

/// The Python class describes each field.
#[derive(FromPyObject)]
pub struct SetupOptions<'py> {
    method: Method,
    parameter: Option<f64>,
    sweep: Sweep,
    order: SweepOrder,
    directions: Option<Array<'py>>,
    automatic: bool,
    preconditioner: Option<Kind>,
    pub inverse: Option<Operand>,
    block_size: Option<usize>,
    near_nullspace: Option<Array<'py>>,
    nullspace: Option<Array<'py>>,
    nullspace_epsilon: f64,
    diagonal: Option<Array<'py>>,
    coordinates: Option<Array<'py>>,
    epsilon: f64,
    pub threads: Option<usize>,
    repack: bool,
    factor_budget: f64,
    solves: usize,
    columns: usize,
    rtol: Option<f64>,
    recycle: bool,
    strict: bool,
    pub peers: Option<Bound<'py, PyAny>>,
    pub earlier: Option<Bound<'py, PyAny>>,
    in_place: bool,
    factor: Option<Bound<'py, Factor>>,
}

fn copied<T: Element + Copy>(array: &Option<Array>) -> PyResult<Option<Vec<T>>> {
    let copy = |array| Ok::<_, PyErr>(collect(block::<T>(array)?.as_slice()?.iter().copied())?);
    array.as_ref().map(copy).transpose()
}

fn points(array: &Array) -> PyResult<Coordinates> {
    let array = block::<f64>(array)?;
    let dimension = array.shape().last().copied().unwrap_or(0);
    Ok(Coordinates { dimension, points: collect(array.as_slice()?.iter().copied())? })
}

impl SetupOptions<'_> {
    /// Copies the arrays. Options cannot cross to where the GIL is released, so this returns what makes them.
    pub fn read<'a, T: Number>(
        &self,
    ) -> PyResult<impl FnOnce() -> Options<'a, T> + Send + use<'a, T>> {
        let Self { epsilon, nullspace_epsilon, threads, repack, factor_budget, .. } = *self;
        let Self { solves, columns, rtol, recycle, strict, in_place, .. } = *self;
        let Self { automatic, preconditioner: named, .. } = *self;
        let method = self.method.with(self.parameter, self.sweep, self.order);
        let near_nullspace = copied(&self.near_nullspace)?;
        let multigrid = Multigrid { block_size: self.block_size, near_nullspace };
        let directions = copied(&self.directions)?;
        let nullspace = copied(&self.nullspace)?;
        let diagonal = copied(&self.diagonal)?;
        let coordinates = self.coordinates.as_ref().map(points).transpose()?;
        let factor = self.factor.as_ref().and_then(|factor| factor.get().kept.clone());

        Ok(move || Options {
            preconditioner: match named {
                Some(kind) => Preconditioner::Named(kind.into()),
                None if automatic => Preconditioner::Auto,
                None => Preconditioner::Default,
            },
            method,
            multigrid,
            directions,
            nullspace,
            nullspace_epsilon,
            diagonal,
            coordinates,
            epsilon,
            threads,
            repack,
            factor_budget,
            solves,
            columns,
            rtol,
            recycle,
            strict,
            in_place,
            factor,

            ..Options::default()
        })
    }
}
