//! Guesses from the history of a run. Nothing here is a bound.

/// Steps until the residual reaches `target`, at the pace of the second half of the run so far.
pub(super) fn remaining_steps(residuals: &[f64], target: f64) -> f64 {
    let lowest = |part: &[f64]| part.iter().copied().fold(f64::INFINITY, f64::min);
    // The residual of a smooth b first rises, often a hundredfold, so the start is left out.
    let (length, window) = (residuals.len(), residuals.len().div_ceil(4));
    let half = length.div_ceil(2);
    let (then, now) =
        (lowest(&residuals[half - window..half]), lowest(&residuals[length - window..]));
    (now / target).ln() / (then / now).ln().max(0.0) * (length - half) as f64
}

/// What a run has seen, up to the x that it returns.
pub(super) struct Evidence<'a> {
    pub steps: &'a [f64],
    pub decreases: &'a [f64],
    /// One more than the steps. The last is recomputed.
    pub residuals: &'a [f64],
    pub updated_residual: f64,
    pub b_norm: f64,
    pub x_norm: f64,
    pub spectrum: Option<(f64, f64)>,
}

/// `‖x − x*‖ / ‖x‖`, as the length of the steps that were not taken.
///
/// The decreases of f sum to the squared error in the A-norm, so their decay from one stretch of
/// the run to the next gives the pace at which the last stretch of steps would go on shrinking.
pub(super) fn relative_error(run: &Evidence) -> f64 {
    let (k, residual) = (run.steps.len(), run.residuals[run.steps.len()]);
    if residual == 0.0 {
        return 0.0;
    }
    if k == 0 || run.x_norm == 0.0 {
        return (residual / run.b_norm).min(1.0);
    }
    let stretch = k.div_ceil(8);
    let last = k - stretch..k;
    let energy = |steps: std::ops::Range<usize>| run.decreases[steps].iter().sum::<f64>().abs();
    let by_residual = run.updated_residual / run.residuals[last.start];
    let pace = match last.start.checked_sub(stretch) {
        Some(start) if k > 4 => (energy(last.clone()) / energy(start..last.start)).sqrt(),
        _ => by_residual,
    };
    // A plateau is not the end: the pace is taken to be no slower than the condition number allows.
    let slowest = run.spectrum.map_or(1.0 - 1e-9, |(low, high)| {
        let root = (high / low).sqrt() + 1.0;
        ((root - 1.0) / (root + 1.0)).powi(stretch as i32)
    });
    let pace = pace.min(slowest);
    let untaken = run.steps[last].iter().sum::<f64>() * pace / (1.0 - pace);
    (untaken / run.x_norm).max((residual - run.updated_residual) / run.b_norm.max(run.residuals[0]))
}
