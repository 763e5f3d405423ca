//! The V-cycle.
//!
//! Every level is scaled so that its eigenvalues lie below 1, which lets it live in single
//! precision and makes the smoother a polynomial in the matrix alone. So each part of a cycle is
//! one SIMD product, threaded, symmetric, and the same for any number of threads.

use std::f64::consts::FRAC_1_SQRT_2;

use super::coarsest::Coarsest;
use crate::Result;
use crate::kernel::memory::Spares;
use crate::kernel::packed::Packed;
use crate::kernel::simd::{LANES, total};
use crate::kernel::square::Square;
use crate::kernel::{PerColumn, Real, Team, vector};
use crate::operator::{Operator, width};
use crate::preconditioner::blocked::RANGE;

/// The smoother damps eigenvalues from the largest down to this fraction of it.
const SMOOTHED: f64 = 1.0 / 6.0;

/// Solves below the last level, given the unit of each column.
type Bottom<'a, H> = dyn FnMut(&PerColumn, &[H], &mut [H]) + 'a;

pub(super) struct Level<H> {
    pub matrix: Square<H>,
    /// The largest eigenvalue, or up to a seventh below it.
    pub largest: f64,
    /// Whether the smoother has one step instead of two.
    pub light: bool,
    /// Restriction and interpolation. A last level that is too large to solve is only smoothed.
    pub transfer: Option<[Packed<H>; 2]>,
}

pub(super) struct Cycle<H> {
    /// The scaling of the finest level.
    pub scale: Vec<f64>,
    pub levels: Vec<Level<H>>,
    pub coarsest: Option<Coarsest>,
    pub spare: Spares<Vec<H>>,
    /// The numbers that one column needs on all levels.
    pub work: usize,
}

/// `out ← au + bv + c(Ax)`.
fn update<H: Real>(
    team: &Team,
    out: &mut [H],
    (a, u): (f64, &[H]),
    (b, v): (f64, &[H]),
    (c, matrix, x): (f64, &Square<H>, &[H]),
) {
    let (isa, a, b, c) = (team.isa(), H::of(a), H::of(b), H::of(c));
    matrix.multiply(team, x, out, &|range, product, out| {
        let terms = u[range.clone()].iter().zip(&v[range]).zip(product);
        isa.run(
            #[inline(always)]
            || {
                out.iter_mut()
                    .zip(terms)
                    .for_each(|(out, ((&u, &v), &product))| *out = a * u + b * v + c * product)
            },
        );
        0.0
    });
}

impl<H: Real> Cycle<H> {
    /// `x ← B b`. The work space of this level and the coarser ones is cut from `spare`.
    fn descend(
        &self,
        team: &Team,
        depth: usize,
        (b, x): (&[H], &mut [H]),
        spare: &mut [H],
        bottom: &mut dyn FnMut(&[H], &mut [H]),
    ) {
        let Some(Level { matrix: a, largest, light, transfer }) = self.levels.get(depth) else {
            return bottom(b, x);
        };
        // Jacobi steps whose weights are the inverse roots of a Chebyshev polynomial: one, or two.
        let weight = |root: f64| 2.0 / largest / (1.0 + SMOOTHED + root * (1.0 - SMOOTHED));
        let [u, v, w] = [0.0, FRAC_1_SQRT_2, -FRAC_1_SQRT_2].map(weight);
        let (t, spare) = spare.split_at_mut(b.len());
        // The last step must end in x, so a single one starts from t.
        let (smooth, other) = if *light { (t, x) } else { (x, t) };

        if *light {
            vector::assign(team, (b.len(), 1), &PerColumn::all(u), b, smooth);
        } else {
            update(team, smooth, (v, b), (w, b), (-v * w, a, b));
        }
        if let Some([restriction, interpolation]) = transfer {
            let length = restriction.rows() * (b.len() / a.rows());
            let (coarse_b, spare) = spare.split_at_mut(length);
            let (coarse_x, spare) = spare.split_at_mut(length);
            update(team, other, (1.0, b), (0.0, b), (-1.0, a, smooth));
            restriction.apply(team, other, coarse_b);
            self.descend(team, depth + 1, (coarse_b, coarse_x), spare, bottom);
            interpolation.multiply(team, coarse_x, smooth, &|_, correction, x| {
                x.iter_mut().zip(correction).for_each(|(x, &correction)| *x += correction);
                0.0
            });
        }
        let first = if *light { u } else { v };
        update(team, other, (1.0, smooth), (first, b), (-first, a, smooth));
        if !light {
            update(team, smooth, (1.0, other), (w, b), (-w, a, other));
        }
    }

    /// `to ← factor · S · from`, and the sum of `weigh(from, to)` for each column.
    fn rescale<A: Real, B: Real>(
        &self,
        team: &Team,
        (factor, from): (&PerColumn, &[A]),
        to: &mut [B],
        weigh: impl Fn(f64, f64) -> f64 + Sync,
        with: &[f64],
    ) -> PerColumn {
        let (isa, n) = (team.isa(), self.scale.len());
        let [sums] =
            team.pass((n, to.len() / n.max(1)), vector::GRAIN, [to], |rows, column, [to]| {
                let (factor, scale) = (factor[column], &self.scale[rows.clone()]);
                let (from, with) = (&from[column * n..][rows.clone()], &with[column * n..][rows]);
                isa.run(
                    #[inline(always)]
                    || {
                        let (mut sums, mut tail) = ([0.0; LANES], 0.0);
                        let (whole, rest) = to.as_chunks_mut::<LANES>();
                        let done = whole.len() * LANES;
                        let inputs =
                            scale.as_chunks::<LANES>().0.iter().zip(from.as_chunks::<LANES>().0);
                        for ((to, (&scale, &from)), &with) in
                            whole.iter_mut().zip(inputs).zip(with.as_chunks::<LANES>().0)
                        {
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
                    },
                )
            });
        sums
    }

    /// One cycle, in which `bottom` solves below the last level, and `rᵀz`.
    ///
    /// `bottom` is told the unit of each column, which suits a scaled residual of size `least` too.
    pub fn around(
        &self,
        team: &Team,
        (r, z): (&[f64], &mut [f64]),
        least: &PerColumn,
        bottom: &mut Bottom<H>,
    ) -> Result<PerColumn> {
        let width = width(self.scale.len(), r, z)?;
        self.spare.buffer(self.work * width, |spare| {
            let (b, spare) = spare.split_at_mut(r.len());
            let (x, spare) = spare.split_at_mut(r.len());
            let (ones, modulus) = (PerColumn::all(1.0), |_, value: f64| value.abs());
            let (mut unit, sizes) = (ones, self.rescale(team, (&ones, r), b, modulus, r));
            for column in 0..width {
                let size = sizes[column].max(least[column]);
                if !(1.0 / RANGE..RANGE).contains(&size) {
                    unit[column] = vector::power_of_two(size);
                }
            }
            if unit != ones {
                self.rescale(team, (&(ones / unit), r), b, modulus, r);
            }
            self.descend(team, 0, (b, x), spare, &mut |b, x| bottom(&unit, b, x));
            Ok(self.rescale(team, (&unit, x), z, |r, z| r * z, r))
        })
    }
}

impl<H: Real> Operator<f64> for Cycle<H> {
    fn size(&self) -> usize {
        self.scale.len()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        self.around(team, (r, z), &PerColumn::all(0.0), &mut |_, b, x| {
            self.coarsest.iter().for_each(|coarsest| coarsest.solve(b, x))
        })
    }
}
