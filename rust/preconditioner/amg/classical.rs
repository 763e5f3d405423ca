//! Classical coarsening, and interpolation over two steps in the graph.
//!
//! The weights are the "extended+i" ones of De Sterck, Falgout, Nolting and Yang, in the form that
//! needs only each neighbour's strong couplings to coarse points. Since they reach two steps, a sparse
//! stencil can be coarsened until every point is two steps from a coarse one.

use super::border::Border;
use super::points::{PointKind, choose};
use crate::Result;
use crate::runtime::Team;
use crate::sparse::{Accumulator, RowSink, Sparse};

/// A coupling is strong if it has this share of the strongest in its row: Ruge and Stüben's value.
const STRENGTH: f64 = 0.25;
/// A row whose couplings are below this share of its diagonal is left to the smoother.
const DOMINATED: f64 = 0.1;
/// Coarse points lie three steps apart if a row has no more strong couplings than this, on average.
const FEW_COUPLINGS: f64 = 16.0;
/// On this many levels at most. Below them set-up is cheap, and accuracy keeps the iterations flat.
const AGGRESSIVE_LEVELS: usize = 2;
/// The most coarse points that a point interpolates from. A fourth saves a third of the iterations, and
/// costs more than that in set-up.
pub(super) const MAX_WEIGHTS: usize = 3;
/// The same on the finest level, where set-up is dearest and the third saves one step or none.
pub(super) const FINEST_WEIGHTS: usize = 2;

/// The choice of coarse points.
pub(super) struct CoarseFineSplit {
    /// Row i depends on j if `a_ij ≤ bar[i]`. By symmetry, j depends on i if `a_ij ≤ bar[j]`.
    bar: Vec<f64>,
    /// The coarse number of each point, plus one. Zero for a fine point.
    number: Vec<u32>,
    count: usize,
}

impl CoarseFineSplit {
    pub fn new(
        team: &Team,
        a: &Sparse<f64>,
        diagonal: &[f64],
        border: &Border,
        depth: usize,
    ) -> Result<Self> {
        let n = a.rows();
        let bar = a.per_row(team, |i| {
            let (mut strongest, mut total) = (0.0, 0.0);
            for (_, value) in a.row(i) {
                strongest = if value < strongest { value } else { strongest };
                total += if value < 0.0 { value } else { 0.0 };
            }
            if -total > DOMINATED * diagonal[i] { STRENGTH * strongest } else { f64::NEG_INFINITY }
        })?;
        let sample = (0..n).step_by((n / 1024) | 1);
        let couplings: usize =
            sample.clone().map(|i| a.row(i).filter(|e| e.1 <= bar[i]).count()).sum();
        let aggressive =
            couplings as f64 <= FEW_COUPLINGS * sample.len() as f64 && depth < AGGRESSIVE_LEVELS;

        let points = choose(team, a, &bar, border, aggressive)?;
        // Points on which nothing depends are coarse only if they cannot reach a coarse point.
        let mut number = a.per_row(team, |i| {
            let stranded = || {
                let mut sources = a.row(i).filter(|e| e.1 <= bar[i]).map(|e| points.get(e.0));
                bar[i].is_finite()
                    && !sources.any(|point| matches!(point, PointKind::Near | PointKind::Coarse))
            };
            u32::from(
                points.get(i) == PointKind::Coarse
                    || (points.get(i) == PointKind::Undecided && stranded()),
            )
        })?;
        let mut count = 0;
        for mark in &mut number {
            count += *mark;
            *mark *= count;
        }
        Ok(Self { bar, number, count: count as usize })
    }

    /// P, with at most `weights` entries in a row.
    pub fn interpolation(
        &self,
        team: &Team,
        a: &Sparse<f64>,
        weights: usize,
    ) -> Result<Sparse<'static, f64>> {
        let shape = (a.rows(), self.count);
        let number = &self.number;
        // Each point's strong couplings to coarse points. The cap keeps a hub from making this quadratic.
        let direct = Sparse::of_rows(team, shape, a.grain(), |k, out| {
            let mut largest = Largest::<{ 2 * MAX_WEIGHTS }>::new(2 * MAX_WEIGHTS);
            for (j, value) in a.row(k) {
                if (value <= self.bar[k]) & (number[j] > 0) {
                    largest.offer(number[j] as usize - 1, -value);
                }
            }
            largest.write(1.0, out);
        })?;
        let reach = a.per_row(team, |k| direct.row(k).map(|e| e.1).sum::<f64>())?;

        let scratch = Accumulator::maker(team, self.count);
        Sparse::build(team, shape, a.grain(), scratch, |sums, i, out| {
            if number[i] > 0 {
                return out.push(number[i] as usize - 1, 1.0);
            }
            // A strong fine neighbour is the mean of its coarse neighbours and of this point. Any
            // other neighbour is taken to equal this point.
            let mut own = 0.0;
            let mut passed = reach[i];
            sums.add(direct.row(i), 1.0);
            for (k, value) in a.row(i) {
                if value > self.bar[i] {
                    own += value;
                } else if number[k] == 0 {
                    let share = -value / (reach[k] - value);
                    sums.add(direct.row(k), share);
                    own += value * share;
                    passed += share * reach[k];
                }
            }
            let mut largest = Largest::<MAX_WEIGHTS>::new(weights);
            sums.drain().for_each(|(c, weight)| largest.offer(c, weight));
            // Rounding, or a row that is not dominant, must not let the weights sum to much over 1.
            largest.write(1.0 / own.max(passed / 1.25), out);
        })
    }
}

/// The largest few of some positive weights, scaled up to keep the sum of them all.
struct Largest<const N: usize> {
    entries: [(usize, f64); N],
    count: usize,
    limit: usize,
    total: f64,
}

impl<const N: usize> Largest<N> {
    #[inline(always)]
    fn new(limit: usize) -> Self {
        Self { entries: [(0, 0.0); N], count: 0, limit: limit.min(N), total: 0.0 }
    }

    #[inline(always)]
    fn offer(&mut self, column: usize, weight: f64) {
        self.total += weight;
        if self.count < self.limit {
            self.entries[self.count] = (column, weight);
            self.count += 1;
            return;
        }
        let least = (1..self.limit)
            .fold(0, |m, k| if self.entries[k].1 < self.entries[m].1 { k } else { m });
        if weight > self.entries[least].1 {
            self.entries[least] = (column, weight);
        }
    }

    #[inline(always)]
    fn write(&self, factor: f64, out: &mut RowSink<f64>) {
        let kept = &self.entries[..self.count];
        let factor = factor * (self.total / kept.iter().map(|entry| entry.1).sum::<f64>());
        if factor.is_finite() {
            out.extend(kept.iter().map(|&(column, weight)| (true, column, weight * factor)));
        }
    }
}
