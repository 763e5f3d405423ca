//! The null vectors of a singular A: constants on its components, and what the caller states.
//!
//! The claims "singular" and "least norm" come from [`Nullspace::facts`] and from nowhere else.

use std::ops::Range;

use super::row_sums::{Evidence, Row, SingularComponent};
use crate::error::{digits, require};
use crate::graph::forest::Components;
use crate::number::{Real, Scalar, as_parts, as_scalars, noise};
use crate::operator::{Operator, PRINTED};
use crate::runtime::Team;
use crate::runtime::memory::{collect, filled, push, zeros};
use crate::solver::NullSpace;
use crate::solver::distributed::ranks::Ranks;
use crate::solver::distributed::rows::{MARKED, Rows};
use crate::{Error, Result};

/// A stated vector is refused if A leaves more than this of it, in units of the rounding in Av, and more
/// than printing its entries explains.
const STATED_SLACK: f64 = 1e4;
/// b may lie this many units of its rounding outside the range, however small the tolerance.
const ROUNDING_OF_B: f64 = 100.0;
/// The label of a component that has no constant null vector.
const HELD: usize = usize::MAX;

/// An orthonormal basis. The constants are kept as labels, so that components may be many.
pub(crate) struct Nullspace<T: Scalar> {
    /// Consecutive unknowns of one singular component, and its label: its place in the next list.
    runs: Vec<(Range<usize>, usize)>,
    /// The number of the first unknown of each, and its size.
    components: Vec<(usize, f64)>,
    /// So many of them, at the front, lie on the border of a rank. Every rank lists those.
    shared: usize,
    /// The singular components of all ranks.
    constants: usize,
    /// The sum of each row of a singular component, if they cancel less well than `T` allows.
    leftovers: Option<Vec<f64>>,
    stated: Vec<Vec<T::Wide>>,
    /// How nearly A annihilates them, relative to its entries, if that is worse than its number type.
    pub precision: f64,
    exact: bool,
    complete: bool,
}

impl<T: Scalar> Nullspace<T> {
    pub(crate) fn empty() -> Self {
        let (runs, components, stated) = Default::default();
        Self {
            runs,
            components,
            shared: 0,
            constants: 0,
            leftovers: None,
            stated,
            precision: 0.0,
            exact: true,
            complete: false,
        }
    }

    /// A constant for each component whose rows all sum to zero, in the precision `epsilon`.
    pub(crate) fn of_constants(team: &Team, a: &Rows<T>, epsilon: f64) -> Result<Self> {
        let n = a.block.order();
        let grain = a.block.grain();
        let ranks = a.ranks;
        let components = Components::new(n + a.couplings.numbers.len())?;
        let mut rows = filled(n, Row::default())?;
        team.each(rows.chunks_mut(grain).enumerate(), |(task, rows)| {
            for (i, row) in (task * grain..).zip(rows) {
                *row = Row::new(a, i, epsilon, &components)?;
            }
            Ok(())
        })?;
        let mut named = a.name(&components, |i| !rows[i].nearly_balanced)?;
        let mut labels = team.tabulate(n, grain, |i| components.first(i))?;
        let mut evidence = Vec::new();
        let mut runs = Vec::new();
        let mut start = 0;
        while let Some(&first) = labels.get(start) {
            let run = start..start + labels[start..].iter().take_while(|&&i| i == first).count();
            if first == start {
                labels[first] = evidence.len();
                push(&mut evidence, Evidence::starting(ranks.number(first)))?;
            }
            let label = labels[first];
            let found = rows[run.clone()].iter().map(Evidence::of);
            evidence[label] = found.fold(evidence[label], Evidence::add);
            labels[run.clone()].fill(label);
            start = run.end;
            push(&mut runs, (run, label))?;
        }

        // On a component of a dominant matrix with no positive couplings, only a constant can be null.
        let complete = !ranks.any(rows.iter().any(|row| !row.is_dominant()))?;
        let mut space = Self { complete, ..Self::empty() };
        let mut numbers = filled(evidence.len(), None)?;
        named.iter().for_each(|&(_, i)| numbers[labels[i]] = Some(HELD));
        named.retain(|&(name, _)| name != MARKED);
        named.iter().for_each(|&(name, i)| evidence[labels[i]].first = name);
        let own = collect(named.iter().map(|&(_, i)| evidence[labels[i]]))?;
        let mut all = ranks.gather(collect(bytemuck::cast_slice(&own).iter().copied())?)?;
        let all: &mut [Evidence] = bytemuck::cast_slice_mut(&mut all);
        all.sort_by(|a, b| a.first.total_cmp(&b.first));
        for parts in all.chunk_by(|a, b| a.first == b.first) {
            let number = space.admit(parts[1..].iter().copied().fold(parts[0], Evidence::add))?;
            if let Ok(k) = named.binary_search_by(|own| own.0.total_cmp(&parts[0].first)) {
                numbers[labels[named[k].1]] = Some(number);
            }
        }
        space.shared = space.components.len();
        for (number, &evidence) in numbers.iter_mut().zip(&evidence) {
            *number = Some(number.map_or_else(|| space.admit(evidence), Ok)?);
        }
        runs.iter_mut().for_each(|(_, label)| *label = numbers[*label].unwrap_or(HELD));
        runs.retain(|&(_, label)| label != HELD);
        let inside = ranks.total([(space.components.len() - space.shared) as f64])?[0];
        (space.constants, space.exact) =
            (space.shared + inside as usize, !ranks.any(!space.exact)?);
        let coarse = runs.iter().flat_map(|(run, _)| &rows[run.clone()]).filter(|row| row.coarse);
        space.precision = ranks.max(coarse.map(Row::rounding).fold(0.0, f64::max))?;
        if space.precision > 0.0 {
            let sums = space.leftovers.insert(zeros(n)?);
            runs.iter().flat_map(|(run, _)| run.clone()).for_each(|i| sums[i] = rows[i].sum);
        }
        Ok(Self { runs, ..space })
    }

