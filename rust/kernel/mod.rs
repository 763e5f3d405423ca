//! SIMD and threads. This is the only module that may use `unsafe`.
#![allow(unsafe_code)]

mod abreast;
mod accumulator;
#[cfg(all(feature = "python", target_os = "linux"))]
pub(crate) mod arena;
#[cfg(all(feature = "python", target_os = "linux"))]
pub(crate) mod ballast;
mod bands;
pub(crate) mod block;
mod columns;
pub(crate) mod crew;
pub(crate) mod doubled;
#[cfg(all(feature = "python", target_os = "linux"))]
mod huge_pages;
pub(crate) mod machine;
pub(crate) mod memory;
mod mirrored;
#[cfg(feature = "cholesky")]
pub(crate) mod narrow;
mod noise;
pub(crate) mod packed;
#[cfg(feature = "cholesky")]
pub(crate) mod panels;
mod rows;
mod scalar;
pub(crate) mod simd;
#[cfg(feature = "cholesky")]
pub(crate) mod small_front;
mod sparse;
pub(crate) mod square;
#[cfg(feature = "cholesky")]
pub(crate) mod substitution;
pub(crate) mod sweeps;
pub(crate) mod symmetric;
mod team;
pub(crate) mod triangle;
pub(crate) mod vector;
mod window;

pub(crate) use accumulator::{Accumulator, BlockSums};
pub use columns::{MAX_COLUMNS, PerColumn};
pub(crate) use noise::noise;
pub(crate) use rows::RowSink;
pub use scalar::{Real, Scalar};
pub(crate) use scalar::{as_parts, as_scalars, as_scalars_mut};
pub use simd::Isa;
#[cfg(feature = "cholesky")]
pub(crate) use simd::fused;
pub(crate) use simd::vectorized;
pub use sparse::Sparse;
pub(crate) use sparse::{Entry, require_index};
pub use team::Team;
pub(crate) use team::{Poll, grain, poll_at};
