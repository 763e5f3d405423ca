//! What one call asks of a set-up, and the checks that come before any iteration.

use crate::Result;
use crate::error::require;
use crate::method::{Columns, Rule, Settings};
use crate::number::{MAX_COLUMNS, Scalar};
use crate::runtime::machine::require_memory;
use crate::solver::Goal;
use crate::solver::setup::prepared::Call;
use crate::solver::setup::state::Setup;

/// The vectors that conjugate gradient needs for each column, x included.
const VECTORS: f64 = 5.0;

#[derive(Clone, Copy)]
pub(crate) struct Request<'a, T: Scalar> {
    pub setup: &'a Setup<T>,
    pub call: &'a Call<'a, T>,
    pub goal: Goal,
    /// The tolerances and the limit on iterations that follow from the goal.
    pub settings: Settings,
}

impl<'a, T: Scalar> Request<'a, T> {
    pub fn new(setup: &'a Setup<T>, call: &'a Call<'a, T>, goal: &Goal) -> Result<Self> {
        Ok(Self { setup, call, goal: *goal, settings: setup.settings(call, goal)? })
    }

    /// The real numbers in one column.
    pub fn size(&self) -> usize {
        self.call.a.order() * T::PARTS
    }

    /// Whether this is the default method under the default stopping rule.
    pub fn is_automatic(&self) -> bool {
        self.setup.prepared.default_method && self.settings.rule == Rule::Residual
    }

    /// Refuses a b that has the wrong shape, is too large, or lies outside the range of A. Returns a copy with
    /// the signs of the repaired rows, if any row has changed its sign.
    pub fn checked_right_hand_sides(
        &self,
        block: &Columns<T::Real>,
    ) -> Result<Option<Vec<T::Real>>> {
        let size = self.size();
        let prepared = &self.setup.prepared;
        require!(
            block.b.len() == block.width * size && block.x.len() == block.b.len(),
            "b and x must hold whole columns of A's order"
        );
        let group_bytes = block.width.min(MAX_COLUMNS) * size * size_of::<T::Real>();
        require_memory(VECTORS * group_bytes as f64, "the vectors of this solve", "")?;

        let signed = match &prepared.forms {
            Some(forms) => forms.signed(block.b)?,
            None => None,
        };
        if let Some(nullspace) = &prepared.nullspace {
            let epsilon = prepared.precision().max(self.goal.epsilon);
            let tolerance = |b_norm| self.settings.tolerance(b_norm);
            for (k, b) in signed.as_deref().unwrap_or(block.b).chunks(size.max(1)).enumerate() {
                let column = (block.width > 1).then_some(k);
                nullspace.require_in_range(self.call.ranks, b, column, tolerance, epsilon)?;
            }
        }
        Ok(signed)
    }

    /// Moves to a dearer preconditioner if so many columns, or the solves so far, pay for it.
    pub fn reconsider_preconditioner(&self, width: usize) -> Result<()> {
        let plan = &self.setup.plan;
        if ((plan.automatic && width > 1) || plan.workload.recycle)
            && self.settings.max_iterations > 0
        {
            plan.reconsider(self.setup.context_for(self.call, self.goal.rtol)?, width)?;
        }
        Ok(())
    }
}
