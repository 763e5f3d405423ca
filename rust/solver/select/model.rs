//! How a fitted cost is read. Every cost is counted from the matrix and never timed, so the choice is
//! repeatable. Only `costs.rs` holds numbers that were fitted.

use std::collections::HashMap;
use std::sync::Mutex;

use crate::runtime::memory::lock;

pub(crate) struct Model<const N: usize> {
    pub name: &'static str,
    /// The standard deviation of the logarithm of measured over fitted.
    pub spread: f64,
    pub rates: [f64; N],
}

/// Nanoseconds of the machine that it was fitted on, though only ratios matter: a sum of rates times
/// counts of work.
pub(crate) struct Time<const N: usize>(pub Model<N>);

/// A number that cannot be counted beforehand: the exponential of a sum of rates times features.
pub(crate) struct Count<const N: usize>(pub Model<N>);

/// A count, give or take a factor.
#[derive(Clone, Copy)]
pub(crate) struct Guess {
    pub median: f64,
    /// The logarithm of that factor.
    pub spread: f64,
}

impl Guess {
    /// What it comes to on average.
    pub fn mean(self) -> f64 {
        self.median * (self.spread.powi(2) / 2.0).exp()
    }

    /// The likeliest value.
    pub fn mode(self) -> f64 {
        self.less(self.spread)
    }

    /// The ends of the range in which it lies in nineteen cases out of twenty.
    pub fn range(self) -> [f64; 2] {
        [1.96, -1.96].map(|spreads| self.less(spreads))
    }

    /// The value that lies so many `spreads` below the median.
    pub fn less(self, spreads: f64) -> f64 {
        self.median / (spreads * self.spread).exp()
    }
}

/// Lets the calibration try other rates, and see what is counted.
#[derive(Default)]
pub(crate) struct Study {
    /// The rates of a model, and then its spread.
    pub rates: HashMap<String, Vec<f64>>,
    /// The latest terms of each model.
    pub terms: Mutex<HashMap<&'static str, Vec<f64>>>,
}

impl<const N: usize> Model<N> {
    fn apply(&self, terms: [f64; N], study: Option<&Study>) -> (f64, f64) {
        let other = study.and_then(|study| {
            lock(&study.terms).insert(self.name, terms.to_vec());
            study.rates.get(self.name)?.split_last()
        });
        let (spread, rates) = other.unwrap_or((&self.spread, &self.rates));
        (terms.iter().zip(rates).map(|(term, rate)| term * rate).sum(), *spread)
    }
}

impl<const N: usize> Time<N> {
    pub fn of(&self, counts: [f64; N], study: Option<&Study>) -> f64 {
        self.0.apply(counts, study).0
    }
}

impl<const N: usize> Count<N> {
    pub fn of(&self, features: [f64; N], study: Option<&Study>) -> Guess {
        let (sum, spread) = self.0.apply(features, study);
        // A feature of extreme entries can be NaN, which counts as one.
        Guess { median: if sum.is_nan() { 1.0 } else { sum.min(100.0).exp() }, spread }
    }
}
