//! What a few rows of a matrix say about the steps that it will take.

use crate::Result;
use crate::graph::nodes::sample;
use crate::number::Scalar;
use crate::operator::{Matrix, Survey};
use crate::runtime::memory::zeros;
use crate::solver::setup::pattern::Pattern;

/// The most rows that are read, and the most unknowns around a point that are counted to tell how
/// fast the graph spreads.
const ROWS: usize = 64;
const BALL: usize = 3000;
/// Neither is more than one in so many of all.
const FEW: usize = 32;
/// Under this share of positive couplings a matrix is taken for plain diffusion.
pub(super) const MIXED: f64 = 0.1;
/// A ratio that is further from 1 than this is rounding, or as good as infinite.
const EXTREME: f64 = 1e8;

#[derive(Clone, Copy)]
pub(crate) struct Profile {
    /// The share of the couplings, by weight, that is positive. It is 0 for diffusion, about 0.1 for
    /// quadratic elements, and 0.3 to 0.5 for solids, plates and edge elements.
    pub positive: f64,
    /// Roughly the couplings that it takes to cross the graph.
    pub depth: f64,
    /// The variance of the eigenvalues of `D⁻¹A`, whose mean is 1.
    pub variance: f64,
    /// The share of a typical diagonal entry that its row's couplings do not cancel.
    slack: f64,
    /// The logarithm of the ratio of a typical row's strongest coupling to its weakest.
    contrast: f64,
    /// How far the energy of a constant falls short of the trace, as a logarithm.
    flatness: f64,
    order: f64,
    /// The entries in a row.
    pub row: f64,
    /// The logarithm of how much longer the row of a neighbour is than the mean.
    pub hubs: f64,
    /// The share of rows whose pattern is that of the next.
    pub twins: f64,
    /// The share whose pattern is that of the next, shifted by one, as on a regular grid.
    pub regular: f64,
}

impl Profile {
    pub fn new<T: Scalar>(a: &Matrix<T>, survey: &Survey, pattern: &Pattern) -> Result<Self> {
        let n = a.order();
        let count = (n / FEW).clamp(1, ROWS);
        let [mut positive, mut variance, mut slack, mut contrast] = [0.0; 4];
        let [mut reached, mut lengths, mut twins, mut regular] = [0.0; 4];
        for i in sample(n).step_by(sample(n).len().div_ceil(count).max(1)).take(count) {
            let diagonal = a.on_sorted_diagonal(i).re();
            let mut sum = 0.0;
            let mut moduli = 0.0;
            let mut weakest = f64::INFINITY;
            let mut strongest = 0.0f64;
            let mut difference = 0usize;
            a.visit_line((i + 1) % n, |j, _| difference = difference.wrapping_sub(j))?;
            a.visit_line(i, |j, value| {
                let size = value.modulus();
                difference = difference.wrapping_add(j);
                (reached, lengths) = (reached + 1.0, lengths + a.line_length(j) as f64);
                if j != i && size > 0.0 {
                    (sum, moduli) = (sum + value.re(), moduli + size);
                    (weakest, strongest) = (weakest.min(size), strongest.max(size));
                    variance += (size / diagonal * (size / a.on_sorted_diagonal(j).re())).min(1.0);
                }
            })?;
            twins += f64::from(difference == 0);
            regular += f64::from(difference.wrapping_add(a.line_length(i)) == 0);
            contrast += (strongest / weakest).clamp(1.0, EXTREME).ln();
            positive += if moduli > 0.0 { (1.0 + sum / moduli) / 2.0 } else { 0.0 };
            slack += (1.0 - sum.abs() / diagonal).abs().clamp(1.0 / EXTREME, 1.0).ln();
        }
        let count = count as f64;
        let (total, trace) = survey.sums;
        let depth =
            || if a.is_sparse() { typical(n, 1.0, |root| spread(a, root)) } else { Ok(1.0) };
        Ok(Self {
            positive: positive / count,
            row: a.entries() as f64 / n as f64,
            depth: *pattern.depth.or(depth)?,
            variance: variance / count,
            slack: (slack / count).exp(),
            contrast: contrast / count,
            flatness: (trace / total.max(trace / n as f64)).ln().max(0.0),
            order: n as f64,
            hubs: (lengths / reached * n as f64 / a.entries() as f64).ln().max(0.0),
            twins: twins / count,
            regular: regular / count,
        })
    }

    /// The couplings over which an unknown is felt: as far as the boundary, or else as the slack lets
    /// it. No method of local steps takes fewer.
    pub fn reach(&self) -> f64 {
        self.depth.min(self.slack.sqrt().recip()).max(1.0)
    }

    /// Couplings that are all positive are often a Laplacian's, with signs changed.
    pub fn mixed(&self) -> f64 {
        self.positive.min(1.0 - self.positive)
    }

    /// Of a model for diffusion and one for the rest, that which suits it.
    pub fn model<M>(&self, [diffusion, other]: [M; 2]) -> M {
        if self.mixed() < MIXED { diffusion } else { other }
    }

    /// Whether the couplings so cancel the diagonal that news must travel from the boundary.
    pub fn is_balanced(&self) -> bool {
        self.reach() >= self.depth
    }

    /// The same if they did.
    pub fn balanced(&self) -> Self {
        Self { slack: 0.0, ..*self }
    }

    /// Whether most rows have the pattern of the row before or after.
    pub fn has_twins(&self) -> bool {
        4.0 * self.twins > 1.0
    }

    pub fn is_planar(&self) -> bool {
        8.0 * self.depth.powi(2) > self.order
    }

    /// The logarithm of the mean square of the correlation between two unknowns.
    pub fn coherence(&self) -> f64 {
        ((1.0 + self.variance) / self.order).ln()
    }

    pub fn features(&self) -> [f64; 7] {
        let Self { variance, contrast, flatness, order, .. } = *self;
        [1.0, self.reach().ln(), self.mixed(), variance.sqrt(), order.ln(), contrast, flatness]
    }
}

/// The median of what is found around three of `n` unknowns. A tiny matrix has the `default`.
pub(super) fn typical(n: usize, default: f64, find: impl Fn(usize) -> Result<f64>) -> Result<f64> {
    let mut found = [default; 3];
    for (found, root) in found.iter_mut().zip(sample(n).skip(7)) {
        *found = find(root)?;
    }
    found.sort_by(f64::total_cmp);
    Ok(found[1])
}

/// The diameter of a graph that goes on growing as it does around `root`.
fn spread<T: Scalar>(a: &Matrix<T>, root: usize) -> Result<f64> {
    let n = a.order();
    let mut seen = zeros::<bool>(n)?;
    let mut ball = vec![root];
    let mut sizes = vec![0, 1];
    seen[root] = true;
    let most = BALL.min(n / FEW).max(FEW.min(n / 2));
    while ball.len() < most {
        for at in sizes[sizes.len() - 2]..ball.len() {
            a.visit_line(ball[at], |j, _| {
                if ball.len() < 8 * most && !std::mem::replace(&mut seen[j], true) {
                    ball.push(j);
                }
            })?;
        }
        if sizes.last() == Some(&ball.len()) {
            return Ok(sizes.len() as f64);
        }
        sizes.push(ball.len());
    }
    let radius = sizes.len() - 1;
    let half = sizes.len() / 2;
    let dimension = (sizes[radius] as f64 / sizes[half] as f64).ln()
        / ((radius as f64 - 0.5) / (half as f64 - 0.5)).ln();
    Ok(2.0 * radius as f64 * (n as f64 / ball.len() as f64).powf(1.0 / dimension.max(1.0)))
}
