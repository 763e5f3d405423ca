//! The triangle L itself.

use super::compressed::Compressed;
use super::kept::Factor;
use crate::Result;
use crate::error::require;
use crate::graph::ordering::numbers;
use crate::runtime::Team;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::{collect, zeros};

impl Factor {
    pub(super) fn require_triangle(&self) -> Result<()> {
        require!(
            self.projector.is_none(),
            "a factor with a nullspace has no triangle L. It gives solves, samples, variances and the determinant"
        );
        Ok(())
    }

    /// The columns of L, without zeros.
    pub fn lower(&self, team: &Team) -> Result<Compressed> {
        self.require_triangle()?;
        if self.changes.is_some() {
            return self.explicit(team)?.lower(team);
        }
        let parts = self.parts;
        let most = self.cholesky.analysis().entries / self.parts;
        require_memory(12.0 * most as f64, "a copy of the factor", "")?;
        let shown = numbers(&self.shown_order()?, self.real_order())?;
        let renumbered =
            collect(self.cholesky.order()?.into_iter().map(|old| shown[old as usize]))?;
        // Each even column of the real form holds a complex one.
        let visit = |visit: &mut dyn FnMut(usize, usize, f64)| {
            self.cholesky.visit_entries(team, |i, j, value| {
                if j % parts == 0 && (i == j || i / parts != j / parts) {
                    visit(renumbered[i] as usize, renumbered[j] as usize / parts, value);
                }
            })
        };
        let mut out = Compressed { starts: zeros(self.order() + 1)?, ..Compressed::default() };
        let mut last = None;
        let mut is_new = |i: usize, j: usize| last.replace((i / parts, j)) != Some((i / parts, j));
        visit(&mut |i, j, _| out.starts[j + 1] += usize::from(is_new(i, j)))?;
        (0..self.order()).for_each(|j| out.starts[j + 1] += out.starts[j]);
        out.indices = zeros(out.starts[self.order()])?;
        out.values = zeros(parts * out.indices.len())?;
        let mut ends = collect(out.starts.iter().copied())?;
        let mut last = None;
        visit(&mut |i, j, value| {
            ends[j] += usize::from(last.replace((i / parts, j)) != Some((i / parts, j)));
            out.indices[ends[j] - 1] = (i / parts) as u32;
            out.values[(ends[j] - 1) * parts + i % parts] = value;
        })?;
        out.sort(parts).map(|()| out)
    }
}
