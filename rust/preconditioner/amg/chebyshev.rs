//! The smoother for scalar problems: two Jacobi steps, whose weights are the inverse roots of a
//! Chebyshev polynomial.
//!
//! Every level is scaled so that its eigenvalues lie below 1, which lets it live in single
//! precision and makes the smoother a polynomial in the matrix alone. So each part of a cycle is
//! one SIMD product, threaded, symmetric, and the same for any number of threads.

use std::f64::consts::FRAC_1_SQRT_2;

use super::cycle::Level;
use crate::dense::vector;
use crate::number::{PerColumn, Real};
use crate::preconditioner::basis::Basis;
use crate::runtime::simd::{LANES, total};
use crate::runtime::{Team, vectorized};
use crate::sparse::packed::Packed;
use crate::sparse::square::Square;

/// The top of the range that is damped. The steps converge up to a sixth above it, and so beyond 1.
const TOP: f64 = 0.9;
/// The bottom of that range, as a share of the top.
const SMOOTHED: f64 = 1.0 / 6.0;
const FIRST: f64 = weight(FRAC_1_SQRT_2);
const SECOND: f64 = weight(-FRAC_1_SQRT_2);

const fn weight(root: f64) -> f64 {
    2.0 / TOP / (1.0 + SMOOTHED + root * (1.0 - SMOOTHED))
}

pub(super) struct Chebyshev<H> {
    pub matrix: Square<H>,
    /// Restriction and interpolation.
    pub transfer: Option<[Packed<H>; 2]>,
}

impl<H: Real> Chebyshev<H> {
    /// `out ← au + bv + c(Ax)`.
    fn combine(&self, team: &Team, out: &mut [H], [(a, u), (b, v), (c, x)]: [(f64, &[H]); 3]) {
        let isa = team.isa();
        let a = H::of(a);
        let b = H::of(b);
        let c = H::of(c);
        self.matrix.multiply(team, x, out, &|range, product, out| {
            let terms = u[range.clone()].iter().zip(&v[range]).zip(product);
            vectorized!(isa, || {
                for (out, ((&u, &v), &product)) in out.iter_mut().zip(terms) {
                    *out = a * u + b * v + c * product;
                }
            });
            0.0
        });
    }
}

impl<H: Real> Level<H> for Chebyshev<H> {
    fn sizes(&self) -> [usize; 2] {
        [self.matrix.rows(), self.transfer.as_ref().map_or(0, |[down, _]| down.rows())]
    }

    fn down(&self, team: &Team, b: &[H], x: &mut [H], _: bool, r: &mut [H], coarse: &mut [H]) {
        self.combine(team, x, [(FIRST, b), (SECOND, b), (-FIRST * SECOND, b)]);
        if let Some([restriction, _]) = &self.transfer {
            self.combine(team, r, [(1.0, b), (0.0, b), (-1.0, x)]);
            restriction.apply(team, r, coarse);
        }
    }

    fn up(&self, team: &Team, b: &[H], x: &mut [H], half: &mut [H], coarse: &[H]) {
        if let Some([_, interpolation]) = &self.transfer {
            interpolation.multiply(team, coarse, x, &|_, correction, x| {
                x.iter_mut().zip(correction).for_each(|(x, &correction)| *x += correction);
                0.0
            });
        }
        self.combine(team, half, [(1.0, x), (FIRST, b), (-FIRST, x)]);
        self.combine(team, x, [(1.0, half), (SECOND, b), (-SECOND, half)]);
    }

    fn resumes(&self) -> bool {
        false
    }
}

/// The diagonal of `C⁻¹`.
pub(super) struct DiagonalScaling(pub Vec<f64>);

impl DiagonalScaling {
    /// `to ← factor · C⁻¹ · from`, and the sum of `weigh(with, to)` for each column.
    fn rescale<A: Real, B: Real>(
        &self,
        team: &Team,
        factor: &PerColumn,
        from: &[A],
        to: &mut [B],
        weigh: impl Fn(f64, f64) -> f64 + Sync,
        with: &[f64],
    ) -> PerColumn {
        let isa = team.isa();
        let n = self.0.len();
        let shape = (n, to.len() / n.max(1));
        team.pass(shape, vector::grain(shape.0), [to], |rows, column, [to]| {
            let factor = factor[column];
            let scale = &self.0[rows.clone()];
            let from = &from[column * n..][rows.clone()];
            let with = &with[column * n..][rows];
            vectorized!(isa, || {
                let mut sums = [0.0; LANES];
                let mut tail = 0.0;
                let (whole, rest) = to.as_chunks_mut::<LANES>();
                let done = whole.len() * LANES;
                let inputs = scale.as_chunks::<LANES>().0.iter().zip(from.as_chunks::<LANES>().0);
                let inputs = inputs.zip(with.as_chunks::<LANES>().0);
                for (to, ((&scale, &from), &with)) in whole.iter_mut().zip(inputs) {
                    for lane in 0..LANES {
                        let value = from[lane].re() * scale[lane] * factor;
                        to[lane] = B::of(value);
                        sums[lane] += weigh(with[lane], value);
                    }
                }
                for (k, to) in (done..).zip(rest) {
                    let value = from[k].re() * scale[k] * factor;
                    *to = B::of(value);
                    tail += weigh(with[k], value);
                }
                [total(std::hint::black_box(sums)) + tail]
            })
        })[0]
    }
}

impl<H: Real> Basis<H> for DiagonalScaling {
    fn sizes(&self) -> [usize; 2] {
        [self.0.len(); 2]
    }

    fn enter(&self, team: &Team, factor: &PerColumn, r: &[f64], b: &mut [H]) -> PerColumn {
        self.rescale(team, factor, r, b, |_, value: f64| value.abs(), r)
    }

    fn leave(
        &self,
        team: &Team,
        factor: &PerColumn,
        x: &[H],
        r: &[f64],
        z: &mut [f64],
    ) -> PerColumn {
        self.rescale(team, factor, x, z, |r, z| r * z, r)
    }
}
