//! What is asked for, and what comes back.

use super::matrices::{with_pencil, without_zeros};
use super::search::Search;
use crate::eigen::{Pairs, Wanted, block_width, select_complex};
use crate::error::require;
use crate::method::default_rtol;
use crate::number::Scalar;
use crate::solver::kept::lend;
use crate::solver::setup::prepared::Call;
use crate::solver::setup::state::Setup;
use crate::solver::{Input, Kind, Method, Options, Preconditioner, set_up};
use crate::{Error, Result};

/// The most iterations, where no limit is given.
const MAX_ITERATIONS: usize = 10_000;

/// When to stop. Start from the default.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct EigenGoal {
    /// Each residual may be this share of the largest eigenvalue that is returned, or else as small as rounding allows.
    /// By default it is 1e-8.
    pub rtol: Option<f64>,
    /// By default 10,000. Each works on a block of vectors.
    pub max_iterations: Option<usize>,
}

/// The answer of [`eigenpairs`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Eigenpairs {
    /// In rising order.
    pub values: Vec<f64>,
    /// One after another, orthonormal in M. A complex one is its interleaved parts.
    pub vectors: Vec<f64>,
    /// `‖Ax − λMx‖` in the norm of `M⁻¹`, recomputed. Some eigenvalue lies that near to each value.
    pub error_bounds: Vec<f64>,
    /// Whether each meets the [`EigenGoal`].
    pub converged: bool,
    /// Each on a block of vectors.
    pub iterations: usize,
    /// Whether they were found by Lanczos with a factor, and not by LOBPCG.
    pub inverted: bool,
    /// The last one used.
    pub preconditioner: Option<Kind>,
}

#[derive(Clone, Copy)]
pub(crate) struct EigenRequest<'a, T: Scalar> {
    pub m: Option<Input<'a, T>>,
    pub k: usize,
    pub goal: EigenGoal,
    /// It is told what share of the work seems done.
    pub progress: &'a dyn Fn(f64) -> Result<()>,
}

/// The `k` lowest eigenpairs of `Ax = λMx`, for positive semidefinite A and M in double precision.
///
/// Of the `options`, those for the preconditioner, the threads and the memory apply.
///
/// ```
/// use kantorovich::solver::{EigenGoal, eigenpairs};
/// use kantorovich::{Options, operator::Dense};
///
/// let a = ndarray::array![[1.5f64, -0.5], [-0.5, 1.5]];
/// let found = eigenpairs(Dense::new(a.view())?, None, 1, &Options::default(), EigenGoal::default())?;
/// assert!(found.converged && (found.values[0] - 1.0).abs() <= found.error_bounds[0]);
/// # Ok::<(), kantorovich::Error>(())
/// ```
pub fn eigenpairs<'a, T: Scalar<Real = f64>>(
    a: impl Into<Input<'a, T>>,
    m: Option<Input<T>>,
    k: usize,
    options: &Options<T>,
    goal: EigenGoal,
) -> Result<Eigenpairs> {
    let request = EigenRequest { m, k, goal, progress: &|_| Ok(()) };
    lend(a.into(), options, |call| with_new_setup(call, options, &request))
}

pub(crate) fn with_new_setup<T: Scalar<Real = f64>>(
    call: &Call<T>,
    options: &Options<T>,
    request: &EigenRequest<T>,
) -> Result<Eigenpairs> {
    request.require_valid(call)?;
    let width = block_width(request.k);
    let options = Options {
        // This method leaves A as it is.
        method: Method::ConjugateGradient,
        preconditioner: match options.preconditioner {
            Preconditioner::Default => Preconditioner::Auto,
            other => other,
        },
        nullspace: None,
        recycle: false,
        solves: 1,
        columns: width * T::PARTS,
        eigenvectors: width * T::PARTS,
        rtol: Some(request.rtol()),
        ..options.clone()
    };
    match (set_up(call, &options, None), call.a) {
        (Err(Error::NotPositiveDefinite(_)), Input::Stored(lent)) => {
            let filled = without_zeros(call.team, lent)?;
            let of_filled = &Call { a: filled.matrix().into(), ..*call };
            found(&set_up(of_filled, &options, None)?, call, Some(of_filled), request)
        }
        (setup, _) => found(&setup?, call, None, request),
    }
}

/// The same with a set-up that was made for solves.
#[cfg(feature = "python")]
pub(crate) fn with_setup<T: Scalar<Real = f64>>(
    setup: &Setup<T>,
    call: &Call<T>,
    request: &EigenRequest<T>,
) -> Result<Eigenpairs> {
    request.require_valid(call)?;
    found(setup, call, None, request)
}

impl<T: Scalar> EigenRequest<'_, T> {
    fn rtol(&self) -> f64 {
        self.goal.rtol.unwrap_or(default_rtol(f64::EPSILON))
    }

    fn require_valid(&self, call: &Call<T>) -> Result<()> {
        let n = call.a.order();
        require!(self.k <= n, "k must be at most the order of A, {n}, not {}", self.k);
        require!(self.rtol() >= 0.0, "rtol must not be negative");
        Ok(())
    }
}

/// The `setup` is that of the A in `call`, or else of the one in `filled`.
fn found<T: Scalar<Real = f64>>(
    setup: &Setup<T>,
    call: &Call<T>,
    filled: Option<&Call<T>>,
    request: &EigenRequest<T>,
) -> Result<Eigenpairs> {
    if request.k == 0 {
        return Ok(Eigenpairs { converged: true, ..Eigenpairs::default() });
    }
    with_pencil(call, &setup.prepared, filled.is_some(), request.m, |pencil| {
        let wanted = &Wanted {
            count: request.k * T::PARTS,
            rtol: request.rtol(),
            progress: request.progress,
        };
        require!(
            wanted.count <= pencil.most_pairs,
            "k is {}, but only {} eigenvalues can be finite, since M has zeros on its diagonal",
            request.k,
            pencil.most_pairs / T::PARTS
        );
        let max_iterations = request.goal.max_iterations.unwrap_or(MAX_ITERATIONS);
        let call = filled.unwrap_or(call);
        let mut search =
            Search { setup, call, pencil, wanted, max_iterations, iterations: 0, inverted: false };
        let mut pairs = search.run()?;
        let converged = pairs.have_converged();
        if T::PARTS == 2 {
            pairs = Pairs::of(pencil, wanted, select_complex(pencil, &pairs.vectors)?)?;
        }
        let Pairs { mut values, mut vectors, mut bounds, .. } = pairs;
        for scaled in values.iter_mut().chain(&mut bounds) {
            *scaled *= pencil.unit_of_a / pencil.unit_of_m;
        }
        require!(
            values.iter().all(|value| value.is_finite()),
            "the eigenvalues overflow. Scale A or M"
        );
        pencil.rescale(pencil.unit_of_m.sqrt().recip(), &mut vectors);
        Ok(Eigenpairs {
            values,
            vectors,
            error_bounds: bounds,
            converged,
            iterations: search.iterations,
            inverted: search.inverted,
            preconditioner: setup.inverse().kind,
        })
    })
}
