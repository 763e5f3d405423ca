//! Whether rows sum to zero. On a component where all do, the constants are null vectors.

use bytemuck::{Pod, Zeroable};

use crate::Result;
use crate::dense::vector;
use crate::graph::forest::Components;
use crate::number::doubled::two_sum;
use crate::number::{Real, Scalar};
use crate::operator::{PRINTED, Survey, is_balanced, is_nearly_balanced};
use crate::runtime::memory::{push, reserve, zeros};
use crate::solver::distributed::rows::Rows;

/// A search for rows that hold the components reads one row in so many at most, since it is serial.
const SEARCHED: usize = 4;

/// Random terms add up to less than so many times their root sum of squares.
const RANDOM_SUM: f64 = 4.0;

/// Whether any component may have a constant null vector. False if a short search leads from each row that could start one to a
/// row that is far from summing to zero, as it does on a mesh or a network that is held anywhere near.
pub(crate) fn may_have_constants<T: Scalar>(
    a: &Rows<T>,
    survey: &Survey,
    epsilon: f64,
) -> Result<bool> {
    if survey.zero_sum_rows == 0 || survey.zero_sum_starts.len() < survey.zero_sum_rows {
        return Ok(survey.zero_sum_rows > 0);
    }
    // For each row, one more than the row whose search reached it. Every earlier search ended held.
    let mut origins = zeros::<usize>(a.block.order())?;
    let mut left = origins.len() / SEARCHED;
    let mut waiting = Vec::new();
    for &root in &survey.zero_sum_starts {
        let mut held = origins[root] != 0;
        waiting.clear();
        push(&mut waiting, root)?;
        origins[root] = root + 1;
        while !held {
            let Some(i) = waiting.pop().filter(|_| left > 0) else { return Ok(true) };
            let mut sum = 0.0;
            let mut moduli = 0.0;
            let entries = a.block.line_length(i);
            reserve(&mut waiting, entries)?;
            a.block.visit_line(i, |j, value| {
                (sum, moduli) = (sum + value.re(), moduli + value.modulus());
                if value != T::ZERO && origins[j] == 0 {
                    origins[j] = root + 1;
                    waiting.push(j);
                }
                held |= value != T::ZERO && origins[j] != root + 1;
            })?;
            // This margin covers the rounding of the sum, and all that counts as balanced.
            held |= f64::abs(sum) > 2.0 * (entries as f64 * epsilon).max(PRINTED) * moduli;
            left -= 1;
        }
    }
    Ok(false)
}

/// How nearly one row sums to zero.
#[derive(Clone, Copy, Default)]
pub(crate) struct Row {
    pub sum: f64,
    /// The sum in units of the last place of the diagonal.
    places: f32,
    /// The sum over the moduli of the entries.
    share: f32,
    /// Whether it is within the rounding of A's own precision, or at least of a printed number.
    balanced: bool,
    pub nearly_balanced: bool,
    /// Whether it is further from zero than its number type explains.
    pub coarse: bool,
    /// Whether it is positive, though no rounding can have touched the sum of the couplings.
    leaks: bool,
    exact: bool,
    /// Whether it has no positive coupling.
    negative_couplings: bool,
}

impl Row {
    /// Row i, whose couplings are joined in `components` on the way.
    pub fn new<T: Scalar>(
        a: &Rows<T>,
        i: usize,
        epsilon: f64,
        components: &Components,
    ) -> Result<Self> {
        let (mut high, mut low, mut im, mut moduli) = (0.0, 0.0, 0.0, 0.0);
        let mut diagonal = 0.0;
        let mut entries = 0;
        let mut exact = true;
        let mut negative = true;
        let mut first = i;
        a.visit(
            i,
            #[inline(always)]
            |j, value| {
                if value != T::ZERO {
                    let (sum, error) = two_sum(high, value.re());
                    let (errors, lost) = two_sum(low, error);
                    (high, low, im) = (sum, errors, im + value.im());
                    exact &= lost == 0.0 && value.im() == 0.0;
                    (moduli, entries) = (moduli + value.modulus(), entries + 1);
                    diagonal = if i == j { value.re() } else { diagonal };
                    negative &= i == j || (value.re() < 0.0 && value.im() == 0.0);
                    first = components.join(first, j);
                }
            },
        )?;
        let sum = high + low;
        let size = if im == 0.0 { sum.abs() } else { sum.hypot(im) };
        let last_place = epsilon * vector::power_of_two(diagonal);
        let balanced = moduli.is_finite() && is_balanced(size, moduli, entries, epsilon);
        // Whole multiples of the diagonal's last place add up exactly, in any order. A leak within the
        // rounding of double precision leaves A singular to working precision all the same.
        let resolved = !is_balanced(size, moduli, entries, f64::EPSILON);
        let mut leaks = balanced && resolved && negative && exact && sum > 0.0;
        if leaks {
            a.visit(i, |_, value| leaks &= (value.re() / last_place).fract() == 0.0)?;
        }
        Ok(Self {
            sum,
            places: (sum / last_place) as f32,
            share: (size / moduli.max(f64::MIN_POSITIVE)) as f32,
            balanced,
            nearly_balanced: moduli.is_finite()
                && is_nearly_balanced(size, moduli, entries, epsilon),
            coarse: !is_balanced(size, moduli, entries, T::Real::EPSILON),
            leaks,
            exact: exact && sum == 0.0,
            negative_couplings: negative,
        })
    }

