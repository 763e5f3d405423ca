//! The survey of a sparse matrix.

use std::ops::Range;

use super::{LISTED, Survey, require_finite};
use crate::Result;
use crate::number::Scalar;
use crate::operator::csr::with_indices;
use crate::operator::{Csr, Indices};
use crate::runtime::memory::{collect, zeros};
use crate::runtime::{Isa, Team, vectorized};

/// Neighbouring rows share no cached part of x if their columns are further apart than this, both a
/// quarter and half of the way along. Their ends would mistake a few long links for an arbitrary order.
const NEARBY: usize = 4096;

/// Whether each entry of sorted rows has its conjugate across the diagonal, by looking at each.
fn is_mirrored_exactly<T: Scalar>(team: &Team, a: &Csr<T>) -> Result<bool> {
    with_indices!(a.indices, |starts, columns| {
        // The partners in a row are met in their order, so each row has one place to look.
        let mut next = collect(starts[..a.order].iter().map(|&start| start as usize))?;
        for i in 0..a.order {
            team.checkpoint_at(i)?;
            for at in next[i]..starts[i + 1] as usize {
                let j = columns[at] as usize;
                let partner = if j == i { at } else { next[j] };
                let paired = j >= i && partner < starts[j + 1] as usize;
                if !paired
                    || columns[partner] as usize != i
                    || a.values[partner] != a.values[at].conj()
                {
                    return Ok(false);
                }
                next[j] += 1;
            }
        }
        Ok(true)
    })
}

/// Unless it is to be `exact`, a matrix is taken to be Hermitian if a hash of its entries says so.
pub fn sparse<T: Scalar>(team: &Team, a: &Csr<T>, epsilon: f64, exact: bool) -> Result<Survey> {
    let isa = team.isa();
    let parts = team.map(a.order, a.grain(), |rows| of_rows(isa, a, rows, epsilon))?;
    let survey = parts.into_iter().fold(Survey::EMPTY, Survey::merge);
    if !survey.canonical || (survey.mirror == 0 && (!exact || is_mirrored_exactly(team, a)?)) {
        return Ok(survey);
    }
    // Only a matrix that is not exactly Hermitian pays for a search of each entry's partner.
    let find = |i: usize, j: usize| a.find(i, j);
    let roots =
        team.tabulate(a.order, a.grain(), |i| find(i, i).map_or(0.0, |d| d.modulus().sqrt()))?;
    let parts = team.map(a.order, a.grain(), |rows| {
        // Partners from above are enough if each entry below the diagonal was one of them.
        let mut part = Survey::EMPTY;
        let mut unmatched = 0isize;
        for i in rows {
            a.visit(i, |j, value| {
                let partner = if j >= i { find(j, i) } else { None };
                unmatched += isize::from(j < i) - isize::from(j > i && partner.is_some());
                if j >= i {
                    part.symmetric_pattern &= partner.is_some();
                    part.compare(i, j, value, partner.unwrap_or(T::ZERO), roots[i], roots[j]);
                }
            });
        }
        Ok((part, unmatched))
    })?;
    let unmatched: isize = parts.iter().map(|part| part.1).sum();
    let survey = parts.into_iter().map(|part| part.0).fold(survey, Survey::merge);
    let parts = team.map(if unmatched == 0 { 0 } else { a.order }, a.grain(), |rows| {
        let mut part = Survey::EMPTY;
        for i in rows {
            a.visit(i, |j, value| {
                if j < i && find(j, i).is_none() {
                    part.symmetric_pattern = false;
                    part.compare(i, j, value, T::ZERO, roots[i], roots[j]);
                }
            });
        }
        Ok(part)
    })?;
    Ok(parts.into_iter().fold(survey, Survey::merge))
}

/// Consecutive rows from `first` on, of a matrix of this `order`.
struct Slab<'a, T, I> {
    first: usize,
    order: usize,
    starts: &'a [I],
    columns: &'a [I],
    values: &'a [T],
}

fn of_rows<T: Scalar>(isa: Isa, a: &Csr<T>, rows: Range<usize>, epsilon: f64) -> Result<Survey> {
    let mut part = Survey::EMPTY;
    let mut finite = true;
    let whole = with_indices!(a.indices, |starts, columns| {
        let starts = &starts[rows.start..=rows.end];
        let span = starts[0] as usize..starts[rows.len()] as usize;
        let entries = columns.get(span.clone()).zip(a.values.get(span));
        let (columns, values) = entries.ok_or_else(|| a.damage())?;
        let mut owners = zeros(columns.len())?;
        let slab = Slab { first: rows.start, order: a.order, starts, columns, values };
        let whole = part.note_rows(slab, &mut owners, &mut finite, epsilon);
        vectorized!(isa, || part.note_entries(&owners, columns, values));
        whole
    });
    if whole.is_none() || !part.canonical {
        a.validate(rows.clone())?;
    }
    for i in rows.filter(|_| !finite) {
        let mut found = Ok(());
        a.visit(i, |j, value| {
            if found.is_ok() {
                found = require_finite(value, i, j, a.transposed);
            }
        });
        found?;
    }
    whole.map(|()| part).ok_or_else(|| a.damage())
}

