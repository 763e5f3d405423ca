//! Fused passes over blocks of vectors.
//!
//! Arithmetic and sums are in double precision whatever the storage: the passes wait for memory
//! anyway, and a step length then cannot overflow single precision.

use std::array::from_fn;

use crate::number::{PerColumn, Real};
use crate::runtime::simd::{LANES, total, vectorized};
use crate::runtime::team::Shape;
use crate::runtime::{Isa, Team};

/// The most numbers in a task.
pub(crate) const GRAIN: usize = 8192;
/// A vector is cut as a matrix with so many entries in a row would be.
const ROW: usize = 4;

/// The numbers in each task of a pass over a vector of length `n`.
pub(crate) fn grain(n: usize) -> usize {
    crate::runtime::grain(n, ROW * n, ROW * GRAIN).next_multiple_of(LANES)
}

/// Applies `f` to each position of equally long slices: it reads the inputs, changes the outputs,
/// and returns terms to be summed.
#[inline(always)]
pub(crate) fn zip<R: Real, const IN: usize, const OUT: usize, const SUMS: usize>(
    inputs: [&[R]; IN],
    mut outputs: [&mut [R]; OUT],
    f: impl Fn([f64; IN], &mut [f64; OUT]) -> [f64; SUMS],
) -> [f64; SUMS] {
    let length = if OUT > 0 { outputs[0].len() } else { inputs[0].len() };
    assert!(inputs.iter().all(|s| s.len() == length) && outputs.iter().all(|s| s.len() == length));
    let mut sums = [[0.0; LANES]; SUMS];
    let whole = length - length % LANES;
    for at in (0..whole).step_by(LANES) {
        // Copies in registers tell the compiler that the slices do not overlap.
        let mut read = [[R::ZERO; LANES]; IN];
        let mut written = [[R::ZERO; LANES]; OUT];
        for k in 0..IN {
            // SAFETY: `at + LANES <= length`, the length of every slice.
            read[k] = unsafe { *inputs[k].as_ptr().add(at).cast() };
        }
        for k in 0..OUT {
            // SAFETY: as above.
            written[k] = unsafe { *outputs[k].as_ptr().add(at).cast() };
        }
        for lane in 0..LANES {
            let (mut old, mut new) = ([0.0; IN], [0.0; OUT]);
            for k in 0..IN {
                old[k] = read[k][lane].re();
            }
            for k in 0..OUT {
                new[k] = written[k][lane].re();
            }
            let terms = f(old, &mut new);
            for k in 0..OUT {
                written[k][lane] = R::of(new[k]);
            }
            for k in 0..SUMS {
                sums[k][lane] += terms[k];
            }
        }
        for k in 0..OUT {
            // SAFETY: as above.
            unsafe { *outputs[k].as_mut_ptr().add(at).cast() = written[k] };
        }
        // The lanes are the vector. This keeps the compiler from vectorising across turns instead.
        std::hint::black_box(());
    }
    // Hiding the sums keeps the compiler from shaping the loop after their pairwise total.
    let mut sums = std::hint::black_box(sums).map(total);
    for at in whole..length {
        let mut new = from_fn(|k| outputs[k][at].re());
        let terms = f(from_fn(|k| inputs[k][at].re()), &mut new);
        for (output, value) in outputs.iter_mut().zip(new) {
            output[at] = R::of(value);
        }
        for k in 0..SUMS {
            sums[k] += terms[k];
        }
    }
    sums
}

/// [`zip`] over whole blocks, threaded. `f` also gets its column's `scalars`. An input that holds
/// a single column serves every column.
#[inline]
pub(crate) fn fuse<
    R: Real,
    const C: usize,
    const IN: usize,
    const OUT: usize,
    const SUMS: usize,
>(
    team: &Team,
    shape: Shape,
    scalars: [&PerColumn; C],
    inputs: [&[R]; IN],
    outputs: [&mut [R]; OUT],
    f: impl Fn([f64; C], [f64; IN], &mut [f64; OUT]) -> [f64; SUMS] + Sync,
) -> [PerColumn; SUMS] {
    let isa = team.isa();
    let n = shape.0;
    team.pass(shape, grain(n), outputs, |rows, column, outputs| {
        let scalars = scalars.map(|s| s[column]);
        let inputs = inputs.map(|s| &s[if s.len() == n { 0 } else { column * n }..][rows.clone()]);
        vectorized!(isa, || {
            zip(
                inputs,
                outputs,
                #[inline(always)]
                |old, new| f(scalars, old, new),
            )
        })
    })
}

/// `xᵀy` on one thread.
pub(crate) fn serial_dot<R: Real>(isa: Isa, x: &[R], y: &[R]) -> f64 {
    vectorized!(isa, || zip([x, y], [], |[x, y], []| [x * y])[0])
}

/// `xᵀy` for each column.
pub(crate) fn dot<R: Real>(team: &Team, shape: Shape, x: &[R], y: &[R]) -> PerColumn {
    fuse(team, shape, [], [x, y], [], |[], [x, y], []| [x * y])[0]
}

/// `‖ax‖²`.
pub(crate) fn squares<R: Real>(team: &Team, shape: Shape, a: &PerColumn, x: &[R]) -> PerColumn {
    fuse(team, shape, [a], [x], [], |[a], [x], []| [(a * x) * (a * x)])[0]
}

/// `y ← ax`.
pub(crate) fn assign<R: Real>(team: &Team, shape: Shape, a: &PerColumn, x: &[R], y: &mut [R]) {
    fuse(team, shape, [a], [x], [y], |[a], [x], [y]| {
        *y = a * x;
        []
    });
}

