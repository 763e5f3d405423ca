//! The caller's arrays. They are held as Python objects, and borrowed afresh for each call.

use num_complex::{Complex32, Complex64};
use numpy::{
    Element, IntoPyArray, PyArray1, PyArray2, PyArrayDescrMethods, PyArrayDyn, PyArrayMethods,
    PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArrayDyn, PyReadwriteArrayDyn, PyUntypedArray,
    PyUntypedArrayMethods,
};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use super::compute;
use super::report::{Numbers, numbers};
use crate::number::as_parts;
use crate::operator::{self, Csr, Dense, Indices, Operator, Owned};
use crate::runtime::memory::zeros;
use crate::solver::needs_symmetric_part;
use crate::sparse::Sparse;
use crate::{MAX_COLUMNS, Scalar, Team, factor, proof};

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Single,
    Double,
    SingleComplex,
    DoubleComplex,
}

impl Type {
    pub fn of(array: &Bound<PyAny>) -> PyResult<Self> {
        Ok(if array.is_instance_of::<PyArrayDyn<f64>>() {
            Self::Double
        } else if array.is_instance_of::<PyArrayDyn<f32>>() {
            Self::Single
        } else if array.is_instance_of::<PyArrayDyn<Complex64>>() {
            Self::DoubleComplex
        } else if array.is_instance_of::<PyArrayDyn<Complex32>>() {
            Self::SingleComplex
        } else {
            return Err(PyTypeError::new_err("expected an array of floating-point numbers"));
        })
    }
}

/// Evaluates `$body` with `$T` naming the number type `$type`.
macro_rules! with_type {
    ($type:expr, $T:ident => $body:expr) => {{
        use $crate::python::matrix::Type;
        match $type {
            Type::Single => {
                type $T = f32;
                $body
            }
            Type::Double => {
                type $T = f64;
                $body
            }
            Type::SingleComplex => {
                type $T = num_complex::Complex32;
                $body
            }
            Type::DoubleComplex => {
                type $T = num_complex::Complex64;
                $body
            }
        }
    }};
}

/// The same for work that is done in double precision only.
macro_rules! with_double_type {
    ($type:expr, $T:ident => $body:expr) => {{
        use $crate::python::matrix::Type;
        match $type {
            Type::Double => {
                type $T = f64;
                $body
            }
            Type::DoubleComplex => {
                type $T = num_complex::Complex64;
                $body
            }
            _ => return Err(pyo3::exceptions::PyTypeError::new_err("expected double precision")),
        }
    }};
}
pub(super) use with_double_type;

/// Evaluates `$body` without the GIL, with `$a` the borrowed matrix.
macro_rules! on_matrix {
    ($matrix:expr, $py:expr, $threads:expr, |$team:ident, $a:ident| $body:expr $(, $then:expr)?) => {
        $crate::python::matrix::with_type!($matrix.number, T => {
            let loan = $matrix.lend::<T>($py)?;
            let $a = loan.view()?;
            $crate::python::compute($py, $threads, |$team| $body)$(.and_then($then))?
        })
    };
}
pub(super) use {on_matrix, with_type};

#[pyclass(frozen)]
pub struct Matrix {
    values: Py<PyAny>,
    indices: Option<(Py<PyAny>, Py<PyAny>)>,
    by_columns: bool,
    general: bool,
    pub(super) number: Type,
}

enum Arrays<'py, T: Element> {
    Dense(PyReadonlyArray2<'py, T>),
    Narrow(PyReadonlyArray1<'py, T>, [PyReadonlyArray1<'py, i32>; 2]),
    Wide(PyReadonlyArray1<'py, T>, [PyReadonlyArray1<'py, i64>; 2]),
}

pub struct Loan<'py, T: Element> {
    arrays: Arrays<'py, T>,
    by_columns: bool,
    general: bool,
}

