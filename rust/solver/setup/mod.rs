//! What is done with A before any b is seen.
//!
//! `pattern` keeps what follows from the places of the entries, and `state` all the rest. On the way there
//! A is validated (`examine`), its Dirichlet rows are eliminated (`repair`), its symmetric part is taken
//! (`symmetric`), and its null vectors are found (`row_sums`, `nullspace`). `prepared` holds the result.

#[cfg(feature = "cholesky")]
pub(super) mod constraints;
pub(super) mod deflated;
pub(super) mod examine;
pub(super) mod nullspace;
pub(super) mod pattern;
pub(super) mod prepared;
pub(super) mod repair;
mod row_sums;
pub(super) mod state;
pub(super) mod symmetric;
