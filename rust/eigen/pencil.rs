//! A and M as the iterations see them: in units that keep every square in range, with the sizes of their rows.

use super::mass::Mass;
use crate::dense::vector;
use crate::error::digits;
use crate::factor::ROUNDING;
use crate::method::backward_tolerance;
use crate::number::{MAX_COLUMNS, PerColumn, noise};
use crate::operator::Operator;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::{Error, Result};

/// A matrix is scaled if its entries are beyond this, or its reciprocal.
const IN_RANGE: f64 = 1e20;

/// An unknown that is this much stiffer for its mass than most, and than the mode, is held by a penalty. Its residual
/// moves no eigenvalue of that size, so it counts as that of an unknown which is only this stiff.
const HELD: f64 = 1e8;
/// A vector has no mass if `xᵀMx` is under this share of what the diagonal alone gives.
const MASSLESS: f64 = 1e-13;

/// What is known of A.
pub(crate) struct Stiffness<'a> {
    /// For accurate products with the entries as given.
    pub given: &'a dyn Operator<f64>,
    /// For quick ones.
    pub quick: &'a dyn Operator<f64>,
    /// Its diagonal, or what stands in for that.
    pub diagonal: Vec<f64>,
    /// The machine epsilon with which it was computed.
    pub epsilon: f64,
}

/// What is asked for.
#[derive(Clone, Copy)]
pub(crate) struct Wanted<'a> {
    /// The eigenpairs of the real form.
    pub count: usize,
    /// Residuals may be this share of the largest of their eigenvalues.
    pub rtol: f64,
    /// It is told what share of the work seems done.
    pub progress: &'a dyn Fn(f64) -> Result<()>,
}

pub(crate) struct Pencil<'a> {
    pub team: &'a Team<'a>,
    /// The real numbers in a vector, and in each unknown.
    pub size: usize,
    pub parts: usize,
    /// The powers of four by which A and M are divided. All else here is in those units.
    pub unit_of_a: f64,
    pub unit_of_m: f64,
    /// The least `aᵢᵢ / mᵢᵢ`.
    pub least_ratio: f64,
    /// At least the rank of M.
    pub most_pairs: usize,
    a: Stiffness<'a>,
    m: Option<&'a dyn Operator<f64>>,
    /// The diagonal of M, and the median `aᵢᵢ / mᵢᵢ`.
    masses: Vec<f64>,
    usual_ratio: f64,
    /// `Σ wᵢrᵢ²` is at least `rᵀM⁻¹r`. An unknown without mass is given the usual mass for its stiffness.
    weights: Vec<f64>,
    /// Times `|xᵢ|`, this is about `(|A||x|)ᵢ`.
    row_sizes: Vec<f64>,
}

/// That of a row with this `size`, if rows are `held` from that size for their mass.
#[inline(always)]
fn weight(usual: f64, size: f64, held: f64) -> f64 {
    if usual * size > held { held / size } else { usual }
}

/// The median of the positive entries, or 1.
fn typical(entries: impl ExactSizeIterator<Item = f64>) -> Result<f64> {
    let mut entries = collect(entries)?;
    entries.retain(|&entry| entry > 0.0 && entry.is_finite());
    let middle = entries.len() / 2;
    Ok(if entries.is_empty() {
        1.0
    } else {
        *entries.select_nth_unstable_by(middle, f64::total_cmp).1
    })
}

/// Divides a `diagonal` by the unit that it returns.
fn bring_into_range(diagonal: &mut [f64]) -> Result<f64> {
    let size = typical(diagonal.iter().copied())?;
    if (1.0 / IN_RANGE..IN_RANGE).contains(&size) {
        return Ok(1.0);
    }
    let unit = vector::power_of_two(size.sqrt()).powi(2);
    diagonal.iter_mut().for_each(|entry| *entry /= unit);
    Ok(unit)
}

