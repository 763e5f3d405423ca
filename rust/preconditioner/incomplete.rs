//! Incomplete Cholesky, by blocks where there are nodes. A is scaled to a unit diagonal, which is
//! raised until the factor exists.

use std::array::from_fn;

use super::basis::ScaledUnknowns;
use super::blocked::{BlockBasis, Scaling, gather, order_for, slots};
use super::{Factored, positive_diagonal};
use crate::dense::block::{
    Block, add_product, for_order, product, roots, rounded, squares, transposed, uniform, unpadded,
};
use crate::graph::directions::Directions;
use crate::graph::nodes::NodeFinder;
use crate::graph::ordering;
use crate::number::{PerColumn, Real};
use crate::operator::Operator;
use crate::runtime::Team;
use crate::runtime::memory::collect;
use crate::sparse::sweeps::{BlockSweeps, Blocks, Colouring, Finished, eliminate};
use crate::sparse::{Accumulator, Sparse};
use crate::{Error, Result};

/// The first shift after a failure. It doubles from there, so the last is within 2× of the least.
const FIRST_SHIFT: f64 = 1e-3;
/// A pivot this small would let rounding decide the factor.
const MIN_PIVOT: f64 = 1e-10;
/// Single precision serves down to this pivot.
const SINGLE_PIVOT: f64 = 1e-6;
/// The entries that are worth a segment. A matrix with less than twice this gets the textbook's
/// factor: its own order and pattern, and double precision.
const LARGE: usize = 100_000;
/// The border of a segment weakens the factor, so each is this many times as long as a row reaches.
const THICKNESS: usize = 3;
/// A block is added where one step of elimination would leave one of this norm.
const FILL: f64 = 0.02;

/// The factor of `A + shift · D` that solves soonest, and that shift. For a large matrix that is one
/// in an order of its own, in blocks, with some fill, and in single precision.
pub(crate) fn fastest(team: &Team, a: &Sparse<f64>, nodes: NodeFinder) -> Result<(Factored, f64)> {
    if a.entries() < 2 * LARGE {
        return factorise::<1, 1>(team, a, None, Some(&[]));
    }
    let directions = Directions::find(team, a, nodes)?;
    for_order!(order_for(directions.as_ref()), factorise(team, a, directions.as_ref(), None))
}

/// With `cuts` it is the textbook's factor, on the pattern of A.
pub(crate) fn factorise<const B: usize, const W: usize>(
    team: &Team,
    a: &Sparse<f64>,
    directions: Option<&Directions>,
    cuts: Option<&[usize]>,
) -> Result<(Factored, f64)> {
    positive_diagonal(team, a)?;
    let n = a.rows();
    let textbook = cuts.is_some();
    let slots = slots::<B>(team, a, directions, textbook)?;
    let mut blocks = gather::<B, W>(team, a, &slots)?;
    let scaling = Scaling::apply(team, &mut blocks, None)?;
    let (order, cuts) = match cuts {
        Some(cuts) => (collect(0..n as u32)?, cuts.to_vec()),
        None => in_segments(team, &blocks)?,
    };
    let mut lower = lower_triangle(team, &blocks, &order)?;
    drop(blocks);
    // On single entries fill costs about what it saves.
    if B > 1 {
        lower = with_fill(team, &lower)?;
    }

    let mut shift = 0.0;
    let (factor, pivots) = loop {
        let mut factor = lower.clone();
        let diagonal = eliminate(
            team,
            &mut factor,
            &cuts,
            #[inline(always)]
            |_, own, finished| factor_row::<B, W>(own, finished, shift),
        )?;
        match diagonal {
            Some(pivots) => break (factor, pivots),
            // Entries of a scaled positive definite matrix are below 1, so a shift of n dominates.
            None if shift > n as f64 => {
                let cause = "A is not positive definite: an entry exceeds its two diagonal entries";
                return Err(Error::NotPositiveDefinite(cause.into()));
            }
            None => shift = (2.0 * shift).max(FIRST_SHIFT),
        }
    };
    drop(lower);

    // The pivots join the scaling, which leaves a factor with a unit diagonal.
    let scale =
        factor.per_row(team, |i| product(&pivots[i], &scaling.roots[order[i] as usize][1]))?;
    let basis = BlockBasis::new(n, collect(order.iter().map(|&i| slots[i as usize]))?, scale)?;
    let fits_single = pivots.iter().all(|inverse| squares(inverse) * SINGLE_PIVOT < 1.0);
    let finish = if fits_single && !textbook { finish::<f32, B, W> } else { finish::<f64, B, W> };
    Ok((finish(team, factor, &pivots, &cuts, basis)?, shift))
}

fn finish<H: Real, const B: usize, const W: usize>(
    team: &Team,
    factor: Blocks<f64, B>,
    pivots: &[Block<f64, B>],
    cuts: &[usize],
    basis: BlockBasis<B, W>,
) -> Result<Factored> {
    let unit = factor.into_values(team, |i, _, block| rounded(&product(&pivots[i], &block)))?;
    let sweeps = BlockSweeps::<H, B>::in_order(team, unit, cuts)?;
    Ok(Factored::of(Incomplete::<H, B, W> {
        scaled: ScaledUnknowns::new(Box::new(basis), 0),
        sweeps,
    }))
}

struct Incomplete<H: Real, const B: usize, const W: usize> {
    scaled: ScaledUnknowns<H>,
    sweeps: BlockSweeps<H, B>,
}

