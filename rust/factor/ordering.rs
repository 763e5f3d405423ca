//! The order in which unknowns are eliminated, and the layout of the factor that it gives.

use std::sync::Arc;

use super::band::Band;
use super::layout::FactorLayout;
use crate::Result;
use crate::error::require;
use crate::graph::breadth_first;
use crate::graph::fill::{self, Cost, Elimination, FactorShape, Outcome};
use crate::graph::nodes::{Groups, NodeFinder, Regular};
use crate::graph::weighted::Graph;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::sparse::Sparse;

/// A band is factorised as it is while the square of its width is at most this. Beyond that an
/// ordering saves more than it costs.
const NARROW: f64 = 600.0;
/// This is added for each entry in a row.
const NARROW_PER_ENTRY: f64 = 150.0;
/// Nodes whose rows differ make zeros count as entries. Beyond this share of those, the best order is also
/// sought without the nodes.
const PADDING: f64 = 0.1;

/// The order in which a factor eliminates the unknowns.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Ordering {
    /// The one that gives one factorisation soonest, with the time to find it counted in.
    #[default]
    Quick,
    /// The one with the fewest operations that a search of about ten times as long finds.
    Best,
    /// The caller's numbering.
    Natural,
    /// The caller's number of each unknown, in turn.
    Given(Arc<[usize]>),
}

impl Ordering {
    /// The order of the real form of `n` unknowns with so many `parts`, if the caller has fixed it.
    pub(crate) fn fixed(&self, n: usize, parts: usize) -> Result<Option<Vec<u32>>> {
        let order = match self {
            Self::Quick | Self::Best => return Ok(None),
            Self::Natural => return collect(0..(n * parts) as u32).map(Some),
            Self::Given(order) => order,
        };
        require!(order.len() == n, "ordering must have {n} entries, not {}", order.len());
        let mut seen = zeros::<bool>(n)?;
        for &i in order.iter() {
            require!(i < n, "ordering must be a permutation of 0 to {}, but holds {i}", n - 1);
            require!(
                !std::mem::replace(&mut seen[i], true),
                "ordering must be a permutation, but holds {i} twice"
            );
        }
        collect((0..n * parts).map(|k| (order[k / parts] * parts + k % parts) as u32)).map(Some)
    }
}

/// Whether a matrix of this half bandwidth, with so many entries in a row, is factorised as a band.
pub(crate) fn is_narrow(width: usize, row: f64) -> bool {
    (width as f64).powi(2) <= NARROW + NARROW_PER_ENTRY * row.min(width as f64)
}

/// The real form of a sparse matrix, to be ordered. The two `parts` of a complex unknown stay together, so that
/// its factor is a complex one.
pub(super) struct Unordered<'a> {
    pub team: &'a Team<'a>,
    pub a: &'a Sparse<'a, f64>,
    pub parts: usize,
}

