//! Enclosures with rounding accounted for.
//!
//! Arithmetic is IEEE 754 binary64, rounded to nearest, with gradual underflow. `u = 2⁻⁵³` is the
//! unit roundoff, `η = 2⁻¹⁰⁷⁴` the least positive number, and `γ_k = ku / (1 − ku)`.

mod residual;
mod sum;

pub(crate) use residual::enclose;
