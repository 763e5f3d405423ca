//! Coarsening entry by entry, for problems with one unknown at each point.

use std::borrow::Cow;

use super::border::Border;
use super::chebyshev::{Chebyshev, DiagonalScaling};
use super::classical::{CoarseFineSplit, FINEST_WEIGHTS, MAX_WEIGHTS};
use super::coarsest::Coarsest;
use super::cycle::Level;
use super::galerkin;
use super::hierarchy::{Coarsening, Finest, LevelChoices, MAX_GROWTH, Remainder, Start, shrinks};
use crate::Result;
use crate::graph::vertices;
use crate::number::Real;
use crate::preconditioner::blocked::NOISE;
use crate::runtime::memory::{collect, filled};
use crate::sparse::Sparse;
use crate::sparse::packed::Packed;
use crate::sparse::square::Square;

/// A border of more than one row in this many costs so many iterations that a dearer set-up repays itself.
const LONG_BORDER: usize = 32;

/// An interpolation, and its transpose.
type Transfer<'a> = (Cow<'a, Sparse<'static, f64>>, Sparse<'static, f64>);

struct ScalarCoarsening<'a> {
    finest: Finest<'a>,
    /// Whether the first step drops the functions of higher degree, which the smoother can be left with.
    hierarchical: bool,
    a: Sparse<'a, f64>,
    border: Border,
    diagonal: Vec<f64>,
    uncancelled: Vec<f64>,
    /// S, such that the eigenvalues of `SAS` are at most 1.
    scale: Vec<f64>,
    softness: f64,
}

/// The unknowns are first scaled so that the smooth vector is 1.
pub(super) fn start<'a, H: Real>(
    finest: Finest<'a>,
    diagonal: &[f64],
    hierarchical: bool,
) -> Result<Start<'a, H>> {
    let team = finest.team;
    let a = finest.a;
    let unit = |i: usize| finest.smooth.map_or(1.0, |v| v[i]);
    let scaled = finest.smooth.map(|v| a.map_values(team, |i, j, value| v[i] * value * v[j]));
    let [diagonal, uncancelled] = [diagonal, finest.uncancelled.unwrap_or(diagonal)]
        .map(|d| a.per_row(team, |i| unit(i) * d[i] * unit(i)));
    let mut level = ScalarCoarsening {
        finest,
        hierarchical,
        a: scaled.unwrap_or(Ok(a.view()))?,
        border: Border::new(collect(finest.border.rows.iter().copied())?, a.rows())?,
        diagonal: diagonal?,
        uncancelled: uncancelled?,
        scale: Vec::new(),
        softness: 1.0,
    };
    level.rescale()?;
    let basis = DiagonalScaling(a.per_row(team, |i| level.scale[i] * unit(i))?);
    Ok((Box::new(level), Box::new(basis)))
}

impl<'a> ScalarCoarsening<'a> {
    /// Finds the scale of a new level, and returns that of the one before.
    fn rescale(&mut self) -> Result<Vec<f64>> {
        let team = self.finest.team;
        let a = &self.a;
        let diagonal = &self.diagonal;
        let border = &self.border;
        let weight = a.per_row(team, |i| 1.0 / diagonal[i].sqrt())?;
        let scale = a.per_row(team, |i| {
            let sum = a.row(i).map(|(j, value)| value.abs() * weight[j]).sum::<f64>();
            weight[i] / (weight[i] * sum).max(1.0).sqrt() * border.damping(i)
        })?;
        Ok(std::mem::replace(&mut self.scale, scale))
    }

