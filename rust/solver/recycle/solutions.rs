//! Earlier solutions as conjugate directions (Fischer, 1998).
//!
//! With the columns of X orthonormal in the A-norm, the point of their span that is nearest to the
//! solution is `XXᵀb`. A run starts there, and what it adds becomes the next column.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::Result;
use crate::dense::vector;
use crate::number::{Real, Scalar};
use crate::runtime::memory::{collect, zeros};
use crate::runtime::{Team, vectorized};
use crate::solver::iterate::problem::Problem;

/// The most directions. Each costs four passes over a vector in every solve.
const DIRECTIONS: usize = 20;
/// When they are full, they are cut back to the span of so many of the latest solutions.
const RETAINED: usize = 12;
/// So many solutions outlast a change of A, at the price of a product or two each.
const CARRIED: usize = 4;
/// A direction that loses more than this share of its energy to the others is mostly rounding.
const CANCELLED: f64 = 0.99;
/// The work on the directions is counted in iterations of Jacobi's method. To add one takes two products, and
/// a quarter of a step for each of the others.
const fn upkeep(others: usize) -> f64 {
    2.0 + others as f64 / 4.0
}
/// The work of making them anew after a change of A.
pub(crate) const RENEWAL: f64 = CARRIED as f64 * upkeep(CARRIED / 2);
/// They may cost so many iterations more than they save, and beyond that this share of the iterations taken.
const ADVANCE: f64 = 50.0;
const TOLERATED_SHARE: f64 = 0.05;

type Vector<R> = Arc<Vec<R>>;

/// What has been learned. A copy shares the vectors, so that each thread can have its own.
#[derive(Clone)]
pub(crate) struct Solutions<R> {
    directions: Vec<Vector<R>>,
    /// The coordinates of the latest solutions in the directions, the newest first.
    coordinates: VecDeque<Vec<f64>>,
    /// The latest solutions themselves, the newest last.
    latest: VecDeque<Vector<R>>,
    /// The iterations that the directions have cost and not yet saved.
    debt: f64,
}

/// `Xᵀv` and `XXᵀv`.
pub(crate) struct Projection<R> {
    coordinates: Vec<f64>,
    pub point: Vec<R>,
}

impl<R: Real> Solutions<R> {
    /// What outlasts a change from the A of `earlier`.
    pub fn after(earlier: Option<&Self>) -> Self {
        let latest = earlier.map(|old| old.latest.clone()).unwrap_or_default();
        let debt = earlier.map_or(0.0, |old| old.debt);
        Self { directions: Vec::new(), coordinates: VecDeque::new(), latest, debt }
    }

    /// Whether the directions have cost more than they save a run of Jacobi's iterations.
    pub fn is_in_debt(&self) -> bool {
        self.debt > ADVANCE
    }

    /// Counts a run with this b and these `residuals`. At its own pace, it would have taken some more
    /// iterations to come from zero to its start.
    pub fn repay(&mut self, b_norm: f64, residuals: &[f64]) {
        let [first, .., last] = *residuals else { return };
        let saved = ((b_norm / first).ln() / (first / last).ln()).max(0.0);
        self.debt = (self.debt - (saved + TOLERATED_SHARE) * (residuals.len() - 1) as f64).max(0.0);
    }

    /// Makes directions of the latest solutions, if there are none yet. False if there still are none.
    pub fn prepare<T: Scalar<Real = R>>(&mut self, problem: &Problem<T>) -> Result<bool> {
        for x in if self.directions.is_empty() { self.latest.clone() } else { VecDeque::new() } {
            // They solved with another A, which may have had other null vectors and identity rows.
            let mut x = collect(x.iter().copied())?;
            problem.prepared.constrain(problem.call, None, &mut x)?;
            self.append(problem, &x, None)?;
        }
        Ok(!self.directions.is_empty())
    }

    pub fn project<T: Scalar<Real = R>>(
        &self,
        problem: &Problem<T>,
        v: &[R],
    ) -> Result<Projection<R>> {
        let coordinates = self.dots(problem, v)?;
        let mut point = zeros(v.len())?;
        self.add(problem.call.team, &coordinates, &mut point)
            .map(|()| Projection { coordinates, point })
    }

    /// Keeps `x` for a change of A. Returns it as it is kept.
    pub fn remember(&mut self, x: Vec<R>) -> Vector<R> {
        self.latest.drain(..(self.latest.len() + 1).saturating_sub(CARRIED));
        self.latest.push_back(Arc::new(x));
        self.latest[self.latest.len() - 1].clone()
    }

