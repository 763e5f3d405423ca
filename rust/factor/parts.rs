//! What can be read from a finished factor, in the caller's own scale.

use faer::{MatMut, MatRef};

use super::inverse::{self, EntryFinder};
use super::layout::FactorLayout;
use super::solve::{TreeFactor, Triangles};
use super::{Cholesky, tree, with_values};
use crate::Result;
use crate::dense::panels::{PANEL, strips, subtract};
use crate::dense::vector;
use crate::number::Scalar;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};

impl Cholesky {
    /// The caller's number of each unknown, in the order of elimination.
    pub(crate) fn order(&self) -> Result<Vec<u32>> {
        collect((0..self.scale.len() as u32).map(|j| self.unknown(j) as u32))
    }

    /// The caller's number of one `column`.
    #[inline(always)]
    pub(crate) fn unknown(&self, column: u32) -> usize {
        match &*self.analysis.layout {
            FactorLayout::Band(band) => band.old(column as usize),
            FactorLayout::Tree(tree) => tree.order[column as usize] as usize,
        }
    }

    /// The reverse.
    pub(crate) fn column(&self, unknown: usize) -> usize {
        match &*self.analysis.layout {
            FactorLayout::Band(band) => band.new_number(unknown),
            FactorLayout::Tree(tree) => tree.number[unknown] as usize,
        }
    }

    /// The squared length of each column of the scaled factor.
    pub(crate) fn column_squares(&self, team: &Team) -> Result<Vec<f64>> {
        let mut out = zeros::<f64>(self.scale.len())?;
        let tree = match &*self.analysis.layout {
            FactorLayout::Tree(tree) => tree,
            FactorLayout::Band(band) => {
                band.visit_columns(self.values.double(), |j, diagonal, below| {
                    out[j] = diagonal * diagonal + squares(below)
                });
                return Ok(out);
            }
        };
        let mut rest = &mut out[..];
        let parts = tree
            .pieces
            .iter()
            .map(|piece| (piece, rest.split_off_mut(..piece.columns.len()).unwrap_or_default()));
        team.each(parts, |(piece, out)| {
            let mut out = out.iter_mut();
            let mut first = piece.values.start;
            for shape in tree.supernodes[piece.supernodes.clone()].iter().map(tree::front) {
                for (j, out) in (0..shape.width).zip(&mut out) {
                    *out = with_values!(&self.values, l => squares(&l[first..][shape.column(j)]));
                }
                first += shape.len();
            }
            Ok(())
        })?;
        Ok(out)
    }

    /// The dense matrix `LLᴴ`, row by row and in the caller's numbering. An entry has so many `parts`.
    pub(crate) fn dense_product(&self, team: &Team, parts: usize) -> Result<Vec<f64>> {
        let size = self.scale.len();
        crate::runtime::machine::require_memory(24.0 * (size as f64).powi(2), "a copy of A", "")?;
        let mut l = zeros::<f64>(size * size)?;
        self.visit_entries(team, |i, j, value| l[j * size + i] = value)?;
        let l = MatRef::from_column_major_slice(&l, size, size);
        let mut negated = zeros::<f64>(size * size)?;
        team.each(
            strips(MatMut::from_column_major_slice_mut(&mut negated, size, size), PANEL),
            |(first, strip)| {
                let end = first + strip.nrows();
                let rows = l.submatrix(first, 0, strip.nrows(), end);
                subtract(strip.subcols_mut(0, end), rows, l.submatrix(0, 0, end, end), false, true)
            },
        )?;
        let n = size / parts;
        team.tabulate(size * n, vector::GRAIN, |at| {
            let [i, j] = [at / size, at % size / parts].map(|unknown| self.column(parts * unknown));
            let lower = -negated[i.min(j) * size + i.max(j) + at % parts];
            match at % parts {
                0 => lower,
                _ if i == j => 0.0,
                _ => {
                    if i > j {
                        lower
                    } else {
                        -lower
                    }
                }
            }
        })
    }

