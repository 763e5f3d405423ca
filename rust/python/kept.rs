//! The factor that `cho_factor` hands over. Vectors cross as flat arrays of doubles.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use super::compute;
use super::matrix::{Matrix, on_matrix, vector};
use super::report::{Numbers, numbers};
use crate::runtime::memory::collect;
use crate::solver::{self, Compressed, Equation, Factor, FactorOptions, NullVectors, Ordering};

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
#[derive(FromPyObject)]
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

/// SciPy's `indptr` and `indices`, which have been checked, and its `data` as flat doubles.
#[derive(FromPyObject)]
pub struct GivenVectors<'py>(
    PyReadonlyArray1<'py, usize>,
    PyReadonlyArray1<'py, u32>,
    PyReadonlyArray1<'py, f64>,
);

impl GivenVectors<'_> {
    pub fn copied(&self) -> PyResult<Compressed> {
        Ok(Compressed {
            starts: collect(self.0.as_slice()?.iter().copied())?,
            indices: collect(self.1.as_slice()?.iter().copied())?,
            values: collect(self.2.as_slice()?.iter().copied())?,
        })
    }
}

/// `"constants"`, or flat vectors and their machine epsilon.
#[derive(FromPyObject)]
enum GivenNullVectors<'py> {
    Constants(#[allow(dead_code, reason = "there is only one name")] String),
    Vectors(PyReadonlyArray1<'py, f64>, f64),
}

fn equation(system: &str) -> Equation {
    match system {
        "L" => Equation::Lower,
        "Lt" => Equation::Upper,
        "adjoint" => Equation::Adjoint,
        _ => Equation::Whole,
    }
}

#[pyfunction]
pub fn schur_complement<'py>(
    py: Python<'py>,
    a: &Matrix,
    keep: Vec<usize>,
    budget: f64,
    threads: Option<usize>,
) -> PyResult<Bound<'py, PyAny>> {
    on_matrix!(
        a,
        py,
        threads,
        |team, a| solver::schur_complement(team, a, &keep, budget),
        |found| Ok(found.into_pyarray(py).into_any())
    )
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
        nullspace: Option<GivenNullVectors>,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        let nullspace = match nullspace {
            None => None,
            Some(GivenNullVectors::Constants(_)) => Some(NullVectors::Constants),
            Some(GivenNullVectors::Vectors(vectors, epsilon)) => {
                Some(NullVectors::Given { vectors: vectors.as_slice()?.into(), epsilon })
            }
        };
        let options = FactorOptions { beta, budget, ordering: ordering.into(), nullspace };
        let factor = on_matrix!(a, py, threads, |team, a| Factor::with_options(team, a, options))?;
        Ok(Self { factor, threads })
    }

    fn renewed(&self, py: Python, a: &Matrix, beta: f64) -> PyResult<Self> {
        let mut factor = self.factor.clone();
        let threads = self.threads;
        on_matrix!(a, py, threads, |team, a| factor.factorize(team, a, beta))?;
        Ok(Self { factor, threads })
    }

    fn changed(&self, py: Python, c: GivenVectors, added: bool) -> PyResult<Self> {
        let c = c.copied()?;
        let mut factor = self.factor.clone();
        let change = if added { Factor::update } else { Factor::downdate };
        compute(py, self.threads, |team| change(&mut factor, team, &c))?;
        Ok(Self { factor, threads: self.threads })
    }

    fn solve(&self, b: Bound<PyAny>, system: &str) -> PyResult<Numbers> {
        let py = b.py();
        let b = vector::<f64>(&b)?;
        let b = b.as_slice()?;
        Ok(numbers(
            py,
            compute(py, self.threads, |team| self.factor.solve(team, b, equation(system)))?,
        ))
    }

    fn solve_sparse(&self, py: Python, b: GivenVectors, system: &str) -> PyResult<Numbers> {
        let b = b.copied()?;
        Ok(numbers(
            py,
            compute(py, self.threads, |team| self.factor.solve_sparse(team, &b, equation(system)))?,
        ))
    }

    fn sample(&self, noise: Bound<PyAny>) -> PyResult<Numbers> {
        let py = noise.py();
        let noise = vector::<f64>(&noise)?;
        let noise = noise.as_slice()?;
        Ok(numbers(py, compute(py, self.threads, |team| self.factor.sample(team, noise))?))
    }

    #[getter]
    fn nullity(&self) -> usize {
        self.factor.nullity()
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

    fn inv_diagonal_of(&self, py: Python, b: GivenVectors) -> PyResult<Numbers> {
        let b = b.copied()?;
        Ok(numbers(py, compute(py, self.threads, |team| self.factor.inv_diagonal_of(team, &b))?))
    }

    fn inv_selected_at(&self, py: Python, pattern: GivenVectors) -> PyResult<Numbers> {
        let pattern = pattern.copied()?;
        Ok(numbers(
            py,
            compute(py, self.threads, |team| self.factor.inv_selected_at(team, &pattern))?,
        ))
    }

    /// The arguments of `load`.
    fn saved<'py>(&self, py: Python<'py>) -> PyResult<(Vec<Bound<'py, PyBytes>>, Option<usize>)> {
        let factor = compute(py, self.threads, |team| self.factor.to_be_saved(team))?;
        let arrays = factor.save(|from| {
            PyBytes::new_with(py, from.len(), |to| {
                to.copy_from_slice(from);
                Ok(())
            })
        })?;
        Ok((arrays.into_iter().collect::<PyResult<_>>()?, self.threads))
    }

    #[staticmethod]
    fn load(py: Python, arrays: Vec<Bound<PyBytes>>, threads: Option<usize>) -> PyResult<Self> {
        let arrays = Vec::from_iter(arrays.iter().map(|array| array.as_bytes()));
        Ok(Self { factor: compute(py, threads, |_| Factor::load(&arrays))?, threads })
    }

    #[getter]
    fn threads(&self) -> Option<usize> {
        self.threads
    }
}
