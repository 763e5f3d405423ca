//! The splitting of SOR in multicolour order. No two rows of a colour are coupled, so each colour is
//! solved by one threaded SIMD product with the colours before it.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::splitting::{Splitting, SplittingRemainder, scales};
use crate::Result;
use crate::error::require;
use crate::graph::ordering::{Ordering, numbers};
use crate::number::{PerColumn, Scalar, as_scalars, as_scalars_mut};
use crate::operator::width;
use crate::runtime::{Team, vectorized};
use crate::sparse::Sparse;
use crate::sparse::packed::Packed;

/// The splitting of a sparse matrix, in the numbering of [`colors`](crate::graph::ordering::colors).
pub struct ColoredSplitting<T: Scalar> {
    scale: Vec<T>,
    /// In the order of the sweep: the rows of a colour, and their couplings to earlier colours.
    colors: Vec<(Range<usize>, Packed<T>)>,
    backward: bool,
    rest: SplittingRemainder<T>,
}

impl<T: Scalar> ColoredSplitting<T> {
    /// `a` is in its own numbering. The vectors of a sweep are in that of `coloring`.
    pub fn new(
        team: &Team,
        a: &Sparse<T>,
        omega: f64,
        backward: bool,
        coloring: &Ordering,
    ) -> Result<Self> {
        let n = a.rows();
        let order = &coloring.order;
        let cuts = &coloring.cuts;
        let number = numbers(order, n)?;
        let whole = cuts.first() == Some(&0) && cuts.last() == Some(&n) && cuts.is_sorted();
        require!(whole, "the colours must cover the rows");
        let row = |i: usize| a.row(order[i] as usize).map(|(j, value)| (number[j] as usize, value));
        let scale = scales(team, a, omega)?;
        let scale = a.per_row(team, |i| scale[order[i] as usize])?;

        let mut colors = Vec::new();
        let clash = AtomicBool::new(false);
        for rows in cuts.windows(2).map(|cut| cut[0]..cut[1]) {
            let solved = if backward { rows.end..n } else { 0..rows.start };
            let expected = a.entries() * rows.len() / n.max(1) * solved.len() / n.max(1);
            let couplings = Packed::of_rows(team, rows.len(), solved.len(), expected, |k, out| {
                let i = rows.start + k;
                let mut coupled = false;
                out.extend(row(i).map(|(j, value)| {
                    coupled |=
                        (j.wrapping_sub(rows.start) < rows.len()) & (j != i) & (value != T::ZERO);
                    let j = j.wrapping_sub(solved.start);
                    (j < solved.len(), j, value)
                }));
                if coupled {
                    clash.store(true, Relaxed);
                }
            })?;
            colors.push((rows, couplings));
        }
        require!(!clash.into_inner(), "two rows of one colour are coupled to each other");
        if backward {
            colors.reverse();
        }
        let rest = SplittingRemainder::new(team, a, omega, backward, row)?;
        Ok(Self { scale, colors, backward, rest })
    }
}

impl<T: Scalar> Splitting<T::Real> for ColoredSplitting<T> {
    fn solve(&self, team: &Team, r: &[T::Real], p: &mut [T::Real]) -> Result<()> {
        let isa = team.isa();
        let size = self.scale.len() * T::PARTS;
        width(size, r, p)?;
        for (r, p) in
            as_scalars::<T>(r).chunks(self.scale.len().max(1)).zip(p.chunks_mut(size.max(1)))
        {
            for (rows, couplings) in &self.colors {
                let (below, rest) = p.split_at_mut(rows.start * T::PARTS);
                let (own, above) = rest.split_at_mut(rows.len() * T::PARTS);
                let solved = if self.backward { above } else { below };
                couplings.multiply(team, solved, own, &|at, sums, p| {
                    let first = rows.start + at.start / T::PARTS;
                    let terms =
                        self.scale[first..].iter().zip(&r[first..]).zip(as_scalars::<T>(sums));
                    let pairs = as_scalars_mut::<T>(p).iter_mut().zip(terms);
                    vectorized!(isa, || pairs
                        .for_each(|(p, ((&scale, &r), &sum))| *p = scale * (r - sum)));
                    0.0
                });
            }
        }
        Ok(())
    }

    fn remainder(&self, team: &Team, p: &[T::Real], r: &mut [T::Real]) -> Result<()> {
        self.rest.apply(team, p, r)
    }

    fn take(&self, team: &Team, p: &[T::Real], xr: [&mut [T::Real]; 2]) -> Option<[PerColumn; 3]> {
        self.rest.take(team, p, xr)
    }
}