    /// A function that tells whether the factor has a place for the caller's entry `(i, j)`.
    pub(crate) fn places(&self) -> Result<Box<dyn Fn(usize, usize) -> bool + '_>> {
        Ok(match &*self.analysis.layout {
            FactorLayout::Band(band) => Box::new(|i, j| band.place(i, j).is_some()),
            FactorLayout::Tree(tree) => {
                let finder = EntryFinder::new(tree)?;
                Box::new(move |i, j| finder.place(i, j).is_some())
            }
        })
    }

    /// Visits the diagonal of the scaled factor.
    pub(super) fn visit_diagonal(&self, mut visit: impl FnMut(f64)) {
        match (&*self.analysis.layout, &self.values) {
            (FactorLayout::Band(band), values) => {
                band.visit_columns(values.double(), |_, diagonal, _| visit(diagonal))
            }
            (FactorLayout::Tree(tree), values) => {
                with_values!(values, l => for piece in &tree.pieces {
                    let mut first = piece.values.start;
                    for shape in tree.supernodes[piece.supernodes.clone()].iter().map(tree::front) {
                        (0..shape.width).for_each(|j| visit(l[first + shape.column(j).start].re()));
                        first += shape.len();
                    }
                })
            }
        }
    }

    /// Visits the row, the column and the value of each entry that is not zero, column by column. Both
    /// numbers go by the [`Self::order`].
    pub(crate) fn visit_entries(
        &self,
        team: &Team,
        mut visit: impl FnMut(usize, usize, f64),
    ) -> Result<()> {
        let unscale = collect(self.order()?.into_iter().map(|old| 1.0 / self.scale[old as usize]))?;
        let mut entry = |i: usize, j: usize, value: f64| {
            if value != 0.0 {
                visit(i, j, value * unscale[i]);
            }
        };
        let tree = match &*self.analysis.layout {
            FactorLayout::Tree(tree) => tree,
            FactorLayout::Band(band) => {
                band.visit_columns(self.values.double(), |j, diagonal, below| {
                    entry(j, j, diagonal);
                    band.rows(j).zip(below).for_each(|(i, &l)| entry(i, j, l));
                });
                return Ok(());
            }
        };
        with_values!(&self.values, l => for piece in &tree.pieces {
            team.checkpoint()?;
            let mut l = &l[piece.values.clone()];
            for supernode in &tree.supernodes[piece.supernodes.clone()] {
                let shape = tree::front(supernode);
                let later = &tree.rows[supernode.rows.clone()];
                for (k, j) in supernode.columns.clone().enumerate() {
                    let rows = (j..supernode.columns.end).chain(later.iter().map(|&at| piece.row(at)));
                    let column = rows.zip(&l[shape.column(k)]);
                    column.for_each(|(i, l)| entry(i as usize, j as usize, l.re()));
                }
                l = &l[shape.len()..];
            }
        });
        Ok(())
    }

    /// Substitutes in up to sixteen columns, which stay in the caller's numbering.
    pub(crate) fn substitute(
        &self,
        team: &Team,
        sweeps: Triangles,
        r: &[f64],
        z: &mut [f64],
    ) -> Result<()> {
        let scale = &self.scale[..];
        match &*self.analysis.layout {
            FactorLayout::Band(band) => band.solve(team, self.values.double(), scale, sweeps, r, z),
            FactorLayout::Tree(tree) => with_values!(&self.values, l => {
                super::solve::solve(team, TreeFactor { tree, l, scale, signs: &self.signs }, sweeps, r, z)
            }),
        }
    }

    /// The diagonal of the inverse, in the caller's numbering.
    pub(crate) fn inverse_diagonal(&self, team: &Team) -> Result<Vec<f64>> {
        let FactorLayout::Tree(tree) = &*self.analysis.layout else {
            let n = self.scale.len();
            return self.with_inverse(team, |z| team.tabulate(n, vector::GRAIN, |i| z(i, i)));
        };
        let z = with_values!(&self.values, l => inverse::entries(team, tree, l, false))?;
        collect(tree.number.iter().zip(&self.scale).map(|(&j, s)| z[j as usize] * s * s))
    }

    /// Lends `work` the entries of the inverse by the caller's row and column. They are NaN outside the
    /// pattern of the factor, which holds that of A.
    pub(crate) fn with_inverse<U>(
        &self,
        team: &Team,
        work: impl FnOnce(&(dyn Fn(usize, usize) -> f64 + Sync)) -> Result<U>,
    ) -> Result<U> {
        let entry = |z: &[f64], place: Option<usize>, i: usize, j: usize| {
            place.map_or(f64::NAN, |at| z[at] * self.scale[i.min(j)] * self.scale[i.max(j)])
        };
        match &*self.analysis.layout {
            FactorLayout::Band(band) => {
                let z = band.inverse(team, self.values.double())?;
                work(&|i, j| entry(&z, band.place(i, j), i, j))
            }
            FactorLayout::Tree(tree) => {
                let z = with_values!(&self.values, l => inverse::entries(team, tree, l, true))?;
                let finder = EntryFinder::new(tree)?;
                work(&|i, j| entry(&z, finder.place(i, j), i, j))
            }
        }
    }
}

/// The sum of the squares, in several parts that do not wait for each other.
fn squares<F: Scalar>(values: &[F]) -> f64 {
    let mut sums = [0.0; 8];
    let (chunks, tail) = values.as_chunks::<8>();
    for chunk in chunks {
        (0..8).for_each(|k| sums[k] += chunk[k].re() * chunk[k].re());
    }
    sums.into_iter().chain(tail.iter().map(|value| value.re() * value.re())).sum()
}
