//! The matrix that is factorised: A with a diagonal near 1, less a shift.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::Result;
use crate::dense::pivots::Pivots;
use crate::dense::vector;
use crate::error::require_positive;
use crate::number::Scalar;
use crate::operator::{Matrix, Operator};
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::sparse::Sparse;

/// Powers of two `s` for which `SAS` has its diagonal in `[1, 4)`, one for each real part.
pub fn equilibration<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Vec<f64>> {
    let mut scale = zeros(a.size())?;
    find_scale(team, a, 0.0, &mut scale, |k| a.on_diagonal(k / T::PARTS).re()).map(|()| scale)
}

/// The same for `A + βI`, given each entry of the `diagonal` of the real form.
pub(super) fn find_scale<T: Scalar>(
    team: &Team,
    a: &Matrix<T>,
    beta: f64,
    scale: &mut [f64],
    diagonal: impl Fn(usize) -> f64 + Sync,
) -> Result<()> {
    let sound = AtomicBool::new(true);
    team.fill(scale, vector::GRAIN, |k| {
        let entry = diagonal(k) + beta;
        if !(entry > 0.0 && entry.is_finite()) {
            sound.store(false, Relaxed);
        }
        inverse_root(entry)
    })?;
    if !sound.into_inner() {
        require_positive(a.diagonal(team)?.iter().map(|d| d.re() + beta))?;
    }
    Ok(())
}

/// The power of two that brings a positive number into `[1, 4)` when it is multiplied by it twice.
#[inline(always)]
fn inverse_root(value: f64) -> f64 {
    if !value.is_normal() {
        return 1.0 / vector::power_of_two(value.sqrt());
    }
    let exponent = (value.to_bits() >> 52 & 0x7ff) as i64 - 1023;
    f64::from_bits(((1023 - (exponent >> 1)) as u64) << 52)
}

/// What came of a factorisation: a value, or the row of the real form whose pivot was not positive.
pub(crate) type Factorised<V> = std::result::Result<V, usize>;

/// The entries of the real form of A, row by row.
pub(super) enum RowSource<'a> {
    Sparse(Sparse<'a, f64>),
    /// Writes a row from its diagonal on.
    Dense(&'a (dyn Fn(usize, &mut [f64]) + Sync)),
}

/// The matrix that is factorised.
pub(super) struct Scaled<'a> {
    pub rows: RowSource<'a>,
    pub scale: &'a [f64],
    pub shift: f64,
    pub beta: f64,
    /// As in the [`Recipe`](super::Recipe).
    pub kept: usize,
    pub signed: Option<&'a [f64]>,
}

impl Scaled<'_> {
    /// What is taken from the scaled diagonal in the caller's row `i`.
    #[inline(always)]
    pub fn less(&self, i: usize) -> f64 {
        let added = self.signed.map_or(self.beta, |added| added[i]);
        self.shift - added * self.scale[i] * self.scale[i]
    }

    pub fn pivots(&self) -> Pivots {
        if self.signed.is_some() { Pivots::Signed } else { Pivots::Positive }
    }
}

pub(super) const OTHER_PATTERN: &str = "the pattern is not the one that was analysed";
