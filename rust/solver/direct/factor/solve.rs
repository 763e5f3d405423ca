//! Solves and samples.

use super::compressed::Compressed;
use super::kept::Factor;
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::factor::{Ordering, Triangles};
use crate::number::{MAX_COLUMNS, PerColumn};
use crate::operator::{Operator, width};
use crate::runtime::machine::require_memory;
use crate::runtime::memory::{collect, zeros};
use crate::runtime::{Team, Threads};
use crate::sparse::Sparse;

/// What [`Factor::solve`] solves with. The triangles do not permute.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Equation {
    /// `A + βI`.
    Whole,
    /// Its adjoint, which differs only if A is not quite symmetric.
    Adjoint,
    /// L.
    Lower,
    /// `Lᴴ`.
    Upper,
}

const OVERFLOWS: &str = "b is not finite, or the solution overflows";

impl Factor {
    /// Solves for each column of `b`. There is no verdict: the residual is not computed.
    pub fn solve(&self, team: &Team, b: &[f64], equation: Equation) -> Result<Vec<f64>> {
        require!(b.len().is_multiple_of(self.size()), "b must hold whole columns of A's order");
        let sweeps = match equation {
            Equation::Whole | Equation::Adjoint => return self.solve_whole(team, b, equation),
            Equation::Lower => Triangles::Forward,
            Equation::Upper => Triangles::Backward,
        };
        let factor = self.triangular(team)?;
        let order = self.shown_order()?;
        let size = self.size().max(1);
        let mut moved = zeros(b.len())?;
        for (to, b) in moved.chunks_exact_mut(size).zip(b.chunks(size)) {
            order.iter().zip(b).for_each(|(&old, &b)| to[old as usize] = b);
        }
        let x = factor.substitute(team, sweeps, &moved)?;
        for (to, x) in moved.chunks_mut(size).zip(x.chunks(size)) {
            order.iter().zip(to).for_each(|(&old, to)| *to = x[old as usize]);
        }
        Ok(moved)
    }

    /// The same for sparse columns. The substitution with L reads only the paths from their entries to the root
    /// of the elimination tree.
    pub fn solve_sparse(
        &self,
        team: &Team,
        b: &Compressed,
        equation: Equation,
    ) -> Result<Vec<f64>> {
        let size = self.size();
        let mut b = b.vectors(team, "b", self.order(), self.parts)?;
        require_memory(8.0 * size as f64 * b.rows() as f64, "the solution", "")?;
        let mut x = zeros(size * b.rows())?;
        // The paths of a band are most of it, and a projection or a refinement fills b.
        let whole =
            self.cholesky.analysis().is_band() || self.projector.is_some() || self.skew.is_some();
        if whole || equation == Equation::Upper || size == 0 {
            spread(&b, 0, &mut x);
            return self.solve(team, &x, equation);
        }
        let (factor, order) = match equation {
            Equation::Lower => (self.triangular(team)?, self.shown_order()?),
            _ => (self.clone(), Vec::new()),
        };
        if equation == Equation::Lower {
            b.columns.to_mut().iter_mut().for_each(|i| *i = order[*i as usize]);
        }
        let mut halfway = zeros(size * b.rows().min(MAX_COLUMNS))?;
        for (group, x) in x.chunks_mut(MAX_COLUMNS * size).enumerate() {
            let halfway = &mut halfway[..x.len()];
            let which = Vec::from_iter((group * MAX_COLUMNS..).take(x.len() / size));
            factor.forward_on_paths(team, &b, &which, halfway)?;
            if equation == Equation::Lower {
                for (x, found) in x.chunks_mut(size).zip(halfway.chunks(size)) {
                    x.iter_mut().zip(&order).for_each(|(x, &old)| *x = found[old as usize]);
                }
            } else {
                factor.backward(team, halfway, x)?;
                if self.changes.is_some() {
                    halfway.fill(0.0);
                    spread(&b, which[0], halfway);
                    self.refine(team, halfway, x)?;
                }
            }
            team.checkpoint()?;
        }
        finite(x, OVERFLOWS)
    }

    /// Turns columns of independent standard normal `noise` into draws from `N(0, (A + βI)⁻¹)`.
    pub fn sample(&self, team: &Team, noise: &[f64]) -> Result<Vec<f64>> {
        require!(
            noise.len().is_multiple_of(self.size()),
            "noise must hold whole columns of A's order"
        );
        self.projected(self.substitute(team, Triangles::Backward, noise)?)
    }

    /// The same factor, in a form that is triangular in the order that it shows.
    fn triangular(&self, team: &Team) -> Result<Self> {
        self.require_triangle()?;
        let own_order = matches!(self.options.ordering, Ordering::Quick | Ordering::Best);
        if own_order { Ok(self.clone()) } else { self.explicit(team) }
    }

    fn projected(&self, mut block: Vec<f64>) -> Result<Vec<f64>> {
        self.projector
            .iter()
            .try_for_each(|projector| projector.project(&mut block))
            .map(|()| block)
    }

