//! Products and parallel sweeps with a sparse matrix of blocks.

use std::array::from_fn;
use std::ops::Range;

use super::Sparse;
use super::stages::{stages, sweep};
use crate::Result;
use crate::dense::block::{Block, add_column, rounded, transposed};
use crate::number::Real;
use crate::runtime::Team;
use crate::runtime::memory::Shared;
use crate::runtime::simd::{gathering, prefetch, vectorized};

pub(crate) type Blocks<H, const B: usize> = Sparse<'static, Block<H, B>>;

/// Blocks in a task of a product.
const TASK_BLOCKS: usize = 1 << 13;
/// Bytes by which the values are fetched ahead of their use.
const AHEAD: usize = 1536;

/// Consecutive rows in equal segments, coloured so that no two of one colour are coupled.
pub(crate) struct Colouring {
    rows: usize,
    length: usize,
    colours: Vec<usize>,
}

impl Colouring {
    /// About `count` segments of the first `rows` of the square matrix `a`.
    pub fn new<T: super::Entry>(
        team: &Team,
        a: &Sparse<T>,
        rows: usize,
        count: usize,
    ) -> Result<Self> {
        let length = rows.div_ceil(count.max(1)).max(1);
        let coupled = team.map(rows, length, |own| {
            let mut coupled = vec![false; rows.div_ceil(length)];
            let columns = &a.columns[a.span(own)];
            let size = length as u32;
            columns
                .iter()
                .filter(|&&j| (j as usize) < rows)
                .for_each(|&j| coupled[(j / size) as usize] = true);
            Ok(coupled)
        })?;
        let mut colours = Vec::new();
        for s in 0..coupled.len() {
            let mut taken = vec![false; s + 1];
            (0..s)
                .filter(|&t| coupled[s][t] || coupled[t][s])
                .for_each(|t| taken[colours[t]] = true);
            colours.push(taken.iter().take_while(|&&taken| taken).count());
        }
        Ok(Self { rows, length, colours })
    }

    /// The segments of each colour.
    pub fn stages(&self) -> Vec<Vec<Range<usize>>> {
        let mut stages = vec![Vec::new(); self.colours.iter().max().map_or(0, |last| last + 1)];
        for (s, &colour) in self.colours.iter().enumerate() {
            stages[colour].push(s * self.length..self.rows.min((s + 1) * self.length));
        }
        stages
    }

    /// Rows are swept in the order of this key. Those in no segment never have their turn.
    #[inline(always)]
    fn turn(&self, i: usize) -> u64 {
        if i >= self.rows {
            return u64::MAX;
        }
        (self.colours[(i as u32 / self.length as u32) as usize] as u64) << 32 | i as u64
    }
}

/// A symmetric matrix `L + I + U`, where L holds the couplings of a row to those swept before it.
pub(crate) struct BlockSweeps<H: Real, const B: usize> {
    lower: Blocks<H, B>,
    upper: Blocks<H, B>,
    /// No segment of a stage is coupled to another of that stage.
    stages: Vec<Vec<Range<usize>>>,
}

impl<H: Real, const B: usize> BlockSweeps<H, B> {
    /// From the entries of `a` off its diagonal, swept colour by colour in `count` segments.
    /// Only the first `rows` are swept. The others have all their entries in U.
    pub fn coloured(team: &Team, a: &Blocks<f64, B>, rows: usize, count: usize) -> Result<Self> {
        assert!(a.width == a.rows() && rows <= a.rows());
        let colouring = Colouring::new(team, a, rows, count)?;
        let half = |lower: bool| {
            Sparse::of_rows(team, (a.rows(), a.rows()), a.grain() / 4, |i, out| {
                let own = colouring.turn(i);
                let side =
                    |j: usize| (j != i) & (((i < rows) & (colouring.turn(j) < own)) == lower);
                out.extend(a.row(i).map(|(j, block)| (side(j), j, rounded(&block))));
            })
        };
        let (lower, upper) = (half(true)?, half(false)?);
        // A `Sparse` vouches for nothing, and the sweeps do not check their columns.
        for half in [&lower, &upper] {
            assert!(half.columns.iter().fold(0, |last, &j| last.max(j as usize + 1)) <= a.rows());
        }
        Ok(Self { lower, upper, stages: colouring.stages() })
    }

