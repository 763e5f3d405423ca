//! A factorisation that stops before its last front, which is then a Schur complement.

use super::analysis::{Analysed, Analysis};
use super::layout::FactorLayout;
use super::ordering::Unordered;
use super::tree::{Tree, front};
use super::{Cholesky, Entries};
use crate::Result;
use crate::graph::NONE;
use crate::graph::fill::{Cost, FactorShape, Supernode, broken};
use crate::number::Scalar;
use crate::operator::{Matrix, Operator};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};

/// A diagonal entry of L that holds its unknown at zero.
const RIGID: f64 = 1e300;

impl Analysis {
    /// One whose last supernode is the unknowns that are kept, unless it is seen to cost more than `most`.
    pub(crate) fn keeping_last<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        is_kept: &[bool],
        most: &Cost,
    ) -> Result<Analysed> {
        let kept = T::PARTS * is_kept.iter().filter(|&&kept| kept).count();
        let found = if a.is_sparse() {
            Unordered { team, a: &a.real_form(team)?, parts: T::PARTS }
                .keeping_last(is_kept, most)?
        } else {
            let columns = 0..a.size() as u32;
            let mut order = collect(columns.clone())?;
            order.sort_by_key(|&k| is_kept[k as usize / T::PARTS]);
            Ok(FactorShape {
                order,
                supernodes: vec![Supernode { columns, rows: 0..0, parent: NONE }],
                rows: Vec::new(),
            })
        };
        let mut shape = match found {
            Ok(shape) => shape,
            Err(least) => return Ok(Err(least)),
        };
        shape.split_root(kept)?;
        let layout = match a.is_sparse() {
            true => FactorLayout::of(team, shape)?,
            false => FactorLayout::Tree(Tree::new(team, shape, false)?),
        };
        Ok(Ok(Self::found(layout, a)))
    }
}

impl Cholesky {
    /// The last front, row by row, with its unknowns in the order of `keep`. What is left is the factor of the
    /// other unknowns, with those held at zero.
    pub(crate) fn take_complement<T: Scalar>(
        &mut self,
        team: &Team,
        keep: &[usize],
    ) -> Result<Vec<T>> {
        let (FactorLayout::Tree(tree), Entries::Double(l)) =
            (&*self.analysis.layout, &mut self.values)
        else {
            return Err(broken());
        };
        let (root, piece) = tree.supernodes.last().zip(tree.pieces.last()).ok_or_else(broken)?;
        let shape = front(root);
        let block = &mut l[piece.values.end - shape.len()..piece.values.end];
        let places = collect(
            keep.iter().map(|&i| (tree.number[T::PARTS * i] - root.columns.start) as usize),
        )?;
        let mut out = zeros::<T>(keep.len() * keep.len())?;
        let grain = crate::runtime::grain(keep.len(), out.len(), 1 << 16);
        let lower = &*block;
        team.each(out.chunks_mut(grain * keep.len()).zip(places.chunks(grain)), |(rows, own)| {
            for (row, &i) in rows.chunks_mut(keep.len()).zip(own) {
                for (out, &j) in row.iter_mut().zip(&places) {
                    let at = shape.column(i.min(j)).start + i.abs_diff(j);
                    let imaginary = if T::PARTS == 2 && i != j { lower[at + 1] } else { 0.0 };
                    *out = T::new(lower[at], if i > j { imaginary } else { 0.0 - imaginary });
                }
            }
            Ok(())
        })?;
        block.fill(0.0);
        (0..shape.width).for_each(|j| block[shape.column(j).start] = RIGID);
        Ok(out)
    }
}
