//! The whole job, a file a step: `examine` A, `repair` it, `plan`, `run`, and `judge`.
//!
//! The first three make a `Setup`, which owns all that was derived from A and borrows nothing. The
//! last two serve each b. [`Solver`] joins a set-up to the caller's matrix.

// Some of the set-up serves only the proofs and the theory, which are in the Python package.
#![cfg_attr(not(feature = "python"), allow(dead_code))]

#[cfg(feature = "cholesky")]
mod determinant;
mod entry;
mod examine;
mod gauge;
mod judge;
mod nullspace;
mod options;
mod plan;
mod repair;
mod report;
mod rescue;
mod run;
mod setup;
#[cfg(feature = "python")]
mod stack;

pub use options::{
    Goal, Input, Kind, Method, Multigrid, Options, Preconditioner, Sweep, SweepOrder,
};
#[cfg(feature = "python")]
pub(crate) use plan::REUSES;
pub use report::{Column, Detail, Leg, NullSpace, Reason, Repairs, Report, Solution, Verdict};
pub(crate) use setup::{Call, Setup, Share};
#[cfg(feature = "python")]
pub(crate) use {setup::Peers, stack::Stack};

use crate::Result;
use crate::kernel::memory::zeros;
use crate::kernel::{Scalar, Team, as_parts, machine};
use crate::method::Observer;
use crate::operator::Operator;

/// Solves `Ax = b` for one A and any number of right-hand sides.
///
/// ```
/// use kantorovich::{Options, Solver, operator::Dense};
///
/// let a = ndarray::array![[1.5, -0.5], [-0.5, 1.5]];
/// let solver = Solver::new(Dense::new(a.view())?, Options::default())?;
/// let solution = solver.solve(&[1.0f64, 0.0])?;
/// assert!(solution.converged() && (solution.x[0] - 0.75).abs() < 1e-8);
/// # Ok::<(), kantorovich::Error>(())
/// ```
pub struct Solver<'a, T: Scalar> {
    a: Input<'a, T>,
    inverse: Option<&'a dyn Operator<T::Real>>,
    threads: usize,
    setup: Setup<T>,
}

impl<'a, T: Scalar> Solver<'a, T> {
    /// Examines A, repairs it where the method allows that, and builds a first preconditioner.
    pub fn new(a: impl Into<Input<'a, T>>, options: Options<'a, T>) -> Result<Self> {
        let (a, inverse) = (a.into(), options.preconditioner.custom());
        let threads = options.threads.unwrap_or_else(machine::cores);
        let call = Call { team: &Team::new(threads), a, inverse, peers: None };
        Ok(Self { setup: Setup::new(&call, &options, None)?, a, inverse, threads })
    }

    /// Solves from x = 0 to the default [`Goal`]. Several right-hand sides lie one after another.
    pub fn solve(&self, b: &[T]) -> Result<Solution<T>> {
        let mut x = zeros(b.len())?;
        let report = self.solve_from(b, &mut x, &Goal::default(), None)?;
        Ok(Solution { x, report })
    }

    /// `log det A`, from a Cholesky factor in double precision. An exact one that the solver holds is
    /// used. Otherwise one is computed within [`Options::factor_budget`], and not kept.
    #[cfg(feature = "cholesky")]
    pub fn logdet(&self) -> Result<f64> {
        let team = &Team::new(self.threads);
        self.setup.log_determinant(&Call { team, a: self.a, inverse: self.inverse, peers: None })
    }

    /// Solves from `x`, and leaves the answer there.
    pub fn solve_from(
        &self,
        b: &[T],
        x: &mut [T],
        goal: &Goal,
        observer: Option<&mut dyn Observer<T::Real>>,
    ) -> Result<Report> {
        let (team, columns) = (&Team::new(self.threads), b.len() / self.a.order().max(1));
        let call = Call { team, a: self.a, inverse: self.inverse, peers: None };
        let vectors = (as_parts(b), bytemuck::cast_slice_mut(x), columns);
        self.setup.solve(&call, goal, vectors, observer)
    }
}
