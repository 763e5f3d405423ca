//! Many small dense systems at once, a few side by side in the lanes of each register.
//!
//! Each is factorised, solved, and refined. One that is not plainly symmetric and definite, or that
//! fails the stopping test, is only marked. A [`Solver`](crate::solver::Solver) then mends or explains it.

use crate::Result;
use crate::error::require;
use crate::method::{Settings, backward_tolerance};
use crate::number::{Real, noise};
use crate::operator::ASYMMETRY;
use crate::runtime::memory::zeros;
use crate::runtime::{Team, vectorized};
use crate::solver::Goal;
use crate::solver::iterate::diagnosis;

const AT_ONCE: usize = 4;
/// The numbers of A in one task.
const GRAIN: usize = 1 << 16;
const MAX_STEPS: u8 = 3;
/// Squared norms outside this range may have overflowed or underflowed.
const RANGE: std::ops::Range<f64> = 1e-200..1e200;

type Lanes = [f64; AT_ONCE];

/// Matrices of one order and vectors, each stored one after another, and which go together.
pub(crate) struct Stack<'a, R> {
    pub order: usize,
    pub matrices: &'a [R],
    pub vectors: &'a [R],
    /// For each system, the numbers of its matrix and of its right-hand side.
    pub pairs: &'a [[i64; 2]],
    pub goal: Goal,
}

#[inline(always)]
fn lanes(f: impl FnMut(usize) -> f64) -> Lanes {
    std::array::from_fn(f)
}

/// `start − Σ u·v`, with two sums in turn.
#[inline(always)]
fn less(start: Lanes, u: &[Lanes], v: &[Lanes]) -> Lanes {
    let mut one = start;
    let mut other = [0.0; AT_ONCE];
    for (u, v) in u.iter().zip(v) {
        (one, other) = (other, lanes(|l| one[l] - u[l] * v[l]));
    }
    lanes(|l| one[l] + other[l])
}

/// `r ← (LLᵀ)⁻¹r`.
#[inline(always)]
fn substitute(factor: &[Lanes], r: &mut [Lanes]) {
    let n = r.len();
    for i in 0..n {
        let rest = less(r[i], &factor[i * n..][..i], r);
        r[i] = lanes(|l| rest[l] * factor[i * n + i][l]);
    }
    for i in (0..n).rev() {
        let d = lanes(|l| r[i][l] * factor[i * n + i][l]);
        for (r, entry) in r[..i].iter_mut().zip(&factor[i * n..]) {
            *r = lanes(|l| r[l] - entry[l] * d[l]);
        }
        r[i] = d;
    }
}