impl<T: Scalar + Element> Loan<'_, T> {
    pub fn view(&self) -> PyResult<operator::Matrix<'_, T>> {
        let sparse = |indices, values| -> PyResult<operator::Matrix<T>> {
            let csr = Csr::new(indices, values)?;
            Ok(if self.by_columns { csr.by_columns() } else { csr }.into())
        };
        let matrix = match &self.arrays {
            Arrays::Dense(array) => Dense::new(array.as_slice().map(|_| array.as_array())?)?.into(),
            Arrays::Narrow(values, [a, b]) => {
                sparse(Indices::Narrow(a.as_slice()?, b.as_slice()?), values.as_slice()?)?
            }
            Arrays::Wide(values, [a, b]) => {
                sparse(Indices::Wide(a.as_slice()?, b.as_slice()?), values.as_slice()?)?
            }
        };
        Ok(if self.general { matrix.general() } else { matrix })
    }
}

pub fn vector<'py, T: Element>(array: &Bound<'py, PyAny>) -> PyResult<PyReadonlyArray1<'py, T>> {
    Ok(array.cast::<PyArray1<T>>()?.try_readonly()?)
}

pub fn block<'py, T: Element>(array: &Bound<'py, PyAny>) -> PyResult<PyReadonlyArrayDyn<'py, T>> {
    Ok(array.cast::<PyArrayDyn<T>>()?.try_readonly()?)
}

pub fn block_mut<'py, T: Element>(
    array: &Bound<'py, PyAny>,
) -> PyResult<PyReadwriteArrayDyn<'py, T>> {
    Ok(array.cast::<PyArrayDyn<T>>()?.try_readwrite()?)
}

impl Matrix {
    pub fn lend<'py, T: Element>(&self, py: Python<'py>) -> PyResult<Loan<'py, T>> {
        let values = self.values.bind(py);
        let arrays = match self.indices.as_ref().map(|(a, b)| (a.bind(py), b.bind(py))) {
            None => Arrays::Dense(values.cast::<PyArray2<T>>()?.try_readonly()?),
            Some((a, b)) if a.is_instance_of::<PyArray1<i32>>() => {
                Arrays::Narrow(vector(values)?, [vector(a)?, vector(b)?])
            }
            Some((a, b)) => Arrays::Wide(vector(values)?, [vector(a)?, vector(b)?]),
        };
        Ok(Loan { arrays, by_columns: self.by_columns, general: self.general })
    }
}

fn symmetric_part<T: Scalar>(
    team: &Team,
    a: &operator::Matrix<T>,
) -> crate::Result<Option<Owned<T>>> {
    needs_symmetric_part::<T>(&a.survey(team)?).then(|| Owned::half_sum(team, a, 1.0)).transpose()
}

/// SciPy's `data`, `indices` and `indptr`.
pub fn compressed<'py, T: Scalar + Element>(
    py: Python<'py>,
    lines: Sparse<T>,
) -> PyResult<Bound<'py, PyAny>> {
    let (_, starts, columns, values) = lines.into_arrays();
    (values.into_pyarray(py), columns.into_pyarray(py), starts.into_pyarray(py))
        .into_bound_py_any(py)
}

#[pymethods]
impl Matrix {
    #[new]
    #[pyo3(signature = (values, indptr = None, indices = None, by_columns = false, general = false))]
    fn new(
        values: Bound<PyAny>,
        indptr: Option<Py<PyAny>>,
        indices: Option<Py<PyAny>>,
        by_columns: bool,
        general: bool,
    ) -> PyResult<Self> {
        let number = Type::of(&values)?;
        let indices = indptr.zip(indices);
        Ok(Self { values: values.unbind(), indices, by_columns, general, number })
    }

    fn survey(&self, py: Python, threads: Option<usize>) -> PyResult<Survey> {
        on_matrix!(self, py, threads, |team, a| a.survey(team)).map(|survey| (&survey).into())
    }

