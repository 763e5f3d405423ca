//! A square sparse matrix in the packed layout that suits it.

use super::Sparse;
use super::mirrored::Mirrored;
use super::packed::{Finish, Packed, copy_and_dot};
use crate::Result;
use crate::number::{PerColumn, Scalar};
use crate::runtime::Team;

pub(crate) struct Square<T>(PackedStorage<T>);

enum PackedStorage<T> {
    Whole(Packed<T>),
    Upper(Mirrored<T>),
}

impl<T: Scalar> Square<T> {
    /// Packs `value(i, j, a_ij)`. If `hermitian`, the upper triangle may stand for the whole.
    pub fn new<S: Scalar>(
        team: &Team,
        matrix: &Sparse<S>,
        hermitian: bool,
        value: impl Fn(usize, usize, S) -> T + Sync,
    ) -> Result<Self> {
        if hermitian && let Some(upper) = Mirrored::new(team, matrix, &value)? {
            return Ok(Self(PackedStorage::Upper(upper)));
        }
        Packed::new(team, matrix, value).map(|whole| Self(PackedStorage::Whole(whole)))
    }

    pub fn rows(&self) -> usize {
        match &self.0 {
            PackedStorage::Whole(whole) => whole.rows(),
            PackedStorage::Upper(upper) => upper.rows(),
        }
    }

    /// The bytes that one product reads.
    pub fn bytes(&self) -> usize {
        match &self.0 {
            PackedStorage::Whole(whole) => whole.bytes(),
            PackedStorage::Upper(upper) => upper.bytes(),
        }
    }

    /// As [`Packed::multiply`], but what `y` held before is lost when `finish` gets it.
    pub fn multiply(
        &self,
        team: &Team,
        x: &[T::Real],
        y: &mut [T::Real],
        finish: &Finish<T::Real>,
    ) -> PerColumn {
        match &self.0 {
            PackedStorage::Whole(whole) => whole.multiply(team, x, y, finish),
            PackedStorage::Upper(upper) => upper.multiply(team, x, y, finish),
        }
    }

    /// `y ← Ax`, and `xᵀy`.
    pub fn apply_dot(&self, team: &Team, x: &[T::Real], y: &mut [T::Real]) -> PerColumn {
        self.multiply(team, x, y, &copy_and_dot(team.isa(), x))
    }
}
