//! One call's view of A, and what it measures of a vector: its residual, its norms, its Rayleigh quotient.

use crate::Result;
use crate::dense::vector;
use crate::method::{System, norms};
use crate::number::{PerColumn, Real, Scalar, as_scalars, noise};
use crate::operator::Operator;
use crate::runtime::memory::{collect, zeros};
use crate::solver::Input;
use crate::solver::select::inverse::Inverse;
use crate::solver::setup::prepared::{Call, Prepared, RayleighQuotient};

/// Steps of inverse iteration that draw a null vector out of noise.
const INVERSIONS: usize = 3;

/// A with all that was found out about it, as one call sees it.
#[derive(Clone, Copy)]
pub(crate) struct Problem<'a, T: Scalar> {
    pub call: &'a Call<'a, T>,
    pub prepared: &'a Prepared<T>,
}

impl<T: Scalar> Problem<'_, T> {
    pub fn with_system<U>(&self, work: impl FnOnce(&System<T::Real>) -> Result<U>) -> Result<U> {
        Inverse::none().with_system(self.call, self.prepared, work)
    }

    /// `b − Ax`.
    pub fn residual(&self, b: &[T::Real], x: &[T::Real]) -> Result<Vec<T::Real>> {
        let mut r = collect(b.iter().copied())?;
        self.with_system(|system| system.matrix.subtract(system.team, x, &mut r)).map(|()| r)
    }

    /// `‖D⁻¹r‖` for the diagonal D. `order` is the numbering of r.
    pub fn scaled_norm(&self, r: &[T::Real], order: Option<&[u32]>) -> Result<f64> {
        let (team, kept) = (self.call.team, &self.prepared.row_sizes);
        let stored = self.prepared.stored(self.call, "").ok();
        let a = stored.map(|(forms, lent)| forms.grounded.matrix(lent));
        let diagonal = |i: usize| T::Real::of(a.map_or(1.0, |a| a.on_sorted_diagonal(i).modulus()));
        if let Some(survey) = stored.map(|stored| &stored.0.grounded.survey)
            && survey.lowest_diagonal.0 == survey.highest_diagonal
        {
            return Ok(self.norm(r)? / survey.highest_diagonal.abs());
        }
        // Other methods ask once, and are not to need another vector for it.
        if self.prepared.default_method && kept.get().is_none() {
            _ = kept.set(match a {
                Some(a) => a.map_sorted_diagonal(team, |entry| T::Real::of(entry.modulus()))?,
                None => self.guess_row_sizes()?,
            });
        }
        let kept = kept.get();
        let squares = |factor: &PerColumn| {
            if let (Some(kept), None, 1) = (kept, order, T::PARTS) {
                let square =
                    |[factor]: [f64; 1], [r, d]: [f64; 2], _: &mut _| [(r / d * factor).powi(2)];
                let sums = vector::fuse(team, (r.len(), 1), [factor], [r, kept], [], square);
                return self.sum([sums[0][0]]).map(|[sum]| PerColumn::all(sum));
            }
            let sums = team.pass::<f64, 0, 1>((r.len(), 1), vector::GRAIN, [], |rows, _, []| {
                let term = |k: usize| {
                    let i = order.map_or(k / T::PARTS, |order| order[k / T::PARTS] as usize);
                    r[k].re() / kept.map_or_else(|| diagonal(i), |kept| kept[i]).re() * factor[0]
                };
                [rows.map(|k| term(k).powi(2)).sum()]
            });
            self.sum([sums[0][0]]).map(|[sum]| PerColumn::all(sum))
        };
        Ok(vector::safe_norm(1, squares)?[0])
    }

    /// At most about `‖A‖` for a function: half the root mean square of the sizes of its rows.
    pub fn norm_of_function(&self) -> Result<f64> {
        let kept = &self.prepared.row_sizes;
        if kept.get().is_none() {
            _ = kept.set(self.guess_row_sizes()?);
        }
        let finite = |&size: &T::Real| if size.finite() { size } else { T::Real::ZERO };
        let sizes = collect(kept.get().map_or(&[][..], |sizes| sizes).iter().map(finite))?;
        Ok(self.norm(&sizes)? / (sizes.len().max(1) as f64).sqrt() / 2.0)
    }

    /// The diagonal of a function, or else what stands in for it: the size of each row, from two random products.
    fn guess_row_sizes(&self) -> Result<Vec<T::Real>> {
        if let Some(given) = &self.prepared.diagonal {
            return collect(given.iter().copied());
        }
        let size = self.call.a.order() * T::PARTS;
        let [u, v] = [0, size].map(|first| {
            self.residual(
                &zeros(size)?,
                &collect((0..size).map(|k| T::Real::of(noise(first + k))))?,
            )
        });
        let (u, v) = (u?, v?);
        let sizes = as_scalars::<T>(&u).iter().zip(as_scalars::<T>(&v));
        let sizes = sizes.map(|(u, v)| u.modulus() + v.modulus());
        // A row of zeros has no unknown to get wrong.
        collect(sizes.map(|size| T::Real::of(if size > 0.0 { size } else { f64::INFINITY })))
    }

    /// The relative accuracy of a function's products, if it is worse than that of `T`.
    pub fn coarseness(&self) -> f64 {
        if let Input::Function(a) = self.call.a { a.coarseness() } else { 0.0 }
    }

    /// `|A||x|` for each real part. For a function it is a guess from one random product.
    pub fn moduli(&self, x: &[T::Real]) -> Result<Vec<f64>> {
        let Ok((forms, lent)) = self.prepared.stored(self.call, "") else {
            let signs = collect((0..x.len()).map(|k| T::Real::of(noise(k).signum())))?;
            let typical =
                self.norm(&self.residual(&zeros(x.len())?, &signs)?)? / (x.len() as f64).sqrt();
            return collect(x.iter().map(|x| 2.0 * typical * x.modulus()));
        };
        let a = forms.given.rows(self.call.ranks, lent);
        let x = as_scalars::<T>(x);
        let far = a.ranks.of_ghosts(|i| x[i].modulus())?;
        let size = |j: usize| x.get(j).map_or_else(|| far[j - x.len()], |x| x.modulus());
        self.call.team.tabulate(x.len() * T::PARTS, a.block.grain(), |k| {
            let mut sum = 0.0;
            let whole = a.visit(k / T::PARTS, |j, value| sum += value.modulus() * size(j));
            whole.map_or(f64::NAN, |()| sum)
        })
    }

    /// That of `v` without its part in the known null space. The energy is NaN if nothing is left.
    pub fn rayleigh_quotient<R: Real>(&self, v: &[R]) -> Result<RayleighQuotient> {
        let length = self.norm(v)?;
        if !length.is_normal() {
            return Ok(RayleighQuotient { energy: f64::NAN, moduli: length, unknown: 0 });
        }
        let mut v = collect(v.iter().map(|v| T::Real::of(v.re() / length)))?;
        self.prepared.project(self.call, &mut v)?;
        let moduli = self.moduli(&v)?;
        let (curvature, most) = self.curvature(&v, &moduli)?;
        let energy = curvature / most / T::Real::EPSILON;
        let moduli = length * self.norm(&moduli)?;
        Ok(RayleighQuotient { energy, moduli, unknown: self.peak(&v)? })
    }

    /// `vᵀAv` for the symmetric matrix that the iterations multiply by, and `|v|ᵀ|A||v|` from its `moduli`.
    pub fn curvature(&self, v: &[T::Real], moduli: &[f64]) -> Result<(f64, f64)> {
        let mut negated = zeros(v.len())?;
        self.with_system(|system| system.operator.subtract(system.team, v, &mut negated))?;
        let terms =
            (0..v.len()).map(|k| [-v[k].re() * negated[k].re(), v[k].modulus() * moduli[k]]);
        let sums = terms.fold([0.0; 2], |sum, term| [sum[0] + term[0], sum[1] + term[1]]);
        self.sum(sums).map(|[curvature, most]| (curvature, most))
    }

    /// That of the vector which a complete `factor` amplifies most.
    pub fn lowest_eigenvector_quotient(
        &self,
        factor: &dyn Operator<T::Real>,
    ) -> Result<RayleighQuotient> {
        self.rayleigh_quotient(&self.inverse_iteration(factor, INVERSIONS)?.0)
    }

    /// About `‖A⁻¹‖` for A with a unit diagonal, from one solve with its `factor`.
    pub fn condition(&self, factor: &dyn Operator<T::Real>) -> Result<f64> {
        Ok(self.inverse_iteration(factor, 1)?.1)
    }

    /// The vector v after so many solves, and the factor by which the last one lengthened it. The iteration
    /// is on `√D·v`, in which no unknown outweighs another. It starts from noise with a positive mean,
    /// which holds much of a smooth eigenvector and some of any other.
    fn inverse_iteration(
        &self,
        factor: &dyn Operator<T::Real>,
        solves: usize,
    ) -> Result<(Vec<T::Real>, f64)> {
        let (forms, lent) = self.prepared.stored(self.call, "a factor")?;
        let team = self.call.team;
        let size = factor.size();
        let seed = self.call.seed();
        let a = forms.grounded.matrix(lent);
        let shape = (size, 1);
        let grain = vector::grain(size);
        let root = |k: usize| T::Real::of(a.on_sorted_diagonal(k / T::PARTS).re().sqrt());
        let roots = team.tabulate(size, grain, root)?;
        let mut scaled = team.tabulate(size, grain, |k| T::Real::of(0.5 + noise(seed + k)))?;
        let mut v = zeros(size)?;
        let mut length = self.norm(&scaled)?;
        for _ in 0..solves {
            vector::fuse(team, shape, [], [&roots], [&mut scaled], |[], [root], [scaled]| {
                *scaled *= root / length;
                []
            });
            factor.apply(team, &scaled, &mut v)?;
            self.prepared.project(self.call, &mut v)?;
            vector::fuse(
                team,
                shape,
                [],
                [&roots, &v],
                [&mut scaled],
                |[], [root, v], [scaled]| {
                    *scaled = root * v;
                    []
                },
            );
            length = self.norm(&scaled)?;
        }
        Ok((v, length))
    }

    pub fn has_positive_rows(&self) -> Result<bool> {
        let size = self.call.a.order() * T::PARTS;
        let ones = collect((0..size).map(|k| T::Real::of(f64::from(k % T::PARTS == 0))))?;
        let negated = self.residual(&zeros(size)?, &ones)?;
        let others = negated.iter().step_by(T::PARTS).filter(|sum| sum.re() >= 0.0).count();
        Ok(self.prepared.forms.is_some() && self.sum([others as f64])?[0] == 0.0)
    }

    pub fn sum<const N: usize>(&self, terms: [f64; N]) -> Result<[f64; N]> {
        self.call.ranks.total(terms)
    }

    pub fn norm<R: Real>(&self, v: &[R]) -> Result<f64> {
        self.with_system(|system| Ok(norms(system, (v.len(), 1), v)?[0]))
    }

    /// The number of the unknown at which a column is largest.
    pub fn peak(&self, v: &[T::Real]) -> Result<usize> {
        let v = as_scalars::<T>(v);
        Ok(self.call.ranks.peak(v.len(), |i| v[i].modulus())?.0)
    }
}
