//! The order, the shape and the cost of a factor, found without computing it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::accumulation::accumulating;
use super::assembly::Assembly;
use super::band::Band;
use super::search::Search;
use super::tree::{Piece, Tree};
use super::work::Schedule;
use crate::graph::elimination::{Elimination, FactorShape, Supernode};
use crate::graph::nodes::{NodeFinder, Regular};
use crate::graph::weighted::Graph;
use crate::graph::{Cost, NONE, breadth_first, nodes};
use crate::number::Scalar;
use crate::operator::{Matrix, Operator};
use crate::runtime::Team;
use crate::runtime::machine::{describe_bytes, room_for};
use crate::runtime::memory::collect;
use crate::sparse::Sparse;
use crate::{Error, Result};

/// A band is factorised as it is while the square of its width is at most this. Beyond that an
/// ordering saves more than it costs.
const NARROW: f64 = 600.0;
/// This is added for each entry in a row.
const NARROW_PER_ENTRY: f64 = 150.0;
/// An order is kept for a new pattern up to this many times the work that it first gave, and down to
/// so many times fewer entries in A.
const STILL_SUITS: f64 = 1.5;
/// The work space may be so many times the factor, or else so many numbers, before threads give up
/// working on several subtrees at once.
const WORK_SPACE: usize = 3;
const NEGLIGIBLE_NUMBERS: usize = 1 << 18;

#[allow(clippy::large_enum_variant, reason = "there is one of these, behind a pointer")]
pub(super) enum FactorLayout {
    Band(Band),
    Tree(Tree),
}

impl FactorLayout {
    /// The tree of this shape, or a sequential one if the work space would dwarf the factor.
    fn of(shape: FactorShape) -> Result<Self> {
        let tree = Tree::new(shape, false)?;
        let stacks: usize = tree.pieces.iter().map(Piece::stacks).sum();
        if Schedule::new(&tree, true).extra_space + stacks
            <= WORK_SPACE * tree.entries + NEGLIGIBLE_NUMBERS
        {
            return Ok(Self::Tree(tree));
        }
        Tree::new(accumulating(&tree.shape()?)?, true).map(Self::Tree)
    }
}

/// The numbers that a factorisation needs beside a factor that it is to `keep`, or else in all. Each
/// further thread adds the stacks of one piece. Negligible stacks are not counted.
fn work_space(tree: &Tree, keep: bool) -> usize {
    let stacks = tree.pieces.iter().map(Piece::stacks).max().unwrap_or(0);
    Schedule::new(tree, keep).extra_space + stacks.saturating_sub(NEGLIGIBLE_NUMBERS)
}

/// The work that an ordering gave for the matrix that it was made for, and the entries of that matrix.
#[derive(Clone, Copy, Default)]
pub(super) struct Ordered {
    pub work: f64,
    pub entries: usize,
}

/// The cost and the shape of a factor.
#[derive(Clone)]
pub struct Analysis {
    /// The numbers that the factor stores.
    pub entries: usize,
    /// The numbers that computing it takes besides.
    pub work_space: usize,
    /// The operations that it takes.
    pub work: f64,
    /// The most entries in one of its rows, which bounds the length of every inner product.
    pub longest_row: usize,
    /// What it took to find, as in [`Cost::effort`].
    #[cfg_attr(not(feature = "python"), allow(dead_code))]
    pub(crate) effort: f64,
    /// The work for the pattern whose ordering it has, and the entries of that pattern.
    pub(super) ordered: Ordered,
    pub(super) size: usize,
    pub(super) sparse: bool,
    pub(super) layout: Arc<FactorLayout>,
    /// Given if it is bound to one pattern, which is then trusted to be that of each matrix.
    pub(super) assembly: Option<Arc<Assembly>>,
}

/// Whether a matrix of this half bandwidth, with so many entries in a row, is factorised as a band.
pub(crate) fn is_narrow(width: usize, row: f64) -> bool {
    (width as f64).powi(2) <= NARROW + NARROW_PER_ENTRY * row.min(width as f64)
}

