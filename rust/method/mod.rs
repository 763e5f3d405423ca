//! The descent methods, one to a file, and the loop that drives them.
//!
//! [`solve`] works in rounds. A round lets a method solve `Ad = r` from zero, with `r` scaled to a
//! safe size, and then recomputes the residual of `x + d` from the matrix as given. One round is
//! the rule. Whether another follows is decided in `stopping`, and nowhere else.

mod assess;
mod cg;
mod colored;
mod conjugate_directions;
mod dense_splitting;
mod direct;
mod driver;
mod gradient;
mod hints;
pub(crate) mod lanczos;
pub(crate) mod minimize;
mod observer;
mod passes;
mod relaxation;
mod splitting;
mod stopping;

pub use cg::ConjugateGradient;
pub(crate) use colored::ColoredSplitting;
pub(crate) use conjugate_directions::{ConjugateBasis, ConjugateDirections};
pub(crate) use dense_splitting::DenseSplitting;
pub use driver::solve;
pub(crate) use driver::{Budget, Columns, Run, drive};
pub use gradient::Gradient;
pub(crate) use hints::{Hints, WorkSpace};
pub use observer::Observer;
pub(crate) use passes::norms;
pub(crate) use relaxation::Relaxation;
pub(crate) use splitting::{SparseSplitting, Splitting};
pub(crate) use stopping::{
    ALLOWANCE, Accuracy, Criterion, ExactFactor, Forecast, Quality, backward_tolerance,
    default_rtol,
};
pub use stopping::{Aim, Ending, History, Outcome, Rule, Settings};

use crate::Result;
use crate::error::require;
use crate::number::{PerColumn, Real};
use crate::operator::{Local, Operator, Reduction, Weights};
use crate::runtime::Team;
use crate::runtime::team::Shape;

/// The linear system as a method sees it.
#[derive(Clone, Copy)]
pub struct System<'a, R> {
    /// The threads to use.
    pub team: &'a Team<'a>,
    /// The matrix as given, from which residuals are recomputed.
    pub matrix: &'a dyn Operator<R>,
    /// The matrix that the iterations multiply by: the same, or a renumbered copy.
    pub(crate) operator: &'a dyn Operator<R>,
    /// For each unknown of `operator`, its number in `matrix`.
    pub(crate) order: Option<&'a [u32]>,
    /// Applies M⁻¹, in the numbering of `operator`.
    pub preconditioner: Option<&'a dyn Operator<R>>,
    /// Completes sums across processes.
    pub(crate) reduction: &'a dyn Reduction,
    /// Whether a quadratic form that is not positive ends the run.
    pub definite: bool,
}

impl<'a, R: Real> System<'a, R> {
    /// A positive definite system in one process, without a preconditioner.
    pub fn new(team: &'a Team<'a>, matrix: &'a dyn Operator<R>) -> Self {
        let (order, preconditioner, reduction) = (None, None, &Local);
        Self { team, matrix, operator: matrix, order, preconditioner, reduction, definite: true }
    }

    /// The same system with `inverse`, which applies M⁻¹.
    pub fn preconditioned(self, inverse: &'a dyn Operator<R>) -> Self {
        Self { preconditioner: Some(inverse), ..self }
    }

    pub(crate) fn sum<const N: usize>(
        &self,
        mut partial: [PerColumn; N],
    ) -> Result<[PerColumn; N]> {
        self.reduction.sum(&mut partial).map(|()| partial)
    }

    fn require_consistent(&self) -> Result<()> {
        let size = self.matrix.size();
        let sizes =
            [Some(self.operator), self.preconditioner].map(|a| a.map_or(size, |a| a.size()));
        require!(sizes == [size; 2], "the operator and the preconditioner must have the size of A");
        if let Some(order) = self.order {
            let fits = !order.is_empty() && [order.len(), 2 * order.len()].contains(&size);
            let inside = order.iter().all(|&i| (i as usize) < order.len());
            require!(fits && inside, "the order does not fit A");
        }
        Ok(())
    }

    /// The preconditioner, if it is diagonal or absent.
    fn weights(&self) -> Option<Weights<'a, R>> {
        self.preconditioner.map_or(Some(Weights::Uniform(1.0)), Operator::weights)
    }

    /// The first column in which `rᵀM⁻¹r` or `pᵀAp` rules out a step.
    fn breakdown(&self, width: usize, rz: &PerColumn, pq: &PerColumn) -> Option<Step> {
        let forms = [(rz, Ending::IndefinitePreconditioner), (pq, Ending::IndefiniteMatrix)];
        forms.into_iter().find_map(|(form, ending)| {
            let column =
                form[..width].iter().position(|&v| v == 0.0 || (self.definite && v < 0.0))?;
            Some(Step::Failed(column, ending))
        })
    }
}

/// The four blocks that every method works in. Their first `width` columns are active.
pub struct Work<R> {
    size: usize,
    width: usize,
    /// The correction, the residual, the direction, and its product with A.
    blocks: [Vec<R>; 4],
    /// `rᵀM⁻¹r`.
    rz: PerColumn,
    /// This process's part of `pᵀp`.
    pp: PerColumn,
    /// The multiple of the last direction that conjugate gradient put into the present one.
    beta: PerColumn,
    /// Whether that direction has been made from the present residual.
    has_direction: bool,
    /// Whether the block of the correction is known to be zero.
    is_clear: bool,
}

impl<R> Work<R> {
    fn new(size: usize, width: usize, blocks: [Vec<R>; 4]) -> Self {
        let [rz, pp, beta] = Default::default();
        Self { size, width, blocks, rz, pp, beta, has_direction: false, is_clear: false }
    }

    /// The four vectors of one slot.
    fn slot(&mut self, slot: usize) -> [&mut [R]; 4] {
        self.blocks.each_mut().map(|block| &mut block[slot * self.size..][..self.size])
    }

    fn active(&mut self) -> (Shape, [&mut [R]; 4]) {
        let length = self.size * self.width;
        ((self.size, self.width), self.blocks.each_mut().map(|block| &mut block[..length]))
    }
}

/// What came of a step.
#[allow(clippy::large_enum_variant, reason = "boxing would allocate in the loop")]
pub enum Step {
    /// Every active column moved.
    Taken(Progress),
    /// This column cannot move. None has.
    Failed(usize, Ending),
}

/// The measures of one step, for each column.
pub struct Progress {
    /// The new `rᵀr`.
    rr: PerColumn,
    /// `‖x_{k+1} − x_k‖`.
    length: PerColumn,
    /// `f_k − f_{k+1}`, if A is symmetric.
    decrease: PerColumn,
    /// The multiple of the direction that was added, if the step has one direction.
    alpha: Option<PerColumn>,
    /// Whether that direction has a length of its own, so that α grows with the residual.
    normalised: bool,
    /// Conjugate gradient's β, with which the direction was made.
    beta: Option<PerColumn>,
}

impl Progress {
    /// The step `αp`.
    fn along(alpha: PerColumn, pp: PerColumn, rr: PerColumn, decrease: PerColumn) -> Self {
        let length = PerColumn(std::array::from_fn(|c| alpha[c].abs() * pp[c].sqrt()));
        let alpha = Some(alpha);
        Self { rr, length, decrease, alpha, normalised: false, beta: None }
    }
}

/// A way to take steps.
pub trait IterativeMethod<R: Real> {
    /// Prepares a round, in which the correction is zero and the residual is set.
    fn start(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<()>;

    /// Moves each active column once.
    fn step(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<Step>;

    /// Whether each step applies one fixed map, so that a large residual can only mean divergence.
    fn is_stationary(&self) -> bool {
        false
    }
}
