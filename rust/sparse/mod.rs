//! Sparse matrices: compressed rows, the DIA and SELL layouts, products and triangular solves.
#![allow(unsafe_code)]

mod accumulator;
mod builder;
mod csr;
mod diagonals;
mod mirrored;
mod multicolumn;
pub(crate) mod packed;
pub(crate) mod square;
mod stages;
pub(crate) mod sweeps;
pub(crate) mod triangle;
mod window;

pub(crate) use accumulator::{Accumulator, BlockSums};
pub(crate) use builder::RowSink;
pub(crate) use csr::{Entry, Sparse, require_index};
