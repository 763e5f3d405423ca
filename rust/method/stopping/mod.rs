//! When to stop. No other module decides that.
//!
//! There are three rules, of which each includes the one before.
//!
//! 1. **The caller's rule**, usually `‖b − Ax‖ ≤ max(atol, rtol‖b‖)`. A named method has no other.
//! 2. **A small error**, for the default method with an `rtol`. The estimate of the relative error must
//!    be at most 100·`rtol`, and the *scaled residual* `‖D⁻¹r‖ / ‖x‖` at most `rtol`. D is the diagonal
//!    of A, so a few large rows cannot hide the others.
//! 3. **A small backward error**, for the default method with no `rtol`. The componentwise backward
//!    error `ω = maxᵢ |rᵢ| / (|A||x| + |b|)ᵢ` must be at most 1e-14, as a Cholesky factor leaves it. That
//!    needs no knowledge of the spectrum. An x that meets it is excused from the first rule, which
//!    rounding can put out of reach.
//!
//! A [`StoppingTest`] follows one column. The driver hands it numbers, and does as it says: during a
//! round those of the updated residual, and at the end of a round an [`Assessment`] of the new x.

pub(super) mod backward_error;
mod best_iterate;
mod criterion;
mod estimate;
mod forecast;
mod log;
mod outcome;
mod round;
mod test;

pub(crate) use criterion::{
    ALLOWANCE, Accuracy, Criterion, ExactFactor, backward_tolerance, default_rtol,
};
pub use criterion::{Aim, Rule, Settings};
pub(super) use estimate::Measurement;
use forecast::FIRST_FORECAST;
pub(crate) use forecast::Forecast;
pub(super) use log::Recomputed;
pub(crate) use outcome::Quality;
pub(super) use outcome::{Assessment, BackwardError};
pub use outcome::{Ending, History, Outcome};
pub(super) use test::{Next, Proposal, Rules, StoppingTest, Updated};
