//! Building the levels.

use std::array::from_fn;

use super::super::border::Border;
use super::super::coarsest::{Coarsest, MAX_ROWS};
use super::super::galerkin::{self, SAMPLE_STRIDE};
use super::super::setup::{MAX_GROWTH, SINGLE_PRECISION_LIMIT, STALLED};
use super::super::{AmgOptions, shape};
use super::aggregation::Modes;
use super::cycle::{Cycle, Level};
use super::transfer::{coarse_matrix, smooth};
use crate::Result;
use crate::graph::NONE;
use crate::graph::directions::Directions;
use crate::kernel::block::{product, rounded, transposed};
use crate::kernel::memory::{collect, filled};
use crate::kernel::sweeps::{Blocks, Sweeps, multiply};
use crate::kernel::{PerColumn, Real, Sparse, Team, vector};
use crate::method::{System, lanczos};
use crate::operator::Operator;
use crate::preconditioner::blocked::{Basis, NOISE, Scaling, entries, gather, slots};
use crate::preconditioner::positive_diagonal;

/// Blocks in a segment of a sweep.
const SEGMENT_BLOCKS: usize = 1 << 13;
/// The most segments.
const MOST_SEGMENTS: usize = 512;
/// A level with so many times fewer entries than the one above is visited twice. That costs little,
/// and makes up for the error of its own coarse level.
const MUCH_SMALLER: usize = 4;
/// A second visit amplifies the rounding of the first by the inverse of the least ratio of energy to
/// mass. So that ratio must be this many units of rounding.
const REVISITED: f64 = 100.0;
/// Steps of Lanczos for the largest eigenvalue. Only the interpolation depends on it.
const LANCZOS_STEPS: usize = 6;

/// The system, and how its unknowns are laid out in blocks.
pub(super) struct Finest<'a, const B: usize> {
    pub a: &'a Sparse<'a, f64>,
    pub directions: &'a Directions,
    pub options: AmgOptions<'a>,
    /// That of each unknown, if this is itself the coarse level of another hierarchy.
    mass: Option<&'a [f64]>,
    /// The size of a smooth vector at each unknown, if that is not constant.
    amplitude: Option<Vec<f64>>,
    /// The nodes of the border come last, on this level and on all others.
    pub slots: Vec<[u32; B]>,
    /// The block rows of the border.
    pub border: usize,
}

#[cfg_attr(not(feature = "python"), allow(dead_code))]
pub(super) struct Hierarchy<H: Real, const B: usize, const W: usize> {
    pub basis: Basis<B, W>,
    pub cycle: Cycle<H, B>,
    pub sizes: Vec<(usize, usize)>,
    /// Whether single precision would be safe.
    pub fits_single: bool,
    /// The interpolations entry by entry, if they are to be kept.
    pub kept: Vec<Sparse<'static, f64>>,
    /// The last level, with the mass of its rows.
    pub last: (Blocks<f64, B>, Vec<[f64; B]>, Modes<B>),
}

