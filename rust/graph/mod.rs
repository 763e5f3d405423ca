//! What only looks at the pattern of a matrix.

pub(crate) mod forest;
pub mod ordering;