    /// Adds the part of `x` that is conjugate to the directions. `start` is that of Ax, if it is known.
    pub fn append<T: Scalar<Real = R>>(
        &mut self,
        problem: &Problem<T>,
        x: &[R],
        start: Option<Projection<R>>,
    ) -> Result<()> {
        let team = problem.call.team;
        let shape = (x.len(), 1);
        self.debt = (self.debt + upkeep(self.directions.len())).min(2.0 * ADVANCE);
        let product = |v: &[R]| {
            let mut product = zeros(v.len())?;
            let energy =
                problem.with_system(|system| system.operator.apply(team, v, &mut product))?;
            Ok::<_, crate::Error>((product, problem.sum([energy[0]])?[0]))
        };
        let start = start.map_or_else(|| self.project(problem, &product(x)?.0), Ok)?;
        let Projection { mut coordinates, point: mut d } = start;
        vector::fuse(team, shape, [], [x], [&mut d], |[], [x], [d]| {
            *d = x - *d;
            []
        });
        // The residual of x has left a little of each direction in d.
        let (image, whole) = product(&d)?;
        let left = self.dots(problem, &image)?;
        let lost: f64 = left.iter().map(|c| c * c).sum();
        coordinates.iter_mut().zip(&left).for_each(|(c, left)| *c += left);
        let known: f64 = coordinates.iter().map(|c| c * c).sum();
        if whole.is_normal() && lost < CANCELLED * whole && whole > R::EPSILON.powi(2) * known {
            let length = (whole - lost).sqrt();
            self.add(team, &Vec::from_iter(left.iter().map(|c| -c)), &mut d)?;
            vector::fuse(team, shape, [], [], [&mut d], |[], [], [d]| {
                *d /= length;
                []
            });
            self.directions.push(Arc::new(d));
            coordinates.push(length);
        }
        self.coordinates.push_front(coordinates);
        self.coordinates.truncate(RETAINED);
        if self.directions.len() == DIRECTIONS { self.cut_back(team) } else { Ok(()) }
    }

    /// Gram–Schmidt on the coordinates of the latest solutions gives an orthonormal basis of them.
    fn cut_back(&mut self, team: &Team) -> Result<()> {
        let dot = |u: &[f64], v: &[f64]| u.iter().zip(v).map(|(u, v)| u * v).sum::<f64>();
        let mut basis: Vec<Vec<f64>> = Vec::new();
        for solution in &self.coordinates {
            let mut v = collect((0..DIRECTIONS).map(|k| solution.get(k).map_or(0.0, |&c| c)))?;
            // The second time removes what rounding left of the first.
            for q in basis.iter().chain(&basis) {
                let share = dot(q, &v);
                v.iter_mut().zip(q).for_each(|(v, q)| *v -= share * q);
            }
            let length = dot(&v, &v).sqrt();
            if length > DIRECTIONS as f64 * f64::EPSILON * dot(solution, solution).sqrt() {
                basis.push(v.iter().map(|v| v / length).collect());
            }
        }
        let mut new =
            basis.iter().map(|_| zeros(self.directions[0].len())).collect::<Result<Vec<_>>>()?;
        // All are made from one stretch of rows while that is in cache.
        let mut parts = Vec::from_iter(new.iter_mut().map(|v| v.chunks_mut(vector::GRAIN / 4)));
        let next = || {
            parts
                .iter_mut()
                .map(Iterator::next)
                .collect::<Option<Vec<_>>>()
                .filter(|all| !all.is_empty())
        };
        let isa = team.isa();
        team.each(std::iter::from_fn(next).enumerate(), |(k, outs)| {
            for (out, q) in outs.into_iter().zip(&basis) {
                vectorized!(isa, || self.add_rows(q, k * vector::GRAIN / 4, out));
            }
            Ok(())
        })?;
        self.directions = new.into_iter().map(Arc::new).collect();
        self.coordinates.iter_mut().for_each(|c| *c = basis.iter().map(|q| dot(q, c)).collect());
        Ok(())
    }

    /// `Xᵀv`.
    fn dots<T: Scalar<Real = R>>(&self, problem: &Problem<T>, v: &[R]) -> Result<Vec<f64>> {
        let team = problem.call.team;
        let isa = problem.call.team.isa();
        let parts = team.map(v.len(), vector::GRAIN, |rows| {
            let dot = |p: &Vector<R>| vector::serial_dot(isa, &p[rows.clone()], &v[rows.clone()]);
            Ok(Vec::from_iter(self.directions.iter().map(dot)))
        })?;
        let mut dots =
            collect((0..self.directions.len()).map(|k| parts.iter().map(|part| part[k]).sum()))?;
        problem.call.ranks.add(&mut dots).map(|()| dots)
    }

    /// `v ← v + Xc`.
    fn add(&self, team: &Team, c: &[f64], v: &mut [R]) -> Result<()> {
        let isa = team.isa();
        let add = |(k, out)| {
            vectorized!(isa, || self.add_rows(c, k * vector::GRAIN, out));
            Ok(())
        };
        team.each(v.chunks_mut(vector::GRAIN).enumerate(), add).map(drop)
    }

    #[inline(always)]
    fn add_rows(&self, c: &[f64], first: usize, out: &mut [R]) {
        for (p, &c) in self.directions.iter().zip(c) {
            out.iter_mut()
                .zip(&p[first..])
                .for_each(|(out, p)| *out = R::of(out.re() + c * p.re()));
        }
    }
}
