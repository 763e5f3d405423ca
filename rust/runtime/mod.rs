//! The thread pool, the choice of instruction set, allocation that can fail, and what the machine has.
#![allow(unsafe_code)]

#[cfg(all(feature = "mimalloc", target_os = "linux"))]
mod allocator;
#[cfg(feature = "cholesky")]
pub(crate) mod graph;
pub(crate) mod machine;
pub(crate) mod memory;
pub(crate) mod pool;
#[cfg(all(feature = "mimalloc", target_os = "linux"))]
mod reserve;
pub(crate) mod simd;
pub(crate) mod tasks;
pub(crate) mod team;
#[cfg(feature = "cholesky")]
mod threads;
pub(crate) mod trace;

#[cfg(feature = "cholesky")]
pub(crate) use simd::fused;
pub(crate) use simd::{Isa, gathering, vectorized};
pub(crate) use tasks::grain;
pub use team::Team;
pub(crate) use team::{Poll, poll_at};
#[cfg(feature = "cholesky")]
pub(crate) use threads::Threads;
