//! What a method needs to run across processes: a halo exchange, and sums over all of them.

use super::{Operator, Weights, width};
use crate::error::require;
use crate::kernel::{PerColumn, Real, Team};
use crate::{Error, Result};

/// Completes partial sums.
pub trait Reduction {
    /// Replaces each number by its total over all processes. All of them call this together.
    fn sum(&self, partial: &mut [PerColumn]) -> Result<()>;
}

/// The reduction of a single process, whose sums are already complete.
pub struct Local;

impl Reduction for Local {
    fn sum(&self, _: &mut [PerColumn]) -> Result<()> {
        Ok(())
    }
}

/// The part of a product that involves the unknowns of other processes.
pub trait Halo<R> {
    /// The rows that have entries in other processes' columns.
    fn rows(&self) -> &[usize];
    /// Starts to send the neighbours their entries of the block `x`.
    fn start(&self, x: &[R]) -> Result<()>;
    /// Waits for theirs, and returns the missing part of each of those rows, column by column.
    fn finish(&self) -> Result<Vec<f64>>;
    /// Takes an error of this process alone, to leave on which would keep the others waiting. If
    /// this returns `Ok`, the process goes on with NaN, and the next sum ends the run on all.
    fn defer(&self, error: Error) -> Result<()> {
        Err(error)
    }
}

/// This process's rows of a matrix. Its own block is multiplied while the halo travels.
pub struct Distributed<'a, R> {
    /// The diagonal block.
    pub block: &'a dyn Operator<R>,
    /// The rest.
    pub halo: &'a dyn Halo<R>,
}

impl<R: Real> Distributed<'_, R> {
    /// Adds `sign` times the halo's part to `y`, and returns what that adds to `xᵀy`.
    fn complete(&self, sign: f64, x: &[R], y: &mut [R]) -> Result<PerColumn> {
        let (n, rows, terms) = (self.size(), self.halo.rows(), self.halo.finish()?);
        require!(
            terms.len() == rows.len() * width(n, x, y)? && rows.iter().all(|&i| i < n),
            "the halo does not fit the block"
        );
        let mut dots = PerColumn::default();
        for (column, terms) in terms.chunks(rows.len().max(1)).enumerate() {
            for (i, term) in rows.iter().map(|i| column * n + i).zip(terms) {
                y[i] = R::of(y[i].re() + sign * term);
                dots[column] += x[i].re() * term;
            }
        }
        Ok(dots)
    }
}

impl<R: Real> Operator<R> for Distributed<'_, R> {
    fn size(&self) -> usize {
        self.block.size()
    }

    fn apply(&self, team: &Team, x: &[R], y: &mut [R]) -> Result<PerColumn> {
        self.halo.start(x)?;
        let own = self.block.apply(team, x, y).or_else(|error| poison(self.halo, error, y))?;
        Ok(own + self.complete(1.0, x, y)?)
    }

    fn subtract(&self, team: &Team, x: &[R], y: &mut [R]) -> Result<()> {
        self.halo.start(x)?;
        self.block.subtract(team, x, y).or_else(|error| poison(self.halo, error, y).map(drop))?;
        self.complete(-1.0, x, y).map(drop)
    }
}

/// An operator of one process, such as its preconditioner, whose errors go to [`Halo::defer`].
pub(crate) struct Deferring<'a, R>(pub &'a dyn Operator<R>, pub &'a dyn Halo<R>);

impl<R: Real> Operator<R> for Deferring<'_, R> {
    fn size(&self) -> usize {
        self.0.size()
    }

    fn apply(&self, team: &Team, x: &[R], y: &mut [R]) -> Result<PerColumn> {
        self.0.apply(team, x, y).or_else(|error| poison(self.1, error, y))
    }

    fn weights(&self) -> Option<Weights<'_, R>> {
        self.0.weights()
    }
}

fn poison<R: Real>(halo: &dyn Halo<R>, error: Error, y: &mut [R]) -> Result<PerColumn> {
    y.fill(R::of(f64::NAN));
    halo.defer(error).map(|()| PerColumn::all(f64::NAN))
}
