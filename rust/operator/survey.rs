//! One look at a matrix, to find what is wrong with it and what kind it is.

use std::cmp::Ordering;
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::csr::with_indices;
use super::{Csr, Dense, Indices};
use crate::Result;
use crate::error::require;
use crate::kernel::memory::collect;
use crate::kernel::simd::fetch_ahead;
use crate::kernel::{Scalar, Team, vectorized};

/// Neighbouring rows share no cached part of x if their columns are further apart than this, both a
/// quarter and half of the way along. Their ends would mistake a few long links for an arbitrary order.
const NEARBY: usize = 4096;
/// The side of the tiles in which a dense matrix is compared with its transpose.
const TILE: usize = 32;
/// The most floating rows that are listed.
const LISTED: usize = 4096;

/// Facts about a matrix. Those marked *sparse* keep their defaults for a dense one.
#[derive(Clone, Debug)]
pub struct Survey {
    /// Whether each row's columns rise strictly. If not, the other facts are not to be trusted.
    pub canonical: bool,
    /// The largest `|a_ij − conj(a_ji)| / √|a_ii a_jj|`, and its `i` and `j`.
    pub asymmetry: (f64, usize, usize),
    /// The least real part on the diagonal, and its row.
    pub lowest_diagonal: (f64, usize),
    /// The greatest real part on the diagonal.
    pub highest_diagonal: f64,
    /// Rows that sum to zero and have no earlier neighbour. A component on which constants are in
    /// the null space starts with one.
    pub floating_rows: usize,
    /// *Sparse.* The first of those. Across ranks, none.
    pub(crate) floating: Vec<usize>,
    /// *Sparse.* The largest ratio of a row's off-diagonal moduli to its diagonal.
    pub dominance: f64,
    /// *Sparse.* The sum of all entries, and of the diagonal.
    pub sums: (f64, f64),
    /// *Sparse.* The operations of a Cholesky factorisation that fills the whole envelope.
    pub envelope_work: f64,
    /// *Sparse.* Rows whose columns are far from those of the row before.
    pub scattered_rows: usize,
    /// *Sparse.* Whether an entry off the diagonal is positive or complex.
    pub positive_couplings: bool,
    /// *Sparse.* Whether each stored entry has a stored partner across the diagonal.
    pub symmetric_pattern: bool,
    /// *Sparse.* A hash of the places of the entries.
    pub(crate) pattern: u64,
    /// A hash that is zero if the entries below the diagonal mirror those above.
    mirror: u64,
}

/// Asymmetry up to this, relative to `√(a_ii a_jj)`, is rounding. It admits a matrix that was once
/// computed in single precision.
pub(crate) const ASYMMETRY: f64 = 4e-6;

impl Survey {
    /// Whether the matrix is Hermitian but for rounding.
    pub fn is_symmetric(&self) -> bool {
        self.asymmetry.0 <= ASYMMETRY
    }

    const EMPTY: Self = Self {
        canonical: true,
        asymmetry: (0.0, 0, 0),
        lowest_diagonal: (f64::INFINITY, 0),
        highest_diagonal: f64::NEG_INFINITY,
        floating_rows: 0,
        floating: Vec::new(),
        dominance: 0.0,
        sums: (0.0, 0.0),
        envelope_work: 0.0,
        scattered_rows: 0,
        positive_couplings: false,
        symmetric_pattern: true,
        pattern: 0,
        mirror: 0,
    };

    fn merge(mut self, later: Self) -> Self {
        self.canonical &= later.canonical;
        self.note_asymmetry(later.asymmetry);
        if later.lowest_diagonal.0 < self.lowest_diagonal.0 {
            self.lowest_diagonal = later.lowest_diagonal;
        }
        self.highest_diagonal = self.highest_diagonal.max(later.highest_diagonal);
        self.floating_rows += later.floating_rows;
        self.floating.extend(later.floating.into_iter().take(LISTED - self.floating.len()));
        self.dominance = self.dominance.max(later.dominance);
        self.sums = (self.sums.0 + later.sums.0, self.sums.1 + later.sums.1);
        self.envelope_work += later.envelope_work;
        self.scattered_rows += later.scattered_rows;
        self.positive_couplings |= later.positive_couplings;
        self.symmetric_pattern &= later.symmetric_pattern;
        self.pattern = self.pattern.wrapping_add(later.pattern);
        self.mirror = self.mirror.wrapping_add(later.mirror);
        self
    }

    #[inline(always)]
    fn note_diagonal(&mut self, i: usize, value: f64) {
        if value < self.lowest_diagonal.0 {
            self.lowest_diagonal = (value, i);
        }
        if value > self.highest_diagonal {
            self.highest_diagonal = value;
        }
    }

    fn note_asymmetry(&mut self, found: (f64, usize, usize)) {
        if found.0 > self.asymmetry.0 {
            self.asymmetry = found;
        }
    }

