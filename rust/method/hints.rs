//! What a run may be told about A beyond its products.

use crate::Result;
use crate::number::PerColumn;
use crate::runtime::memory::Spares;

/// The four blocks of runs that have ended.
pub(crate) type WorkSpace<R> = Spares<[Vec<R>; 4]>;

/// Removes the null space from one column, and returns the norm of what it removed.
type Projector<'a, R> = &'a dyn Fn(&mut [R]) -> Result<f64>;

/// Makes one column of x meet the constraints that A and its b put on it.
type Constraint<'a, R> = &'a dyn Fn(&[R], &mut [R]) -> Result<()>;

/// `‖D⁻¹r‖` for the diagonal D of A. The residual r is in the given numbering, or else in the caller's.
type ScaledNorm<'a, R> = &'a dyn Fn(&[R], Option<&[u32]>) -> Result<f64>;

#[derive(Clone, Copy)]
pub(crate) struct Hints<'a, R> {
    pub project: Option<Projector<'a, R>>,
    pub constrain: Option<Constraint<'a, R>>,
    pub scaled_norm: Option<ScaledNorm<'a, R>>,
    /// What `rtol` multiplies in each column, if the solve began before this run.
    pub references: Option<PerColumn>,
    /// Keeps the work space for later runs, of a method that does not need it cleared.
    pub work_space: Option<&'a WorkSpace<R>>,
}

impl<R> Hints<'_, R> {
    pub const NONE: Self = Self {
        project: None,
        constrain: None,
        scaled_norm: None,
        references: None,
        work_space: None,
    };

    /// `‖D⁻¹r‖`, or zero if D is not known.
    pub(super) fn scaled(&self, r: &[R], order: Option<&[u32]>) -> Result<f64> {
        self.scaled_norm.map_or(Ok(0.0), |norm| norm(r, order))
    }
}