impl<H: Real, const B: usize, const W: usize> Operator<f64> for Incomplete<H, B, W> {
    fn size(&self) -> usize {
        self.scaled.size()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        self.scaled.apply(team, r, z, &PerColumn::all(0.0), |_, b, x, _| {
            let b = b.as_chunks().0;
            let x = x.as_chunks_mut().0;
            let rows = self.sweeps.rows().max(1);
            for (b, x) in b.chunks(rows).zip(x.chunks_mut(rows)) {
                self.sweeps.solve::<false, W>(team, Some(b), x);
                self.sweeps.solve::<true, W>(team, None, x);
            }
        })
    }
}

/// An order in which segments of rows can be swept at once, and where they start.
fn in_segments<const B: usize>(team: &Team, a: &Blocks<f64, B>) -> Result<(Vec<u32>, Vec<usize>)> {
    let reach = |i: usize| a.pattern(i).iter().map(|&j| (j as usize).abs_diff(i)).max();
    let rows = crate::graph::nodes::sample(a.rows());
    let typical = rows.clone().filter_map(reach).sum::<usize>() / rows.len() + 1;
    let most = (a.rows() / typical / THICKNESS).min(B * B * a.entries() / LARGE).clamp(4, 512);
    let segments = Colouring::new(team, a, a.rows(), 1 << most.ilog2())?.stages().concat();
    let mut order = collect(0..a.rows() as u32)?;
    order.iter_mut().zip(segments.iter().cloned().flatten()).for_each(|(to, i)| *to = i as u32);
    let ends =
        segments.iter().scan(0, |end, rows| Some(*end + rows.len()).inspect(|&sum| *end = sum));
    Ok((order, ends.collect()))
}

/// The blocks before the diagonal in the new `order`, with sorted columns.
fn lower_triangle<const B: usize>(
    team: &Team,
    a: &Blocks<f64, B>,
    order: &[u32],
) -> Result<Blocks<f64, B>> {
    let n = a.rows();
    let number = ordering::numbers(order, a.rows())?;
    let scratch = || Ok(Vec::new());
    Sparse::build(team, (n, n), a.grain() / B, scratch, |row, i, out| {
        let span = a.span(order[i] as usize..order[i] as usize + 1);
        row.extend(
            span.map(|at| (number[a.columns[at] as usize] as usize, at)).filter(|e| e.0 < i),
        );
        row.sort_unstable_by_key(|entry| entry.0);
        out.extend(row.drain(..).map(|(j, at)| (true, j, a.values[at])));
    })
}

/// Adds a zero block wherever one step of elimination would leave a large one. Hubs spread none.
fn with_fill<const B: usize>(team: &Team, lower: &Blocks<f64, B>) -> Result<Blocks<f64, B>> {
    let n = lower.rows();
    let longest = lower.longest_usual_row();
    let sizes = lower.map_values(team, |_, _, block| (squares(&block) / B as f64).sqrt())?;
    let below = sizes.transpose(team)?;
    let sums = Accumulator::maker(team, n);
    let scratch = || Ok((sums()?, Vec::new()));
    Sparse::build(team, (n, n), lower.grain() / B, scratch, |(sums, row), i, out| {
        for (k, size) in sizes.row(i).filter(|&(k, _)| below.pattern(k).len() <= longest) {
            sums.add(below.row(k).take_while(|entry| entry.0 < i), size);
        }
        sums.add(lower.pattern(i).iter().map(|&j| (j as usize, f64::INFINITY)), 1.0);
        row.extend(
            sums.drain().filter(|entry| entry.1 > FILL || entry.1.is_nan()).map(|entry| entry.0),
        );
        row.sort_unstable();
        let mut own = lower.row(i).peekable();
        out.extend(row.drain(..).map(|j| {
            (true, j, own.next_if(|entry| entry.0 == j).map_or(uniform(0.0), |entry| entry.1))
        }));
    })
}

/// Turns a row of A into that of the factor. It returns the inverse of the diagonal block.
#[inline(always)]
fn factor_row<const B: usize, const W: usize>(
    own: &mut [Block<f64, B>],
    finished: &Finished<B>,
    shift: f64,
) -> Option<Block<f64, B>> {
    let less = |a: &Block<f64, B>, sum| -> Block<f64, B> {
        let sum = unpadded::<B, W>(&sum);
        from_fn(|c| from_fn(|r| a[c][r] - sum[c][r]))
    };
    let mut square = [[0.0; W]; B];
    for at in 0..own.len() {
        let (columns, blocks, inverse) = finished.row(at);
        let mut known = [[0.0; W]; B];
        overlap(
            &finished.own()[..at],
            columns,
            #[inline(always)]
            |mine, theirs| add_product(&mut known, &own[mine], &transposed(&blocks[theirs])),
        );
        own[at] = product(&less(&own[at], known), &transposed(inverse));
        add_product(&mut square, &own[at], &transposed(&own[at]));
    }
    let mut sound = true;
    let [_, inverse] = roots(&less(&uniform(1.0 + shift), square), |_, pivot| {
        sound &= pivot > MIN_PIVOT;
        pivot
    });
    sound.then_some(inverse)
}

/// Visits the places where two sorted lists agree. A much longer one is searched, so a hub costs a
/// logarithm.
#[inline(always)]
fn overlap(first: &[u32], second: &[u32], mut visit: impl FnMut(usize, usize)) {
    let (mut i, mut j) = (0, 0);
    let search = [first.len() > 8 * second.len() + 32, second.len() > 8 * first.len() + 32];
    while i < first.len() && j < second.len() {
        let (one, other) = (first[i], second[j]);
        if one == other {
            visit(i, j);
        }
        (i, j) = (i + usize::from(one <= other), j + usize::from(other <= one));
        match search {
            [true, _] => i += first[i..].partition_point(|&k| k < other),
            [_, true] => j += second[j..].partition_point(|&k| k < one),
            _ => {}
        }
    }
}
