//! One rank's rows of A: a square block, and the couplings of its *border* to its ghosts. In one process
//! the block is all of A.
//!
//! Here the unknowns of a block of order n are counted from 0, and its ghosts from n on.

use super::couplings::Couplings;
use super::ranks::Ranks;
use crate::graph::forest::Components;
use crate::number::doubled::Sums;
use crate::number::{PerColumn, Real, Scalar, as_scalars, as_scalars_mut};
use crate::operator::{Matrix, Operator, Survey, Weights, width};
use crate::runtime::memory::{collect, reserve};
use crate::runtime::{Team, vectorized};
use crate::{Error, Result};

/// The name of every component that holds a marked row.
pub(crate) const MARKED: f64 = -1.0;

#[derive(Clone, Copy)]
pub(crate) struct Rows<'a, T: Scalar> {
    pub block: Matrix<'a, T>,
    pub couplings: &'a Couplings<T>,
    pub ranks: &'a dyn Ranks,
}

impl<T: Scalar> Rows<'_, T> {
    /// Calls `visit` for each stored entry of row `i`, as [`Matrix::visit_line`] does.
    #[inline(always)]
    #[expect(clippy::redundant_closure, reason = "a call through a reference is not inlined")]
    pub(crate) fn visit(&self, i: usize, mut visit: impl FnMut(usize, T)) -> Result<()> {
        let n = self.block.order();
        let couplings = self.couplings;
        self.block.visit_line(
            i,
            #[inline(always)]
            |j, value| visit(j, value),
        )?;
        if let Ok(k) = couplings.border.binary_search(&i) {
            couplings.places(k).for_each(|(at, ghost)| visit(n + ghost, couplings.rows.values[at]));
        }
        Ok(())
    }

    /// The number of an unknown or a ghost in the whole matrix.
    pub(crate) fn number(&self, j: usize) -> usize {
        let ghost = j.checked_sub(self.block.order());
        ghost.map_or(self.ranks.number(j), |ghost| self.couplings.numbers[ghost])
    }

    /// The entry of the whole matrix with these numbers.
    pub(crate) fn entry(&self, row: usize, column: usize) -> Result<T> {
        let n = self.block.order();
        let mut found = T::ZERO;
        if let Some(i) = self.ranks.row(row, n) {
            self.visit(i, |j, value| found = if self.number(j) == column { value } else { found })?;
        }
        self.ranks.at(row, n, |_| found)
    }

    /// Whether row `i` holds nothing but its diagonal.
    pub(crate) fn is_uncoupled(&self, i: usize) -> Result<bool> {
        let mut uncoupled = true;
        self.visit(i, |j, value| uncoupled &= j == i || value == T::ZERO).map(|()| uncoupled)
    }

    /// Whether any rank has an entry below the diagonal that is not zero.
    pub(crate) fn has_lower_coupling(&self) -> Result<bool> {
        let mut rows = self.ranks.own(self.block.order());
        let mut found = false;
        while !found && let Some(i) = rows.next() {
            self.visit(i, |j, value| found |= value != T::ZERO && self.number(j) < self.number(i))?;
        }
        self.ranks.any(found)
    }

    /// From the `survey` of the block, makes that of the whole matrix.
    pub(crate) fn join(&self, survey: &mut Survey, epsilon: f64) -> Result<()> {
        let (ranks, couplings) = (self.ranks, self.couplings);
        let root = |i: usize| self.block.on_diagonal(i).modulus().sqrt();
        let far = ranks.of_ghosts(root)?;
        let (size, i, j) = survey.asymmetry;
        survey.asymmetry = (size, ranks.number(i), ranks.number(j));
        survey.lowest_diagonal.1 = ranks.number(survey.lowest_diagonal.1);
        for (k, &i) in couplings.border.iter().enumerate() {
            let mut sum = T::Wide::ZERO;
            let mut moduli = 0.0;
            let mut entries = 0;
            let mut earlier = false;
            self.visit(i, |j, value| {
                (sum, moduli, entries) = (sum + value.to(), moduli + value.modulus(), entries + 1);
                earlier |= value != T::ZERO && self.number(j) < ranks.number(i);
            })?;
            let diagonal = self.block.on_diagonal(i).modulus();
            let own = root(i);
            survey.note_row(sum.modulus(), moduli, entries, diagonal, earlier, epsilon);
            for (at, ghost) in couplings.places(k) {
                let value = couplings.rows.values[at];
                let row = ranks.number(i);
                let column = couplings.numbers[ghost];
                survey.compare(row, column, value, couplings.partners[at], own, far[ghost]);
                survey.sums.0 += value.re();
                survey.positive_couplings |= value.re() > 0.0 || value.im() != 0.0;
            }
        }
        let own = if ranks.is_idle() { Vec::new() } else { survey.as_numbers().into() };
        survey.take_in(ranks.gather(own)?.as_chunks().0);
        Ok(())
    }

    /// Joins the `components` of the block as the other ranks join them. Returns a row of each that
    /// touches the border, with a name that all ranks agree on: the least number in it, or [`MARKED`].
    pub(crate) fn name(
        &self,
        components: &Components,
        marked: impl Fn(usize) -> bool,
    ) -> Result<Vec<(f64, usize)>> {
        let n = self.block.order();
        let ranks = self.ranks;
        let couplings = self.couplings;
        for (i, at, ghost) in couplings.all() {
            if couplings.rows.values[at] != T::ZERO || couplings.partners[at] != T::ZERO {
                components.join(i, n + ghost);
            }
        }
        let count = if couplings.border.is_empty() { 0 } else { n + couplings.numbers.len() };
        let mut names = collect((0..count).map(|j| self.number(j) as f64))?;
        (0..n.min(count)).filter(|&i| marked(i)).for_each(|i| names[components.first(i)] = MARKED);
        // A name travels one rank in each round, and much further where two parts turn out to share it.
        loop {
            let name = |i: usize| names[components.first(i)];
            let mut seen = collect(ranks.of_ghosts(name)?.into_iter().zip(n..count))?;
            reserve(&mut seen, couplings.border.len())?;
            seen.extend(couplings.border.iter().map(|&i| (name(i), i)));
            seen.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
            let mut changed = false;
            for namesakes in seen.chunk_by(|a, b| a.0 == b.0) {
                for &(name, j) in namesakes {
                    let [p, q] = [j, namesakes[0].1].map(|j| components.first(j));
                    let least = name.min(names[p]).min(names[q]);
                    changed |= least < names[p].max(names[q]);
                    components.join(p, q);
                    names[p.min(q)] = least;
                }
            }
            if !ranks.any(changed)? {
                seen.retain(|&(_, j)| j < n);
                seen.dedup_by_key(|found| found.0);
                return Ok(seen);
            }
        }
    }
}

