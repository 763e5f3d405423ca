//! The passes over vectors that the driver makes between iterations.

use super::System;
use crate::Result;
use crate::dense::vector;
use crate::number::{PerColumn, Real};
use crate::runtime::team::Shape;

/// Calls `visit(new, old)` for each real number of a column.
#[inline]
pub(super) fn renumber(order: &[u32], size: usize, mut visit: impl FnMut(usize, usize)) {
    let parts = size / order.len();
    for (new, &old) in order.iter().enumerate() {
        (0..parts).for_each(|k| visit(new * parts + k, old as usize * parts + k));
    }
}

/// `out ← x + scale · d`, back in the caller's numbering.
///
/// An entry that shrinks to less than the share `cancelled` of itself becomes zero. What is left of it
/// is the error of d, which would hide a small or vanishing entry of the solution.
pub(super) fn add_correction<R: Real>(
    system: &System<R>,
    x: &[R],
    scale: f64,
    d: &[R],
    cancelled: f64,
    out: &mut [R],
) {
    let sum = |x: f64, d: f64| {
        let sum = x + scale * d;
        if sum.abs() < cancelled * x.abs() { 0.0 } else { sum }
    };
    if let Some(order) = system.order {
        return renumber(order, x.len(), |new, old| {
            out[old] = R::of(sum(x[old].re(), d[new].re()))
        });
    }
    vector::fuse(system.team, (x.len(), 1), [], [x, d], [out], |[], [x, d], [out]| {
        *out = sum(x, d);
        []
    });
}

pub(crate) fn norms<R: Real, V: Real>(
    system: &System<R>,
    shape: Shape,
    block: &[V],
) -> Result<PerColumn> {
    vector::safe_norm(shape.1, |f| {
        Ok(system.sum([vector::squares(system.team, shape, f, block)])?[0])
    })
}

/// `f(x) = −½ xᵀ(b + r)`, in units of `unit` squared.
pub(super) fn objective<R: Real>(
    system: &System<R>,
    unit: f64,
    x: &[R],
    b: &[R],
    r: &[R],
) -> Result<f64> {
    let inverse = 1.0 / unit;
    let sums = vector::fuse(system.team, (x.len(), 1), [], [x, b, r], [], |[], [x, b, r], []| {
        [(x * inverse) * ((b + r) * inverse)]
    });
    Ok(system.sum(sums)?[0][0] / -2.0)
}

/// `to ← from / unit` for one column, in the numbering of the iterations.
pub(super) fn bring_in<R: Real>(system: &System<R>, from: &[R], unit: f64, to: &mut [R]) {
    match system.order {
        None => vector::assign(system.team, (to.len(), 1), &PerColumn::all(1.0 / unit), from, to),
        Some(order) => renumber(order, to.len(), |new, old| to[new] = R::of(from[old].re() / unit)),
    }
}

/// `to ← scale · from` for one column, back in the caller's numbering.
pub(super) fn bring_out<R: Real>(system: &System<R>, from: &[R], scale: f64, to: &mut [R]) {
    match system.order {
        None => vector::assign(system.team, (to.len(), 1), &PerColumn::all(scale), from, to),
        Some(order) => {
            renumber(order, to.len(), |new, old| to[old] = R::of(scale * from[new].re()))
        }
    }
}
