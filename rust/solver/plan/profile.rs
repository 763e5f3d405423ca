//! What a few rows of a sparse matrix say about the steps that it will take.

use crate::Result;
use crate::graph::nodes::sample;
use crate::kernel::Scalar;
use crate::kernel::memory::zeros;
use crate::operator::Matrix;

/// The unknowns around a point that are counted to tell how fast the graph spreads.
const BALL: usize = 3000;
/// A row that sums to less than this share of its diagonal has no mass term to speak of.
const MASSLESS: f64 = 1e-5;

pub(super) struct Profile {
    /// The share of the couplings, by weight, that is positive. It is 0 for diffusion, about 0.1 for
    /// quadratic elements, and 0.3 to 0.5 for solids, plates and edge elements.
    pub positive: f64,
    /// Whether in most rows the couplings cancel the diagonal, so that news must travel from the boundary.
    pub massless: bool,
    /// The logarithm of the ratio of a typical row's strongest coupling to its weakest.
    pub contrast: f64,
    /// Roughly the couplings that it takes to cross the graph.
    pub depth: f64,
}

impl Profile {
    pub fn new<T: Scalar>(a: &Matrix<T>) -> Result<Self> {
        let n = a.order();
        let (rows, mut positive, mut massless) = (sample(n).step_by(4), 0.0, 0);
        let (count, mut contrast) = (rows.len().max(1), 0.0);
        for i in rows {
            let (mut diagonal, mut sum, mut moduli) = (0.0, 0.0, f64::MIN_POSITIVE);
            let (mut weakest, mut strongest) = (f64::INFINITY, 0.0f64);
            a.visit_line(i, |j, value| {
                if j == i {
                    diagonal = value.re();
                } else if value != T::ZERO {
                    (sum, moduli) = (sum + value.re(), moduli + value.modulus());
                    (weakest, strongest) =
                        (weakest.min(value.modulus()), strongest.max(value.modulus()));
                }
            })?;
            contrast += (strongest / weakest).clamp(1.0, 1e8).ln() / count as f64;
            positive += (1.0 + sum / moduli) / 2.0;
            massless += usize::from((diagonal - sum.abs()).abs() < MASSLESS * diagonal);
        }
        let mut depths = [0.0; 3];
        for (depth, root) in depths.iter_mut().zip(sample(n).skip(7)) {
            *depth = spread(a, root)?;
        }
        depths.sort_by(f64::total_cmp);
        let positive = positive / count as f64;
        Ok(Self { positive, contrast, massless: 2 * massless > count, depth: depths[1] })
    }
}

/// The diameter of a graph that goes on growing as it does around `root`.
fn spread<T: Scalar>(a: &Matrix<T>, root: usize) -> Result<f64> {
    let n = a.order();
    let (mut seen, mut ball, mut sizes) = (zeros::<bool>(n)?, vec![root], vec![0, 1]);
    seen[root] = true;
    let most = BALL.min(n / 4);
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
    let (radius, half) = (sizes.len() - 1, sizes.len() / 2);
    let dimension = (sizes[radius] as f64 / sizes[half] as f64).ln()
        / ((radius as f64 - 0.5) / (half as f64 - 0.5)).ln();
    Ok(2.0 * radius as f64 * (n as f64 / ball.len() as f64).powf(1.0 / dimension.max(1.0)))
}