    /// Lists a component if it is singular, and returns its label.
    fn admit(&mut self, evidence: Evidence) -> Result<usize> {
        let Some(SingularComponent { first, size, exact }) = evidence.singular_component() else {
            return Ok(HELD);
        };
        push(&mut self.components, (first, size))?;
        self.exact &= exact;
        Ok(self.components.len() - 1)
    }

    /// Adds the caller's vectors, once A is seen to annihilate them to the precision `epsilon`.
    /// `largest` is the size of A's entries, or zero if that is not known.
    pub(crate) fn state(
        &mut self,
        team: &Team,
        ranks: &dyn Ranks,
        a: &dyn Operator<T::Real>,
        largest: f64,
        vectors: &[T::Wide],
        epsilon: f64,
    ) -> Result<()> {
        let n = a.size() / T::PARTS;
        require!(vectors.len().is_multiple_of(n), "nullspace must have {n} rows");
        let image = |v: Vec<T::Real>| {
            let mut product = zeros(v.len())?;
            a.subtract(team, &v, &mut product).and_then(|()| ranks.norm(&product))
        };
        let signs = collect((0..a.size()).map(|k| T::Real::of(noise(k).signum())))?;
        let typical = largest.max(image(signs)? / ranks.total([a.size() as f64])?[0].sqrt());
        for (k, v) in vectors.chunks(n.max(1)).enumerate() {
            let mut v = collect(v.iter().copied())?;
            require!(v.iter().all(|v| v.finite()), "column {k} of nullspace is not finite");
            require!(normalize(ranks, &mut v)? > 0.0, "column {k} of nullspace is zero");
            let left = image(collect(as_parts(&v).iter().map(|&part| T::Real::of(part)))?)?;
            require!(
                left <= (STATED_SLACK * epsilon.max(a.coarseness())).max(2.0 * PRINTED) * typical,
                "column {k} of nullspace is not a null vector: |Av| / |v| = {}, against {} for a \
                 typical vector",
                digits(left, 3),
                digits(typical, 3)
            );
            // The second time removes what rounding left of the first.
            self.remove(ranks, &mut v)?;
            self.remove(ranks, &mut v)?;
            if normalize(ranks, &mut v)? > epsilon.sqrt() {
                self.stated.push(v);
                if left > STATED_SLACK * T::Real::EPSILON * typical {
                    self.precision = self.precision.max(left / typical);
                }
                (self.exact, self.complete) = (false, false);
            }
        }
        Ok(())
    }

