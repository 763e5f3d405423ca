//! The public `ConstrainedSolver`.

use super::column::solve_constrained;
use super::state::ConstrainedSetup;
use crate::Result;
use crate::error::require;
use crate::method::Columns;
use crate::number::{Scalar, as_parts};
use crate::runtime::memory::{collect, zeros};
use crate::solver::kept::lend;
use crate::solver::{Compressed, Goal, Input, Options, Report};

/// Minimises `½xᴴAx − bᴴx` subject to `Cx = d`, in double precision. A need only be definite on the null space of C.
///
/// ```
/// use kantorovich::solver::{Compressed, ConstrainedSolver};
/// use kantorovich::{Goal, Options, operator::Dense};
///
/// let a = ndarray::array![[1.0, 0.0], [0.0, 3.0]];
/// let sum = Compressed { starts: vec![0, 2], indices: vec![0, 1], values: vec![1.0, 1.0] };
/// let solver = ConstrainedSolver::new(Dense::new(a.view())?, sum, Options::default())?;
/// let found = solver.solve(&[0.0f64, 0.0], &[4.0], &Goal::default())?;
/// assert!((found.x[0] - 3.0).abs() < 1e-13 && (found.multipliers[0] + 3.0).abs() < 1e-13);
/// # Ok::<(), kantorovich::Error>(())
/// ```
pub struct ConstrainedSolver<'a, T: Scalar> {
    a: Input<'a, T>,
    c: Compressed,
    options: Options<'a, T>,
    setup: ConstrainedSetup<T>,
}

/// The answer of [`ConstrainedSolver::solve`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConstrainedSolution<T> {
    /// The minimiser.
    pub x: Vec<T>,
    /// λ, with `Ax + Cᴴλ = b`.
    pub multipliers: Vec<T>,
    /// How they were reached. Its residuals are those of both equations together.
    pub report: Report,
}

impl<'a, T: Scalar<Real = f64>> ConstrainedSolver<'a, T> {
    /// `c` holds the rows of C. They may depend on each other.
    pub fn new(a: impl Into<Input<'a, T>>, c: Compressed, options: Options<'a, T>) -> Result<Self> {
        let a = a.into();
        let setup = lend(a, &options, |call| ConstrainedSetup::new(call, &c, &options, None))?;
        Ok(Self { a, c, options, setup })
    }

    /// As [`Solver::update`](crate::Solver::update). C stays.
    pub fn update(&mut self, a: impl Into<Input<'a, T>>) -> Result<()> {
        let a = a.into();
        let Self { c, options, setup, .. } = &*self;
        let order = self.a.order();
        require!(a.order() == order, "update needs a matrix of order {order}, not {}", a.order());
        self.setup = lend(a, options, |call| ConstrainedSetup::new(call, c, options, Some(setup)))?;
        self.a = a;
        Ok(())
    }

    /// Solves for one b and one d. Of the `goal`, the tolerances and the limit on iterations apply.
    pub fn solve(&self, b: &[T], d: &[T], goal: &Goal) -> Result<ConstrainedSolution<T>> {
        let n = self.a.order();
        require!(b.len() == n, "b must have {n} entries, not {}", b.len());
        let both = collect((0..n + d.len()).map(|i| if i < n { b[i] } else { d[i - n] }))?;
        let mut x = zeros::<T>(both.len())?;
        let block = Columns { b: as_parts(&both), x: bytemuck::cast_slice_mut(&mut x), width: 1 };
        let report =
            lend(self.a, &self.options, |call| solve_constrained(&self.setup, call, goal, block))?;
        let multipliers = collect(x.drain(n..))?;
        Ok(ConstrainedSolution { x, multipliers, report })
    }
}
