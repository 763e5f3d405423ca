//! What one round aims at.

#[derive(Default)]
pub(super) struct Targets {
    /// The updated residual that meets the caller's rule, and whether a rule on the steps has been met.
    pub residual: f64,
    pub steps_are_small: bool,
    /// The backward error.
    pub backward_error: f64,
    /// The updated residual, and the iteration, at which the next check is due.
    pub check_at: f64,
    pub check_by: usize,
    /// The residual at which the round is expected to end.
    pub expected_end: f64,
    /// Whether the driver holds magnitudes that are near those of the solution.
    pub has_magnitudes: bool,
    /// The least factor by which a check has failed, and its iteration.
    pub nearest: Option<(f64, usize)>,
    /// The rounds that small entries of x need after this one, and the length of the last.
    pub later_rounds: f64,
    pub round_length: f64,
    pub last_forecast: usize,
}
