//! What is done with each b: the iterations, a change of preconditioner if they are too slow, and the status
//! that they end with.

pub(super) mod diagnosis;
pub(super) mod fallback;
pub(super) mod group;
pub(super) mod problem;
pub(super) mod record;
pub(super) mod request;
