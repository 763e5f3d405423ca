//! The forward substitution for sparse vectors.
//!
//! `L⁻¹b` is zero but on the *paths* from the entries of b to the root of the elimination tree (Gilbert, 1994), so
//! only those columns of L are read.

use std::collections::BTreeSet;

use super::layout::FactorLayout;
use super::solve::{Stretch, TreeFactor, Triangles, sweep};
use super::tree::front;
use super::{Cholesky, with_values};
use crate::Result;
use crate::dense::panels::Float;
use crate::graph::NONE;
use crate::runtime::memory::{aligned, collect, reserve, zeros};
use crate::runtime::{Team, Threads};
use crate::sparse::Sparse;

/// Some vectors `L⁻¹b`.
pub(crate) struct OnPaths {
    /// The columns of L on the paths of any of them, in rising order.
    pub columns: Vec<u32>,
    /// For each of those, the entry of each vector.
    values: Vec<f64>,
    vectors: usize,
}

impl OnPaths {
    pub fn vector(&self, k: usize) -> impl Iterator<Item = (u32, f64)> {
        self.columns.iter().copied().zip(self.values.iter().skip(k).step_by(self.vectors).copied())
    }

    /// The inner product of two of them.
    pub fn product(&self, one: usize, other: usize) -> f64 {
        self.values.chunks_exact(self.vectors).map(|row| row[one] * row[other]).sum()
    }
}

impl Cholesky {
    /// For up to sixteen rows of `b`: those listed in `which`.
    pub(crate) fn forward_on_paths(
        &self,
        threads: Threads,
        b: &Sparse<f64>,
        which: &[usize],
    ) -> Result<OnPaths> {
        let scale = &self.scale[..];
        let FactorLayout::Tree(tree) = &*self.analysis.layout else {
            return self.forward_along_band(&Team::new(1).with_isa(threads.isa), b, which);
        };
        with_values!(&self.values, l => {
            let factor = TreeFactor { tree, l, scale, signs: &self.signs };
            match which.len() {
                1 => forward::<_, 1>(threads, factor, b, which),
                2..=4 => forward::<_, 4>(threads, factor, b, which),
                5..=8 => forward::<_, 8>(threads, factor, b, which),
                _ => forward::<_, 16>(threads, factor, b, which),
            }
        })
    }

    /// The tree of a band is one path, or two, so a substitution has little to leave out.
    fn forward_along_band(&self, team: &Team, b: &Sparse<f64>, which: &[usize]) -> Result<OnPaths> {
        let n = self.scale.len();
        let vectors = which.len();
        let mut dense = zeros::<f64>(n * vectors)?;
        let mut solved = zeros(dense.len())?;
        for (column, &k) in dense.chunks_mut(n.max(1)).zip(which) {
            b.row(k).for_each(|(i, value)| column[i] = value);
        }
        self.substitute(team, Triangles::Forward, &dense, &mut solved)?;
        for (j, row) in (0..).zip(dense.chunks_mut(vectors)) {
            let unknown = self.unknown(j);
            row.iter_mut().enumerate().for_each(|(k, value)| *value = solved[k * n + unknown]);
        }
        Ok(OnPaths { columns: collect(0..n as u32)?, values: dense, vectors })
    }

    /// The numbers that a substitution reads, as one of many columns is charged for them. Columns share a pass over a
    /// tree, but not one over a band.
    pub(crate) fn column_entries(&self) -> f64 {
        let sharing = if self.analysis.is_band() { crate::number::MAX_COLUMNS } else { 1 };
        (sharing * self.analysis.entries) as f64
    }

    /// A function that estimates the same for the paths from some unknowns.
    pub(crate) fn path_entries(&self) -> Result<impl Fn(&[u32]) -> f64 + Sync> {
        let directory = match &*self.analysis.layout {
            FactorLayout::Tree(tree) => Some(tree.directory()?),
            FactorLayout::Band(_) => None,
        };
        Ok(move |unknowns: &[u32]| {
            let Some(directory) = &directory else { return self.column_entries() };
            let path = |&i: &u32| {
                directory.listings[directory.homes[self.column(i as usize)] as usize].path
            };
            unknowns.iter().map(path).max().unwrap_or(0) as f64
        })
    }
}

fn forward<F: Float, const W: usize>(
    threads: Threads,
    factor: TreeFactor<F>,
    b: &Sparse<f64>,
    which: &[usize],
) -> Result<OnPaths> {
    let tree = factor.tree;
    let directory = tree.directory()?;
    let length = W * (1 + tree.pieces.iter().map(|piece| piece.vector.len()).sum::<usize>());
    let spare = tree.zeros.take().filter(|spare| spare.len() >= length);
    let mut room = spare.map_or_else(|| zeros(length), Ok)?;
    let x = aligned::<f64, W>(&mut room);

    let mut reached = BTreeSet::new();
    for (w, &k) in which.iter().enumerate() {
        for (i, value) in b.row(k) {
            x[tree.place[i]][w] = value * factor.scale[i];
            let mut s = directory.homes[tree.number[i] as usize];
            while s != NONE && reached.insert(s as usize) {
                s = tree.supernodes[s as usize].parent;
            }
        }
    }
    let reached = collect(reached.into_iter())?;
    let listings = &directory.listings;
    let mut out = OnPaths { columns: Vec::new(), values: Vec::new(), vectors: which.len() };
    for members in reached.chunk_by(|&a, &b| listings[a].piece == listings[b].piece) {
        let piece = &tree.pieces[listings[members[0]].piece];
        for run in members.chunk_by(|a, b| a + 1 == *b) {
            let (first, last) = (run[0], run[run.len() - 1]);
            let values =
                listings[first].start..listings[last].start + front(&tree.supernodes[last]).len();
            let stretch = Stretch { piece, supernodes: first..last + 1, values };
            let own = &mut x[piece.vector.clone()];
            sweep(threads, factor, &stretch, own, true)?;
            let columns = tree.supernodes[first].columns.start..tree.supernodes[last].columns.end;
            reserve(&mut out.columns, columns.len())?;
            reserve(&mut out.values, which.len() * columns.len())?;
            for solved in &mut own[columns.start as usize - piece.columns.start..][..columns.len()]
            {
                out.values.extend(&std::mem::replace(solved, [0.0; W])[..which.len()]);
            }
            out.columns.extend(columns);
        }
        let Some((parent, places)) = &piece.parent else { continue };
        for (from, &place) in (piece.vector.start + piece.columns.len()..).zip(places) {
            let passed = std::mem::replace(&mut x[from], [0.0; W]);
            let to = &mut x[tree.pieces[*parent].vector.start + place as usize];
            (0..W).for_each(|w| to[w] += passed[w]);
        }
    }
    // An overflow may have spread beyond the paths.
    if out.values.iter().all(|value| value.is_finite()) {
        tree.zeros.give_back(room);
    }
    Ok(out)
}