    /// `None` if coarsening has nothing more to give.
    fn transfer(&self, depth: usize) -> Result<Option<Transfer<'a>>> {
        let (Finest { team, earlier, border, uncancelled, .. }, a) = (self.finest, &self.a);
        if let Some(p) = earlier.get(depth) {
            return Ok(Some((Cow::Borrowed(p), p.transpose(team)?)));
        }
        if self.hierarchical && depth == 0 {
            let kept = a.per_row(team, |i| vertices::is_vertex(a, i))?;
            let mut chosen = collect(0..a.rows())?;
            chosen.retain(|&i| kept[i]);
            let shape = (chosen.len(), a.rows());
            let r = Sparse::of_rows(team, shape, 1 << 14, |c, out| out.push(chosen[c], 1.0))?;
            return Ok(Some((Cow::Owned(r.transpose(team)?), r)));
        }
        // Deeper levels are coarsened with more care, and a remainder is small enough for all of it.
        let long = LONG_BORDER * border.rows.len() > self.finest.a.rows();
        let depth = depth + if uncancelled.is_some() { 2 } else { usize::from(long) };
        let splitting = CoarseFineSplit::new(team, a, &self.diagonal, &self.border, depth)?;
        // From the widest interpolation to the narrowest, which cannot add entries.
        for weights in (1..=if depth == 0 { FINEST_WEIGHTS } else { MAX_WEIGHTS }).rev() {
            let p = splitting.interpolation(team, a, weights)?;
            if !shrinks(&p) {
                break;
            }
            let r = p.transpose(team)?;
            let limit = MAX_GROWTH * a.entries() as f64;
            if weights == 1 || galerkin::foreseen_entries(team, [&r, a, &p])? as f64 <= limit {
                return Ok(Some((Cow::Owned(p), r)));
            }
        }
        Ok(None)
    }
}

impl<H: Real> Coarsening<H> for ScalarCoarsening<'_> {
    fn size(&self) -> (usize, usize) {
        (self.a.rows(), self.a.entries())
    }

    fn softness(&self) -> f64 {
        self.softness
    }

    fn coarsen(&mut self, depth: usize, record: &mut LevelChoices) -> Result<Box<dyn Level<H>>> {
        let team = self.finest.team;
        let s = &self.scale;
        let sizes = &self.uncancelled;
        let matrix = Square::new(team, &self.a, true, |i, j, value| H::of(value * s[i] * s[j]))?;
        let Some((p, r)) = self.transfer(depth)? else {
            return Ok(Box::new(Chebyshev { matrix, transfer: None }));
        };
        self.uncancelled = r.per_row(team, |c| r.row(c).map(|(i, w)| w * sizes[i] * w).sum())?;
        self.a = galerkin::triple_product(team, [&r, &self.a, &p])?;
        (self.diagonal, self.border) = (self.a.diagonal(team)?, self.border.coarsened(&p)?);
        for (d, &size) in self.diagonal.iter_mut().zip(&self.uncancelled) {
            // A component that has shrunk to one null vector is given an ordinary stiffness.
            *d = if *d > NOISE * size { *d } else { size.max(f64::MIN_POSITIVE) };
            self.softness = self.softness.min(*d / size);
        }
        let fine = self.rescale()?;
        let coarse = &self.scale;
        let scaled = |i: usize, c: usize, weight: f64| H::of(weight * coarse[c] / fine[i]);
        let restriction = Packed::new(team, &r, |c, i, weight| scaled(i, c, weight))?;
        drop(r);
        let transfer = Some([restriction, Packed::new(team, &p, scaled)?]);
        if let Some(choices) = &mut record.choices {
            choices.push(p.into_owned());
        }
        Ok(Box::new(Chebyshev { matrix, transfer }))
    }

    fn coarsest(&self) -> Result<Coarsest> {
        Coarsest::new(&self.a, &self.scale, &self.uncancelled, [1, 1])
    }

    fn is_left_over(&self, _: usize) -> bool {
        Border::dominates(self.border.rows.len(), self.a.rows())
    }

    /// The border has the caller's units again, and a smooth vector is 1 inside.
    fn remainder(&self) -> Result<(Remainder, Sparse<'static, f64>)> {
        let Self { finest, a, diagonal, scale, .. } = self;
        let n = self.a.rows();
        let mut d = filled(n, 1.0)?;
        for (&i, &first) in self.border.rows.iter().zip(&finest.border.rows) {
            d[i as usize] = 1.0 / finest.smooth.map_or(1.0, |v| v[first as usize]);
        }
        let matrix = Sparse::of_rows(finest.team, (n, n), a.grain(), |i, out| {
            out.push(i, d[i] * diagonal[i] * d[i]);
            out.extend(a.row(i).map(|(j, value)| (j != i, j, d[i] * value * d[j])));
        })?;
        let restriction =
            Sparse::of_rows(finest.team, (n, n), 1 << 14, |i, out| out.push(i, d[i] / scale[i]))?;
        let uncancelled = collect((0..n).map(|i| d[i] * self.uncancelled[i] * d[i]))?;
        let border = collect(self.border.rows.iter().copied())?;
        Ok((Remainder { matrix, uncancelled, border, nodes: Vec::new() }, restriction))
    }
}