    fn multiply<'py>(
        &self,
        x: Bound<'py, PyAny>,
        threads: Option<usize>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = x.py();
        with_type!(self.number, T => {
            let loan = self.lend::<T>(py)?;
            let x = block::<T>(&x)?;
            let a = loan.view()?;
            let x = x.as_slice()?;
            let mut y = zeros::<T>(x.len())?;
            let part = (a.order() * MAX_COLUMNS).max(1);
            compute(py, threads, |team| {
                x.chunks(part).zip(y.chunks_mut(part)).try_for_each(|(x, y)| {
                    a.apply(team, as_parts(x), bytemuck::cast_slice_mut(y))?;
                    team.checkpoint()
                })
            })?;
            Ok(y.into_pyarray(py).into_any())
        })
    }

    fn diagonal<'py>(
        &self,
        py: Python<'py>,
        threads: Option<usize>,
    ) -> PyResult<Bound<'py, PyAny>> {
        on_matrix!(self, py, threads, |team, a| a.diagonal(team), |d| Ok(d
            .into_pyarray(py)
            .into_any()))
    }

    /// The values, columns and starts of the symmetric matrix that is to be factorised, unless that is this
    /// one. A dense one has only its values.
    fn symmetric_part<'py>(
        &self,
        py: Python<'py>,
        threads: Option<usize>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        on_matrix!(self, py, threads, |team, a| symmetric_part(team, &a), |part| {
            let arrays = part.map(|part| match part {
                Owned::Dense(_, values) => (values.into_pyarray(py),).into_bound_py_any(py),
                Owned::Sparse(rows) => compressed(py, rows),
            });
            arrays.transpose()
        })
    }

    /// The same for the Hermitian matrix with one triangle of this sparse one.
    fn of_triangle<'py>(
        &self,
        py: Python<'py>,
        upper: bool,
        threads: Option<usize>,
    ) -> PyResult<Bound<'py, PyAny>> {
        on_matrix!(self, py, threads, |team, a| Owned::of_triangle(team, &a, upper), |lines| {
            compressed(py, lines)
        })
    }

    fn equilibration(&self, py: Python, threads: Option<usize>) -> PyResult<Numbers> {
        let scale = on_matrix!(self, py, threads, |team, a| factor::equilibration(team, &a))?;
        Ok(numbers(py, scale))
    }

    fn is_consistently_ordered(&self, py: Python) -> PyResult<bool> {
        on_matrix!(self, py, None, |team, a| a.is_consistently_ordered(team))
    }

    fn enclose_residual(
        &self,
        b: PyReadonlyArray1<f64>,
        terms: Vec<PyReadonlyArray1<f64>>,
        sharp: bool,
        threads: Option<usize>,
    ) -> PyResult<Enclosure> {
        let py = b.py();
        let b = b.as_slice()?;
        let terms = terms.iter().map(|x| x.as_slice()).collect::<Result<Vec<_>, _>>()?;
        let found = if self.number == Type::Double {
            let loan = self.lend::<f64>(py)?;
            let a = loan.view()?;
            compute(py, threads, |team| proof::enclose(team, &a, b, &terms, sharp))?
        } else {
            let loan = self.lend::<Complex64>(py)?;
            let a = loan.view()?;
            compute(py, threads, |team| proof::enclose(team, &a, b, &terms, sharp))?
        };
        Ok(Enclosure { mid: numbers(py, found.mid), radius: numbers(py, found.radius) })
    }
}

#[pyclass(frozen, get_all)]
pub struct Enclosure {
    mid: Numbers,
    radius: Numbers,
}

#[pyclass(frozen, get_all)]
pub struct Survey {
    canonical: bool,
    symmetric: bool,
    asymmetry: f64,
    asymmetric_row: usize,
    asymmetric_column: usize,
    lowest_diagonal: f64,
    highest_diagonal: f64,
    dominance: f64,
    positive_couplings: bool,
}

impl From<&operator::Survey> for Survey {
    fn from(survey: &operator::Survey) -> Self {
        Self {
            canonical: survey.canonical,
            symmetric: survey.is_symmetric(),
            asymmetry: survey.asymmetry.0,
            asymmetric_row: survey.asymmetry.1,
            asymmetric_column: survey.asymmetry.2,
            lowest_diagonal: survey.lowest_diagonal.0,
            highest_diagonal: survey.highest_diagonal,
            dominance: survey.dominance,
            positive_couplings: survey.positive_couplings,
        }
    }
}

