//! Coarsening by smoothed aggregation, after Vaněk, Mandel and Brezina, for systems such as
//! elasticity. It works in blocks from the first level to the last.

use std::array::from_fn;
use std::borrow::Cow;

use super::aggregation::Modes;
use super::border::Border;
use super::coarsest::Coarsest;
use super::cycle::Level;
use super::galerkin::{self, SAMPLE_STRIDE};
use super::gauss_seidel::GaussSeidel;
use super::hierarchy::{Coarsening, Finest, LevelChoices, MAX_GROWTH, Remainder, Start, shrinks};
use super::transfer::{coarse_matrix, largest_eigenvalue, smooth};
use crate::Result;
use crate::dense::block::{product, rounded, transposed};
use crate::graph::NONE;
use crate::graph::directions::Directions;
use crate::number::Real;
use crate::preconditioner::blocked::{BlockBasis, Scaling, entries, gather, slots};
use crate::runtime::memory::{collect, filled};
use crate::sparse::Sparse;
use crate::sparse::sweeps::{BlockSweeps, Blocks};

/// Blocks in a segment of a sweep.
const SEGMENT_BLOCKS: usize = 1 << 13;
/// The most segments.
const MOST_SEGMENTS: usize = 512;

/// What makes a problem a system.
pub(crate) struct Nodes {
    pub directions: Directions,
    /// Columns that A nearly annihilates. Without them there is one for each direction.
    pub modes: Option<Vec<f64>>,
}

struct Nodal<'a, const B: usize, const W: usize> {
    finest: Finest<'a>,
    directions: &'a Directions,
    /// The unknowns in each block row of the finest level. The nodes of the border come last, on
    /// that level and on all others.
    slots: Vec<[u32; B]>,
    a: Blocks<f64, B>,
    scaling: Scaling<B>,
    modes: Modes<B>,
}

pub(super) fn start<'a, H: Real, const B: usize, const W: usize>(
    finest: Finest<'a>,
    Nodes { directions, modes: given }: &'a Nodes,
) -> Result<Start<'a, H>> {
    let Finest { team, a, smooth, .. } = finest;
    let n = finest.a.rows();
    let span = directions.count.div_ceil(B);
    let found = slots::<B>(team, a, Some(directions), false)?;
    let coupled =
        |node: &&[[u32; B]]| node.as_flattened().iter().any(|&i| finest.border.has(i as usize));
    let inside = found.chunks(span).filter(|node| !coupled(node));
    let mut order = inside.chain(found.chunks(span).filter(coupled)).flatten();
    let slots = collect((0..found.len()).map(|_| order.next().map_or([NONE; B], |slot| *slot)))?;
    let border = span * found.chunks(span).filter(coupled).count();

    // The modes of the border are its unknowns.
    let count = given.as_ref().map_or(directions.count, |modes| modes.len() / n);
    let mode = |i: usize, k: usize, inside: bool| match given {
        None if directions.label[i] as usize != k => 0.0,
        _ if !inside => 1.0,
        // An identity row stands for an unknown that is held.
        _ if a.row(i).all(|(j, value)| j == i || value == 0.0) => 0.0,
        Some(modes) => modes[k * n + i],
        None => smooth.map_or(1.0, |v| v[i]),
    };
    let values = team.tabulate(slots.len() * count, 1 << 14, |at| {
        let inside = at / count + border < slots.len();
        slots[at / count]
            .map(|i| if i == NONE { 0.0 } else { mode(i as usize, at % count, inside) })
    })?;
    let mut a = gather::<B, W>(team, a, &slots)?;
    let mut modes = Modes { values, count, span, border };
    let in_slots = |sizes: &[f64]| {
        collect(slots.iter().map(|slot| slot.map(|i| sizes.get(i as usize).map_or(0.0, |&m| m))))
    };
    let uncancelled = finest.uncancelled.map(in_slots).transpose()?;
    let scaling = Scaling::apply(team, &mut a, uncancelled.as_deref())?;
    modes.rescale(&scaling.roots);
    let scale = collect(scaling.roots.iter().map(|roots| roots[1]))?;
    let basis = BlockBasis::<B, W>::new(n, collect(slots.iter().copied())?, scale)?;
    Ok((Box::new(Nodal::<B, W> { finest, directions, slots, a, scaling, modes }), Box::new(basis)))
}

