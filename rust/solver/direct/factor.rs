//! The Cholesky factor as a tool of its own: solves with no verdict, samples, and entries of the inverse.

use std::sync::Arc;

use super::skew::{SkewPart, blame};
use crate::dense::vector;
use crate::error::require;
use crate::factor::{Analysis, Cholesky, Ordering, Recipe, Triangles};
use crate::graph::fill::Cost;
use crate::graph::nodes;
use crate::graph::ordering::numbers;
use crate::number::{MAX_COLUMNS, PerColumn, Real, Scalar};
use crate::operator::{Local, Matrix, Operator, Owned};
use crate::runtime::Team;
use crate::runtime::machine::{describe_bytes, require_memory, room_for_ordering};
use crate::runtime::memory::{collect, zeros};
use crate::solver::setup::examine::{Handling, Surveyed};
use crate::solver::setup::repair::Forms;
use crate::solver::setup::symmetric::needs_symmetric_part;
use crate::sparse::Sparse;
use crate::{Error, Result};

/// The factor L of `A + βI`, for which `A[p][:, p] + βI = LLᴴ` with the [`Factor::permutation`] p.
///
/// Of an A that is only nearly symmetric, L is the factor of the symmetric part, and solves with the whole
/// are refined against A.
///
/// It has the precision of A, and is never shifted so as to succeed. Vectors are in double precision,
/// one after another, and complex ones are interleaved parts. A clone shares the numbers.
///
/// ```
/// use kantorovich::solver::{Equation, Factor};
/// use kantorovich::{Team, operator::Dense};
///
/// let (a, team) = (ndarray::array![[4.0, 2.0], [2.0, 2.0]], Team::new(1));
/// let factor = Factor::new(&team, Dense::new(a.view())?, 0.0, f64::INFINITY)?;
/// assert_eq!(factor.solve(&team, &[4.0, 2.0], Equation::Whole)?, [1.0, 0.0]);
/// assert_eq!(factor.inv_diagonal(&team)?, [0.5, 1.0]);
/// # Ok::<(), kantorovich::Error>(())
/// ```
#[derive(Clone)]
pub struct Factor {
    pub(crate) cholesky: Arc<Cholesky>,
    /// The starts of the rows of a sparse A, and its columns.
    pub(crate) pattern: Option<Arc<[Vec<u32>; 2]>>,
    /// Given if A is only nearly symmetric.
    pub(crate) skew: Option<Arc<SkewPart>>,
    /// The real numbers in an entry.
    pub(crate) parts: usize,
    pub(crate) budget: f64,
    pub(crate) ordering: Ordering,
}

/// How a [`Factor`] is made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FactorOptions {
    /// What is added to the diagonal.
    pub beta: f64,
    /// The bytes that the factor and its work space may take.
    pub budget: f64,
    /// It holds for [`Factor::factorize`] too.
    pub ordering: Ordering,
}

impl Default for FactorOptions {
    fn default() -> Self {
        Self { beta: 0.0, budget: f64::INFINITY, ordering: Ordering::Quick }
    }
}

/// What [`Factor::solve`] solves with. The triangles do not permute.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Equation {
    /// `A + βI`.
    Whole,
    /// L.
    Lower,
    /// `Lᴴ`.
    Upper,
}

/// Compressed rows or columns, each in rising order.
#[derive(Clone, Debug, Default)]
pub struct Compressed {
    /// Where each starts, and where the last ends.
    pub starts: Vec<usize>,
    /// The column or the row of each entry.
    pub indices: Vec<u32>,
    /// Its value, or its two parts.
    pub values: Vec<f64>,
}

impl Compressed {
    /// Puts each row or column in rising order. A value has so many `parts`.
    fn sort(&mut self, parts: usize) -> Result<()> {
        for span in self.starts.windows(2).map(|ends| ends[0]..ends[1]) {
            if self.indices[span.clone()].is_sorted() {
                continue;
            }
            let values = &mut self.values[parts * span.start..parts * span.end];
            let indices = &mut self.indices[span];
            let pairs = values.chunks(parts).map(|value| [value[0], value[parts - 1]]);
            let mut entries = collect(indices.iter().copied().zip(pairs))?;
            entries.sort_unstable_by_key(|entry| entry.0);
            for ((index, value), entry) in
                indices.iter_mut().zip(values.chunks_mut(parts)).zip(entries)
            {
                *index = entry.0;
                value.copy_from_slice(&entry.1[..parts]);
            }
        }
        Ok(())
    }
}