/// An array that is lent to be hashed.
enum Hashed<'py> {
    Doubles(PyReadonlyArrayDyn<'py, f64>),
    Indices(PyReadonlyArrayDyn<'py, i32>),
    Bytes(PyReadonlyArrayDyn<'py, u8>),
}

impl<'py> Hashed<'py> {
    /// The usual types need no view to be made.
    fn new(array: &Bound<'py, PyUntypedArray>) -> PyResult<Self> {
        let whole = array.is_contiguous() && array.is_aligned();
        Ok(if whole && array.is_instance_of::<PyArrayDyn<f64>>() {
            Self::Doubles(block(array)?)
        } else if whole && array.is_instance_of::<PyArrayDyn<i32>>() {
            Self::Indices(block(array)?)
        } else {
            Self::Bytes(block(
                &array.call_method1("ravel", ("K",))?.call_method1("view", ("u1",))?,
            )?)
        })
    }

    fn bytes(&self) -> PyResult<&[u8]> {
        Ok(match self {
            Self::Doubles(array) => bytemuck::cast_slice(array.as_slice()?),
            Self::Indices(array) => bytemuck::cast_slice(array.as_slice()?),
            Self::Bytes(array) => array.as_slice()?,
        })
    }
}

/// One hash of the contents, the types and the shapes of some arrays. Shared memory is read once.
#[pyfunction]
pub fn fingerprint(
    py: Python,
    arrays: Vec<Bound<PyUntypedArray>>,
    threads: Option<usize>,
) -> PyResult<u64> {
    let firsts = Vec::from_iter(arrays.iter().map(|a| arrays.iter().position(|other| other.is(a))));
    let lend = |(k, array)| (firsts[k] == Some(k)).then(|| Hashed::new(array)).transpose();
    let lent = arrays.iter().enumerate().map(lend).collect::<PyResult<Vec<_>>>()?;
    let bytes = firsts
        .iter()
        .flatten()
        .flat_map(|&k| &lent[k])
        .map(Hashed::bytes)
        .collect::<PyResult<Vec<_>>>()?;
    let mut words = Vec::with_capacity(5 * arrays.len());
    for array in &arrays {
        let dtype = array.dtype();
        let rows = array.shape().first().map_or(0, |&rows| rows);
        let order = usize::from(array.is_c_contiguous()) + 2 * array.ndim();
        words.extend([dtype.kind().into(), dtype.itemsize(), order, rows].map(|word| word as u64));
    }
    compute(py, threads, |team| {
        let first = words.len();
        for (k, &own) in bytes.iter().enumerate() {
            let same = bytes[..k].iter().position(|&other| std::ptr::eq(other, own));
            words.push(
                same.map_or_else(|| operator::fingerprint(team, own), |at| Ok(words[first + at]))?,
            );
        }
        operator::fingerprint(team, bytemuck::cast_slice(&words))
    })
}

#[pyfunction]
pub fn all_finite(array: Bound<PyAny>) -> PyResult<bool> {
    with_type!(Type::of(&array)?, T => {
        let array = block::<T>(&array)?;
        Ok(crate::dense::vector::is_finite(super::machine::isa(), as_parts(array.as_slice()?)))
    })
}

/// A block of zeros in the number type of `like`. NumPy's would be on small pages that are not mapped
/// yet, which takes a third of a kept solve.
#[pyfunction]
pub fn zero_block(like: Bound<PyAny>, shape: [usize; 2]) -> PyResult<Bound<PyAny>> {
    with_type!(Type::of(&like)?, T => {
        let values = zeros::<T>(shape[0].saturating_mul(shape[1]))?;
        Ok(values.into_pyarray(like.py()).reshape(shape)?.into_any())
    })
}