    /// Whether it has no positive coupling, and no negative sum beyond rounding.
    pub fn is_dominant(&self) -> bool {
        self.negative_couplings && (self.nearly_balanced || self.sum > 0.0)
    }

    /// The relative rounding that its sum shows.
    pub fn rounding(&self) -> f64 {
        self.share.into()
    }
}

/// What the rows of a component say about it. All but the first are sums over the rows.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Evidence {
    /// The number of the first row.
    pub first: f64,
    rows: f64,
    /// The rows whose sums are not exactly zero, not balanced, and not even nearly.
    inexact: f64,
    unbalanced: f64,
    held: f64,
    /// Those whose sums are positive, and how many units of the last place they add up to.
    positive: f64,
    places: f64,
    leaks: f64,
    /// Of the rows that are not balanced: those with a negative sum, and all their sums and squares.
    negative: f64,
    total: f64,
    squares: f64,
    /// The rows with a positive coupling.
    mixed: f64,
}

/// A component with a constant null vector.
pub(crate) struct SingularComponent {
    pub first: usize,
    pub size: f64,
    /// Whether its rows sum to zero exactly.
    pub exact: bool,
}

impl Evidence {
    /// The numbers in one.
    pub const LENGTH: usize = size_of::<Self>() / size_of::<f64>();

    /// That of no rows yet, for a component that starts at row `first`.
    pub fn starting(first: usize) -> Self {
        Self { first: first as f64, ..Self::default() }
    }

    /// What a row adds.
    pub fn of(row: &Row) -> Self {
        let beyond = if row.balanced { 0.0 } else { row.rounding().copysign(row.sum) };
        Self {
            first: 0.0,
            rows: 1.0,
            inexact: f64::from(!row.exact),
            unbalanced: f64::from(!row.balanced),
            held: f64::from(!row.nearly_balanced),
            positive: f64::from(row.sum > 0.0),
            places: f64::from(row.places).max(0.0),
            leaks: f64::from(row.leaks),
            negative: f64::from(beyond < 0.0),
            total: beyond,
            squares: beyond * beyond,
            mixed: f64::from(!row.negative_couplings),
        }
    }

    pub fn add(self, later: Self) -> Self {
        let [mut own, later]: [[f64; Self::LENGTH]; 2] = [self, later].map(bytemuck::cast);
        (1..Self::LENGTH).for_each(|k| own[k] += later[k]);
        bytemuck::cast(own)
    }

    /// The component, if its rows sum to zero but for rounding.
    pub fn singular_component(self) -> Option<SingularComponent> {
        let singular = self.held == 0.0
            && if self.unbalanced > 0.0 { self.is_coarse_rounding() } else { !self.is_raised() };
        singular.then_some(SingularComponent {
            first: self.first as usize,
            size: self.rows,
            exact: self.inexact == 0.0,
        })
    }

    /// Whether sums that are within A's own precision were put there all the same. Rounding a diagonal costs
    /// at most half a unit in its last place, and either way. So more than that in every row is a shift. And
    /// a leak is real where the other rows cancel exactly.
    fn is_raised(&self) -> bool {
        let shifted = self.positive == self.rows && self.places > 0.5 * self.rows;
        shifted || (self.leaks > 0.0 && self.leaks == self.inexact)
    }

    /// Whether larger sums are the rounding of a coarser precision: whether they have both signs. A small
    /// mass matrix of higher-order elements has both too, so with positive couplings they must also cancel
    /// as random ones do.
    fn is_coarse_rounding(&self) -> bool {
        let both_signs = 0.0 < self.negative && self.negative < self.unbalanced;
        both_signs && (self.mixed == 0.0 || self.total.abs() <= RANDOM_SUM * self.squares.sqrt())
    }
}
