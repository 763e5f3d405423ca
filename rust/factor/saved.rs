//! A factor as plain arrays, for another process with the same build. This is no format to store.

use bytemuck::{Pod, cast_slice};

use super::analysis::{Analysis, Ordered};
use super::band::Band;
use super::layout::FactorLayout;
use super::tree::Tree;
use super::{Cholesky, Entries};
use crate::Result;
use crate::dense::substitution::CHUNK;
use crate::error::require;
use crate::graph::fill::{FactorShape, Supernode};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};

pub(crate) const DAMAGED: &str = "the saved factor is damaged, or is from another version";

/// The numbers that some bytes hold.
pub(crate) fn numbers<T: Pod>(bytes: &[u8]) -> Result<Vec<T>> {
    require!(bytes.len().is_multiple_of(size_of::<T>()), "{DAMAGED}");
    let mut out = zeros(bytes.len() / size_of::<T>())?;
    bytemuck::cast_slice_mut(&mut out).copy_from_slice(bytes);
    Ok(out)
}

/// The number of pieces, on which the order of the values depends. Zero stands for a sequential tree.
fn cut(layout: &FactorLayout) -> f64 {
    match layout {
        FactorLayout::Tree(tree) if !tree.sequential => tree.pieces.len() as f64,
        _ => 0.0,
    }
}

impl Cholesky {
    /// Lends `work` the arrays that [`Self::load`] takes.
    pub(crate) fn save<U>(&self, work: impl FnOnce([&[u8]; 6]) -> U) -> Result<U> {
        let mut supernodes = Vec::new();
        let mut rows = Vec::<u32>::new();
        let mut width = -1.0;
        let mut backwards = 0.0;
        let order = match &*self.analysis.layout {
            FactorLayout::Band(band) => {
                width = band.width as f64;
                backwards = band.backwards as f64;
                band.order()
            }
            FactorLayout::Tree(tree) => {
                let counts = |s: &Supernode| [s.columns.end, s.rows.len() as u32, s.parent];
                supernodes = collect(tree.supernodes.iter().map(counts))?;
                rows = tree.shape()?.rows;
                &tree.order
            }
        };
        let values = match &self.values {
            Entries::Double(l) => cast_slice(l),
            Entries::Single(l) => cast_slice(l),
        };
        let Analysis { sparse, ordered, .. } = self.analysis;
        let [single, sparse] = [self.is_single(), sparse].map(f64::from);
        let root = self.least_root;
        let cut = cut(&self.analysis.layout);
        let facts =
            [width, backwards, single, sparse, root, ordered.work, ordered.entries as f64, cut];
        let facts = cast_slice(&facts);
        let scale = cast_slice(&self.scale);
        let order = cast_slice(order);
        Ok(work([facts, scale, order, cast_slice(&supernodes), cast_slice(&rows), values]))
    }

    pub(crate) fn load([facts, scale, order, counts, rows, values]: [&[u8]; 6]) -> Result<Self> {
        let [width, backwards, single, sparse, least_root, work, entries, pieces] =
            numbers::<f64>(facts)?[..]
        else {
            return Err(crate::Error::Invalid(DAMAGED.into()));
        };
        let (scale, order) = (numbers::<f64>(scale)?, numbers::<u32>(order)?);
        let layout = if width >= 0.0 {
            FactorLayout::Band(Band::of(
                scale.len(),
                width as usize,
                backwards as usize,
                Some(order).filter(|order| !order.is_empty()),
            )?)
        } else {
            let (mut column, mut row) = (0, 0);
            let supernode = |[end, count, parent]: [u32; 3]| {
                let columns = std::mem::replace(&mut column, end)..end;
                row += count as usize;
                Supernode { columns, rows: row - count as usize..row, parent }
            };
            let supernodes = collect(numbers(counts)?.into_iter().map(supernode))?;
            FactorLayout::Tree(Tree::new(
                &Team::new(1),
                FactorShape { order, supernodes, rows: numbers(rows)? },
                pieces == 0.0,
            )?)
        };
        let ordered = Ordered { work, entries: entries as usize };
        let analysis = Analysis::of(layout, scale.len(), sparse != 0.0, ordered);
        let bytes = (analysis.entries + CHUNK * usize::from(width < 0.0))
            * if single != 0.0 { 4 } else { 8 };
        require!(values.len() == bytes && cut(&analysis.layout) == pieces, "{DAMAGED}");
        let values = match single != 0.0 {
            true => Entries::Single(numbers(values)?),
            false => Entries::Double(numbers(values)?),
        };
        Ok(Self { scale, analysis, values, shift: 0.0, least_root, signs: Vec::new() })
    }
}
