//! The order for a factor with pivots of both signs.
//!
//! An unknown with a zero on the diagonal, such as a multiplier, has no pivot until one of its neighbours has been
//! eliminated. Taken before that, it would be regularised into a penalty, whose rounding swamps the entries that
//! it is added to. So it waits for a neighbour of its own, and the two act as a pivot of order 2. That adds little fill.

use super::analysis::Analysis;
use super::layout::FactorLayout;
use super::ordering::Unordered;
use crate::graph::fill::Cost;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::sparse::Sparse;
use crate::{Error, Result};

/// A neighbour will do if its coupling is at least this share of the strongest, as in threshold pivoting.
const THRESHOLD: f64 = 0.1;

impl Analysis {
    /// A tree in nearly the same order. `diagonal` is that of the real form.
    pub(crate) fn for_signed_pivots<T: Scalar>(
        &self,
        team: &Team,
        a: &Matrix<T>,
        diagonal: &[f64],
    ) -> Result<Self> {
        let mut order = match &*self.layout {
            FactorLayout::Band(band) => collect((0..self.size).map(|j| band.old(j) as u32))?,
            FactorLayout::Tree(tree) if self.sparse => collect(tree.order.iter().copied())?,
            FactorLayout::Tree(_) => return Ok(self.clone()),
        };
        let rows = a.real_form(team)?;
        if !postpone_zeros(&rows, diagonal, T::PARTS, &mut order)? && !self.is_band() {
            return Ok(self.clone());
        }
        let layout = Unordered { team, a: &rows, parts: T::PARTS }.in_order(&order, &Cost::ANY)?;
        layout
            .map(|layout| Self::found(layout, a))
            .map_err(|_| Error::TooLarge("the factor is too large to index".into()))
    }
}

/// Moves each zero behind the first of its neighbours that no other has taken, or else behind the last. It returns
/// whether any moved. The `parts` of an unknown stay together.
fn postpone_zeros(
    a: &Sparse<f64>,
    diagonal: &[f64],
    parts: usize,
    order: &mut [u32],
) -> Result<bool> {
    let mut place = zeros::<usize>(order.len() / parts)?;
    for (turn, own) in order.chunks(parts).enumerate() {
        place[own[0] as usize / parts] = turn;
    }
    let mut taken = zeros::<bool>(place.len())?;
    let mut moved = false;
    let mut waits_for = collect(place.iter().copied())?;
    for i in order.iter().step_by(parts).map(|&i| i as usize).filter(|&i| diagonal[i] == 0.0) {
        let couplings = a
            .row(i)
            .filter(|&(j, _)| diagonal[j] != 0.0)
            .map(|(j, value)| (j / parts, value.abs() / diagonal[j].abs().sqrt()));
        let least = THRESHOLD * couplings.clone().fold(0.0, |most, (_, size)| size.max(most));
        let strong = couplings.filter(|&(_, size)| size >= least).map(|(j, _)| j);
        let free = strong.clone().filter(|&j| !taken[j]).min_by_key(|&j| place[j]);
        let Some(partner) = free.or_else(|| strong.max_by_key(|&j| place[j])) else { continue };
        taken[partner] = true;
        if place[partner] > place[i / parts] {
            waits_for[i / parts] = place[partner];
            moved = true;
        }
    }
    if moved {
        order.sort_by_key(|&i| {
            let unknown = i as usize / parts;
            (waits_for[unknown], waits_for[unknown] != place[unknown])
        });
    }
    Ok(moved)
}
