//! An enclosure of `b − Ax`.

use super::sum::{Doubled, Exact, Sum};
use crate::Result;
use crate::error::require;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::runtime::memory::zeros;
use crate::runtime::{Team, vectorized};

/// A vector of which each real part lies within `mid ± radius`. After an overflow, some number
/// here is not finite.
pub struct Enclosure {
    /// The centres.
    pub mid: Vec<f64>,
    /// The radii.
    pub radius: Vec<f64>,
}

/// Encloses `b − A(x₁ + x₂ + …)`, with the sum of the `terms` taken exactly. Unless it is to be
/// `sharp`, a radius may exceed its centre, which can save most of the work.
pub(crate) fn enclose<T: Scalar>(
    team: &Team,
    a: &Matrix<T>,
    b: &[f64],
    terms: &[&[f64]],
    sharp: bool,
) -> Result<Enclosure> {
    let isa = team.isa();
    let size = a.order() * T::PARTS;
    require!(b.len() == size && terms.iter().all(|x| x.len() == size), "b and x must fit A");
    let (mut mid, mut radius) = (zeros(size)?, zeros(size)?);
    let grain = a.grain();
    let tasks = mid.chunks_mut(grain).zip(radius.chunks_mut(grain)).enumerate();
    team.each(tasks, |(task, (mid, radius))| {
        vectorized!(isa, || {
            for (p, (mid, radius)) in (task * grain..).zip(mid.iter_mut().zip(radius)) {
                (*mid, *radius) = row::<T, Doubled>(a, p, b, terms)?.enclosure();
                if sharp && *radius > mid.abs() / 4.0 {
                    (*mid, *radius) = row::<T, Exact>(a, p, b, terms)?.enclosure();
                }
            }
            Ok(())
        })
    })?;
    Ok(Enclosure { mid, radius })
}

#[inline(always)]
fn row<T: Scalar, S: Sum + Default>(
    a: &Matrix<T>,
    p: usize,
    b: &[f64],
    terms: &[&[f64]],
) -> Result<S> {
    let mut sum = S::default();
    sum.add_product(b[p], 1.0);
    for x in terms {
        if let Some(entries) = a.plain_row(p) {
            sum.subtract_products(entries, x);
            continue;
        }
        a.visit_real_row(
            p,
            #[inline(always)]
            |q, value| sum.add_product(-value, x[q]),
        )?;
    }
    Ok(sum)
}
