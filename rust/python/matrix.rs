//! The caller's arrays. They are held as Python objects, and borrowed afresh for each call.

use std::any::Any;

use numpy::{
    Element, IntoPyArray, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2,
};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;

use super::compute;
use crate::operator::{self, Csr, Dense, Indices, Layout, ordering};
use crate::{Scalar, Sparse, preconditioner, proof};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Single,
    Double,
    SingleComplex,
    DoubleComplex,
}

/// Evaluates `$body` with `$T` naming the number type of `$kind`.
macro_rules! with_type {
    ($kind:expr, $T:ident => $body:expr) => {{
        use $crate::python::matrix::Kind;
        match $kind {
            Kind::Single => {
                type $T = f32;
                $body
            }
            Kind::Double => {
                type $T = f64;
                $body
            }
            Kind::SingleComplex => {
                type $T = num_complex::Complex32;
                $body
            }
            Kind::DoubleComplex => {
                type $T = num_complex::Complex64;
                $body
            }
        }
    }};
}

/// Evaluates `$body` without the GIL, with `$a` the borrowed matrix.
macro_rules! on_matrix {
    ($matrix:expr, $py:expr, $threads:expr, |$team:ident, $a:ident| $body:expr $(, $then:expr)?) => {
        $crate::python::matrix::with_type!($matrix.kind, T => {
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
    pub(super) kind: Kind,
    /// A `Layout<T>`, if the matrix may be repacked.
    layout: Option<Box<dyn Any + Send + Sync>>,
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

    pub fn layout<T: Scalar>(&self) -> Option<&Layout<T>> {
        self.layout.as_ref()?.downcast_ref()
    }
}

type Vector<'py, T> = Bound<'py, PyArray1<T>>;
/// The width, `indptr`, `indices` and `data`.
pub type Compressed<'py> = (usize, Vector<'py, i32>, Vector<'py, i32>, Bound<'py, PyAny>);

pub fn compressed<'py, T: Scalar + Element>(
    py: Python<'py>,
    matrix: Sparse<'static, T>,
) -> Compressed<'py> {
    let (width, starts, columns, values) = matrix.into_arrays();
    (width, starts.into_pyarray(py), columns.into_pyarray(py), values.into_pyarray(py).into_any())
}

#[pymethods]
impl Matrix {
    #[new]
    fn new(
        values: Py<PyAny>,
        indices: Option<(Py<PyAny>, Py<PyAny>)>,
        code: char,
        by_columns: bool,
        general: bool,
        repack: Option<(usize, bool)>,
    ) -> PyResult<Self> {
        let kind = match code {
            'f' => Kind::Single,
            'd' => Kind::Double,
            'F' => Kind::SingleComplex,
            'D' => Kind::DoubleComplex,
            _ => return Err(PyTypeError::new_err(format!("unsupported type code {code}"))),
        };
        let layout = repack.map(|(delay, hermitian)| {
            with_type!(kind, T => Box::new(Layout::<T>::after(delay).hermitian(hermitian)) as _)
        });
        Ok(Self { values, indices, by_columns, general, kind, layout })
    }

    fn survey(&self, py: Python, threads: usize) -> PyResult<Survey> {
        let s = on_matrix!(self, py, threads, |team, a| a.survey(team))?;
        Ok(Survey {
            canonical: s.canonical,
            asymmetry: s.asymmetry,
            lowest_diagonal: s.lowest_diagonal,
            highest_diagonal: s.highest_diagonal,
            floating_rows: s.floating_rows,
            dominance: s.dominance,
            sums: s.sums,
            envelope_work: s.envelope_work,
            scattered_rows: s.scattered_rows,
            positive_couplings: s.positive_couplings,
            symmetric_pattern: s.symmetric_pattern,
        })
    }

    fn fingerprint(&self, py: Python, threads: usize) -> PyResult<[u64; 3]> {
        on_matrix!(self, py, threads, |team, a| a.fingerprint(team))
    }

    fn diagonal<'py>(&self, py: Python<'py>, threads: usize) -> PyResult<Bound<'py, PyAny>> {
        on_matrix!(self, py, threads, |team, a| a.diagonal(team), |d| Ok(d
            .into_pyarray(py)
            .into_any()))
    }

    fn equilibration<'py>(&self, py: Python<'py>, threads: usize) -> PyResult<Vector<'py, f64>> {
        Ok(on_matrix!(self, py, threads, |team, a| preconditioner::equilibration(team, &a))?
            .into_pyarray(py))
    }

    fn block_size(&self, py: Python, threads: usize) -> PyResult<usize> {
        on_matrix!(self, py, threads, |team, a| Ok(preconditioner::block_size(&a.real_form(team)?)))
    }

    fn packed_bytes(&self) -> Option<usize> {
        with_type!(self.kind, T => self.layout::<T>()?.bytes())
    }

    fn ordering<'py>(
        &self,
        py: Python<'py>,
        name: &str,
        threads: usize,
    ) -> PyResult<(Vector<'py, u32>, Vec<usize>)> {
        let found = on_matrix!(self, py, threads, |team, a| match name {
            "breadth_first" => ordering::breadth_first(team, &a.sparse(team)?).map(Some),
            "colors" => ordering::colors(team, &a.sparse(team)?).map(Some),
            "domains" => ordering::domains(team, &a.sparse(team)?).map(Some),
            _ => Ok(None),
        })?;
        let found =
            found.ok_or_else(|| PyValueError::new_err(format!("unknown ordering {name}")))?;
        Ok((found.order.into_pyarray(py), found.cuts))
    }

    fn permuted<'py>(
        &self,
        py: Python<'py>,
        order: PyReadonlyArray1<u32>,
        threads: usize,
    ) -> PyResult<Compressed<'py>> {
        let order = order.as_slice()?;
        on_matrix!(
            self,
            py,
            threads,
            |team, a| ordering::permute(team, &a.sparse(team)?, order),
            |a| Ok(compressed(py, a))
        )
    }

    fn enclose_residual<'py>(
        &self,
        py: Python<'py>,
        b: PyReadonlyArray1<f64>,
        terms: Vec<PyReadonlyArray1<f64>>,
        threads: usize,
    ) -> PyResult<(Vector<'py, f64>, Vector<'py, f64>)> {
        let (b, terms) =
            (b.as_slice()?, terms.iter().map(|x| x.as_slice()).collect::<Result<Vec<_>, _>>()?);
        let found = if self.kind == Kind::Double {
            let loan = self.lend::<f64>(py)?;
            let a = loan.view()?;
            compute(py, threads, |team| proof::residual(team, &a, b, &terms))?
        } else {
            let loan = self.lend::<num_complex::Complex64>(py)?;
            let a = loan.view()?;
            compute(py, threads, |team| proof::residual(team, &a, b, &terms))?
        };
        Ok((found.mid.into_pyarray(py), found.radius.into_pyarray(py)))
    }
}

#[pyclass(frozen, get_all)]
pub struct Survey {
    canonical: bool,
    asymmetry: (f64, usize, usize),
    lowest_diagonal: (f64, usize),
    highest_diagonal: f64,
    floating_rows: usize,
    dominance: f64,
    sums: (f64, f64),
    envelope_work: f64,
    scattered_rows: usize,
    positive_couplings: bool,
    symmetric_pattern: bool,
}
