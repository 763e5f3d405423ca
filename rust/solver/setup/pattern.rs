//! The first stage: what follows from the places of A's entries, whatever their values.
//!
//! Each part is made when it is first asked for, and then serves every matrix with this pattern.
//! Components and identity rows are not among them, since a stored zero couples nothing. Nor is a
//! repacked layout, which stores equal diagonals once.

use std::sync::Arc;

use crate::Result;
#[cfg(feature = "cholesky")]
use crate::factor::{Analysed, Analysis};
#[cfg(feature = "cholesky")]
use crate::graph::fill::Cost;
use crate::graph::nodes::{self, Groups};
use crate::graph::ordering::Ordering;
#[cfg(feature = "cholesky")]
use crate::number::Scalar;
#[cfg(feature = "cholesky")]
use crate::operator::Matrix;
use crate::runtime::Team;
use crate::runtime::memory::Found;
#[cfg(feature = "cholesky")]
use crate::runtime::memory::lock;
use crate::solver::select::extent::Extent;
use crate::sparse::Sparse;

/// An order of the unknowns, and their nodes in that order.
#[derive(Default)]
pub(crate) struct Numbering {
    /// Empty for the caller's own order.
    pub ordering: Ordering,
    nodes: Found<Option<Arc<Groups>>>,
}

impl Numbering {
    pub fn new(ordering: Ordering) -> Self {
        Self { ordering, nodes: Found::default() }
    }

    /// The caller's number of each unknown, unless that is this one.
    pub fn order(&self) -> Option<&[u32]> {
        Some(&self.ordering.order[..]).filter(|order| !order.is_empty())
    }

    /// The caller's number of unknown `i`.
    pub fn old(&self, i: usize) -> usize {
        self.ordering.order.get(i).map_or(i, |&old| old as usize)
    }

    /// `a` is the real form, in this order.
    pub fn nodes(&self, team: &Team, a: &Sparse<f64>) -> Result<Option<Arc<Groups>>> {
        self.nodes.or(|| nodes::find(team, a)).map(|found| (*found).clone())
    }
}

#[derive(Default)]
pub(crate) struct Pattern {
    /// The order, and a hash of the places. A chance match would cost an error or iterations, and never a
    /// false answer: the verdict and the proofs trust none of this.
    key: (usize, u64),
    pub given: Arc<Numbering>,
    /// Breadth first, for the cache.
    pub local: Found<Numbering>,
    /// In domains that can be swept at once.
    pub domains: Found<Numbering>,
    pub colours: Found<Numbering>,
    pub extent: Found<Extent>,
    #[cfg(feature = "cholesky")]
    pub analysis: Found<Analysis>,
    /// The same with the place of each entry, once a second factor is to be made.
    #[cfg(feature = "cholesky")]
    pub bound: Found<Analysis>,
    /// What an ordering had shown when it was left off.
    #[cfg(feature = "cholesky")]
    pub least: Found<Cost>,
    #[cfg(feature = "cholesky")]
    account: std::sync::Mutex<Account>,
}

/// The work with the factors of a pattern.
#[cfg(feature = "cholesky")]
#[derive(Clone, Copy, Default)]
struct Account {
    /// The price of those that have been made, and with recycling, of their solves.
    spent: f64,
    /// Whether the best ordering has been sought.
    reordered: bool,
}

impl Pattern {
    /// That of an `earlier` matrix if it has the same `order` and `hash` of its places, or else a new one.
    pub fn shared(order: usize, hash: u64, earlier: Option<&Arc<Self>>) -> Arc<Self> {
        let key = (order, hash);
        let same = earlier.filter(|earlier| earlier.key == key).cloned();
        same.unwrap_or_else(|| Arc::new(Self { key, ..Self::default() }))
    }

    /// Takes over what it can of the factor's analysis for an `earlier` pattern.
    #[cfg(feature = "cholesky")]
    pub fn inherit<T: Scalar>(&self, team: &Team, a: &Matrix<T>, earlier: &Self) -> Result<()> {
        if let Some(old) = earlier.analysis.get().filter(|_| earlier.spent() > 0.0)
            && let Some(carried) = old.carried(team, a)?
        {
            self.analysis.set(carried.unbound());
            self.bound.set(carried);
            *lock(&self.account) = *lock(&earlier.account);
        }
        Ok(())
    }

    /// The shape of the factor of `a`, unless the ordering is seen to cost more than `most`.
    #[cfg(feature = "cholesky")]
    pub fn analyse<T: Scalar>(
        &self,
        team: &Team,
        a: &Matrix<T>,
        most: &Cost,
    ) -> Result<Analysed<Arc<Analysis>>> {
        if let Some(known) = self.analysis.get() {
            return Ok(Ok(known));
        }
        let nodes = |a: &Sparse<f64>| self.given.nodes(team, a);
        let found = Analysis::within(team, a, &nodes, &crate::factor::Ordering::Quick, most)?;
        Ok(found.map(|found| self.analysis.set(found)).map_err(|least| *self.least.set(least)))
    }
}

#[cfg(feature = "cholesky")]
impl Pattern {
    pub fn spent(&self) -> f64 {
        lock(&self.account).spent
    }

    pub fn spend(&self, price: f64) {
        lock(&self.account).spent += price;
    }

    /// True the first time that it is asked.
    pub fn begin_reordering(&self) -> bool {
        !std::mem::replace(&mut lock(&self.account).reordered, true)
    }
}
