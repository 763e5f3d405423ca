//! The public `Solver`, which keeps A and its set-up from call to call.

use super::setup::prepared::Call;
use super::setup::state::Setup;
use super::{Goal, Input, Options, Report, Solution, set_up, solve};
use crate::Result;
use crate::error::require;
use crate::method::{Columns, Observer};
use crate::number::{Scalar, as_parts};
use crate::operator::Local;
use crate::runtime::memory::zeros;
use crate::runtime::{Team, machine};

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
    options: Options<'a, T>,
    setup: Setup<T>,
}

/// Lends `work` what one call borrows.
pub(super) fn lend<T: Scalar, U>(
    a: Input<T>,
    options: &Options<T>,
    work: impl FnOnce(&Call<T>) -> U,
) -> U {
    let team = &Team::or_else(options.threads, machine::cores);
    work(&Call { team, a, inverse: options.preconditioner.custom(), ranks: &Local })
}

impl<'a, T: Scalar> Solver<'a, T> {
    /// Examines A, repairs it where the method allows that, and builds a first preconditioner.
    pub fn new(a: impl Into<Input<'a, T>>, options: Options<'a, T>) -> Result<Self> {
        let a = a.into();
        Ok(Self { setup: lend(a, &options, |call| set_up(call, &options, None))?, a, options })
    }

    /// Takes a new A of the same order. If it has the same pattern, nothing that follows from the
    /// pattern is found again, and a new factor is written over the old one. If it is refused, the
    /// solver keeps the old A.
    pub fn update(&mut self, a: impl Into<Input<'a, T>>) -> Result<()> {
        let a = a.into();
        let options = &self.options;
        let order = self.a.order();
        require!(a.order() == order, "update needs a matrix of order {order}, not {}", a.order());
        self.setup = lend(a, options, |call| set_up(call, options, Some(&self.setup)))?;
        self.a = a;
        Ok(())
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
        lend(self.a, &self.options, |call| self.setup.log_determinant(call, false))
    }

    /// The sum of the logarithms of the eigenvalues that are not zero. The null space must be known.
    #[cfg(feature = "cholesky")]
    pub fn pseudo_logdet(&self) -> Result<f64> {
        lend(self.a, &self.options, |call| self.setup.log_determinant(call, true))
    }

    /// Solves from `x`, and leaves the answer there.
    pub fn solve_from(
        &self,
        b: &[T],
        x: &mut [T],
        goal: &Goal,
        observer: Option<&mut dyn Observer<T::Real>>,
    ) -> Result<Report> {
        let width = b.len() / self.a.order().max(1);
        let block = Columns { b: as_parts(b), x: bytemuck::cast_slice_mut(x), width };
        lend(self.a, &self.options, |call| solve(&self.setup, call, goal, block, observer))
    }
}

#[cfg(all(test, feature = "cholesky"))]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::operator::{Csr, Indices};
    use crate::solver::{Kind, Preconditioner};

    #[test]
    fn only_a_matrix_with_the_same_pattern_shares_its_analysis() {
        let starts = [0, 2, 4, 5];
        let columns = [0, 1, 0, 1, 2];
        let matrix =
            |starts, columns, values| Csr::new(Indices::Narrow(starts, columns), values).unwrap();
        let options =
            Options { preconditioner: Preconditioner::Named(Kind::Cholesky), ..Options::default() };
        let mut solver =
            Solver::new(matrix(&starts, &columns, &[2.0, 1.0, 1.0, 2.0, 1.0]), options).unwrap();
        let first = solver.setup.pattern.analysis.get().unwrap();
        let mut keeps = |a| {
            solver.update(a).unwrap();
            Arc::ptr_eq(&first, &solver.setup.pattern.analysis.get().unwrap())
        };
        assert!(keeps(matrix(&starts, &[1, 0, 0, 1, 2], &[0.0, 3.0, 0.0, 5.0, 7.0])));
        assert!(!keeps(matrix(&[0, 2, 3, 5], &[0, 2, 1, 0, 2], &[2.0, 1.0, 1.0, 1.0, 2.0])));
    }
}