impl Factor {
    /// Factorises, unless that takes more than `budget` bytes or the free memory.
    pub fn new<'a, T: Scalar>(
        team: &Team,
        a: impl Into<Matrix<'a, T>>,
        beta: f64,
        budget: f64,
    ) -> Result<Self> {
        Self::with_options(team, a, FactorOptions { beta, budget, ..FactorOptions::default() })
    }

    /// The same with all the options.
    pub fn with_options<'a, T: Scalar>(
        team: &Team,
        a: impl Into<Matrix<'a, T>>,
        options: FactorOptions,
    ) -> Result<Self> {
        Self::after(team, a.into(), options, None)
    }

    /// Takes a new A of the same order, with what the analysis of the old one still gives. If that
    /// fails, the old factor stays.
    pub fn factorize<'a, T: Scalar>(
        &mut self,
        team: &Team,
        a: impl Into<Matrix<'a, T>>,
        beta: f64,
    ) -> Result<()> {
        let a = a.into();
        let order = self.order();
        require!(
            a.order() == order,
            "factorize needs a matrix of order {order}, not {}",
            a.order()
        );
        let options = FactorOptions { beta, budget: self.budget, ordering: self.ordering.clone() };
        *self = Self::after(team, a, options, Some(self))?;
        Ok(())
    }

    fn after<T: Scalar>(
        team: &Team,
        lent: Matrix<T>,
        options: FactorOptions,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let FactorOptions { beta, budget, ordering } = options;
        require!(beta.is_finite(), "beta must be finite, not {beta}");
        let forms = examined(team, lent)?;
        let (given, a) = (forms.given.matrix(lent), forms.inner.matrix(lent));
        let earlier = earlier.filter(|old| old.parts == T::PARTS);
        let rows = given.is_sparse().then(|| given.sparse(team)).transpose()?;
        let places = rows.as_ref().map(|rows| [&*rows.starts, &rows.columns[..rows.entries()]]);
        let same = earlier.filter(|old| old.places() == places);
        let pattern = match (same, places) {
            (Some(old), _) => old.pattern.clone(),
            (None, Some([starts, columns])) => Some(Arc::new([
                collect(starts.iter().copied())?,
                collect(columns.iter().copied())?,
            ])),
            (None, None) => None,
        };

        let single = size_of::<T::Real>() == 4;
        let bytes = if single { 4.0 } else { 8.0 };
        let kept = match (same.map(|old| old.cholesky.analysis()), earlier) {
            (Some(same), _) if same.is_bound() => Some(same.clone()),
            (Some(same), _) => same.bound(team, &a)?,
            (None, Some(old)) if matches!(ordering, Ordering::Quick | Ordering::Best) => {
                old.cholesky.analysis().carried(team, &a)?
            }
            (None, _) => None,
        };
        let analysis = kept.map_or_else(|| analyse(team, &a, &ordering, budget, bytes), Ok)?;
        let needed = analysis.peak() as f64 * if analysis.is_band() { 8.0 } else { bytes };
        if needed > budget {
            return Err(too_large(&format!("{}, ", describe_bytes(needed)), budget));
        }
        require_memory(needed, "the Cholesky factor", "")?;

        let recipe = Recipe { beta, single, shift: 0.0 };
        let name = if beta == 0.0 { "A" } else { "A + beta I" };
        let refusal = |cause: &str, row: usize| {
            let refusal = Error::indefinite(
                &format!("{name} is not positive definite: {cause}"),
                row / T::PARTS,
            );
            blame(team, &a, &analysis, beta, forms.asymmetry.as_ref(), refusal)
        };
        let cholesky = Cholesky::attempt(team, &a, &analysis, recipe, None)?.map_err(|row| {
            refusal("its Cholesky factorisation meets a pivot that is not positive", row)
        })?;
        let dominant =
            a.is_sparse() && beta >= 0.0 && forms.inner.survey.dominance < CLEARLY_DEFINITE;
        if !dominant && let Some(row) = cholesky.free_unknown(team, T::Real::EPSILON)? {
            return Err(refusal("it is singular to within rounding", row));
        }
        let skew =
            forms.asymmetry.as_ref().map(|found| SkewPart::new(team, &given, &cholesky, found));
        let skew = skew.transpose()?.map(Arc::new);
        Ok(Self { cholesky: Arc::new(cholesky), pattern, skew, parts: T::PARTS, budget, ordering })
    }

    fn places(&self) -> Option<[&[u32]; 2]> {
        self.pattern.as_deref().map(|[starts, columns]| [&starts[..], columns])
    }

    /// The number of unknowns.
    pub fn order(&self) -> usize {
        self.size() / self.parts
    }

    /// The caller's number of each unknown, in the order of elimination.
    pub fn permutation(&self) -> Result<Vec<usize>> {
        collect(self.shown_order()?.chunks(self.parts).map(|own| own[0] as usize / self.parts))
    }

    /// The same for the real form. Within, a caller's order is replaced by one that gives the same factor.
    fn shown_order(&self) -> Result<Vec<u32>> {
        self.ordering.fixed(self.order(), self.parts)?.map_or_else(|| self.cholesky.order(), Ok)
    }

    /// The columns of L, without zeros.
    pub fn lower(&self, team: &Team) -> Result<Compressed> {
        let parts = self.parts;
        let most = self.cholesky.analysis().entries / self.parts;
        require_memory(12.0 * most as f64, "a copy of the factor", "")?;
        let shown = numbers(&self.shown_order()?, self.size())?;
        let renumbered =
            collect(self.cholesky.order()?.into_iter().map(|old| shown[old as usize]))?;
        // Each even column of the real form holds a complex one.
        let visit = |visit: &mut dyn FnMut(usize, usize, f64)| {
            self.cholesky.visit_entries(team, |i, j, value| {
                if j % parts == 0 && (i == j || i / parts != j / parts) {
                    visit(renumbered[i] as usize, renumbered[j] as usize / parts, value);
                }
            })
        };
        let mut out = Compressed { starts: zeros(self.order() + 1)?, ..Compressed::default() };
        let mut last = None;
        let mut is_new = |i: usize, j: usize| last.replace((i / parts, j)) != Some((i / parts, j));
        visit(&mut |i, j, _| out.starts[j + 1] += usize::from(is_new(i, j)))?;
        (0..self.order()).for_each(|j| out.starts[j + 1] += out.starts[j]);
        out.indices = zeros(out.starts[self.order()])?;
        out.values = zeros(parts * out.indices.len())?;
        let mut ends = collect(out.starts.iter().copied())?;
        let mut last = None;
        visit(&mut |i, j, value| {
            ends[j] += usize::from(last.replace((i / parts, j)) != Some((i / parts, j)));
            out.indices[ends[j] - 1] = (i / parts) as u32;
            out.values[(ends[j] - 1) * parts + i % parts] = value;
        })?;
        out.sort(parts).map(|()| out)
    }

    /// Solves for each column of `b`. There is no verdict: the residual is not computed.
    pub fn solve(&self, team: &Team, b: &[f64], equation: Equation) -> Result<Vec<f64>> {
        let sweeps = match equation {
            Equation::Whole => return self.solve_whole(team, b),
            Equation::Lower => Triangles::Forward,
            Equation::Upper => Triangles::Backward,
        };
        let order = self.shown_order()?;
        let size = self.size().max(1);
        let mut moved = zeros(b.len())?;
        for (to, b) in moved.chunks_exact_mut(size).zip(b.chunks(size)) {
            order.iter().zip(b).for_each(|(&old, &b)| to[old as usize] = b);
        }
        let x = self.substitute(team, sweeps, &moved)?;
        for (to, x) in moved.chunks_mut(size).zip(x.chunks(size)) {
            order.iter().zip(to).for_each(|(&old, to)| *to = x[old as usize]);
        }
        Ok(moved)
    }

    /// `A⁻¹b`, as the fixed point of `x = H⁻¹(b − Kx)` if A has a skew part K.
    fn solve_whole(&self, team: &Team, b: &[f64]) -> Result<Vec<f64>> {
        let mut x = self.substitute(team, Triangles::Both, b)?;
        let Some(skew) = &self.skew else { return Ok(x) };
        let at_once = MAX_COLUMNS * self.size().max(1);
        for _ in 0..skew.refinements {
            let mut side = collect(b.iter().copied())?;
            for (x, side) in x.chunks(at_once).zip(side.chunks_mut(at_once)) {
                skew.subtract(team, x, side)?;
            }
            x = self.substitute(team, Triangles::Both, &side)?;
        }
        Ok(x)
    }

    /// Turns columns of independent standard normal `noise` into draws from `N(0, (A + βI)⁻¹)`.
    pub fn sample(&self, team: &Team, noise: &[f64]) -> Result<Vec<f64>> {
        self.substitute(team, Triangles::Backward, noise)
    }

    fn substitute(&self, team: &Team, sweeps: Triangles, b: &[f64]) -> Result<Vec<f64>> {
        let size = self.size();
        let mut x = zeros(b.len())?;
        require!(b.len().is_multiple_of(size), "b must hold whole columns of A's order");
        let at_once = MAX_COLUMNS * size.max(1);
        for (b, x) in b.chunks(at_once).zip(x.chunks_mut(at_once)) {
            self.cholesky.substitute(team, sweeps, b, x)?;
            team.checkpoint()?;
        }
        finite(x, "b is not finite, or the solution overflows")
    }

    /// `log det (A + βI)`.
    pub fn logdet(&self) -> f64 {
        self.cholesky.logarithm() / self.parts as f64
    }

    /// The diagonal of the inverse, which is real.
    pub fn inv_diagonal(&self, team: &Team) -> Result<Vec<f64>> {
        self.require_room(1.0)?;
        let diagonal = self.cholesky.inverse_diagonal(team)?;
        finite(collect(diagonal.into_iter().step_by(self.parts))?, OVERFLOWS)
    }

    /// The rows of the inverse on the pattern of A. That of a dense A is every entry.
    pub fn inv_selected(&self, team: &Team) -> Result<Compressed> {
        let n = self.order();
        let parts = self.parts;
        self.require_room(if self.pattern.is_some() { 2.0 } else { 5.0 })?;
        let (starts, indices) = match self.places() {
            Some([starts, columns]) => {
                (collect(starts.iter().map(|&at| at as usize))?, collect(columns.iter().copied())?)
            }
            None => (
                collect((0..n + 1).map(|i| i * n))?,
                collect((0..n * n).map(|at| (at % n) as u32))?,
            ),
        };
        let mut values = zeros::<f64>(parts * indices.len())?;
        self.cholesky.with_inverse(team, |z| {
            team.each(values.chunks_mut(parts * vector::GRAIN).enumerate(), |(task, out)| {
                let first = task * vector::GRAIN;
                let mut i = starts.partition_point(|&start| start <= first) - 1;
                for (at, out) in (first..).zip(out.chunks_mut(parts)) {
                    i += starts[i + 1..].iter().take_while(|&&end| end <= at).count();
                    let j = indices[at] as usize;
                    // The lower triangle stands for both, so that the result is exactly Hermitian.
                    let row = parts * i.max(j);
                    let column = parts * i.min(j);
                    out[0] = z(row, column);
                    if parts == 2 && i != j {
                        out[1] = z(row + 1, column) * if i > j { 1.0 } else { -1.0 };
                    }
                }
                Ok(())
            })
        })?;
        Ok(Compressed { starts, indices, values: finite(values, OVERFLOWS)? })
    }

    /// Refuses an inverse that needs so many `times` the numbers of the factor, if they do not fit.
    fn require_room(&self, times: f64) -> Result<()> {
        require_memory(8.0 * times * self.cholesky.analysis().entries as f64, "the inverse", "")
    }
}

