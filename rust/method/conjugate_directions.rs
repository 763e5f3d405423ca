//! Gram–Schmidt in the inner product of A, and exact steps along the directions that it makes.

use super::{Ending, IterativeMethod, Progress, Step, System, Work};
use crate::dense::vector;
use crate::error::require;
use crate::number::{PerColumn, Real};
use crate::operator::Operator;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::{Error, Result};

/// A remainder within this many rounding errors of the terms that cancelled is not a direction.
const DEPENDENCE: f64 = 8.0;

struct Direction<R> {
    p: Vec<R>,
    product: Vec<R>,
    length: f64,
}

/// Directions with `pᵢᵀApⱼ = δᵢⱼ`. A complex direction is kept as the real pair `p` and `ip`.
pub struct ConjugateBasis<R> {
    parts: usize,
    directions: Vec<Direction<R>>,
}

impl<R: Real> ConjugateBasis<R> {
    /// An empty basis of real or complex vectors.
    pub fn new(complex: bool) -> Self {
        Self { parts: 1 + usize::from(complex), directions: Vec::new() }
    }

    /// The directions so far.
    pub fn vectors(&self) -> impl ExactSizeIterator<Item = &[R]> {
        self.directions.iter().step_by(self.parts).map(|direction| &direction.p[..])
    }

    /// Adds the part of `v` that is conjugate to the basis. Returns the coordinates of `v` in the
    /// new basis, as interleaved parts if they are complex.
    pub fn push(&mut self, team: &Team, a: &dyn Operator<R>, v: &[R]) -> Result<Vec<f64>> {
        let number = self.vectors().len();
        let shape = (v.len(), 1);
        let one = PerColumn::all(1.0);
        let fits = v.len().is_multiple_of(self.parts) && self.vectors().all(|p| p.len() == v.len());
        require!(fits, "direction {number} has the wrong length");
        let norm =
            |v: &[R]| vector::safe_norm(1, |f| Ok::<_, Error>(vector::squares(team, shape, f, v)));
        let unit = vector::power_of_two(norm(v)?[0]);
        let mut p = collect(v.iter().map(|v| R::of(v.re() / unit)))?;
        let mut product = zeros(v.len())?;
        let mut coordinates = zeros(self.directions.len() + self.parts)?;
        let mut cancelled = norm(&p)?[0];
        let mut energy = 0.0;
        // Twice is enough, and the second time is needed only if the first removed most of v.
        for _ in 0..2 {
            let mut removed = 0.0;
            for (direction, coordinate) in self.directions.iter().zip(&mut coordinates) {
                let c = vector::dot(team, shape, &direction.product, &p);
                vector::combine(team, shape, &(c * -1.0), &direction.p, &one, &mut p);
                *coordinate += c[0] * unit;
                removed += c[0] * c[0];
                cancelled += c[0].abs() * direction.length;
            }
            team.checkpoint()?;
            energy = a.apply(team, &p, &mut product)?[0];
            if energy > removed {
                break;
            }
        }
        let length = norm(&p)?[0];
        require!(
            length > DEPENDENCE * R::EPSILON * cancelled && self.directions.len() < v.len(),
            "direction {number} is zero or linearly dependent on those before it"
        );
        if energy.is_nan() || energy <= 0.0 {
            return Err(Error::NotPositiveDefinite(format!(
                "A is not positive definite: p'Ap = {energy:.3e} for conjugate direction {number}"
            )));
        }
        let root = energy.sqrt();
        p.iter_mut().chain(&mut product).for_each(|v| *v = R::of(v.re() / root));
        coordinates[self.directions.len()] = root * unit;
        let times_i =
            |v: &[R]| collect((0..v.len()).map(|k| if k % 2 == 0 { -v[k + 1] } else { v[k - 1] }));
        let length = length / root;
        let partner = match self.parts {
            2 => Some(Direction { p: times_i(&p)?, product: times_i(&product)?, length }),
            _ => None,
        };
        self.directions.push(Direction { p, product, length });
        self.directions.extend(partner);
        Ok(coordinates)
    }
}

/// Exact steps along conjugate directions, made as they are needed. Exact after n steps.
///
/// It stores each direction and its product with A, so unlike the other methods it allocates.
pub struct ConjugateDirections<'a, R> {
    given: Option<&'a [R]>,
    basis: ConjugateBasis<R>,
    next: usize,
}

impl<'a, R: Real> ConjugateDirections<'a, R> {
    /// From the columns of the block `given`, or else from the coordinate axes.
    pub fn new(given: Option<&'a [R]>, complex: bool) -> Self {
        Self { given, basis: ConjugateBasis::new(complex), next: 0 }
    }

    /// Makes the next direction. False if there is none left.
    fn extend(&mut self, system: &System<R>) -> Result<bool> {
        let n = system.operator.size();
        let parts = self.basis.parts;
        // After n steps only rounding is left, and going through them again refines that.
        self.next %= (n / parts).max(1);
        let k = self.next;
        if k < self.basis.vectors().len() {
            return Ok(true);
        }
        let axis = || collect((0..n).map(|i| R::of(f64::from(i == k * parts))));
        match self.given.map(|given| given.get(k * n..(k + 1) * n)) {
            Some(Some(v)) => self.basis.push(system.team, system.operator, v)?,
            None => self.basis.push(system.team, system.operator, &axis()?)?,
            Some(None) => return Ok(false),
        };
        Ok(true)
    }
}

impl<R: Real> IterativeMethod<R> for ConjugateDirections<'_, R> {
    fn start(&mut self, system: &System<R>, _: &mut Work<R>) -> Result<()> {
        require!(system.preconditioner.is_none(), "conjugate directions take no preconditioner");
        self.next = 0;
        Ok(())
    }

    fn step(&mut self, system: &System<R>, work: &mut Work<R>) -> Result<Step> {
        if !self.extend(system)? {
            return Ok(Step::Failed(0, Ending::Exhausted));
        }
        let team = system.team;
        let (shape, [x, r, _, _]) = work.active();
        let [mut rr, mut squares, mut pp, mut alpha] = [PerColumn::default(); 4];
        for direction in
            self.basis.directions.chunks(self.basis.parts).nth(self.next).into_iter().flatten()
        {
            alpha = vector::dot(team, shape, r, &direction.p);

            [rr, pp] = vector::descend(
                team,
                shape,
                &alpha,
                Some(&direction.p),
                &direction.product,
                [x, r],
            );
            squares = squares + alpha * alpha;
        }
        self.next += 1;
        let modulus = PerColumn(squares.map(f64::sqrt));
        let alpha = Some(if self.basis.parts == 1 { alpha } else { modulus });
        Ok(Step::Taken(Progress {
            alpha,
            normalised: true,
            ..Progress::along(modulus, pp, rr, squares / 2.0)
        }))
    }
}