impl Survey {
    /// Takes in some rows, and writes down which of them owns
    /// each entry. `None` if an index is damaged, which is sure to be seen only in a sorted row.
    fn note_rows<T: Scalar, I: Copy + Into<i64>>(
        &mut self,
        slab: Slab<T, I>,
        mut owners: &mut [i64],
        finite: &mut bool,
        epsilon: f64,
    ) -> Option<()> {
        let Slab { first, order, starts, mut columns, mut values } = slab;
        let mut previous = [first; 2];
        for (i, ends) in (first..).zip(starts.windows(2)) {
            let length = ends[1].into().wrapping_sub(ends[0].into()) as usize;
            let (columns, values) = (columns.split_off(..length)?, values.split_off(..length)?);
            let mut sum = T::Wide::ZERO;
            let mut moduli = 0.0;
            let mut last = -1;
            let mut sorted = true;
            let mut before = 0;
            for ((&j, value), owner) in
                columns.iter().zip(values).zip(owners.split_off_mut(..length)?)
            {
                sorted &= std::mem::replace(&mut last, j.into()) < last;
                before += usize::from(last < i as i64);
                (sum, moduli, *owner) = (sum + value.to(), moduli + value.modulus(), i as i64);
            }
            (last < order as i64).then_some(())?;
            self.canonical &= sorted;
            *finite &= moduli.is_finite();

            let column = |k: usize| columns.get(k).map(|&j| j.into() as usize);
            let diagonal = if column(before) == Some(i) { values[before] } else { T::ZERO };
            let earlier = values[..before].iter().any(|&value| value != T::ZERO);
            self.mirror = self.mirror.wrapping_add(u64::from(diagonal.im() != 0.0));
            self.note_diagonal(i, diagonal.re());
            self.note_row(sum.modulus(), moduli, length, diagonal.modulus(), earlier, epsilon);
            if self.zero_sum_starts.len() < self.zero_sum_rows.min(LISTED) {
                self.zero_sum_starts.push(i);
            }
            self.sums = (self.sums.0 + sum.re(), self.sums.1 + diagonal.re());
            let [lowest, early, middle] =
                [0, length / 4, length / 2].map(|k| column(k).unwrap_or(i));
            self.envelope_work += (i.saturating_sub(lowest) as i64 as f64).powi(2);
            self.scattered_rows +=
                usize::from(early.abs_diff(previous[0]).min(middle.abs_diff(previous[1])) > NEARBY);
            previous = [early, middle];
        }
        Some(())
    }

    /// Takes in what each entry tells by itself. With no branch on the rows, SIMD takes several at once.
    #[inline(always)]
    fn note_entries<T: Scalar, I: Copy + Into<i64>>(
        &mut self,
        owners: &[i64],
        columns: &[I],
        values: &[T],
    ) {
        let mut pattern = 0u64;
        let mut mirror = self.mirror;
        let mut positive = 0;
        for ((&i, &j), value) in owners.iter().zip(columns).zip(values) {
            let j = j.into();
            let [below, above] = [j < i, j > i].map(|side| u64::from(side).wrapping_neg());
            let place = mix((i.min(j) as u64) << 32, i.max(j) as u64);
            pattern = pattern.wrapping_add(stir(place ^ below));
            let mut hash = mix(place, value.re().to_bits());
            if T::PARTS == 2 {
                hash = mix(hash, (if j < i { -value.im() } else { value.im() } + 0.0).to_bits());
            }
            mirror = mirror.wrapping_add(hash & above).wrapping_sub(hash & below);
            positive |= (below | above) & u64::from((value.re() > 0.0) | (value.im() != 0.0));
        }
        (self.pattern, self.mirror, self.positive_couplings) = (pattern, mirror, positive != 0);
    }
}

/// It multiplies only halves of a word, as SIMD can. A change to either half alone changes the result.
#[inline(always)]
fn stir(word: u64) -> u64 {
    let word = word ^ 0x9e37_79b9_7f4a_7c15;
    ((word >> 32) * (word & 0xffff_ffff)).wrapping_add(word.rotate_left(32))
}

#[inline(always)]
fn mix(a: u64, b: u64) -> u64 {
    stir(stir(a ^ b))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn are_distinct(hashes: impl Iterator<Item = u64>) -> bool {
        let mut all = Vec::from_iter(hashes);
        all.sort_unstable();
        all.windows(2).all(|pair| pair[0] != pair[1])
    }

    fn of(i: i64, columns: &[i64], values: &[f64]) -> Survey {
        let mut survey = Survey::EMPTY;
        survey.note_entries(&vec![i; columns.len()], columns, values);
        survey
    }

    #[test]
    fn no_two_patterns_of_a_short_row_have_one_hash() {
        let row = |i: i64, set: i64| {
            Vec::from_iter((0..15).filter(|k| set >> k & 1 == 1).map(|k| i + k - 7))
        };
        let rows = [7, 8, 70_000].into_iter().flat_map(|i| (1..1 << 15).map(move |set| (i, set)));
        assert!(are_distinct(rows.map(|(i, set)| of(i, &row(i, set), &[1.0; 15]).pattern)));
    }

    #[test]
    fn changes_of_sign_or_of_the_last_digit_do_not_cancel() {
        let columns = Vec::from_iter(1..=8);
        let values = |k: usize| -> [f64; 8] {
            std::array::from_fn(|j| [1.0, -1.0, 2.0, 1f64.next_up()][k >> (2 * j) & 3])
        };
        assert!(are_distinct((0..1 << 16).map(|k| of(0, &columns, &values(k)).mirror)));
    }
}