impl<'a> Pencil<'a> {
    pub fn new(
        team: &'a Team<'a>,
        mut a: Stiffness<'a>,
        mut mass: Mass<'a>,
        parts: usize,
    ) -> Result<Self> {
        let size = a.diagonal.len();
        let usual = typical(a.diagonal.iter().copied())?;
        a.diagonal.iter_mut().filter(|entry| **entry == 0.0).for_each(|entry| *entry = usual);
        let roots = collect(a.diagonal.iter().map(|entry| entry.sqrt().recip()))?;
        let mut row_sizes = zeros(size)?;
        a.given.residual(team, &roots, &mut zeros(size)?, &mut row_sizes)?;

        let unit_of_a = bring_into_range(&mut a.diagonal)?;
        let unit_of_m = bring_into_range(&mut mass.diagonal)?;
        for i in 0..size {
            row_sizes[i] = (row_sizes[i] / roots[i] / unit_of_a).max(2.0 * a.diagonal[i]);
        }
        let ratios = || (0..size).map(|i| a.diagonal[i] / mass.diagonal[i]);
        let usual_ratio = typical(ratios())?;
        let of_row = |i: usize| {
            if mass.diagonal[i] > 0.0 {
                1.0 / mass.diagonal[i]
            } else {
                usual_ratio / a.diagonal[i]
            }
        };
        Ok(Self {
            weights: collect((0..size).map(|i| of_row(i) / mass.least))?,
            least_ratio: ratios().fold(f64::INFINITY, f64::min),
            most_pairs: mass.massive_unknowns(),
            m: mass.operator,
            masses: mass.diagonal,
            usual_ratio,
            team,
            size,
            parts,
            unit_of_a,
            unit_of_m,
            a,
            row_sizes,
        })
    }

    /// `y ← factor · y`.
    pub fn rescale(&self, factor: f64, y: &mut [f64]) {
        if factor != 1.0 {
            y.iter_mut().for_each(|y| *y *= factor);
        }
    }

    /// Lets `work` map each group of columns of x, as many as share a pass, to those of y.
    pub fn in_groups(
        &self,
        x: &[f64],
        y: &mut [f64],
        mut work: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
    ) -> Result<()> {
        let group = MAX_COLUMNS * self.size;
        x.chunks(group).zip(y.chunks_mut(group)).try_for_each(|(x, y)| {
            self.team.checkpoint()?;
            work(x, y)
        })
    }

    pub fn times_a(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.in_groups(x, y, |x, y| {
            self.a.quick.apply(self.team, x, y).map(|_| self.rescale(1.0 / self.unit_of_a, y))
        })
    }

    /// The same for one group, summed in doubled precision if A has entries. For each column it then also returns the norm
    /// of `|A||x|`, as that of a residual.
    pub fn times_a_accurately(&self, x: &[f64], y: &mut [f64]) -> Result<PerColumn> {
        let mut magnitudes = zeros(x.len())?;
        vector::clear(self.team, y);
        self.a.given.residual(self.team, x, y, &mut magnitudes)?;
        self.rescale(-1.0 / self.unit_of_a, y);
        let numbers = [1.0 / self.unit_of_a, HELD * self.usual_ratio].map(PerColumn::all);
        let given = [&magnitudes[..], &self.weights, &self.row_sizes];
        let shape = (self.size, x.len() / self.size);
        let [squares] = vector::fuse(
            self.team,
            shape,
            numbers.each_ref(),
            given,
            [],
            |[unit, held], [m, w, size], []| [weight(w, size, held) * (unit * m).powi(2)],
        );
        Ok(PerColumn(squares.map(f64::sqrt)))
    }

    /// `Mx`, which is written to `room` unless M is the identity.
    pub fn times_m<'v>(&self, x: &'v [f64], room: &'v mut [f64]) -> Result<&'v [f64]> {
        let Some(m) = self.m else { return Ok(x) };
        let y = &mut room[..x.len()];
        self.in_groups(x, y, |x, y| {
            m.apply(self.team, x, y).map(|_| self.rescale(1.0 / self.unit_of_m, y))
        })?;
        Ok(y)
    }

