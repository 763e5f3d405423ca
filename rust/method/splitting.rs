//! The splitting `A = M − N` of SOR, where M is `D/ω` and one strict triangle of A.

use crate::Result;
use crate::dense::vector;
use crate::error::{require, require_nonzero};
use crate::number::{PerColumn, Real, Scalar, as_scalars, as_scalars_mut};
use crate::operator::width;
use crate::runtime::{Team, vectorized};
use crate::sparse::Sparse;
use crate::sparse::packed::Packed;
use crate::sparse::triangle::Triangle;

/// The two halves of a sweep, on blocks of columns.
pub trait Splitting<R: Real> {
    /// `p ← M⁻¹r`.
    fn solve(&self, team: &Team, r: &[R], p: &mut [R]) -> Result<()>;
    /// `r ← Np`: the residual that is left after the step `p`.
    fn remainder(&self, team: &Team, p: &[R], r: &mut [R]) -> Result<()>;
    /// `x ← x + p` and `r ← Np` in one pass, if it can. Returns `rᵀr`, `pᵀp` and the fall in f.
    fn take(&self, _team: &Team, _p: &[R], _xr: [&mut [R]; 2]) -> Option<[PerColumn; 3]> {
        None
    }
}

/// One entry of the step `p`, whose residual is `next`, and its terms in the sums of a sweep.
#[inline(always)]
pub(super) fn settle([p, next]: [f64; 2], [x, r]: &mut [f64; 2]) -> [f64; 3] {
    let decrease = p * (*r + next) / 2.0;
    (*x, *r) = (*x + p, next);
    [next * next, p * p, decrease]
}

pub(super) fn validate<T: Scalar>(omega: f64, diagonal: impl Iterator<Item = T>) -> Result<()> {
    require!(omega > 0.0 && omega < 2.0, "omega must lie strictly between 0 and 2, not {omega}");
    require_nonzero(diagonal.map(|d| d == T::ZERO))
}

/// `ω / a_ii` for each row.
pub(super) fn scales<T: Scalar>(team: &Team, a: &Sparse<T>, omega: f64) -> Result<Vec<T>> {
    let mut scale = a.diagonal(team)?;
    validate(omega, scale.iter().copied())?;
    team.each(scale.chunks_mut(vector::GRAIN), |part| {
        part.iter_mut().for_each(|d| *d = d.reciprocal() * T::of(omega));
        Ok(())
    })?;
    Ok(scale)
}

/// The sparse matrix N.
pub(super) struct SplittingRemainder<T>(Packed<T>);

impl<T: Scalar> SplittingRemainder<T> {
    /// From the rows of `a` in the numbering of the sweep.
    pub fn new<Row: ExactSizeIterator<Item = (usize, T)>>(
        team: &Team,
        a: &Sparse<T>,
        omega: f64,
        backward: bool,
        row: impl Fn(usize) -> Row + Sync,
    ) -> Result<Self> {
        let n = a.rows();
        let own = T::of(1.0 / omega - 1.0);
        let packed = Packed::of_rows(team, n, n, a.entries() / 2, |i, out| {
            let later = if backward { 0..i } else { i + 1..n };
            out.extend(
                row(i).map(|(j, value)| (j.wrapping_sub(later.start) < later.len(), j, -value)),
            );
            if omega != 1.0 {
                row(i).filter(|e| e.0 == i).for_each(|(_, value)| out.push(i, own * value));
            }
        });
        packed.map(Self)
    }

    pub fn apply(&self, team: &Team, p: &[T::Real], r: &mut [T::Real]) -> Result<()> {
        width(self.0.rows() * T::PARTS, p, r).map(|_| self.0.apply(team, p, r))
    }

    /// As [`Splitting::take`].
    pub fn take(
        &self,
        team: &Team,
        p: &[T::Real],
        xr: [&mut [T::Real]; 2],
    ) -> Option<[PerColumn; 3]> {
        let isa = team.isa();
        let size = self.0.rows() * T::PARTS;
        xr.iter().all(|block| width(size, p, block).is_ok()).then(|| {
            self.0.fused(team, p, xr, |range, next, xr| {
                vectorized!(isa, || vector::zip([&p[range], next], xr, settle))
            })
        })
    }
}

/// The splitting of a sparse matrix in natural order, with its own copies of the two triangles.
pub struct SparseSplitting<T: Scalar> {
    inverse: Triangle<T>,
    rest: SplittingRemainder<T>,
}

impl<T: Scalar> SparseSplitting<T> {
    /// For a sweep from the first row to the last, or `backward`.
    pub fn new(team: &Team, a: &Sparse<T>, omega: f64, backward: bool) -> Result<Self> {
        let inverse = Triangle::of(team, a, scales(team, a, omega)?, &[], backward)?;
        Ok(Self { inverse, rest: SplittingRemainder::new(team, a, omega, backward, |i| a.row(i))? })
    }
}

impl<T: Scalar> Splitting<T::Real> for SparseSplitting<T> {
    fn solve(&self, team: &Team, r: &[T::Real], p: &mut [T::Real]) -> Result<()> {
        width(self.rest.0.rows() * T::PARTS, r, p)?;
        self.inverse.solve(team, Some(as_scalars(r)), as_scalars_mut(p));
        Ok(())
    }

    fn remainder(&self, team: &Team, p: &[T::Real], r: &mut [T::Real]) -> Result<()> {
        self.rest.apply(team, p, r)
    }

    fn take(&self, team: &Team, p: &[T::Real], xr: [&mut [T::Real]; 2]) -> Option<[PerColumn; 3]> {
        self.rest.take(team, p, xr)
    }
}