    /// `A⁻¹b`, as the fixed point of `x = H⁻¹(b − Kx)` if A has a skew part K.
    fn solve_whole(&self, team: &Team, b: &[f64], equation: Equation) -> Result<Vec<f64>> {
        let in_range = self
            .projector
            .as_ref()
            .map(|_| self.projected(collect(b.iter().copied())?))
            .transpose()?;
        let b = in_range.as_deref().unwrap_or(b);
        let mut x = self.substitute(team, Triangles::Both, b)?;
        let Some(skew) = &self.skew else { return self.projected(x) };
        let at_once = MAX_COLUMNS * self.size().max(1);
        for _ in 0..skew.refinements {
            let mut side = collect(b.iter().copied())?;
            if equation == Equation::Adjoint {
                x.iter_mut().for_each(|x| *x = -*x);
            }
            for (x, side) in x.chunks(at_once).zip(side.chunks_mut(at_once)) {
                skew.subtract(team, x, side)?;
            }
            x = self.substitute(team, Triangles::Both, &side)?;
        }
        self.projected(x)
    }

    /// With the definite matrix that was factorised, and its changes.
    pub(super) fn substitute(&self, team: &Team, sweeps: Triangles, b: &[f64]) -> Result<Vec<f64>> {
        let mut x = zeros(b.len())?;
        let at_once = MAX_COLUMNS * self.size().max(1);
        for (b, x) in b.chunks(at_once).zip(x.chunks_mut(at_once)) {
            self.substitute_group(team, sweeps, b, x)?;
            team.checkpoint()?;
        }
        finite(x, OVERFLOWS)
    }

    fn substitute_group(
        &self,
        team: &Team,
        sweeps: Triangles,
        b: &[f64],
        x: &mut [f64],
    ) -> Result<()> {
        match sweeps {
            _ if self.changes.is_none() => self.cholesky.substitute(team, sweeps, b, x),
            Triangles::Forward => {
                self.cholesky.substitute(team, sweeps, b, x)?;
                self.through_products(team, x, true)
            }
            Triangles::Backward => self.backward(team, &mut collect(b.iter().copied())?, x),
            Triangles::Both => {
                let mut halfway = zeros(b.len())?;
                self.substitute_group(team, Triangles::Forward, b, &mut halfway)?;
                self.backward(team, &mut halfway, x)?;
                self.refine(team, b, x)
            }
        }
    }

    /// Corrects `x` where changes have left a residual.
    fn refine(&self, team: &Team, b: &[f64], x: &mut [f64]) -> Result<()> {
        let residuals = self.residuals_of_changes(team, b, x)?;
        if residuals.entries() == 0 {
            return Ok(());
        }
        let mut halfway = zeros(x.len())?;
        let mut correction = zeros(x.len())?;
        self.forward_on_paths(
            team,
            &residuals,
            &Vec::from_iter(0..residuals.rows()),
            &mut halfway,
        )?;
        self.backward(team, &mut halfway, &mut correction)?;
        x.iter_mut().zip(correction).for_each(|(x, correction)| *x += correction);
        Ok(())
    }

    /// The forward substitution for the vectors `which` of `b`.
    fn forward_on_paths(
        &self,
        team: &Team,
        b: &Sparse<f64>,
        which: &[usize],
        x: &mut [f64],
    ) -> Result<()> {
        let found = self.cholesky.forward_on_paths(Threads::of(team), b, which)?;
        x.fill(0.0);
        for (k, x) in x.chunks_mut(self.size()).enumerate() {
            found.vector(k).for_each(|(column, value)| x[self.cholesky.unknown(column)] = value);
        }
        self.through_products(team, x, true)
    }

    /// The backward substitution, which overwrites `b`.
    fn backward(&self, team: &Team, b: &mut [f64], x: &mut [f64]) -> Result<()> {
        self.through_products(team, b, false)?;
        self.cholesky.substitute(team, Triangles::Backward, b, x)
    }

    fn through_products(&self, team: &Team, block: &mut [f64], forward: bool) -> Result<()> {
        let products = self.products();
        let columns = block.chunks_mut(self.size().max(1)).filter(|_| !products.is_empty());
        team.each(columns, |x| {
            match forward {
                true => products.iter().for_each(|product| product.forward(x)),
                false => products.iter().rev().for_each(|product| product.backward(x)),
            }
            Ok(())
        })
        .map(drop)
    }
}

/// Writes `vectors`, from the `first` on, into the columns of a block of zeros.
fn spread(vectors: &Sparse<f64>, first: usize, block: &mut [f64]) {
    for (k, column) in (first..).zip(block.chunks_mut(vectors.width.max(1))) {
        vectors.row(k).for_each(|(i, value)| column[i] = value);
    }
}

pub(super) fn finite(values: Vec<f64>, cause: &str) -> Result<Vec<f64>> {
    require!(values.iter().fold(true, |all, value| all & value.is_finite()), "{cause}");
    Ok(values)
}

impl Operator<f64> for Factor {
    fn size(&self) -> usize {
        self.real_order()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        let shape = (self.size(), width(self.size(), r, z)?);
        match self.projector {
            Some(_) => z.copy_from_slice(&self.solve_whole(team, r, Equation::Whole)?),
            None => self.substitute_group(team, Triangles::Both, r, z)?,
        }
        Ok(vector::dot(team, shape, r, z))
    }
}