    /// From L, swept in the order of its rows. Segments lie between `cuts`.
    pub fn in_order(team: &Team, lower: Blocks<H, B>, cuts: &[usize]) -> Result<Self> {
        assert!(lower.width == lower.rows());
        let stages = stages(team, &lower, cuts, false)?;
        let mut upper = lower.transpose(team)?;
        upper
            .update_rows(team, |_, _, blocks| blocks.iter_mut().for_each(|b| *b = transposed(b)))?;
        Ok(Self { lower, upper, stages })
    }

    pub fn rows(&self) -> usize {
        self.lower.rows()
    }

    /// The rows that a sweep changes, which are the first ones.
    pub fn swept(&self) -> usize {
        self.stages.iter().flatten().map(Range::len).sum()
    }

    pub fn lower(&self) -> &Blocks<H, B> {
        &self.lower
    }

    pub fn upper(&self) -> &Blocks<H, B> {
        &self.upper
    }

    /// Solves `(I + L)x = b`, or `(I + U)x = b` if `BACKWARD`. Without `b` it is `x` itself.
    pub fn solve<const BACKWARD: bool, const W: usize>(
        &self,
        team: &Team,
        b: Option<&[[H; W]]>,
        x: &mut [[H; W]],
    ) {
        self.sweep::<BACKWARD, 1, W>(team, [if BACKWARD { &self.upper } else { &self.lower }], b, x)
    }

    /// One sweep of Gauss–Seidel from the given `x`.
    pub fn relax<const BACKWARD: bool, const W: usize>(
        &self,
        team: &Team,
        b: &[[H; W]],
        x: &mut [[H; W]],
    ) {
        let halves = if BACKWARD { [&self.lower, &self.upper] } else { [&self.upper, &self.lower] };
        self.sweep::<BACKWARD, 2, W>(team, halves, Some(b), x)
    }

    fn sweep<const BACKWARD: bool, const N: usize, const W: usize>(
        &self,
        team: &Team,
        halves: [&Blocks<H, B>; N],
        b: Option<&[[H; W]]>,
        x: &mut [[H; W]],
    ) {
        let isa = team.isa();
        let last = self.stages.len().saturating_sub(1);
        let in_turn = (0..self.stages.len())
            .map(|turn| &self.stages[if BACKWARD { last - turn } else { turn }]);
        sweep(team, in_turn, self.rows(), b, x, |rows, b, x| {
            let halves = halves.map(BlockRows::of);
            gathering!(isa, || {
                for k in 0..rows.len() {
                    let i = if BACKWARD { rows.end - 1 - k } else { rows.start + k };
                    // SAFETY: the halves are square, so each column is a row of x. No other task of this
                    // stage reads or writes row i, or writes a row that it is coupled to.
                    unsafe {
                        let sum = row_sum::<_, B, W, N, BACKWARD>(&halves, i, |j| x.add(j));
                        let own = *b.add(i);
                        *x.add(i) = from_fn(|lane| own[lane] - sum[lane]);
                    }
                }
            })
        });
    }
}

/// The arrays of a matrix, where a loop can keep them in registers.
#[derive(Clone, Copy)]
struct BlockRows<'a, H, const B: usize>(&'a [u32], &'a [u32], &'a [Block<H, B>]);

impl<'a, H: Real, const B: usize> BlockRows<'a, H, B> {
    fn of(a: &'a Blocks<H, B>) -> Self {
        Self(&a.starts, &a.columns, &a.values)
    }
}

/// Row i of the sum of `parts`, times the vector whose items `x` points to.
///
/// # Safety
/// Each pointer must be valid for reading.
#[inline(always)]
unsafe fn row_sum<H: Real, const B: usize, const W: usize, const N: usize, const BACKWARD: bool>(
    parts: &[BlockRows<H, B>; N],
    i: usize,
    x: impl Fn(usize) -> *const [H; W],
) -> [H; W] {
    let mut sums = [[H::ZERO; W]; B];
    for &BlockRows(starts, columns, blocks) in parts {
        let span = starts[i] as usize..starts[i + 1] as usize;
        let columns = &columns[span.clone()];
        let blocks = &blocks[span];
        for at in 0..columns.len() {
            let at = if BACKWARD { columns.len() - 1 - at } else { at };
            let block = &blocks[at];
            let x = x(columns[at] as usize).cast::<H>();
            if B > 1 {
                let ahead = if BACKWARD { -(AHEAD as isize) } else { AHEAD as isize };
                prefetch(std::ptr::from_ref(block).wrapping_byte_offset(ahead));
            }
            for k in 0..B {
                // SAFETY: the caller vouches for the pointer, and k is below W.
                add_column(&mut sums[k], block, k, unsafe { *x.add(k) });
            }
        }
    }
    from_fn(|lane| (1..B).fold(sums[0][lane], |total, k| total + sums[k][lane]))
}

