//! What a solver with `recycle` carries from one call to the next.

pub(super) mod preconditioner;
pub(super) mod solutions;
pub(super) mod starts;
