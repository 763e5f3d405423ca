//! Python objects as operators, halos and reductions.

use num_complex::Complex;
use numpy::{Element, PyArray1, PyArrayMethods};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::call;
use super::inverse::{Built, Inverse, Shared, Splittings, Sweeps};
use super::matrix::{Kind, Loan, Matrix, vector};
use crate::kernel::memory::collect;
use crate::method::DenseSplitting;
use crate::operator::{
    self, Callback, Distributed, Halo, Layout, Operator, Reduction, Repacked, Storage,
};
use crate::preconditioner::Promoted;
use crate::{PerColumn, Real, Result, Scalar};

/// `f32` or `f64`, with its complex partner.
pub trait Precision: Real + Element {
    type Complex: Scalar<Real = Self> + Element;
}

impl Precision for f32 {
    type Complex = Complex<f32>;
}

impl Precision for f64 {
    type Complex = Complex<f64>;
}

/// A new array, so that Python code may keep or change it.
pub fn copy<'py, T: Element + Copy>(
    py: Python<'py>,
    values: &[T],
) -> PyResult<Bound<'py, PyArray1<T>>> {
    Ok(PyArray1::from_vec(py, collect(values.iter().copied())?))
}

pub fn copy_from<T: Element + Copy>(array: &Bound<PyAny>, out: &mut [T]) -> PyResult<()> {
    match vector::<T>(array)?.as_slice()? {
        values if values.len() == out.len() => out.copy_from_slice(values),
        _ => return Err(PyValueError::new_err("a function returned an array of the wrong size")),
    }
    Ok(())
}

/// Something that multiplies, with whatever it borrows from Python.
pub enum Operand<'a, 'py, R: Precision> {
    Real(Loan<'py, R>, &'a Matrix),
    Complex(Loan<'py, R::Complex>, &'a Matrix),
    Inverse(&'a Built),
    Function(&'a Py<PyAny>, &'static str, usize),
}

/// An [`Operand`] in a form that can be used without the GIL.
pub enum Borrowed<'a, R> {
    Kept(&'a (dyn Operator<R> + Sync)),
    Made(Box<dyn Operator<R> + Sync + 'a>),
}

impl<R: Real> Borrowed<'_, R> {
    pub fn get(&self) -> &(dyn Operator<R> + Sync) {
        match self {
            Self::Kept(operator) => *operator,
            Self::Made(operator) => &**operator,
        }
    }
}

fn product<'a, T: Scalar>(
    matrix: operator::Matrix<'a, T>,
    layout: Option<&'a Layout<T>>,
) -> Borrowed<'a, T::Real> {
    match layout {
        Some(layout) => Borrowed::Made(Box::new(Repacked { matrix, layout })),
        None => Borrowed::Made(Box::new(matrix)),
    }
}

fn dense_sweeps<'a, T: Scalar>(
    matrix: operator::Matrix<'a, T>,
    sweeps: &Sweeps,
) -> PyResult<Splittings<'a, T::Real>> {
    let Storage::Dense(dense) = matrix.storage else { return Ok(Vec::new()) };
    let splitting =
        |&backward| Ok(Box::new(DenseSplitting::new(dense, sweeps.omega, backward)?) as _);
    sweeps.backward.iter().map(splitting).collect()
}

impl<'a, 'py, R: Precision> Operand<'a, 'py, R> {
    pub fn new(object: &'a Bound<'py, PyAny>, name: &'static str, size: usize) -> PyResult<Self> {
        if let Ok(matrix) = object.cast::<Matrix>().map(Bound::get) {
            return Ok(match matrix.kind {
                Kind::Single | Kind::Double => Self::Real(matrix.lend(object.py())?, matrix),
                _ => Self::Complex(matrix.lend(object.py())?, matrix),
            });
        }
        Ok(match object.cast::<Inverse>() {
            Ok(inverse) => Self::Inverse(&inverse.get().0),
            Err(_) => Self::Function(object.as_unbound(), name, size),
        })
    }

    pub fn borrow(&self) -> PyResult<Borrowed<'_, R>> {
        Ok(match self {
            Self::Real(loan, matrix) => product(loan.view()?, matrix.layout()),
            Self::Complex(loan, matrix) => product(loan.view()?, matrix.layout()),
            Self::Inverse(Built::Native(any)) => match any.downcast_ref::<Shared<R>>() {
                Some(inverse) => Borrowed::Kept(&**inverse),
                None => {
                    return Err(PyTypeError::new_err("the preconditioner has another precision"));
                }
            },
            Self::Inverse(Built::Double(inverse)) => {
                Borrowed::Made(Box::new(Promoted::new(&**inverse)))
            }
            Self::Inverse(Built::Multigrid(amg)) => Borrowed::Made(Box::new(Promoted::new(amg))),
            &Self::Function(callable, name, size) => {
                let function = move |x: &[R], y: &mut [R]| {
                    call(|py| copy_from(&callable.bind(py).call1((copy(py, x)?,))?, y))
                };
                Borrowed::Made(Box::new(Callback { name, size, function }))
            }
        })
    }

    /// The splittings of a dense matrix. Any other operand has none.
    pub fn dense_sweeps(&self, sweeps: &Sweeps) -> PyResult<Splittings<'_, R>> {
        match self {
            Self::Real(loan, _) => dense_sweeps(loan.view()?, sweeps),
            Self::Complex(loan, _) => dense_sweeps(loan.view()?, sweeps),
            _ => Ok(Vec::new()),
        }
    }
}

/// The other processes, as a Python object with `rows`, `sent`, `start`, `finish` and `sum`.
pub struct Peers<'a> {
    object: &'a Py<PyAny>,
    size: usize,
    rows: Vec<usize>,
    sent: Vec<usize>,
}

impl<'a> Peers<'a> {
    pub fn new(object: &'a Bound<PyAny>, size: usize) -> PyResult<Self> {
        let indices = |name| Ok::<_, PyErr>(vector::<usize>(&object.getattr(name)?)?.to_vec()?);
        Ok(Self {
            object: object.as_unbound(),
            size,
            rows: indices("rows")?,
            sent: indices("sent")?,
        })
    }

    pub fn around<'b, R: Precision>(&'b self, block: &'b dyn Operator<R>) -> Distributed<'b, R> {
        Distributed { block, halo: self }
    }
}

impl<R: Precision> Halo<R> for Peers<'_> {
    fn rows(&self) -> &[usize] {
        &self.rows
    }

    fn start(&self, x: &[R]) -> Result<()> {
        let sent: Vec<R> =
            x.chunks(self.size.max(1)).flat_map(|x| self.sent.iter().map(|&i| x[i])).collect();
        call(|py| self.object.call_method1(py, "start", (PyArray1::from_vec(py, sent),)).map(drop))
    }

    fn finish(&self) -> Result<Vec<f64>> {
        call(|py| {
            Ok(vector::<f64>(&self.object.bind(py).call_method1("finish", PyTuple::empty(py))?)?
                .to_vec()?)
        })
    }
}

impl Reduction for Peers<'_> {
    fn sum(&self, partial: &mut [PerColumn]) -> Result<()> {
        let mut flat: Vec<f64> = partial.iter().flat_map(|sums| sums.0).collect();
        call(|py| {
            copy_from(&self.object.bind(py).call_method1("sum", (copy(py, &flat)?,))?, &mut flat)
        })?;
        partial
            .iter_mut()
            .flat_map(|sums| &mut sums.0)
            .zip(flat)
            .for_each(|(sum, total)| *sum = total);
        Ok(())
    }
}
