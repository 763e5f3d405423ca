//! What is written down of a column on its way, and what is told to the caller's observer.

use crate::Result;
use crate::method::{Ending, Observer, Outcome, Quality};
use crate::runtime::memory::reserve;
use crate::solver::{Column, Leg};

/// One column on its way.
pub(crate) struct Record {
    pub column: Column,
    pub ending: Ending,
    /// What `rtol` multiplies.
    pub reference: f64,
    /// A direction without positive curvature.
    pub direction: Vec<f64>,
    /// As in [`Outcome`].
    pub quality: Quality,
    pub failed_correction: Vec<f64>,
}

impl Record {
    pub fn new() -> Self {
        Self {
            column: Column::open(),
            ending: Ending::TooSlow,
            reference: f64::NAN,
            direction: Vec::new(),
            quality: Quality::default(),
            failed_correction: Vec::new(),
        }
    }

    pub fn iterations(&self) -> usize {
        self.column.history.step.len()
    }

    /// The iterations since the preconditioner was last changed.
    pub fn with_last_preconditioner(&self) -> usize {
        self.iterations() - self.column.legs.last().map_or(0, |leg| leg.start)
    }

    /// Adds a stretch of the run.
    pub fn extend(&mut self, outcome: Outcome, leg: Leg) -> Result<()> {
        let start = self.iterations();
        let column = &mut self.column;
        if outcome.moved || column.legs.is_empty() {
            column.error_estimate = outcome.error_estimate;
            column.backward_error = outcome.backward_error;
            column.unsure = outcome.unsure;
            self.quality = outcome.quality;
        } else {
            column.error_estimate = column.error_estimate.max(outcome.error_estimate);
        }
        if !outcome.history.step.is_empty() || column.legs.is_empty() {
            column.legs.push(Leg { start, ..leg });
            column.spectrum = outcome.spectrum;
        }
        reserve(&mut column.alpha, outcome.alphas.len())?;
        column.alpha.extend(outcome.alphas);
        self.failed_correction = outcome.failed_correction;
        let old = &mut column.history;
        let new = outcome.history;
        if old.residual_norm.is_empty() {
            *old = new;
        } else {
            let pairs = [
                (&mut old.residual_norm, &new.residual_norm[1..]),
                (&mut old.objective, &new.objective[1..]),
                (&mut old.step, &new.step[..]),
            ];
            for (old, new) in pairs {
                reserve(old, new.len())?;
                old.extend(new);
            }
        }
        (column.residual_norm, column.b_norm) = (outcome.residual_norm, outcome.b_norm);
        (self.ending, self.direction) = (outcome.ending, outcome.direction);
        Ok(())
    }
}

/// Tells the caller's observer which columns a block holds, and remembers its wish to stop.
pub(crate) struct Relay<'a, 'o, R> {
    pub observer: Option<&'a mut (dyn Observer<R> + 'o)>,
    pub columns: Vec<usize>,
    pub stopped: bool,
}

impl<'a, 'o, R> Relay<'a, 'o, R> {
    pub fn new(observer: Option<&'a mut (dyn Observer<R> + 'o)>) -> Self {
        Self { observer, columns: Vec::new(), stopped: false }
    }
}

impl<R> Observer<R> for Relay<'_, '_, R> {
    fn wants_x(&self) -> bool {
        self.observer.as_ref().is_some_and(|observer| observer.wants_x())
    }

    fn observe(&mut self, moved: &[usize], residuals: &[f64], x: &[R]) -> Result<bool> {
        if let Some(observer) = &mut self.observer {
            self.stopped |= !observer.observe_among(&self.columns, moved, residuals, x)?;
        }
        Ok(!self.stopped)
    }
}