impl<'a, const B: usize> Finest<'a, B> {
    pub fn new(
        team: &Team,
        (a, directions): (&'a Sparse<'a, f64>, &'a Directions),
        options: AmgOptions<'a>,
        border: &Border,
        mass: Option<&'a [f64]>,
    ) -> Result<Self> {
        let diagonal = positive_diagonal(team, a)?;
        let amplitude = match options.near_nullspace {
            Some(_) => None,
            None => shape::smooth_candidate(team, a, &diagonal, Some(directions), border)?,
        };
        let (span, found) =
            (directions.count.div_ceil(B), slots::<B>(team, a, Some(directions), false)?);
        let coupled =
            |node: &&[[u32; B]]| node.as_flattened().iter().any(|&i| border.has(i as usize));
        let inside = found.chunks(span).filter(|node| !coupled(node));
        let mut order = inside.chain(found.chunks(span).filter(coupled)).flatten();
        let slots =
            collect((0..found.len()).map(|_| order.next().map_or([NONE; B], |slot| *slot)))?;
        let border = span * found.chunks(span).filter(coupled).count();
        Ok(Self { a, directions, options, mass, amplitude, slots, border })
    }

    /// Without given modes there is one for each direction. Those of the border are its unknowns.
    fn modes(&self, team: &Team) -> Result<Modes<B>> {
        let (n, given, label) =
            (self.a.rows(), self.options.near_nullspace, &self.directions.label);
        let count = given.map_or(self.directions.count, |modes| modes.len() / n);
        let mode = |i: usize, k: usize, inside: bool| match given {
            None if label[i] as usize != k => 0.0,
            _ if !inside => 1.0,
            // An identity row stands for an unknown that is held.
            _ if self.a.row(i).all(|(j, value)| j == i || value == 0.0) => 0.0,
            Some(modes) => modes[k * n + i],
            None => self.amplitude.as_ref().map_or(1.0, |v| v[i]),
        };
        let values = team.tabulate(self.slots.len() * count, 1 << 14, |at| {
            let inside = at / count + self.border < self.slots.len();
            self.slots[at / count]
                .map(|i| if i == NONE { 0.0 } else { mode(i as usize, at % count, inside) })
        })?;
        Ok(Modes { values, count, span: self.directions.count.div_ceil(B), border: self.border })
    }

    /// With a border it coarsens once at most. Larger aggregates beside the fine nodes of the border
    /// would cost the next stage many steps.
    pub fn hierarchy<H: Real, const W: usize>(&self, team: &Team) -> Result<Hierarchy<H, B, W>> {
        let (mut a, mut modes) = (gather::<B, W>(team, self.a, &self.slots)?, self.modes(team)?);
        let mass = self.mass.map(|mass| {
            collect(
                self.slots
                    .iter()
                    .map(|slot| slot.map(|i| mass.get(i as usize).map_or(0.0, |&m| m))),
            )
        });
        let mut scaling = Scaling::apply(team, &mut a, mass.transpose()?.as_deref())?;
        let scale = collect(scaling.roots.iter().map(|roots| roots[1]))?;
        let basis = Basis::new(self.a.rows(), collect(self.slots.iter().copied())?, scale)?;
        let mut cycle = Cycle::<H, B> { levels: Vec::new(), coarsest: None };
        let (mut sizes, mut kept, mut softness, open) =
            (Vec::new(), Vec::new(), 1.0f64, self.border > 0);
        loop {
            sizes.push((B * a.rows(), B * B * a.entries()));
            softness = softness.min(scaling.softness());
            modes.rescale(&scaling.roots);
            if open && (!cycle.levels.is_empty() || Border::dominates(self.border, a.rows())) {
                break;
            }
            if !open && B * a.rows() <= MAX_ROWS {
                let mass = collect(scaling.mass.as_flattened().iter().map(|mass| mass.max(1.0)))?;
                let last =
                    Coarsest::new(&entries(team, &a)?, &filled(mass.len(), 1.0)?, &mass, NOISE)?;
                softness = softness.min(cycle.coarsest.insert(last).softness);
                break;
            }
            let (inner, segments) = (a.rows() - self.border, a.entries() / SEGMENT_BLOCKS);
            let matrix = Sweeps::coloured(team, &a, inner, segments.min(MOST_SEGMENTS))?;
            let (tentative, coarse) = modes.coarsen(team, &a, cycle.levels.is_empty())?;
            if tentative.width == 0 || tentative.width as f64 > STALLED * a.rows() as f64 {
                cycle.levels.extend((!open).then_some(Level { matrix, transfer: None, visits: 1 }));
                break;
            }
            let largest = largest_eigenvalue::<H, B, W>(team, &matrix)?;
            let mut p = smooth::<B, W>(team, (&a, inner, largest), &tentative)?;
            let mut columns = p.transpose(team)?;
            let sample = coarse_matrix::<B, W>(team, [&columns, &a, &p], SAMPLE_STRIDE)?;
            if (sample.entries() * p.width / sample.rows()) as f64 > MAX_GROWTH * a.entries() as f64
            {
                (columns, p) = (tentative.transpose(team)?, tentative);
            }
            a = coarse_matrix::<B, W>(team, [&columns, &a, &p], 1)?;
            let mass = columns.per_row(team, |c| {
                columns.row(c).fold([0.0; B], |sums, (i, block)| {
                    let term = |k: usize, r: usize| block[k][r].powi(2) * scaling.mass[i][r];
                    from_fn(|k| (0..B).fold(sums[k], |sum, r| sum + term(k, r)))
                })
            })?;
            (scaling, modes) = (Scaling::apply(team, &mut a, Some(&mass))?, coarse);
            let gathering = |c: usize, block| product(&scaling.roots[c][1], &transposed(&block));
            let spreading = |_, c: usize, block| transposed(&gathering(c, block));
            if self.options.keep {
                let p = entries(team, &p.map_values(team, spreading)?)?;
                let first =
                    kept.is_empty().then(|| galerkin::product(team, &basis.matrix(team)?, &p));
                kept.push(first.unwrap_or(Ok(p))?);
            }
            let restriction =
                columns.into_values(team, |c, _, block| rounded(&gathering(c, block)))?;
            let interpolation =
                p.into_values(team, |i, c, block| rounded(&spreading(i, c, block)))?;
            let transfer = Some([restriction, interpolation]);
            cycle.levels.push(Level { matrix, transfer, visits: 1 });
        }
        if !open && softness >= REVISITED * H::EPSILON {
            for (level, sizes) in cycle.levels.iter_mut().skip(1).zip(sizes.windows(2)) {
                level.visits += usize::from(MUCH_SMALLER * sizes[1].1 <= sizes[0].1);
            }
        }
        let fits_single = softness >= SINGLE_PRECISION_LIMIT;
        Ok(Hierarchy { basis, cycle, sizes, fits_single, kept, last: (a, scaling.mass, modes) })
    }
}

fn largest_eigenvalue<H: Real, const B: usize, const W: usize>(
    team: &Team,
    matrix: &Sweeps<H, B>,
) -> Result<f64> {
    /// The lanes beyond B are rows of the identity.
    struct Product<'a, H: Real, const B: usize, const W: usize>(&'a Sweeps<H, B>);

    impl<H: Real, const B: usize, const W: usize> Operator<H> for Product<'_, H, B, W> {
        fn size(&self) -> usize {
            W * self.0.rows()
        }

        fn apply(&self, team: &Team, x: &[H], y: &mut [H]) -> Result<PerColumn> {
            let (halves, lanes) = ([self.0.lower(), self.0.upper()], x.as_chunks::<W>().0);
            let used: [H; W] = from_fn(|k| H::of(f64::from(k < B)));
            multiply(team, (halves, lanes), y.as_chunks_mut().0, |i, sum, y| {
                *y = from_fn(|k| lanes[i][k] + used[k] * sum[k])
            });
            Ok(vector::dot(team, (x.len(), 1), x, y))
        }
    }

    let product = Product::<H, B, W>(matrix);
    let (tridiagonal, _) =
        lanczos::run(&System::new(team, &product), LANCZOS_STEPS, (0.0, 0.0), 0)?;
    Ok(tridiagonal.extremes(6).map_or(1.0, |(_, top)| top.max(1.0)))
}