    #[inline(always)]
    pub(crate) fn compare<T: Scalar>(
        &mut self,
        at: (usize, usize),
        pair: (T, T),
        roots: (f64, f64),
    ) {
        let gap = (pair.0.to::<T::Wide>() - pair.1.conj().to()).modulus();
        if gap > self.asymmetry.0 * roots.0 * roots.1 || (gap > 0.0 && self.asymmetry.0 == 0.0) {
            self.note_asymmetry(((gap / roots.0 / roots.1).max(f64::MIN_POSITIVE), at.0, at.1));
        }
    }

    /// Takes in a row from the modulus of its sum, the sum of its moduli and their number, the modulus of
    /// its diagonal, and whether it has an `earlier` neighbour.
    #[inline(always)]
    pub(crate) fn note_row(
        &mut self,
        (sum, moduli, entries): (f64, f64, usize),
        diagonal: f64,
        (earlier, epsilon): (bool, f64),
    ) {
        self.floating_rows += usize::from(!earlier && is_balanced(sum, moduli, entries, epsilon));
        if moduli > (self.dominance + 1.0) * diagonal {
            self.dominance = moduli / diagonal - 1.0;
        }
    }

    /// The facts that another process needs of these rows.
    pub(crate) fn as_numbers(&self) -> [f64; 11] {
        let ((gap, i, j), (lowest, row)) = (self.asymmetry, self.lowest_diagonal);
        let [i, j, row, floating, positive] =
            [i, j, row, self.floating_rows, self.positive_couplings.into()].map(|k| k as f64);
        let (highest, (sum, trace)) = (self.highest_diagonal, self.sums);
        [gap, i, j, lowest, row, highest, floating, self.dominance, sum, trace, positive]
    }

    /// Replaces those facts by what the rows of all processes give.
    pub(crate) fn take_in(&mut self, parts: &[[f64; 11]]) {
        let own = Self { canonical: self.canonical, pattern: self.pattern, ..Self::EMPTY };
        *self = parts.iter().fold(own, |whole, part| {
            let [gap, i, j, lowest, row, highest, floating, dominance, sum, trace, positive] =
                *part;
            whole.merge(Self {
                asymmetry: (gap, i as usize, j as usize),
                lowest_diagonal: (lowest, row as usize),
                highest_diagonal: highest,
                floating_rows: floating as usize,
                dominance,
                sums: (sum, trace),
                positive_couplings: positive > 0.0,
                ..Self::EMPTY
            })
        });
    }
}

/// Whether a row sums to zero, but for the rounding of a diagonal that was summed from the rest.
#[inline(always)]
pub(crate) fn is_balanced(sum: f64, moduli: f64, entries: usize, epsilon: f64) -> bool {
    sum <= epsilon * moduli * (1.0 + (entries as f64).sqrt() / 2.0)
}

fn require_finite<T: Scalar>(value: T, (i, j): (usize, usize), transposed: bool) -> Result<()> {
    let (i, j) = if transposed { (j, i) } else { (i, j) };
    let kind = if value.re().is_nan() || value.im().is_nan() { "NaN" } else { "infinite" };
    require!(value.finite(), "A[{i}, {j}] is {kind}");
    Ok(())
}

#[inline(always)]
fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a ^ 0x9e37_79b9_7f4a_7c15) * u128::from(b ^ 0xd1b5_4a32_d192_ed03);
    // One factor of zero must not wipe out the other.
    ((product >> 64) as u64 ^ product as u64).wrapping_add(a ^ b.rotate_left(29))
}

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
pub(super) fn sparse<T: Scalar>(
    team: &Team,
    a: &Csr<T>,
    epsilon: f64,
    exact: bool,
) -> Result<Survey> {
    let parts = team.map(a.order, 2 * a.grain(), |rows| sparse_rows(a, rows, epsilon))?;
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
        let (mut part, mut unmatched) = (Survey::EMPTY, 0isize);
        for i in rows {
            a.visit(i, |j, value| {
                let partner = if j >= i { find(j, i) } else { None };
                unmatched += isize::from(j < i) - isize::from(j > i && partner.is_some());
                if j >= i {
                    part.symmetric_pattern &= partner.is_some();
                    part.compare((i, j), (value, partner.unwrap_or(T::ZERO)), (roots[i], roots[j]));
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
                    part.compare((i, j), (value, T::ZERO), (roots[i], roots[j]));
                }
            });
        }
        Ok(part)
    })?;
    Ok(parts.into_iter().fold(survey, Survey::merge))
}

