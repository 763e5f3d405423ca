//! The number types, and arithmetic on single numbers.

mod columns;
pub(crate) mod doubled;
mod noise;
mod scalar;

pub use columns::{MAX_COLUMNS, PerColumn};
pub(crate) use noise::noise;
pub use scalar::{Real, Scalar};
pub(crate) use scalar::{as_parts, as_scalars, as_scalars_mut};