/// Rows whose other entries sum to less than this share of the diagonal leave no eigenvalue near zero.
const CLEARLY_DEFINITE: f64 = 0.9999;

/// A by rows, and the symmetric matrix to factorise, whose pattern holds that of A.
fn examined<T: Scalar>(team: &Team, lent: Matrix<T>) -> Result<Forms<T>> {
    let handling = Handling { epsilon: T::Real::EPSILON, repack: false };
    let mut given = Surveyed::lent(team, lent, handling, false)?;
    let mirrored = given.survey.symmetric_pattern && !needs_symmetric_part::<T>(&given.survey);
    if given.own.is_none() && lent.is_by_columns() && !mirrored {
        given = Surveyed::owned(team, Owned::tidy(team, &lent)?, handling)?;
    }
    let mut forms = Forms::new(given);
    if forms.given.survey.asymmetry.0 > 0.0 {
        let mut repaired = Forms::new(forms.given.clone());
        repaired.eliminate_dirichlet_rows(team, &Local, lent, handling)?;
        repaired.require_no_identity_rows("a factor")?;
    }
    forms.symmetrise(team, &Local, lent, handling, true)?;
    Ok(forms)
}

const OVERFLOWS: &str = "the inverse overflows. Scale the rows and columns of A nearer to 1";

fn finite(values: Vec<f64>, cause: &str) -> Result<Vec<f64>> {
    require!(values.iter().fold(true, |all, value| all & value.is_finite()), "{cause}");
    Ok(values)
}

fn too_large(needed: &str, room: f64) -> Error {
    Error::TooLarge(format!(
        "the Cholesky factor needs {needed}more than the {} that factor_budget or the free memory allows",
        describe_bytes(room)
    ))
}

/// The analysis for a factor with so many `bytes` in a number.
fn analyse<T: Scalar>(
    team: &Team,
    a: &Matrix<T>,
    ordering: &Ordering,
    budget: f64,
    bytes: f64,
) -> Result<Analysis> {
    let nodes = |a: &Sparse<f64>| nodes::find(team, a);
    let room = budget.min(room_for_ordering(a.entries()));
    let most = Cost { entries: room / bytes, ..Cost::ANY };
    Analysis::within(team, a, &nodes, ordering, &most)?.map_err(|_| too_large("", room))
}

impl Operator<f64> for Factor {
    fn size(&self) -> usize {
        self.cholesky.size()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        self.cholesky.apply(team, r, z)
    }
}
