//! One look at a matrix, to find what is wrong with it and what kind it is.

mod dense;
mod sparse;

use twox_hash::XxHash3_64;

pub(super) use self::dense::dense;
pub(super) use self::sparse::sparse;
use crate::Result;
use crate::error::require;
use crate::number::Scalar;
use crate::runtime::{Team, grain};

/// The most rows of zero sum that are listed.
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
    pub zero_sum_rows: usize,
    /// *Sparse.* The first of those. Across ranks, none.
    pub(crate) zero_sum_starts: Vec<usize>,
    /// *Sparse.* Whether some row may sum to zero but for the rounding of printed numbers, and not to its own.
    pub(crate) printed_sums: bool,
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
        zero_sum_rows: 0,
        zero_sum_starts: Vec::new(),
        printed_sums: false,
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
        let (size, i, j) = later.asymmetry;
        self.note_asymmetry(size, i, j);
        if later.lowest_diagonal.0 < self.lowest_diagonal.0 {
            self.lowest_diagonal = later.lowest_diagonal;
        }
        self.highest_diagonal = self.highest_diagonal.max(later.highest_diagonal);
        self.zero_sum_rows += later.zero_sum_rows;
        self.printed_sums |= later.printed_sums;
        self.zero_sum_starts
            .extend(later.zero_sum_starts.into_iter().take(LISTED - self.zero_sum_starts.len()));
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

    fn note_asymmetry(&mut self, size: f64, i: usize, j: usize) {
        if size > self.asymmetry.0 {
            self.asymmetry = (size, i, j);
        }
    }

    #[inline(always)]
    pub(crate) fn compare<T: Scalar>(
        &mut self,
        i: usize,
        j: usize,
        entry: T,
        partner: T,
        root_i: f64,
        root_j: f64,
    ) {
        let gap = (entry.to::<T::Wide>() - partner.conj().to()).modulus();
        if gap > self.asymmetry.0 * root_i * root_j || (gap > 0.0 && self.asymmetry.0 == 0.0) {
            self.note_asymmetry((gap / root_i / root_j).max(f64::MIN_POSITIVE), i, j);
        }
    }

    /// Takes in a row from the modulus of its sum, the sum of its moduli and their number, the modulus of
    /// its diagonal, and whether it has an `earlier` neighbour.
    #[inline(always)]
    pub(crate) fn note_row(
        &mut self,
        sum: f64,
        moduli: f64,
        entries: usize,
        diagonal: f64,
        earlier: bool,
        epsilon: f64,
    ) {
        self.zero_sum_rows +=
            usize::from(!earlier && is_nearly_balanced(sum, moduli, entries, epsilon));
        self.printed_sums |=
            sum <= 2.0 * PRINTED * moduli && !is_balanced(sum, moduli, entries, epsilon);
        if moduli > (self.dominance + 1.0) * diagonal {
            self.dominance = moduli / diagonal - 1.0;
        }
    }

    /// The facts that another process needs of these rows.
    pub(crate) fn as_numbers(&self) -> [f64; 11] {
        let ((gap, i, j), (lowest, row)) = (self.asymmetry, self.lowest_diagonal);
        let [i, j, row, floating, positive] =
            [i, j, row, self.zero_sum_rows, self.positive_couplings.into()].map(|k| k as f64);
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
                zero_sum_rows: floating as usize,
                printed_sums: true,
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

/// The relative rounding of a number that was printed with six digits. Single precision has less.
pub(crate) const PRINTED: f64 = 5e-6;

/// The same, or else but for the rounding of entries that were once printed or in single precision.
#[inline(always)]
pub(crate) fn is_nearly_balanced(sum: f64, moduli: f64, entries: usize, epsilon: f64) -> bool {
    sum <= PRINTED * moduli || is_balanced(sum, moduli, entries, epsilon)
}

fn require_finite<T: Scalar>(value: T, i: usize, j: usize, transposed: bool) -> Result<()> {
    let (i, j) = if transposed { (j, i) } else { (i, j) };
    let kind = if value.re().is_nan() || value.im().is_nan() { "NaN" } else { "infinite" };
    require!(value.finite(), "A[{i}, {j}] is {kind}");
    Ok(())
}

/// A hash of some bytes, to tell whether they change.
pub(crate) fn fingerprint(team: &Team, bytes: &[u8]) -> Result<u64> {
    // Hashing so many bytes takes as long as a product takes for one entry.
    const ENTRY: usize = 16;
    let part = grain(bytes.len(), bytes.len() / ENTRY, 1 << 15);
    if bytes.len() <= part {
        return Ok(XxHash3_64::oneshot(bytes));
    }
    let parts = team.map(bytes.len(), part, |range| Ok(XxHash3_64::oneshot(&bytes[range])))?;
    Ok(XxHash3_64::oneshot(bytemuck::cast_slice(&parts)))
}