    /// Fills a block with noise that gives each unknown the same energy. Another `seed` gives other noise.
    pub fn fill_with_noise(&self, block: &mut [f64], seed: usize) -> Result<()> {
        let diagonal = &self.a.diagonal;
        let n = self.size;
        self.team.fill(block, vector::GRAIN, |k| noise(seed * n + k) / diagonal[k % n].sqrt())
    }

    /// Turns `Ax` into `Ax − λMx`, for one x with `xᵀMx = 1`.
    pub fn residual(
        &self,
        x: &[f64],
        mx: &[f64],
        value: f64,
        ax: &[f64],
        r: &mut [f64],
    ) -> Residual {
        let given = [x, mx, ax, &self.weights, &self.row_sizes];
        let [norm, magnitude] = vector::fuse(
            self.team,
            (self.size, 1),
            [&PerColumn::all(value), &PerColumn::all(HELD * value.max(self.usual_ratio))],
            given,
            [r],
            |[value, held], [x, mx, ax, w, size], [r]| {
                *r = ax - value * mx;
                let w = weight(w, size, held);
                [w * *r * *r, w * (size * x).powi(2)]
            },
        );
        Residual { norm: norm[0].sqrt(), magnitude: magnitude[0].sqrt() + value.abs() }
    }

    /// The relative accuracy of the products.
    pub fn precision(&self) -> f64 {
        f64::EPSILON.max(self.a.given.coarseness()).max(self.m.map_or(0.0, Operator::coarseness))
    }

    /// The norm that each of these `residuals` may have, if the `largest` eigenvalue that is wanted is this one. The
    /// vectors are orthogonal, so each takes on the rounding of the others.
    pub fn allowed(&self, residuals: &[Residual], wanted: &Wanted, largest: f64) -> f64 {
        let magnitude = residuals.iter().fold(0.0, |most, residual| residual.magnitude.max(most));
        f64::max(wanted.rtol * largest, backward_tolerance(self.precision()) * magnitude)
    }

    /// Whether an x with `xᵀMx = 1` owes that to more than rounding.
    pub fn has_mass(&self, x: &[f64]) -> bool {
        MASSLESS * self.weighted_square(x, &self.masses) < 1.0
    }

    /// About `|x|ᵀ|A||x|`.
    pub fn gross_energy(&self, x: &[f64]) -> f64 {
        self.weighted_square(x, &self.row_sizes)
    }

    fn weighted_square(&self, x: &[f64], weights: &[f64]) -> f64 {
        let [sum] =
            vector::fuse(self.team, (self.size, 1), [], [x, weights], [], |[], [x, w], []| {
                [w * x * x]
            });
        sum[0]
    }

    /// Raises an error if `xᵀAx` is negative beyond rounding.
    pub fn require_semidefinite_along(&self, x: &[f64]) -> Result<()> {
        let dot = |u: &[f64], v: &[f64]| vector::dot(self.team, (self.size, 1), u, v)[0];
        let mut product = zeros(self.size)?;
        self.times_a_accurately(x, &mut product)?;
        let energy = dot(x, &product);
        if energy >= -ROUNDING * self.a.epsilon.max(self.precision()) * self.gross_energy(x) {
            return Ok(());
        }
        let row = (0..self.size).max_by(|&i, &j| x[i].abs().total_cmp(&x[j].abs())).unwrap_or(0);
        let cause = format!(
            "A is not positive semidefinite: p'Ap = {} for a unit direction p that is largest",
            digits(energy / dot(x, x) * self.unit_of_a, 3)
        );
        Err(Error::indefinite(&cause, row / self.parts))
    }
}

/// Of `Ax − λMx`, in the norm of `M⁻¹`.
#[derive(Clone, Copy)]
pub(crate) struct Residual {
    pub norm: f64,
    /// That of `|A||x| + |λ||M||x|`, roughly.
    pub magnitude: f64,
}