/// The rows as an operator. The `block` is multiplied while the ghosts travel.
pub(crate) struct DistributedProduct<'a, T: Scalar> {
    pub rows: Rows<'a, T>,
    pub block: &'a dyn Operator<T::Real>,
}

impl<T: Scalar> DistributedProduct<'_, T> {
    /// Does the `work` on the block. Returns its result, and the columns of x at each ghost in turn.
    fn around(
        &self,
        x: &[T::Real],
        y: &mut [T::Real],
        work: impl FnOnce(&mut [T::Real]) -> Result<PerColumn>,
    ) -> Result<(PerColumn, Vec<f64>)> {
        let ranks = self.rows.ranks;
        let size = self.size();
        let sent = ranks.sent();
        let each = width(size, x, y)? * T::PARTS;
        let mut table = Vec::new();
        reserve(&mut table, sent.len() * each)?;
        for &i in sent {
            let parts = x.chunks(size).flat_map(|x| &x[i * T::PARTS..][..T::PARTS]);
            table.extend(parts.map(|part| part.re()));
        }
        ranks.start(table, each)?;
        let own = work(y).or_else(|error| poison(ranks, error, y))?;
        Ok((own, ranks.finish()?))
    }
}

impl<T: Scalar> Operator<T::Real> for DistributedProduct<'_, T> {
    fn size(&self) -> usize {
        self.block.size()
    }

    fn apply(&self, team: &Team, x: &[T::Real], y: &mut [T::Real]) -> Result<PerColumn> {
        let (mut dots, far) = self.around(x, y, |y| self.block.apply(team, x, y))?;
        let n = self.rows.block.order();
        let couplings = self.rows.couplings;
        let x = as_scalars::<T>(x);
        let y = as_scalars_mut::<T>(y);
        let far = as_scalars::<T::Wide>(&far);
        let width = x.len() / n.max(1);
        for c in 0..width {
            for (k, i) in couplings.border.iter().map(|i| c * n + i).enumerate() {
                let term = couplings.places(k).fold(T::Wide::ZERO, |sum, (at, ghost)| {
                    sum + couplings.rows.values[at].to::<T::Wide>() * far[ghost * width + c]
                });
                y[i] = (y[i].to::<T::Wide>() + term).to();
                dots[c] += (x[i].to::<T::Wide>().conj() * term).re();
            }
        }
        Ok(dots)
    }

    /// The terms of a row cancel, so one of the border is summed whole, in doubled precision.
    fn residual(
        &self,
        team: &Team,
        x: &[T::Real],
        y: &mut [T::Real],
        magnitudes: &mut [T::Real],
    ) -> Result<()> {
        let n = self.rows.block.order();
        let border = &self.rows.couplings.border;
        let width = width(self.size(), x, y)?;
        let place = |k: usize| (k / border.len(), border[k % border.len()]);
        let places = (0..width * border.len()).map(place);
        let before = collect(places.clone().map(|(c, i)| as_scalars::<T>(y)[c * n + i]))?;
        self.rows.ranks.add(&mut [])?;
        let work =
            |y: &mut _| self.block.residual(team, x, y, magnitudes).map(|()| PerColumn::default());
        let far = self.around(x, y, work)?.1;
        let magnitudes = as_scalars_mut::<T>(magnitudes);
        let x = as_scalars::<T>(x);
        let y = as_scalars_mut::<T>(y);
        let far = as_scalars::<T::Wide>(&far);
        vectorized!(team.isa(), || {
            for ((c, i), before) in places.zip(before) {
                let mut sum = Sums::<1>::ZERO;
                let x = |j: usize| if j < n { x[c * n + j] } else { far[(j - n) * width + c].to() };
                self.rows.visit(i, |j, value| sum.add(0, value, x(j)))?;
                y[c * n + i] = sum.taken_from(before, 0..1);
                if let Some(magnitude) = magnitudes.get_mut(c * n + i) {
                    *magnitude = sum.magnitude(before, 0..1);
                }
            }
            Ok(())
        })
    }

    fn entry_parts(&self) -> Option<usize> {
        Some(T::PARTS)
    }
}

/// A preconditioner whose errors go to [`Ranks::defer`].
pub(crate) struct Deferring<'a, R>(pub &'a dyn Operator<R>, pub &'a dyn Ranks);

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

fn poison<R: Real>(ranks: &dyn Ranks, error: Error, y: &mut [R]) -> Result<PerColumn> {
    ranks.defer(error)?;
    y.fill(R::of(f64::NAN));
    Ok(PerColumn::all(f64::NAN))
}