/// Hands each row's product with `x`, summed over `parts`, to `finish` along with its output.
pub(crate) fn multiply<H: Real, const B: usize, const W: usize, const N: usize>(
    team: &Team,
    parts: [&Blocks<H, B>; N],
    x: &[[H; W]],
    y: &mut [[H; W]],
    finish: impl Fn(usize, [H; W], &mut [H; W]) + Sync,
) {
    let isa = team.isa();
    let entries = parts[0].entries() * N;
    let grain = (TASK_BLOCKS * y.len() / (entries + y.len() + 1)).max(1);
    team.pass((y.len(), 1), grain, [y], |rows, _, [y]| {
        let parts = parts.map(BlockRows::of);
        gathering!(isa, || {
            for (i, y) in rows.zip(y) {
                // SAFETY: each pointer comes from a reference.
                finish(i, unsafe { row_sum::<_, B, W, N, false>(&parts, i, |j| &x[j]) }, y);
            }
        });
        []
    });
}

/// Rewrites the rows of the strict lower triangle `l` in order, segments between `cuts` at once
/// where they can be. `row(i, its blocks, the finished rows)` returns that row's diagonal block,
/// or `None` to give up.
pub(crate) fn eliminate<const B: usize>(
    team: &Team,
    l: &mut Blocks<f64, B>,
    cuts: &[usize],
    row: impl Fn(usize, &mut [Block<f64, B>], &Finished<B>) -> Option<Block<f64, B>> + Sync,
) -> Result<Option<Vec<Block<f64, B>>>> {
    /// Rows between two looks at Ctrl-C, for each segment of a stage.
    const ROWS_AT_ONCE: usize = 1 << 12;
    let stages = stages(team, l, cuts, false)?;
    let mut diagonal = crate::runtime::memory::zeros(l.rows())?;
    let blocks = Shared::new(l.values.to_mut());
    let shared = Shared::new(&mut diagonal[..]);
    let isa = team.isa();
    let starts = &*l.starts;
    let columns = &*l.columns;
    for stage in &stages {
        for done in (0..stage.iter().map(Range::len).max().unwrap_or(0)).step_by(ROWS_AT_ONCE) {
            let sound = team.each(stage.iter(), |rows| {
                Ok(vectorized!(isa, || {
                    for i in rows.clone().skip(done).take(ROWS_AT_ONCE) {
                        let span = starts[i] as usize..starts[i + 1] as usize;
                        let own = &columns[span.clone()];
                        let finished =
                            Finished { own, starts, columns, blocks: &blocks, diagonal: &shared };
                        // SAFETY: row i is this task's, and no task reads it before it is done.
                        let (own, slot) = unsafe { (blocks.part(span), shared.part(i..i + 1)) };
                        let Some(block) = row(i, own, &finished) else { return false };
                        slot[0] = block;
                    }
                    true
                }))
            })?;
            if sound.contains(&false) {
                return Ok(None);
            }
        }
    }
    Ok(Some(diagonal))
}

/// The rows that the one being eliminated is coupled to.
pub(crate) struct Finished<'a, const B: usize> {
    /// The columns of the row being eliminated.
    own: &'a [u32],
    starts: &'a [u32],
    columns: &'a [u32],
    blocks: &'a Shared<'a, Block<f64, B>>,
    diagonal: &'a Shared<'a, Block<f64, B>>,
}

impl<const B: usize> Finished<'_, B> {
    /// The columns of the row being eliminated.
    #[inline(always)]
    pub fn own(&self) -> &[u32] {
        self.own
    }

    /// The columns, the blocks and the diagonal block of row `own[at]`.
    #[inline(always)]
    pub fn row(&self, at: usize) -> (&[u32], &[Block<f64, B>], &Block<f64, B>) {
        let j = self.own[at] as usize;
        let span = self.starts[j] as usize..self.starts[j + 1] as usize;
        let columns = &self.columns[span.clone()];
        // SAFETY: `stages` put row j in an earlier stage or earlier in this segment, so it is done.
        unsafe {
            let blocks =
                std::slice::from_raw_parts(self.blocks.pointer().add(span.start), span.len());
            (columns, blocks, &*self.diagonal.pointer().add(j))
        }
    }
}
