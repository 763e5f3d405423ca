//! Python objects as operators.

use numpy::{Element, IntoPyArray, PyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

use super::matrix::{Loan, Matrix, Type, block, vector, with_type};
use super::report::{Numbers, numbers};
use super::{call, compute};
use crate::method::ConjugateBasis;
use crate::number::{as_parts, as_scalars};
use crate::operator::{self, Callback, Operator};
use crate::runtime::memory::{collect, reserve};
use crate::solver::Input;
use crate::{PerColumn, Real, Result, Scalar, Team};

/// A number type whose real and wide forms NumPy knows too.
pub trait Number: Scalar<Real: Element, Wide: Element> + Element {}

impl<T: Scalar<Real: Element, Wide: Element> + Element> Number for T {}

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

/// A Python function of flat blocks of real parts. It may have an attribute `coarseness`.
#[pyclass(frozen)]
pub struct Function {
    callable: Py<PyAny>,
    number: Type,
    order: usize,
}

#[pymethods]
impl Function {
    /// `like` is an array of its number type.
    #[new]
    fn new(callable: Py<PyAny>, like: Bound<PyAny>, order: usize) -> PyResult<Self> {
        Ok(Self { callable, number: Type::of(&like)?, order })
    }

    fn __traverse__(&self, visit: PyVisit) -> std::result::Result<(), PyTraverseError> {
        visit.call(&self.callable)
    }
}

pub struct Calling<'a> {
    callable: &'a Py<PyAny>,
    name: &'static str,
    size: usize,
}

impl<R: Real + Element> Operator<R> for Calling<'_> {
    fn size(&self) -> usize {
        self.size
    }

    fn apply(&self, team: &Team, x: &[R], y: &mut [R]) -> Result<PerColumn> {
        let function = |x: &[R], y: &mut [R]| {
            call(|py| copy_from(&self.callable.bind(py).call1((copy(py, x)?,))?, y))
        };
        Callback { name: self.name, size: self.size, function }.apply(team, x, y)
    }

    fn coarseness(&self) -> f64 {
        call(|py| self.callable.bind(py).getattr("coarseness")?.extract()).unwrap_or(0.0)
    }
}

/// Something that multiplies.
#[derive(FromPyObject)]
pub enum Operand {
    Matrix(Py<Matrix>),
    Function(Py<Function>),
}

/// An [`Operand`] with what it borrows from Python.
pub enum Lent<'a, 'py, T: Element> {
    Matrix(Loan<'py, T>),
    Function(&'a Function),
}

/// The same in a form that can be used without the GIL.
pub enum View<'a, T> {
    Matrix(operator::Matrix<'a, T>),
    Function(Calling<'a>),
}

impl Operand {
    pub fn number(&self) -> Type {
        match self {
            Self::Matrix(matrix) => matrix.get().number,
            Self::Function(function) => function.get().number,
        }
    }

    pub fn lend<'py, T: Element>(&self, py: Python<'py>) -> PyResult<Lent<'_, 'py, T>> {
        Ok(match self {
            Self::Matrix(matrix) => Lent::Matrix(matrix.get().lend(py)?),
            Self::Function(function) => Lent::Function(function.get()),
        })
    }
}

impl<T: Number> Lent<'_, '_, T> {
    /// `name` is what errors call it.
    pub fn view(&self, name: &'static str) -> PyResult<View<'_, T>> {
        Ok(match self {
            Self::Matrix(loan) => View::Matrix(loan.view()?),
            Self::Function(Function { callable, order, .. }) => {
                View::Function(Calling { callable, name, size: order * T::PARTS })
            }
        })
    }
}

impl<T: Number> View<'_, T> {
    pub fn operator(&self) -> &dyn Operator<T::Real> {
        match self {
            Self::Matrix(matrix) => matrix,
            Self::Function(function) => function,
        }
    }

    pub fn input(&self) -> Input<'_, T> {
        match self {
            Self::Matrix(matrix) => Input::Stored(*matrix),
            Self::Function(function) => Input::Function(function),
        }
    }
}

/// Conjugate directions of unit A-norm, and the coordinates in them of each vector given.
#[pyclass(frozen, get_all)]
pub struct Conjugated {
    directions: Py<PyAny>,
    coordinates: Vec<Numbers>,
}

#[pyfunction]
pub fn orthogonalize(a: Operand, vectors: Bound<PyAny>) -> PyResult<Conjugated> {
    let py = vectors.py();
    with_type!(a.number(), T => {
        let lent = a.lend::<T>(py)?;
        let vectors = block::<T>(&vectors)?;
        let a = lent.view("A")?;
        let vectors = vectors.as_slice()?;
        let mut directions = Vec::<T>::new();
        let coordinates = compute(py, None, |team| {
            let a = a.operator();
            let mut basis = ConjugateBasis::new(T::PARTS == 2);
            let columns = as_parts(vectors).chunks(a.size().max(1));
            let coordinates = columns.map(|v| basis.push(team, a, v)).collect::<Result<Vec<_>>>()?;
            reserve(&mut directions, vectors.len())?;
            basis.vectors().for_each(|p| directions.extend_from_slice(as_scalars(p)));
            Ok(coordinates)
        })?;
        Ok(Conjugated {
            directions: directions.into_pyarray(py).into_any().unbind(),
            coordinates: coordinates.into_iter().map(|c| numbers(py, c)).collect(),
        })
    })
}
