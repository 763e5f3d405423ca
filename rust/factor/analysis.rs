//! The order, the shape and the cost of a factor, found without computing it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::assembly::Assembly;
use super::layout::{FactorLayout, work_space};
use super::ordering::{Ordering, Unordered};
use super::tree::Tree;
use crate::graph::fill::{Cost, FactorShape, Supernode};
use crate::graph::nodes::NodeFinder;
use crate::graph::{NONE, nodes};
use crate::number::Scalar;
use crate::operator::{Matrix, Operator};
use crate::runtime::Team;
use crate::runtime::machine::{describe_bytes, room_for};
use crate::runtime::memory::collect;
use crate::{Error, Result};

/// An order is kept for a new pattern up to this many times the work that it first gave, and down to
/// so many times fewer entries in A.
const STILL_SUITS: f64 = 1.5;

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
    /// The work for the pattern whose ordering it has, and the entries of that pattern.
    pub(super) ordered: Ordered,
    pub(super) size: usize,
    pub(super) sparse: bool,
    pub(super) layout: Arc<FactorLayout>,
    /// Given if it is bound to one pattern, which is then trusted to be that of each matrix.
    pub(super) assembly: Option<Arc<Assembly>>,
}

/// An analysis, or what the ordering had shown when it was left off.
pub(crate) type Analysed<A = Analysis> = std::result::Result<A, Cost>;

impl Analysis {
    /// Finds a narrow band, or else orders a sparse matrix by nested dissection or minimum degree.
    pub fn new<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Self> {
        let found = Self::within(team, a, &|a| nodes::find(team, a), &Ordering::Quick, &Cost::ANY)?;
        found.map_err(|_| Error::TooLarge("the Cholesky factor is too large to index".into()))
    }

    /// The same with this `ordering`, unless that is seen to cost more than `most`.
    pub(crate) fn within<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        nodes: NodeFinder,
        ordering: &Ordering,
        most: &Cost,
    ) -> Result<Analysed> {
        if !a.is_sparse() {
            return Self::dense(a, ordering).map(Ok);
        }
        let unordered = Unordered { team, a: &a.real_form(team)?, parts: T::PARTS };
        Ok(unordered.lay_out(ordering, nodes, most)?.map(|layout| Self::found(layout, a)))
    }

    /// That of a dense matrix, which is one supernode.
    pub(crate) fn dense<T: Scalar>(a: &Matrix<T>, ordering: &Ordering) -> Result<Self> {
        let columns = 0..a.size() as u32;
        let order =
            ordering.fixed(a.order(), T::PARTS)?.map_or_else(|| collect(columns.clone()), Ok)?;
        let whole = Supernode { columns, rows: 0..0, parent: NONE };
        let shape = FactorShape { order, supernodes: vec![whole], rows: Vec::new() };
        Ok(Self::found(FactorLayout::Tree(Tree::new(&Team::new(1), shape, false)?), a))
    }

    pub(super) fn found<T: Scalar>(layout: FactorLayout, a: &Matrix<T>) -> Self {
        let new = Self::of(layout, a.size(), a.is_sparse(), Ordered::default());
        Self { ordered: Ordered { work: new.work, entries: a.entries() }, ..new }
    }

    pub(super) fn of(layout: FactorLayout, size: usize, sparse: bool, ordered: Ordered) -> Self {
        let (entries, longest_row) = match &layout {
            FactorLayout::Band(band) => (size * band.stride(), band.longest_row()),
            FactorLayout::Tree(tree) => (tree.entries, tree.longest_row),
        };
        let work = layout.work();
        let work_space =
            if let FactorLayout::Tree(tree) = &layout { work_space(tree, true) } else { 0 };
        let layout = Arc::new(layout);
        Self {
            entries,
            work_space,
            work,
            longest_row,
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
        let unordered = Unordered { team, a: &a.real_form(team)?, parts: T::PARTS };
        let most = Cost { work: STILL_SUITS * self.ordered.work, ..Cost::ANY };
        let layout = unordered.in_order(&tree.order, &most)?.ok();
        let Some(layout) = layout.filter(|layout| layout.work() <= most.work) else {
            return Ok(None);
        };
        Self::of(layout, self.size, true, self.ordered).bound(team, a)
    }

    pub(crate) fn is_sparse(&self) -> bool {
        self.sparse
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
        analyse: impl FnOnce(&Cost) -> Result<Analysed<Arc<Self>>>,
    ) -> Result<Arc<Self>> {
        let room = budget.min(room_for(4.0 * (a.size() as f64).powi(2)));
        let found = analyse(&Cost { front: room / 8.0, ..Cost::ANY })?.ok();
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
