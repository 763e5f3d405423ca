//! A system as a sparse matrix of small blocks with the identity on its diagonal: the form in which
//! incomplete Cholesky and multigrid for solids work.
//!
//! A node has a block row for every `B` directions. An unknown that it lacks is a row of zeros.

use std::array::from_fn;

use super::basis::Basis;
use crate::Result;
use crate::dense::block::{Block, product, roots, transposed, uniform};
use crate::dense::vector;
use crate::graph::directions::Directions;
use crate::graph::nodes::sample;
use crate::graph::{NONE, ordering};
use crate::number::{PerColumn, Real};
use crate::runtime::memory::{collect, filled, reserve, zeros};
use crate::runtime::{Team, vectorized};
use crate::sparse::sweeps::Blocks;
use crate::sparse::{BlockSums, Sparse};

/// A diagonal entry that has cancelled to less than this share is only rounding.
pub(super) const NOISE: f64 = 32.0 * f64::EPSILON;
/// A numbering is kept if its rows reach, on average, no further than this share of the matrix.
const LOCAL: f64 = 1.0 / 8.0;

/// The order of the blocks for so many directions.
pub(super) fn order_for(directions: Option<&Directions>) -> usize {
    match directions.map_or(1, |directions| directions.count) {
        count @ (1 | 2) => count,
        4 => 2,
        _ => 3,
    }
}

/// The unknown in each lane of each block row, or `NONE`. Nodes follow their first unknowns, in an
/// order that keeps neighbours near each other unless `as_given`.
pub(super) fn slots<const B: usize>(
    team: &Team,
    a: &Sparse<f64>,
    directions: Option<&Directions>,
    as_given: bool,
) -> Result<Vec<[u32; B]>> {
    let n = a.rows();
    let node = |i: u32| directions.map_or(i, |directions| directions.nodes.label[i as usize]);
    let reach = |i: usize| a.pattern(i).iter().map(|&j| node(j).abs_diff(node(i as u32))).max();
    let reached: f64 = sample(n).filter_map(reach).map(f64::from).sum();
    let nodes = directions.map_or(n, |directions| directions.nodes.len());
    let order = match as_given || reached <= LOCAL * (nodes * sample(n).len()) as f64 {
        true => collect(0..n as u32)?,
        false => ordering::breadth_first(team, a)?.order,
    };
    let Some(directions) = directions else { return collect(order.iter().map(|&i| [i; B])) };
    let span = directions.count.div_ceil(B);
    let mut slots = Vec::new();
    let mut seen = zeros(nodes)?;
    for node in order.into_iter().map(|i| node(i) as usize) {
        if std::mem::replace(&mut seen[node], true) {
            continue;
        }
        // Nodes with one pattern may have been taken for one. A direction met twice parts them.
        let first = slots.len();
        for &i in directions.nodes.members(node) {
            let direction = directions.label[i as usize] as usize;
            let mut row = first + direction / B;
            let lane = direction % B;
            while slots.get(row).is_some_and(|slot: &[u32; B]| slot[lane] != NONE) {
                row += span;
            }
            if row >= slots.len() {
                reserve(&mut slots, span)?;
                slots.resize(slots.len() + span, [NONE; B]);
            }
            slots[row][lane] = i;
        }
    }
    Ok(slots)
}

/// For each of `n` unknowns, `W` times its block row, plus its lane.
fn places<const B: usize, const W: usize>(slots: &[[u32; B]], n: usize) -> Result<Vec<usize>> {
    let mut places = filled(n, 0)?;
    for (row, slot) in slots.iter().enumerate() {
        (0..B).filter(|&k| slot[k] != NONE).for_each(|k| places[slot[k] as usize] = row * W + k);
    }
    Ok(places)
}

/// The blocks of `a`, with the diagonal one first in each row.
pub(super) fn gather<const B: usize, const W: usize>(
    team: &Team,
    a: &Sparse<f64>,
    slots: &[[u32; B]],
) -> Result<Blocks<f64, B>> {
    let n = slots.len();
    let places = places::<B, W>(slots, a.rows())?;
    let scratch = BlockSums::<B, W>::maker(team, n);
    Sparse::build(team, (n, n), a.grain() / B / 2, scratch, |sums, row, out| {
        sums.add(std::iter::once((row, ())), |_, ()| ());
        for (lane, &i) in slots[row].iter().enumerate().filter(|slot| *slot.1 != NONE) {
            let terms = a.row(i as usize).map(|(j, v)| (places[j] / W, (places[j] % W, v)));
            sums.add(terms, |sum, (column, value)| sum[column][lane] += value);
        }
        out.extend(sums.drain().map(|(j, block)| (true, j, block)));
    })
}

/// The matrix entry by entry, with `B` rows and columns for each block.
pub(super) fn entries<const B: usize>(
    team: &Team,
    a: &Sparse<Block<f64, B>>,
) -> Result<Sparse<'static, f64>> {
    Sparse::of_rows(team, (B * a.rows(), B * a.width), a.grain(), |i, out| {
        for (j, block) in a.row(i / B) {
            out.extend((0..B).map(|k| (block[k][i % B] != 0.0, B * j + k, block[k][i % B])));
        }
    })
}