impl Analysis {
    /// Finds a narrow band, or else orders a sparse matrix by nested dissection or minimum degree.
    pub fn new<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Self> {
        let found = Self::within(team, a, &|a| nodes::find(team, a), &Cost::ANY, &mut None)?;
        found.ok_or(Error::TooLarge("the Cholesky factor is too large to index".into()))
    }

    /// Finds a narrow band, or else orders a sparse matrix. `None` if the ordering was left off, because
    /// it was seen to cost more than `most`. Its `search` then goes on from there another time.
    pub(crate) fn within<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        nodes: NodeFinder,
        most: &Cost,
        search: &mut Option<Search>,
    ) -> Result<Option<Self>> {
        if !a.is_sparse() {
            return Self::whole(a).map(Some);
        }
        let mut begun = match search.take() {
            Some(begun) => begun,
            None => {
                let rows = a.real_form(team)?;
                if let Some(band) = band(team, &rows, T::PARTS)? {
                    return Ok(Some(Self::found(FactorLayout::Band(band), a)));
                }
                Search::new(team, &rows, nodes, T::PARTS)?
            }
        };
        let Some(shape) = begun.advance(team, most)? else {
            *search = Some(begun);
            return Ok(None);
        };
        let effort = begun.least().effort;
        drop(begun);
        Ok(Some(Self { effort, ..Self::found(FactorLayout::of(shape)?, a) }))
    }

    /// That of a dense matrix, which is one supernode.
    pub(crate) fn whole<T: Scalar>(a: &Matrix<T>) -> Result<Self> {
        let columns = 0..a.size() as u32;
        let order = collect(columns.clone())?;
        let whole = Supernode { columns, rows: 0..0, parent: NONE };
        let shape = FactorShape { order, supernodes: vec![whole], rows: Vec::new() };
        Ok(Self::found(FactorLayout::Tree(Tree::new(shape, false)?), a))
    }

    fn found<T: Scalar>(layout: FactorLayout, a: &Matrix<T>) -> Self {
        let new = Self::of(layout, a.size(), a.is_sparse(), Ordered::default());
        Self { ordered: Ordered { work: new.work, entries: a.entries() }, ..new }
    }

    pub(super) fn of(layout: FactorLayout, size: usize, sparse: bool, ordered: Ordered) -> Self {
        let (entries, work, longest_row) = match &layout {
            FactorLayout::Band(band) => {
                (size * band.stride(), (size * (band.width + 1).pow(2)) as f64, band.width + 1)
            }
            FactorLayout::Tree(tree) => (tree.entries, tree.work, tree.longest_row),
        };
        let work_space =
            if let FactorLayout::Tree(tree) = &layout { work_space(tree, true) } else { 0 };
        let layout = Arc::new(layout);
        Self {
            entries,
            work_space,
            work,
            longest_row,
            effort: 0.0,
            ordered,
            size,
            sparse,
            layout,
            assembly: None,
        }
    }

    /// The same, bound to the pattern of `a`, so that a factorisation has nothing to look up. `None` if
    /// an entry has no place in the factor.
    pub(crate) fn bound<T: Scalar>(&self, team: &Team, a: &Matrix<T>) -> Result<Option<Self>> {
        if !self.sparse || (a.size(), a.is_sparse()) != (self.size, true) {
            return Ok(
                (a.size() == self.size && a.is_sparse() == self.sparse).then(|| self.clone())
            );
        }
        let rows = a.real_form(team)?;
        let found = match &*self.layout {
            FactorLayout::Band(band) if !band.holds(&rows) => None,
            FactorLayout::Band(_) => Assembly::new(team, None, &rows)?,
            FactorLayout::Tree(tree) => Assembly::new(team, Some(tree), &rows)?,
        };
        Ok(found.map(|found| Self { assembly: Some(Arc::new(found)), ..self.clone() }))
    }

    /// What is left of it for another pattern: all if that fits the factor, or else the order if that
    /// still suits. The result is bound to the new pattern.
    pub(crate) fn carried<T: Scalar>(&self, team: &Team, a: &Matrix<T>) -> Result<Option<Self>> {
        let alike = self.sparse && a.is_sparse() && a.size() == self.size;
        if !alike || STILL_SUITS * (a.entries() as f64) < self.ordered.entries as f64 {
            return Ok(None);
        }
        let whole = self.bound(team, a)?;
        let layout = &*self.layout;
        let (None, FactorLayout::Tree(tree)) = (&whole, layout) else { return Ok(whole) };
        let groups = Regular { size: T::PARTS, by_component: false }.groups(self.size)?;
        let order = collect(tree.order.chunks(T::PARTS).map(|own| own[0] / T::PARTS as u32))?;
        let graph = Graph::of(team, &a.real_form(team)?, &groups)?;
        let found = Elimination::new(team, &graph, &order)?;
        if found.work > STILL_SUITS * self.ordered.work {
            return Ok(None);
        }
        let layout = FactorLayout::of(found.shape(team, &graph, &|v| groups.members(v))?)?;
        Self::of(layout, self.size, true, self.ordered).bound(team, a)
    }

    pub(crate) fn is_bound(&self) -> bool {
        self.assembly.is_some()
    }

    /// The same for any pattern that fits, which each factorisation then checks.
    pub(crate) fn unbound(&self) -> Self {
        Self { assembly: None, ..self.clone() }
    }

    /// What `analyse` finds, if there is room to compute the factor without keeping it.
    pub(crate) fn affordable<T: Scalar>(
        a: &Matrix<T>,
        budget: f64,
        analyse: impl FnOnce(&Cost) -> Result<Option<Arc<Self>>>,
    ) -> Result<Arc<Self>> {
        let room = budget.min(room_for(4.0 * (a.size() as f64).powi(2)));
        let found = analyse(&Cost { front: room / 8.0, ..Cost::ANY })?;
        let bytes =
            found.as_ref().map(|found| 8.0 * found.peak().min(found.passing_entries()) as f64);
        found.filter(|_| bytes.is_some_and(|bytes| bytes <= room)).ok_or_else(|| {
            Error::TooLarge(format!(
                "a Cholesky factorisation needs {}more than the {} that factor_budget or the free \
                 memory allows",
                bytes.map_or(String::new(), |bytes| format!("{}, ", describe_bytes(bytes))),
                describe_bytes(room)
            ))
        })
    }

    /// The numbers that are held at once while a factor is computed and kept.
    pub fn peak(&self) -> usize {
        self.entries + self.work_space
    }

    /// The numbers that are held at once if finished columns are dropped.
    pub fn passing_entries(&self) -> usize {
        if let FactorLayout::Tree(tree) = &*self.layout {
            work_space(tree, false)
        } else {
            self.entries
        }
    }

    /// How far the latest factorisation has come, from 0 to 1. Another thread may ask meanwhile.
    /// It counts whole fronts, so a dense matrix stays at 0 until the end, and a band always does.
    pub fn share_finished(&self) -> f64 {
        let FactorLayout::Tree(tree) = &*self.layout else { return 0.0 };
        let whole: u64 = tree.pieces.iter().map(|piece| piece.cost as u64).sum();
        (tree.finished.load(Relaxed) as f64 / whole.max(1) as f64).min(1.0)
    }

    /// Whether it is a band, which is always factorised in double precision.
    pub(crate) fn is_band(&self) -> bool {
        matches!(*self.layout, FactorLayout::Band(_))
    }
}

/// The matrix as a narrow band, in its own order or in breadth-first order from one end. That would
/// tear the two `parts` of a complex unknown apart.
fn band(team: &Team, a: &Sparse<f64>, parts: usize) -> Result<Option<Band>> {
    let n = a.rows();
    let row = a.entries() as f64 / a.rows().max(1) as f64;
    let Some(widest) = (0..).take_while(|&width| is_narrow(width, row)).last() else {
        return Ok(None);
    };
    let own = Band::new(team, a, None, widest)?;
    if own.is_some() || parts == 2 {
        return Ok(own);
    }
    // Only a much narrower band repays the scattered reads of another order.
    let search = |root: usize| {
        breadth_first::search(n, |i| a.pattern(i), (root..n).chain(0..root), widest / 2, &|| {
            team.checkpoint()
        })
    };
    let Some(first) = search(0)? else { return Ok(None) };
    let again = search(first[n - 1] as usize)?;
    Band::new(team, a, Some(again.unwrap_or(first)), widest / 2)
}