    /// "Singular" needs a vector that A annihilates exactly. "Least norm" needs all of them, which
    /// is known only of a Laplacian: its couplings are negative and no row has a negative sum.
    pub(crate) fn facts(&self) -> Option<NullSpace> {
        let dimension = self.constants + self.stated.len();
        (dimension > 0).then_some(NullSpace {
            dimension,
            exact: self.exact,
            complete: self.complete,
            precision: self.precision,
        })
    }

    /// Whether A annihilates the stated vectors less well than its number type allows.
    pub(crate) fn has_rough_vectors(&self) -> bool {
        self.precision > 0.0 && !self.stated.is_empty()
    }

    /// Whether the row sums show that there is no null vector at all.
    pub(crate) fn is_known_empty(&self) -> bool {
        self.complete && self.facts().is_none()
    }

    pub(crate) fn leftovers(&self) -> Option<&[f64]> {
        self.leftovers.as_deref()
    }

    /// Takes from `v` its part in the null space, and returns the norm of that part.
    pub fn remove<S: Scalar>(&self, ranks: &dyn Ranks, v: &mut [S]) -> Result<f64> {
        let mut means: Vec<T::Wide> = zeros(self.components.len())?;
        for (run, label) in &self.runs {
            let own = &v[run.clone()];
            let share = self.components[*label].1.recip();
            means[*label] +=
                sum(own.len(), |i| T::Wide::new(share * own[i].re(), share * own[i].im()));
        }
        ranks.add(bytemuck::cast_slice_mut(&mut means[..self.shared]))?;
        for (run, label) in &self.runs {
            let mean = means[*label];
            v[run.clone()].iter_mut().for_each(|v| *v = (v.to::<T::Wide>() - mean).to());
        }
        let sizes = means.iter().zip(&self.components).map(|(mean, c)| mean.modulus() * c.1.sqrt());
        let inside = ranks.norm(&collect(sizes.clone().skip(self.shared))?)?;
        let mut removed = sizes.take(self.shared).fold(inside, f64::hypot);
        for basis in &self.stated {
            let c = sum(v.len(), |i| basis[i].conj() * v[i].to());
            let c = ranks.total([c.re(), c.im()]).map(|[re, im]| T::Wide::new(re, im))?;
            v.iter_mut().zip(basis).for_each(|(v, &u)| *v = (v.to::<T::Wide>() - c * u).to());
            removed = removed.hypot(c.modulus());
        }
        Ok(removed)
    }

    /// For one process with `n` unknowns, and constants or stated vectors but not both: the component of each unknown
    /// of the real form, their number, and real vectors whose parts on the components are an orthonormal basis.
    #[cfg(feature = "cholesky")]
    pub(crate) fn by_components(&self, n: usize) -> Result<(Vec<u32>, usize, Vec<f64>)> {
        let mut labels =
            filled(T::PARTS * n, if self.stated.is_empty() { crate::graph::NONE } else { 0 })?;
        let mut constants = zeros::<T::Wide>(n)?;
        for (run, label) in &self.runs {
            labels[T::PARTS * run.start..T::PARTS * run.end].fill(*label as u32);
            constants[run.clone()].fill(T::Wide::of(self.components[*label].1.sqrt().recip()));
        }
        let basis = if self.stated.is_empty() {
            std::slice::from_ref(&constants)
        } else {
            &self.stated[..]
        };
        let mut vectors = zeros::<T::Wide>(T::PARTS * basis.len() * n)?;
        for (k, out) in vectors.chunks_mut(n).enumerate() {
            let phase = if k % T::PARTS == 0 { T::Wide::of(1.0) } else { T::Wide::new(0.0, 1.0) };
            out.iter_mut().zip(&basis[k / T::PARTS]).for_each(|(out, &v)| *out = phase * v);
        }
        Ok((labels, self.components.len().max(1), collect(as_parts(&vectors).iter().copied())?))
    }