/// The change of basis `A = CÂCᵀ` that gives Â identity blocks on its diagonal.
pub(super) struct Scaling<const B: usize> {
    /// C and its inverse, for each block row.
    pub roots: Vec<[Block<f64, B>; 2]>,
    /// What the diagonal of Â would be if nothing had cancelled on the way from the finest level.
    pub uncancelled: Vec<[f64; B]>,
}

impl<const B: usize> Scaling<B> {
    /// Turns `a` into Â. A function that has only rounding for energy, such as a null vector or a
    /// missing unknown, is given an ordinary stiffness. `uncancelled` defaults to the diagonal of `a`.
    pub fn apply(
        team: &Team,
        a: &mut Blocks<f64, B>,
        uncancelled: Option<&[[f64; B]]>,
    ) -> Result<Self> {
        let own = |i: usize| &a.values[a.starts[i] as usize];
        let sizes = |i: usize| uncancelled.map_or(from_fn(|k| own(i)[k][k]), |sizes| sizes[i]);
        let roots = a.per_row(team, |i| {
            let ordinary = sizes(i).map(|size| if size > 0.0 { size } else { 1.0 });
            roots(own(i), |k, pivot| if pivot > NOISE * ordinary[k] { pivot } else { ordinary[k] })
        })?;
        let uncancelled = a.per_row(team, |i| {
            let inverse = &roots[i][1];
            let sizes = sizes(i);
            from_fn(|r| (0..B).map(|k| inverse[k][r] * sizes[k] * inverse[k][r]).sum())
        })?;
        let isa = team.isa();
        a.update_rows(team, |i, columns, blocks| {
            blocks[0] = uniform(1.0);
            vectorized!(isa, || {
                for (&j, block) in columns.iter().zip(blocks).skip(1) {
                    let right = transposed(&roots[j as usize][1]);
                    *block = product(&product(&roots[i][1], block), &right);
                }
            })
        })?;
        Ok(Self { roots, uncancelled })
    }

    /// The least share of a diagonal entry that has not cancelled.
    pub fn softness(&self) -> f64 {
        1.0 / self.uncancelled.as_flattened().iter().copied().fold(1.0, f64::max)
    }
}

/// The map between the unknowns of A and those of Â.
pub(super) struct BlockBasis<const B: usize, const W: usize> {
    slots: Vec<[u32; B]>,
    places: Vec<usize>,
    /// The inverse of C.
    scale: Vec<Block<f64, B>>,
}

impl<const B: usize, const W: usize> BlockBasis<B, W> {
    pub fn new(n: usize, slots: Vec<[u32; B]>, scale: Vec<Block<f64, B>>) -> Result<Self> {
        Ok(Self { places: places::<B, W>(&slots, n)?, slots, scale })
    }
}

impl<H: Real, const B: usize, const W: usize> Basis<H> for BlockBasis<B, W> {
    fn sizes(&self) -> [usize; 2] {
        [self.places.len(), W * self.slots.len()]
    }

    fn enter(&self, team: &Team, factor: &PerColumn, r: &[f64], b: &mut [H]) -> PerColumn {
        let n = self.places.len();
        let b = b.as_chunks_mut::<W>().0;
        team.pass((self.slots.len(), r.len() / n.max(1)), vector::GRAIN / B, [b], |rows, c, [b]| {
            let r = &r[c * n..][..n];
            let factor = factor[c];
            let mut size = 0.0;
            for ((b, slot), scale) in
                b.iter_mut().zip(&self.slots[rows.clone()]).zip(&self.scale[rows])
            {
                let r = slot.map(|i| r.get(i as usize).map_or(0.0, |&r| r));
                let scaled: [f64; B] = from_fn(|lane| {
                    (1..B).fold(scale[0][lane] * r[0], |sum, k| sum + scale[k][lane] * r[k])
                        * factor
                });
                size += scaled.iter().fold(0.0, |sum, value| sum + value.abs());
                *b = from_fn(|lane| scaled.get(lane).map_or(H::ZERO, |&value| H::of(value)));
            }
            [size]
        })[0]
    }

    fn leave(
        &self,
        team: &Team,
        factor: &PerColumn,
        x: &[H],
        r: &[f64],
        z: &mut [f64],
    ) -> PerColumn {
        let isa = team.isa();
        let n = self.places.len();
        team.pass((n, r.len() / n.max(1)), vector::GRAIN, [z], |rows, c, [z]| {
            let factor = factor[c];
            let x = &x.as_chunks::<W>().0[c * self.slots.len()..];
            for (z, &place) in z.iter_mut().zip(&self.places[rows.clone()]) {
                let scale = &self.scale[place / W][place % W];
                let x = &x[place / W];
                *z =
                    (1..B).fold(scale[0] * x[0].re(), |sum, k| sum + scale[k] * x[k].re()) * factor;
            }
            [vector::serial_dot(isa, &r[c * n..][rows], z)]
        })[0]
    }
}