/// `y ← ax + by`, and the new `‖y‖²`.
pub(crate) fn combine<R: Real>(
    team: &Team,
    shape: Shape,
    a: &PerColumn,
    x: &[R],
    b: &PerColumn,
    y: &mut [R],
) -> PerColumn {
    fuse(team, shape, [a, b], [x], [y], |[a, b], [x], [y]| {
        *y = a * x + b * *y;
        [*y * *y]
    })[0]
}

/// `y ← 0`.
pub(crate) fn clear<R: Real>(team: &Team, y: &mut [R]) {
    team.pass((y.len(), 1), grain(y.len()), [y], |_, _, [y]| {
        y.fill(R::ZERO);
        []
    });
}

/// A diagonal preconditioner, which the passes apply as they go.
#[derive(Clone, Copy)]
pub enum Weights<'a, R> {
    /// A multiple of the identity.
    Uniform(f64),
    /// One weight for each row.
    PerRow(&'a [R]),
}

/// `r ← r − αq`, and `[rᵀr, rᵀWr]`.
pub(crate) fn shrink<R: Real>(
    team: &Team,
    shape: Shape,
    alpha: &PerColumn,
    q: &[R],
    weights: Weights<R>,
    r: &mut [R],
) -> [PerColumn; 2] {
    match weights {
        Weights::Uniform(w) => {
            let rr = combine(team, shape, &(*alpha * -1.0), q, &PerColumn::all(1.0), r);
            [rr, rr * w]
        }
        Weights::PerRow(w) => fuse(team, shape, [alpha], [q, w], [r], |[alpha], [q, w], [r]| {
            *r -= alpha * q;
            [*r * *r, *r * (w * *r)]
        }),
    }
}

/// `x ← x + αp`, then `p ← Wz + βp`, and the new `pᵀp`.
pub(crate) fn advance<R: Real>(
    team: &Team,
    shape: Shape,
    alpha: &PerColumn,
    beta: &PerColumn,
    z: &[R],
    weights: Weights<R>,
    outputs: [&mut [R]; 2],
) -> PerColumn {
    #[inline(always)]
    fn update(alpha: f64, beta: f64, z: f64, [x, p]: &mut [f64; 2]) -> [f64; 1] {
        *x += alpha * *p;
        *p = z + beta * *p;
        [*p * *p]
    }
    let [pp] = match weights {
        Weights::Uniform(w) => {
            let scalars = [alpha, beta, &PerColumn::all(w)];
            fuse(team, shape, scalars, [z], outputs, |[a, b, w], [z], xp| update(a, b, w * z, xp))
        }
        Weights::PerRow(w) => {
            fuse(team, shape, [alpha, beta], [z, w], outputs, |[a, b], [z, w], xp| {
                update(a, b, w * z, xp)
            })
        }
    };
    pp
}

/// `x ← x + αp` and `r ← r − αq`, and `[rᵀr, pᵀp]`. Without `p` the direction is `r` itself.
pub(crate) fn descend<R: Real>(
    team: &Team,
    shape: Shape,
    alpha: &PerColumn,
    p: Option<&[R]>,
    q: &[R],
    outputs: [&mut [R]; 2],
) -> [PerColumn; 2] {
    #[inline(always)]
    fn update(alpha: f64, p: f64, q: f64, [x, r]: &mut [f64; 2]) -> [f64; 2] {
        *x += alpha * p;
        *r -= alpha * q;
        [*r * *r, p * p]
    }
    match p {
        Some(p) => {
            fuse(team, shape, [alpha], [p, q], outputs, |[a], [p, q], xr| update(a, p, q, xr))
        }
        None => fuse(team, shape, [alpha], [q], outputs, |[a], [q], xr| update(a, xr[1], q, xr)),
    }
}

/// The norm of each column, given `squares(a) = ‖ax‖²`, even where `‖x‖²` is out of range.
pub(crate) fn safe_norm<E>(
    width: usize,
    mut squares: impl FnMut(&PerColumn) -> Result<PerColumn, E>,
) -> Result<PerColumn, E> {
    let mut factor = PerColumn::all(1.0);
    let mut sums = squares(&factor)?;
    for c in 0..width {
        if sums[c] < 1e-270 {
            factor[c] = 2f64.powi(600);
        } else if sums[c] > 1e270 {
            factor[c] = 2f64.powi(-600);
        }
    }
    if factor != PerColumn::all(1.0) {
        sums = squares(&factor)?;
    }
    Ok(PerColumn(sums.map(f64::sqrt)) / factor)
}

/// The power of two nearest below `size`, kept where its reciprocal is finite too. Scaling by it
/// changes no digit.
pub(crate) fn power_of_two(size: f64) -> f64 {
    if size > 0.0 {
        f64::from_bits(size.clamp(1e-307, 1e307).to_bits() & (0x7ff << 52))
    } else {
        1.0
    }
}

/// Whether no number is NaN or infinite.
#[cfg(feature = "python")]
pub(crate) fn is_finite<R: Real>(isa: Isa, x: &[R]) -> bool {
    vectorized!(isa, || zip([x], [], |[x], []| [0.0 * x])[0]) == 0.0
}

/// Whether every number is zero.
pub(crate) fn is_zero<R: Real>(x: &[R]) -> bool {
    x.chunks(4 * LANES).all(|part| part.iter().fold(true, |zero, &x| zero & (x == R::ZERO)))
}
