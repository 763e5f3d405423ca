//! The factor that `cho_factor` hands over. Vectors cross as flat arrays of doubles.

use std::sync::Arc;

use bytemuck::cast_slice;
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use super::compute;
use super::matrix::{Matrix, on_matrix, vector};
use super::report::{Numbers, numbers};
use crate::factor::{Cholesky, saved};
use crate::operator::{Csr, Indices};
use crate::runtime::Team;
use crate::runtime::memory::collect;
use crate::solver::{Compressed, Equation, Factor, FactorOptions, Ordering, SkewPart};
use crate::sparse::Sparse;

#[pyclass(frozen)]
pub struct KeptFactor {
    factor: Factor,
    threads: Option<usize>,
}

type Integers<T> = Py<PyArray1<T>>;

fn integers(py: Python, values: &[usize]) -> PyResult<Integers<isize>> {
    Ok(collect(values.iter().map(|&value| value as isize))?.into_pyarray(py).unbind())
}

fn arrays(py: Python, found: Compressed) -> PyResult<(Numbers, Integers<u32>, Integers<isize>)> {
    let starts = integers(py, &found.starts)?;
    let indices = found.indices.into_pyarray(py).unbind();
    Ok((numbers(py, found.values), indices, starts))
}

/// The name of an ordering, or a permutation.
#[derive(FromPyObject, IntoPyObject)]
enum GivenOrdering {
    Named(String),
    Permutation(Vec<usize>),
}

impl From<GivenOrdering> for Ordering {
    fn from(given: GivenOrdering) -> Self {
        match given {
            GivenOrdering::Named(name) if name == "best" => Self::Best,
            GivenOrdering::Named(name) if name == "natural" => Self::Natural,
            GivenOrdering::Named(_) => Self::Quick,
            GivenOrdering::Permutation(order) => Self::Given(order.into()),
        }
    }
}

impl From<&Ordering> for GivenOrdering {
    fn from(ordering: &Ordering) -> Self {
        match ordering {
            Ordering::Quick => Self::Named("quick".into()),
            Ordering::Best => Self::Named("best".into()),
            Ordering::Natural => Self::Named("natural".into()),
            Ordering::Given(order) => Self::Permutation(order.to_vec()),
        }
    }
}

#[pymethods]
impl KeptFactor {
    #[new]
    fn new(
        py: Python,
        a: &Matrix,
        beta: f64,
        budget: f64,
        ordering: GivenOrdering,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        let options = FactorOptions { beta, budget, ordering: ordering.into() };
        let factor = on_matrix!(a, py, threads, |team, a| Factor::with_options(team, a, options))?;
        Ok(Self { factor, threads })
    }

    fn renewed(&self, py: Python, a: &Matrix, beta: f64) -> PyResult<Self> {
        let mut factor = self.factor.clone();
        let threads = self.threads;
        on_matrix!(a, py, threads, |team, a| factor.factorize(team, a, beta))?;
        Ok(Self { factor, threads })
    }

    /// `lower` tells the triangle, if it is not both.
    fn solve(&self, b: Bound<PyAny>, lower: Option<bool>) -> PyResult<Numbers> {
        let equation =
            lower.map_or(Equation::Whole, |l| if l { Equation::Lower } else { Equation::Upper });
        let py = b.py();
        let b = vector::<f64>(&b)?;
        let b = b.as_slice()?;
        Ok(numbers(py, compute(py, self.threads, |team| self.factor.solve(team, b, equation))?))
    }

    fn sample(&self, noise: Bound<PyAny>) -> PyResult<Numbers> {
        let py = noise.py();
        let noise = vector::<f64>(&noise)?;
        let noise = noise.as_slice()?;
        Ok(numbers(py, compute(py, self.threads, |team| self.factor.sample(team, noise))?))
    }

    fn logdet(&self) -> f64 {
        self.factor.logdet()
    }

    fn permutation(&self, py: Python) -> PyResult<Integers<isize>> {
        integers(py, &self.factor.permutation()?)
    }

    fn lower(&self, py: Python) -> PyResult<(Numbers, Integers<u32>, Integers<isize>)> {
        arrays(py, compute(py, self.threads, |team| self.factor.lower(team))?)
    }

    fn inv_diagonal(&self, py: Python) -> PyResult<Numbers> {
        Ok(numbers(py, compute(py, self.threads, |team| self.factor.inv_diagonal(team))?))
    }

    fn inv_selected(&self, py: Python) -> PyResult<(Numbers, Integers<u32>, Integers<isize>)> {
        arrays(py, compute(py, self.threads, |team| self.factor.inv_selected(team))?)
    }

    /// The arguments of `load`.
    fn saved<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let Factor { cholesky, pattern, skew, parts, budget, ordering } = &self.factor;
        let ordering = GivenOrdering::from(ordering);
        let threads = self.threads;
        let places =
            pattern.iter().flat_map(|pattern| pattern.iter().map(|array| cast_slice(array)));
        let bytes = |from: &[u8]| {
            PyBytes::new_with(py, from.len(), |to| {
                to.copy_from_slice(from);
                Ok(())
            })
        };
        let mut all = Vec::from_iter(cholesky.save(|arrays| arrays.map(bytes))?);
        all.extend(places.map(bytes));
        let all = all.into_iter().collect::<PyResult<Vec<_>>>()?;
        let skew = skew.as_deref().map(|SkewPart { rows, refinements }| {
            let Sparse { starts, columns, values, .. } = rows;
            let arrays = [
                bytes(cast_slice(starts))?,
                bytes(cast_slice(columns))?,
                bytes(cast_slice(values))?,
            ];
            Ok::<_, PyErr>((arrays, refinements))
        });
        Ok((all, skew.transpose()?, parts, budget, ordering, threads).into_pyobject(py)?.into_any())
    }

    #[staticmethod]
    fn load(
        py: Python,
        arrays: Vec<Bound<PyBytes>>,
        skew: Option<([Bound<PyBytes>; 3], usize)>,
        parts: usize,
        budget: f64,
        ordering: GivenOrdering,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        let arrays = Vec::from_iter(arrays.iter().map(|array| array.as_bytes()));
        let skew = skew.map(|([starts, columns, values], refinements)| {
            let starts = saved::numbers::<i32>(starts.as_bytes())?;
            let columns = saved::numbers::<i32>(columns.as_bytes())?;
            let values = saved::numbers::<f64>(values.as_bytes())?;
            let rows = Csr::new(Indices::Narrow(&starts, &columns), &values)?;
            let rows = crate::operator::Matrix::from(rows).sparse(&Team::new(1))?.into_owned();
            Ok::<_, crate::Error>(Arc::new(SkewPart { rows, refinements }))
        });
        let skew = skew.transpose()?;
        let factor = compute(py, threads, |_| {
            let damaged = || crate::Error::Invalid(saved::DAMAGED.into());
            let (own, places) = arrays.split_first_chunk().ok_or_else(damaged)?;
            let pattern = match places {
                [starts, columns] => {
                    Some(Arc::new([saved::numbers(starts)?, saved::numbers(columns)?]))
                }
                _ => None,
            };
            let cholesky = Arc::new(Cholesky::load(*own)?);
            Ok(Factor { cholesky, pattern, skew, parts, budget, ordering: ordering.into() })
        })?;
        Ok(Self { factor, threads })
    }
}
