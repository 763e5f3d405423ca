//! The pivots that a factorisation accepts.
//!
//! With pivots of both signs it is `LΣLᵀ`, for a diagonal Σ of ±1. Each sign is stored as that of the diagonal entry of
//! L, so the substitutions are those of a Cholesky factor, with Σ between them.

use crate::number::Real;

/// A pivot under this is taken for rounding, in a matrix whose diagonal has moduli near 1. It is replaced by the
/// second, which balances the change against the growth that it causes.
const VANISHING: f64 = 1e-12;
const REPLACEMENT: f64 = 1e-8;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pivots {
    Positive,
    Signed,
}

impl Pivots {
    /// The diagonal entry of L for a `pivot`. It is zero or not finite if the pivot is not accepted.
    #[inline(always)]
    pub fn root(self, pivot: f64) -> f64 {
        if self == Self::Positive {
            return pivot.sqrt();
        }
        let root = if pivot.abs() < VANISHING { REPLACEMENT } else { pivot.abs() }.sqrt();
        if pivot > 0.0 { root } else { -root }
    }

    /// `value` times the sign of the pivot whose entry of L is `root`.
    #[inline(always)]
    pub fn signed<F: Real>(self, value: F, root: F) -> F {
        if self == Self::Signed && root.re() < 0.0 { -value } else { value }
    }
}