impl Unordered<'_> {
    /// The layout, or else what the ordering had shown when it was seen to cost more than `most`.
    pub fn lay_out(
        &self,
        ordering: &Ordering,
        nodes: NodeFinder,
        most: &Cost,
    ) -> Result<std::result::Result<FactorLayout, Cost>> {
        let Self { team, a, parts } = *self;
        if let Some(order) = ordering.fixed(a.rows() / parts, parts)? {
            let permuted =
                (!order.is_sorted()).then(|| collect(order.iter().copied())).transpose()?;
            return match Band::new(team, a, permuted, self.widest_band())? {
                Some(band) => Ok(Ok(FactorLayout::Band(band))),
                None => self.in_order(&order, most),
            };
        }
        let band = self.band()?.map(FactorLayout::Band);
        let most = match band {
            Some(band) if *ordering == Ordering::Quick => return Ok(Ok(band)),
            Some(ref band) => Cost { work: band.work(), ..*most },
            None => *most,
        };
        let search = if *ordering == Ordering::Best { fill::best } else { fill::quick };
        let whole =
            |g: &Arc<Groups>| parts == 1 || g.label.chunks(2).all(|pair| pair[0] == pair[1]);
        let nodes = nodes(a)?.filter(|g| whole(g) && g.are_coupled(a));
        let mut groups = nodes.map_or_else(|| self.unknowns().map(Arc::new), Ok)?;
        let mut graph = Graph::of(team, a, &groups)?;
        let mut found = search(team, &graph, &most)?;
        if *ordering == Ordering::Best && graph.entries() > (1.0 + PADDING) * a.entries() as f64 {
            let unknowns = self.unknowns()?;
            let exact = Graph::of(team, a, &unknowns)?;
            let work = found.elimination.as_ref().map_or(most.work, Elimination::work);
            let other = search(team, &exact, &Cost { work, ..most })?;
            if other.elimination.is_some() {
                (groups, graph, found) = (Arc::new(unknowns), exact, other);
            }
        }
        let Outcome { elimination, least } = found;
        let Some(elimination) = elimination else { return Ok(band.ok_or(least)) };
        let shape = FactorShape::new(team, &graph, &groups, &elimination)?;
        drop((graph, elimination));
        let tree = FactorLayout::of(team, shape)?;
        Ok(Ok(band.filter(|band| band.work() <= tree.work()).unwrap_or(tree)))
    }

    /// The tree for an `order` of the real form, unless it costs more than `most`. Its own order may differ,
    /// but gives the same factor.
    pub fn in_order(
        &self,
        order: &[u32],
        most: &Cost,
    ) -> Result<std::result::Result<FactorLayout, Cost>> {
        let Self { team, a, parts } = *self;
        let groups = self.unknowns()?;
        let graph = Graph::of(team, a, &groups)?;
        let order = collect(order.chunks(parts).map(|own| own[0] / parts as u32))?;
        let elimination = Elimination::in_order(team, &graph, &order)?;
        let cost =
            Cost { entries: elimination.entries(), work: elimination.work(), ..Cost::default() };
        if cost.exceeds(most) {
            return Ok(Err(cost));
        }
        FactorLayout::of(team, FactorShape::new(team, &graph, &groups, &elimination)?).map(Ok)
    }

    /// A shape whose last columns are those of the unknowns that are kept, all in one supernode.
    pub fn keeping_last(
        &self,
        is_kept: &[bool],
        most: &Cost,
    ) -> Result<std::result::Result<FactorShape, Cost>> {
        let Self { team, a, parts } = *self;
        let is_whole = |nodes: &Arc<Groups>| {
            let first = |k: usize| nodes.members(nodes.label[k] as usize)[0] as usize;
            (0..a.rows()).all(|k| {
                is_kept[k / parts] == is_kept[first(k) / parts] && first(k) == first(k - k % parts)
            })
        };
        let nodes = crate::graph::nodes::find(team, a)?
            .filter(|nodes| is_whole(nodes) && nodes.are_coupled(a));
        let groups = nodes.map_or_else(|| self.unknowns().map(Arc::new), Ok)?;
        let graph = Graph::of(team, a, &groups)?;
        let is_last =
            collect((0..graph.len()).map(|v| is_kept[groups.members(v)[0] as usize / parts]))?;
        let mut order = collect(0..graph.len() as u32)?;
        order.sort_by_key(|&v| is_last[v as usize]);
        let count = order.partition_point(|&v| !is_last[v as usize]);
        if count > 0 {
            let others = collect(order[..count].iter().copied())?;
            let found = fill::quick(team, &graph.induced(&others, &|| team.checkpoint())?, most)?;
            let Some(elimination) = found.elimination else { return Ok(Err(found.least)) };
            order
                .iter_mut()
                .zip(elimination.order())
                .for_each(|(v, &own)| *v = others[own as usize]);
        }
        let elimination = Elimination::in_order(team, &graph, &order)?.ending_together(&is_last)?;
        let cost = Cost { entries: elimination.entries(), ..Cost::default() };
        if cost.exceeds(most) {
            return Ok(Err(cost));
        }
        FactorShape::new(team, &graph, &groups, &elimination).map(Ok)
    }

    fn unknowns(&self) -> Result<Groups> {
        Regular { size: self.parts, by_component: false }.groups(self.a.rows())
    }

    fn widest_band(&self) -> usize {
        let row = self.a.entries() as f64 / self.a.rows().max(1) as f64;
        (0..).take_while(|&width| is_narrow(width, row)).last().unwrap_or(0)
    }

    /// The matrix as a narrow band, in its own order or in breadth-first order from one end. That, or
    /// eliminating backwards, would tear the parts of a complex unknown apart.
    fn band(&self) -> Result<Option<Band>> {
        let Self { team, a, parts } = *self;
        let n = a.rows();
        let widest = self.widest_band();
        let own = Band::new(team, a, None, widest)?;
        if parts == 2 {
            return Ok(own);
        } else if own.is_some() {
            return Ok(own.map(Band::two_ended));
        }
        // Only a much narrower band repays the scattered reads of another order.
        let search = |root: usize| {
            let roots = (root..n).chain(0..root);
            breadth_first::search(n, |i| a.pattern(i), roots, widest / 2, &|| team.checkpoint())
        };
        let Some(first) = search(0)? else { return Ok(None) };
        let again = search(first[n - 1] as usize)?;
        Ok(Band::new(team, a, Some(again.unwrap_or(first)), widest / 2)?.map(Band::two_ended))
    }
}
