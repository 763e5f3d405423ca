//! The levels, from the finest down, for any coarsening.
//!
//! Each diagonal entry is followed down together with its *uncancelled* size: what it would be if no
//! coupling had cancelled any of it. The least ratio of the two is the *softness* of the hierarchy.

use super::border::Border;
use super::coarsest::{Coarsest, MAX_ROWS};
use super::cycle::{Cycle, Level};
use crate::Result;
use crate::number::Real;
use crate::preconditioner::basis::Basis;
use crate::runtime::Team;
use crate::sparse::Sparse;

/// A cycle amplifies a function by the inverse of the softness, and single-precision rounding with
/// it. Down to this softness the rounding stays a few percent of the correction, in the A-norm.
const SINGLE_PRECISION_LIMIT: f64 = 1e-10;
/// A level may have this many times the entries of the one before. On graphs without locality
/// wide interpolation makes it denser than that, and is then narrowed.
pub(super) const MAX_GROWTH: f64 = 1.25;
/// Coarsening has stalled if it keeps more than this share of the rows.
const STALLED: f64 = 0.9;
/// A level with so many times fewer entries than the one above is visited twice. That costs little,
/// and makes up for the error of its own coarse level.
const MUCH_SMALLER: usize = 4;
/// A second visit amplifies the rounding of the first by the inverse of the softness. So that must
/// be this many units of rounding.
const REVISITED: f64 = 100.0;

/// Whether an interpolation leaves a next level that is worth having.
pub(super) fn shrinks<T: crate::sparse::Entry>(p: &Sparse<T>) -> bool {
    p.width > 0 && p.width as f64 <= STALLED * p.rows() as f64
}

/// The finest level of a hierarchy.
#[derive(Clone, Copy)]
pub(super) struct Finest<'a> {
    pub team: &'a Team<'a>,
    pub a: &'a Sparse<'a, f64>,
    pub border: &'a Border,
    /// Given if it is itself the coarse level of another hierarchy.
    pub uncancelled: Option<&'a [f64]>,
    /// The vector on which the rows cancel, if that is not constant.
    pub smooth: Option<&'a [f64]>,
    /// What was chosen on each level for an earlier matrix. It is not chosen again.
    pub earlier: &'a [Sparse<'static, f64>],
}

/// What is kept of a set-up, level by level. It is `None` if it is not wanted.
#[derive(Default)]
pub(crate) struct LevelChoices {
    /// What a refresh needs: classical interpolations, or else aggregates.
    pub(super) choices: Option<Vec<Sparse<'static, f64>>>,
}

/// A part's rows of the system that remains, without the couplings to other processes.
#[derive(Default)]
pub(crate) struct Remainder {
    pub matrix: Sparse<'static, f64>,
    pub uncancelled: Vec<f64>,
    /// Where each unknown of the border is now.
    pub border: Vec<u32>,
    /// The node of each unknown. Empty for a scalar problem.
    pub nodes: Vec<u32>,
}

/// A way to coarsen, with the smoother that suits it, and the level that it has reached.
pub(super) trait Coarsening<H> {
    /// The rows and the entries of that level.
    fn size(&self) -> (usize, usize);

    fn softness(&self) -> f64;

    /// Makes the level that is `depth` below the finest, and moves on to the next, if it has one.
    fn coarsen(&mut self, depth: usize, record: &mut LevelChoices) -> Result<Box<dyn Level<H>>>;

    fn coarsest(&self) -> Result<Coarsest>;

    /// Whether, with a border, this level is better left to the next stage.
    fn is_left_over(&self, depth: usize) -> bool;

    /// With the restriction to it from a vector of the last level.
    fn remainder(&self) -> Result<(Remainder, Sparse<'static, f64>)>;
}

/// A coarsening at the finest level, and the basis of that level.
pub(super) type Start<'a, H> = (Box<dyn Coarsening<H> + 'a>, Box<dyn Basis<H>>);

pub(super) struct Hierarchy<H> {
    pub cycle: Cycle<H>,
    /// The rows and entries of each level.
    pub sizes: Vec<(usize, usize)>,
    /// Whether single precision would be safe.
    pub fits_single: bool,
}

impl<H: Real> Hierarchy<H> {
    /// One that is `open` has a border, and ends in a remainder instead of a coarsest solve.
    pub fn new(
        coarsening: &mut dyn Coarsening<H>,
        basis: Box<dyn Basis<H>>,
        open: bool,
        record: &mut LevelChoices,
    ) -> Result<Self> {
        let mut levels = vec![];
        let mut sizes = vec![];
        let mut coarsest = None;
        let mut softness = 1.0f64;
        loop {
            sizes.push(coarsening.size());
            softness = softness.min(coarsening.softness());
            if open && coarsening.is_left_over(levels.len()) {
                break;
            }
            if !open && coarsening.size().0 <= MAX_ROWS {
                softness = softness.min(coarsest.insert(coarsening.coarsest()?).softness);
                break;
            }
            let level = coarsening.coarsen(levels.len(), record)?;
            let stalled = level.sizes()[1] == 0;
            levels.extend((!(stalled && open)).then_some((level, 1)));
            if stalled {
                break;
            }
        }
        if !open && softness >= REVISITED * H::EPSILON {
            for ((level, visits), sizes) in levels.iter_mut().skip(1).zip(sizes.windows(2)) {
                *visits += usize::from(level.resumes() && MUCH_SMALLER * sizes[1].1 <= sizes[0].1);
            }
        }
        let fits_single = softness >= SINGLE_PRECISION_LIMIT;
        Ok(Self { cycle: Cycle::new(basis, levels, coarsest), sizes, fits_single })
    }
}