    /// Refuses a b of which more lies outside the range than the tolerance or its rounding allows.
    pub(crate) fn require_in_range(
        &self,
        ranks: &dyn Ranks,
        b: &[T::Real],
        column: Option<usize>,
        tolerance: impl Fn(f64) -> f64,
        epsilon: f64,
    ) -> Result<()> {
        let size = ranks.norm(b)?;
        let b = as_scalars::<T>(b);
        let mut inside = collect(b.iter().map(|b| b.to::<T::Wide>()))?;
        let outside = self.remove(ranks, &mut inside)?;
        if outside <= tolerance(size).max(ROUNDING_OF_B * epsilon * size) {
            return Ok(());
        }
        let part = |i: usize| (b[i].to::<T::Wide>() - inside[i]).modulus();
        let free = ranks.peak(b.len(), part)?.0;
        // A projection helps only if it takes all of the null space. Beside a constant, a body has
        // its other motions, which are not found.
        let (amount, advice) = match self.complete || !self.stated.is_empty() {
            true => (
                "a part",
                "pass project=True to drop that part (for a Laplacian, the mean of b on each \
                 component)",
            ),
            false => ("at least a part", "state its whole nullspace"),
        };
        Err(Error::Inconsistent(format!(
            "A is singular{} and {}b is not in its range: {amount} of norm {}, or {} of |b|, lies in \
             the null space. Unknown {free} moves freely, so a support or boundary condition is \
             missing. If A is meant to be singular, {advice}",
            if self.exact { "" } else { " to within rounding," },
            column.map_or(String::new(), |k| format!("column {k} of ")),
            digits(outside, 3),
            digits(outside / size, 3),
        )))
    }

    /// Of as many unknowns as dimensions, those among this rank's `n`. Holding them makes the matrix definite.
    /// Their weights multiply to the modulus of the determinant of the basis in those rows.
    pub(crate) fn pins(&self, ranks: &dyn Ranks, n: usize) -> Result<Vec<(usize, f64)>> {
        let mut pins = collect(self.components.iter().map(|&(i, size)| (i, size.sqrt().recip())))?;
        // Gaussian elimination: each vector is made to vanish at the pins so far, and pinned at its peak.
        let mut done: Vec<(usize, Vec<T::Wide>)> = Vec::new();
        for basis in &self.stated {
            let own = |&(first, _): &_| ranks.row(first, n).map_or(T::Wide::ZERO, |i| basis[i]);
            let mut at_pins = collect(self.components.iter().map(own))?;
            ranks.add(bytemuck::cast_slice_mut(&mut at_pins[..self.shared]))?;
            let mut v = collect(basis.iter().copied())?;
            for (run, label) in &self.runs {
                v[run.clone()].iter_mut().for_each(|v| *v -= at_pins[*label]);
            }
            for (pin, earlier) in &done {
                let c = ranks.at(*pin, n, |i| v[i] * earlier[i].reciprocal())?;
                v.iter_mut().zip(earlier).for_each(|(v, &earlier)| *v -= c * earlier);
            }
            let peak = ranks.peak(n, |i| v[i].modulus())?;
            pins.push(peak);
            done.push((peak.0, v));
        }
        pins.retain_mut(|pin| ranks.row(pin.0, n).map(|i| pin.0 = i).is_some());
        Ok(pins)
    }
}

/// The sum of `n` terms, in several parts that do not wait for each other.
#[inline(always)]
fn sum<S: Scalar>(n: usize, term: impl Fn(usize) -> S) -> S {
    let mut parts = [S::ZERO; 4];
    let whole = n - n % 4;
    for first in (0..whole).step_by(4) {
        (0..4).for_each(|k| parts[k] += term(first + k));
    }
    (whole..n).fold((parts[0] + parts[1]) + (parts[2] + parts[3]), |sum, i| sum + term(i))
}

/// Scales `v` to unit length, unless it is zero. Returns its length, which may overflow.
fn normalize<S: Scalar<Real = f64>>(ranks: &dyn Ranks, v: &mut [S]) -> Result<f64> {
    let peak = ranks.peak(v.len(), |i| v[i].re().abs().max(v[i].im().abs()))?.1;
    if peak == 0.0 {
        return Ok(0.0);
    }
    let parts: &mut [f64] = bytemuck::cast_slice_mut(v);
    parts.iter_mut().for_each(|v| *v /= peak);
    let length = ranks.norm(parts)?;
    parts.iter_mut().for_each(|v| *v /= length);
    Ok(peak * length)
}
