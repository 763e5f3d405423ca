//! Tests that span several layers of the crate, and what they share with the fuzz targets.
#![allow(missing_docs)]

// The extension brings an allocator of its own.
#[cfg(all(test, not(feature = "mimalloc")))]
mod allocation;
mod common;
pub mod fuzzed;
#[cfg(test)]
mod layers;
#[cfg(test)]
mod rounding;
#[cfg(test)]
mod solver;