impl<R: Real> Stack<'_, R> {
    /// Writes each x, and for each system `‖b − Ax‖`, `‖b‖`, its iterations and its backward error. The
    /// first is NaN unless the rule was met, rounding included.
    pub fn solve(&self, team: &Team, x: &mut [R], facts: &mut [[f64; 4]]) -> Result<()> {
        let n = self.order;
        let isa = team.isa();
        let settings = self.goal.settings::<R>()?;
        let inside = |&[a, b]: &[i64; 2]| {
            (a as usize) < self.matrices.len() / (n * n) && (b as usize) < self.vectors.len() / n
        };
        require!(
            n > 0
                && self.pairs.iter().all(inside)
                && x.len() == n * facts.len()
                && facts.len() == self.pairs.len(),
            "the parts of a stack do not fit each other"
        );
        let count = (GRAIN / (n * n) + 1).next_multiple_of(AT_ONCE);
        let tasks =
            self.pairs.chunks(count).zip(x.chunks_mut(count * n).zip(facts.chunks_mut(count)));
        team.each(tasks, |(pairs, (x, facts))| {
            let mut work = zeros::<Lanes>(2 * n * n + 4 * n)?;
            vectorized!(isa, || {
                let outputs = x.chunks_mut(AT_ONCE * n).zip(facts.chunks_mut(AT_ONCE));
                for (pairs, (x, facts)) in pairs.chunks(AT_ONCE).zip(outputs) {
                    self.solve_side_by_side(pairs, &settings, &mut work, x, facts);
                }
            });
            Ok(())
        })
        .map(drop)
    }

    #[inline(always)]
    fn solve_side_by_side(
        &self,
        pairs: &[[i64; 2]],
        settings: &Settings,
        work: &mut [Lanes],
        out: &mut [R],
        facts: &mut [[f64; 4]],
    ) {
        let n = self.order;
        let (a, work) = work.split_at_mut(n * n);
        let (factor, work) = work.split_at_mut(n * n);
        let (b, work) = work.split_at_mut(n);
        let (x, work) = work.split_at_mut(n);
        let (r, error) = work.split_at_mut(n);
        let load = |to: &mut [Lanes], from: &[R], side: usize| {
            let own: [&[R]; AT_ONCE] = std::array::from_fn(|l| {
                &from[pairs[l.min(pairs.len() - 1)][side] as usize * to.len()..][..to.len()]
            });
            to.iter_mut().enumerate().for_each(|(k, to)| *to = lanes(|l| own[l][k].re()));
        };
        load(a, self.matrices, 0);
        load(b, self.vectors, 1);

        // The factor is stored by rows, with reciprocals on its diagonal.
        let (mut skew, mut growth) = ([0.0f64; AT_ONCE], [1.0f64; AT_ONCE]);
        let (mut least, mut most) = (a[0], a[0]);
        for i in 0..n {
            let (done, row) = factor[..(i + 1) * n].split_at_mut(i * n);
            let mut gap = [0.0f64; AT_ONCE];
            for j in 0..i {
                let (entry, mirror, own) = (a[i * n + j], a[j * n + i], a[j * n + j]);
                let rest = less(entry, &row[..j], &done[j * n..]);
                row[j] = lanes(|l| rest[l] * done[j * n + j][l]);
                if entry != mirror {
                    gap = lanes(|l| gap[l].max((entry[l] - mirror[l]).abs() / own[l].sqrt()));
                }
            }
            let pivot = less(a[i * n + i], &row[..i], &row[..i]);
            row[i] = lanes(|l| 1.0 / pivot[l].sqrt());
            let own = a[i * n + i];
            growth = lanes(|l| growth[l] * own[l] * row[i][l] * row[i][l]);
            least = lanes(|l| if own[l] < least[l] { own[l] } else { least[l] });
            most = lanes(|l| if own[l] > most[l] { own[l] } else { most[l] });
            if gap != [0.0; AT_ONCE] {
                skew = lanes(|l| skew[l].max(gap[l] / a[i * n + i][l].sqrt()));
            }
            // A pivot that is all rounding belongs to a matrix that may be singular.
            skew =
                lanes(
                    |l| if pivot[l] > 64.0 * R::EPSILON * a[i * n + i][l] { skew[l] } else { 1.0 },
                );
        }

        // With a unit diagonal the least eigenvalue is at least the determinant over e. Most systems
        // are seen from that to be too well conditioned for their error to need a look.
        let loss = (3 * n * n) as f64 * f64::EPSILON;
        let safe: [bool; AT_ONCE] =
            std::array::from_fn(|l| loss * growth[l] * most[l] <= settings.rtol * least[l]);
        // Half the tolerance is left for the rounding of a residual that is summed plainly.
        let backward_limit = match self.goal.rtol {
            None => backward_tolerance(R::EPSILON) / 2.0,
            Some(_) => f64::INFINITY,
        };
        let squares = less([0.0; AT_ONCE], b, b);
        let mut found = [[f64::NAN, 0.0, 0.0, 0.0]; AT_ONCE];
        x.fill([0.0; AT_ONCE]);
        r.copy_from_slice(b);
        for step in 1..=MAX_STEPS {
            substitute(factor, r);
            for (i, d) in r.iter().enumerate() {
                // A system that is finished stays as it is, whatever its neighbours need.
                x[i] =
                    lanes(
                        |l| if found[l][0].is_nan() { R::of(x[i][l] + d[l]).re() } else { x[i][l] },
                    );
            }
            let (mut sizes, mut backward) = ([0.0; AT_ONCE], [0.0f64; AT_ONCE]);
            for (i, row) in a.chunks_exact(n).enumerate() {
                let mut rest = b[i];
                let mut size = lanes(|l| b[i][l].abs());
                for (a, x) in row.iter().zip(&*x) {
                    let term = lanes(|l| a[l] * x[l]);
                    (rest, size) =
                        (lanes(|l| rest[l] - term[l]), lanes(|l| size[l] + term[l].abs()));
                }
                (r[i], sizes) = (rest, lanes(|l| sizes[l] + size[l] * size[l]));
                error[i] = size;
                let own = lanes(|l| rest[l].abs() / (size[l] + f64::MIN_POSITIVE));
                backward = lanes(|l| if own[l] > backward[l] { own[l] } else { backward[l] });
            }
            let mut errors = [0.0; AT_ONCE];
            if safe != [true; AT_ONCE] {
                // The residual is mostly its own rounding, so noise of that size is added to it.
                for (i, error) in error.iter_mut().enumerate() {
                    let rounding = f64::EPSILON * noise(i);
                    *error = lanes(|l| r[i][l] + rounding * error[l]);
                }
                substitute(factor, error);
                let [squares, lengths] = [&*error, &*x].map(|v| less([0.0; AT_ONCE], v, v));
                errors = lanes(|l| (squares[l] / lengths[l]).sqrt());
            }
            let left = less([0.0; AT_ONCE], r, r);
            for l in 0..AT_ONCE {
                let (residual, size) = (left[l].abs().sqrt(), squares[l].abs().sqrt());
                let rounding = (n + 2) as f64 * f64::EPSILON * sizes[l].sqrt();
                let scaled = RANGE.contains(&-squares[l]) || b.iter().all(|b| b[l] == 0.0);
                let error = if safe[l] { 0.0 } else { errors[l] };
                let met = diagnosis::accepts(settings, residual, rounding, size, error);
                let stable = backward[l] <= backward_limit || residual + rounding <= settings.atol;
                if met && stable && scaled && skew[l] <= ASYMMETRY && found[l][0].is_nan() {
                    found[l] = [residual, size, f64::from(step), backward[l]];
                }
            }
            if found.iter().all(|found| !found[0].is_nan()) {
                break;
            }
        }
        for (l, (out, facts)) in out.chunks_exact_mut(n).zip(facts).enumerate() {
            out.iter_mut().zip(&*x).for_each(|(out, x)| *out = R::of(x[l]));
            *facts = found[l];
        }
    }
}