fn sparse_rows<T: Scalar>(a: &Csr<T>, rows: Range<usize>, epsilon: f64) -> Result<Survey> {
    let (mut part, mut previous) = (Survey::EMPTY, [rows.start; 2]);
    for i in rows {
        let (mut sum, mut moduli, mut diagonal) = (T::Wide::ZERO, 0.0, T::ZERO);
        let (mut next, mut entries, mut earlier) = (0, 0, false);
        let visited = a.visit_sides(
            i,
            #[inline(always)]
            |side, j, value| {
                part.canonical &= j >= next;
                (next, entries) = (j + 1, entries + 1);
                sum += value.to();
                moduli += value.modulus();
                let (upper, (row, column)) = match side {
                    Ordering::Less => (value.conj(), (j, i)),
                    Ordering::Equal => return diagonal = value,
                    Ordering::Greater => (value, (i, j)),
                };
                earlier |= side.is_lt() & (value != T::ZERO);
                part.positive_couplings |= (value.re() > 0.0) | (value.im() != 0.0);

                let place = mix(row as u64, column as u64);
                part.pattern = part.pattern.wrapping_add(place << u32::from(side.is_lt()));
                let mut hash = mix(place, upper.re().to_bits());
                if T::PARTS == 2 {
                    hash = mix(hash, (upper.im() + 0.0).to_bits());
                }
                part.mirror = part.mirror.wrapping_add(hash.wrapping_mul(side as u64));
            },
        );
        let Some([first, early, middle]) = visited else {
            return Err(a.validate(i..i + 1).err().unwrap_or_else(|| a.damage()));
        };
        let first = first.min(i);
        if !moduli.is_finite() {
            let mut finite = Ok(());
            a.visit(i, |j, value| {
                if finite.is_ok() {
                    finite = require_finite(value, (i, j), a.transposed);
                }
            });
            finite?;
        }
        part.mirror = part.mirror.wrapping_add(u64::from(diagonal.im() != 0.0));
        part.pattern = part.pattern.wrapping_add(mix(entries as u64, !(i as u64)));
        part.note_diagonal(i, diagonal.re());
        part.note_row((sum.modulus(), moduli, entries), diagonal.modulus(), (earlier, epsilon));
        if part.floating.len() < part.floating_rows.min(LISTED) {
            part.floating.push(i);
        }
        part.sums = (part.sums.0 + sum.re(), part.sums.1 + diagonal.re());
        part.envelope_work += ((i - first) as i64 as f64).powi(2);
        part.scattered_rows +=
            usize::from(early.abs_diff(previous[0]).min(middle.abs_diff(previous[1])) > NEARBY);
        previous = [early, middle];
    }
    Ok(part)
}

pub(super) fn dense<T: Scalar>(team: &Team, a: &Dense<T>, epsilon: f64) -> Result<Survey> {
    let (n, isa, stored) = (a.order, team.isa(), a.values);
    let roots = team.tabulate(n, n, |i| stored[i * n + i].modulus().sqrt())?;
    let parts = team.map(n, if n < 256 { n } else { 4 * TILE }, |band| {
        let mut part = Survey::EMPTY;
        for left in (0..band.end).step_by(TILE) {
            for top in band.clone().step_by(TILE).filter(|&top| top >= left) {
                let (rows, columns) = (top..n.min(top + TILE), left..n.min(left + TILE));
                let plain =
                    rows.len() == TILE && vectorized!(isa, || is_mirrored(stored, n, top, left));
                for i in if plain { 0..0 } else { rows } {
                    for j in columns.start..columns.end.min(i + 1) {
                        let pair = (stored[j * n + i], stored[i * n + j]);
                        if !(pair.0.finite() && pair.1.finite()) {
                            require_finite(pair.0, (j, i), a.transposed)?;
                            require_finite(pair.1, (i, j), a.transposed)?;
                        }
                        part.compare((j, i), pair, (roots[j], roots[i]));
                    }
                }
            }
        }
        for i in band {
            let row = &stored[i * n..][..n];
            part.note_diagonal(i, row[i].re());
            if row[..i].iter().rev().all(|&value| value == T::ZERO) {
                let sum = row.iter().fold(T::Wide::ZERO, |sum, value| sum + value.to());
                let moduli = row.iter().map(|value| value.modulus()).sum();
                part.floating_rows += usize::from(is_balanced(sum.modulus(), moduli, n, epsilon));
            }
        }
        Ok(part)
    })?;
    Ok(parts.into_iter().fold(Survey::EMPTY, Survey::merge))
}

/// Whether a whole tile is finite and exactly mirrors its partner across the diagonal.
#[inline(always)]
fn is_mirrored<T: Scalar>(stored: &[T], n: usize, top: usize, left: usize) -> bool {
    let row_at = |i: usize, j: usize| &stored[i.min(n - 1) * n + j..].as_chunks::<TILE>().0[0];
    let mut partner = [[T::ZERO; TILE]; TILE];
    for (k, row) in partner.iter_mut().enumerate() {
        *row = *row_at(left + k, top);
        fetch_ahead(row_at(left + k + TILE, top), 0);
    }
    let mut same = true;
    for i in 0..TILE {
        let row = row_at(top + i, left);
        fetch_ahead(row, 1);
        for k in 0..TILE {
            // A difference of infinities or NaNs is not zero.
            same &= row[k] - partner[k][i].conj() == T::ZERO;
        }
    }
    same
}

/// A hash of some bytes, to tell whether they change.
pub(crate) fn fingerprint(team: &Team, bytes: &[u8]) -> Result<u64> {
    const PART: usize = 1 << 19;
    if bytes.len() <= PART {
        return Ok(XxHash3_64::oneshot(bytes));
    }
    let parts = team.map(bytes.len(), PART, |range| Ok(XxHash3_64::oneshot(&bytes[range])))?;
    Ok(XxHash3_64::oneshot(bytemuck::cast_slice(&parts)))
}
