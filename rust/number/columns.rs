//! One scalar for each right-hand side.

use std::ops::{Add, Deref, DerefMut, Div, Mul, Sub};

/// Right-hand sides that share a pass over the matrix. By 16 the matrix is a small part of the
/// traffic, and a fixed width keeps the loops free of allocation.
pub const MAX_COLUMNS: usize = 16;

/// One number for each column of a block, with elementwise arithmetic.
///
/// A block is a flat slice that holds its columns one after another.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PerColumn(pub [f64; MAX_COLUMNS]);

impl PerColumn {
    /// The same value for every column.
    pub const fn all(value: f64) -> Self {
        Self([value; MAX_COLUMNS])
    }
}

impl Deref for PerColumn {
    type Target = [f64; MAX_COLUMNS];
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for PerColumn {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

macro_rules! elementwise {
    ($($name:ident $function:ident),*) => {$(
        impl $name for PerColumn {
            type Output = Self;
            #[inline]
            fn $function(self, other: Self) -> Self {
                Self(std::array::from_fn(|c| self.0[c].$function(other.0[c])))
            }
        }
        impl $name<f64> for PerColumn {
            type Output = Self;
            #[inline]
            fn $function(self, other: f64) -> Self {
                self.$function(Self::all(other))
            }
        }
    )*};
}
elementwise!(Add add, Sub sub, Mul mul, Div div);