impl<H: Real, const B: usize, const W: usize> Coarsening<H> for Nodal<'_, B, W> {
    fn size(&self) -> (usize, usize) {
        (B * self.a.rows(), B * B * self.a.entries())
    }

    fn softness(&self) -> f64 {
        self.scaling.softness()
    }

    fn coarsen(&mut self, depth: usize, record: &mut LevelChoices) -> Result<Box<dyn Level<H>>> {
        let team = self.finest.team;
        let a = &self.a;
        let inner = a.rows() - self.modes.border;
        let segments = a.entries() / SEGMENT_BLOCKS;
        let matrix = BlockSweeps::coloured(team, a, inner, segments.min(MOST_SEGMENTS))?;
        let aggregates = match self.finest.earlier.get(depth) {
            Some(earlier) => Cow::Borrowed(earlier),
            None => Cow::Owned(self.modes.aggregates(team, a, depth == 0)?),
        };
        let (tentative, modes) = self.modes.coarsen(team, &aggregates, a.rows())?;
        if !shrinks(&tentative) {
            return Ok(Box::new(GaussSeidel::<H, B, W> { matrix, transfer: None }));
        }
        if let Some(choices) = &mut record.choices {
            choices.push(aggregates.into_owned());
        }
        let largest = largest_eigenvalue::<H, B, W>(team, &matrix)?;
        let mut p = smooth::<B, W>(team, a, inner, largest, &tentative)?;
        let mut columns = p.transpose(team)?;
        let sample = coarse_matrix::<B, W>(team, [&columns, a, &p], SAMPLE_STRIDE)?;
        if (sample.entries() * p.width / sample.rows()) as f64 > MAX_GROWTH * a.entries() as f64 {
            (columns, p) = (tentative.transpose(team)?, tentative);
        }
        (self.a, self.modes) = (coarse_matrix::<B, W>(team, [&columns, a, &p], 1)?, modes);
        let sizes = &self.scaling.uncancelled;
        let uncancelled = columns.per_row(team, |c| {
            columns.row(c).fold([0.0; B], |sums, (i, block)| {
                let term = |k: usize, r: usize| block[k][r].powi(2) * sizes[i][r];
                from_fn(|k| (0..B).fold(sums[k], |sum, r| sum + term(k, r)))
            })
        })?;
        let coarse = Scaling::apply(team, &mut self.a, Some(&uncancelled))?;
        self.scaling = coarse;
        let roots = &self.scaling.roots;
        self.modes.rescale(roots);
        let gathering = |c: usize, block| product(&roots[c][1], &transposed(&block));
        let spreading = |_, c: usize, block| transposed(&gathering(c, block));
        let restriction = columns.into_values(team, |c, _, block| rounded(&gathering(c, block)))?;
        let interpolation = p.into_values(team, |i, c, block| rounded(&spreading(i, c, block)))?;
        Ok(Box::new(GaussSeidel::<H, B, W> {
            matrix,
            transfer: Some([restriction, interpolation]),
        }))
    }

    fn coarsest(&self) -> Result<Coarsest> {
        let sizes = collect(self.scaling.uncancelled.as_flattened().iter().map(|s| s.max(1.0)))?;
        let matrix = entries(self.finest.team, &self.a)?;
        Coarsest::new(&matrix, &filled(sizes.len(), 1.0)?, &sizes, [B, W])
    }

    /// Larger aggregates beside the fine nodes of the border would cost the next stage many iterations.
    fn is_left_over(&self, depth: usize) -> bool {
        depth > 0 || Border::dominates(self.modes.border, self.a.rows())
    }

    /// Its unknowns are the multiples of each mode at each node.
    fn remainder(&self) -> Result<(Remainder, Sparse<'static, f64>)> {
        let team = self.finest.team;
        let last = &self.a;
        let &Modes { count, span, border, .. } = &self.modes;
        let mut values = collect(self.modes.values.iter().copied())?;
        // If no level smooths an identity row, which no mode moves, it must remain as an unknown.
        for (row, slot) in self.slots.iter().enumerate().filter(|_| last.rows() == self.slots.len())
        {
            for (k, &i) in slot.iter().enumerate().filter(|lane| *lane.1 != NONE) {
                let mode = &mut values[row * count + self.directions.label[i as usize] as usize];
                mode[k] = if *mode == [0.0; B] { 1.0 } else { mode[k] };
            }
        }
        let rows = |at: usize| at / count * span..(at / count + 1) * span;
        let mut unknowns = collect(0..last.rows() / span * count)?;
        unknowns.retain(|&at| rows(at).any(|row| values[row * count + at % count] != [0.0; B]));
        let from_rows_of = |lanes: usize| {
            Sparse::of_rows(team, (unknowns.len(), lanes * last.rows()), 1 << 12, |c, out| {
                for row in rows(unknowns[c]) {
                    let mode = values[row * count + unknowns[c] % count];
                    out.extend((0..B).map(|k| (mode[k] != 0.0, lanes * row + k, mode[k])));
                }
            })
        };
        let r = from_rows_of(B)?;
        let sizes = self.scaling.uncancelled.as_flattened();
        let matrix =
            galerkin::triple_product(team, [&r, &entries(team, last)?, &r.transpose(team)?])?;
        let uncancelled = r.per_row(team, |c| r.row(c).map(|(i, w)| w * sizes[i] * w).sum())?;

        let mut number = filled(self.finest.a.rows(), NONE)?;
        for (row, slot) in (last.rows() - border..).zip(&self.slots[self.slots.len() - border..]) {
            for &i in slot.iter().filter(|&&i| i != NONE) {
                let at = row / span * count + self.directions.label[i as usize] as usize;
                number[i as usize] = unknowns.partition_point(|&other| other < at) as u32;
            }
        }
        let border = collect(self.finest.border.rows.iter().map(|&i| number[i as usize]))?;
        let nodes = collect(unknowns.iter().map(|&at| (at / count) as u32))?;
        Ok((Remainder { matrix, uncancelled, border, nodes }, from_rows_of(W)?))
    }
}
