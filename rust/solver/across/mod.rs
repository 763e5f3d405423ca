//! What the ranks build together. Rows may move to other ranks inside a preconditioner, while the
//! caller's own stay where they are.

mod moving;
mod partition;
mod route;
mod spread;
mod stages;

#[cfg(feature = "cholesky")]
pub(super) use moving::gathered;
pub(super) use route::{Apply, Joint};
pub(super) use spread::Spread;
pub(super) use stages::multigrid;
