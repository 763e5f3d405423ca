//! Block Lanczos with thick restarts on `L⁻¹ML⁻ᵀ`, for `A = LLᵀ`. Its eigenvalues are `θ = 1/λ`, and `x = L⁻ᵀy`.
//!
//! That matrix is symmetric whether or not M is singular. The factor is that of A with its diagonal raised by a few
//! units of rounding, so a null vector of A has a θ that is very large.
//!
//! The work goes in *rounds*. Each starts from new noise, orthogonal to the vectors that earlier ones have *locked*.
//! Another round follows in two cases. Rounding hides the θ that are far below the largest of a round. And a round
//! finds no more copies of an eigenvalue than its block has columns, so one that found as many may have missed some.

use faer::Mat;

use super::orthonormal::{Expansion, extend};
use super::pencil::{Pencil, Wanted};
use crate::Result;
use crate::dense::tall::{self, Spectral};
use crate::dense::vector;
use crate::factor::{Cholesky, Triangles};
use crate::number::noise;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::zeros;

/// The columns of a block, which share each pass over the factor. A narrow one is quicker for so few pairs.
const BLOCK: usize = 8;
const NARROW_BLOCK: usize = 4;
const FEW: usize = 16;
/// The basis has room for as many vectors again as are wanted, and at least for so many more.
const SPARE: usize = 48;
/// A round resolves the θ down to this share of its largest.
const RANGE: f64 = 1e-5;
/// Those far above the others converge within so many iterations.
const EARLY: usize = 4;
/// Eigenvalues that agree to this share may be copies of one.
const CLUSTER: f64 = 1e-3;
/// The residual of the recurrence must be this far below the tolerance, since the true one is measured roughly.
const MARGIN: f64 = 0.25;

/// The vectors x that were found, in no order and of any length, and the iterations that they took.
pub(crate) struct Found {
    pub vectors: Vec<f64>,
    pub iterations: usize,
}

pub(crate) fn lanczos(
    pencil: &Pencil,
    factor: &Cholesky,
    wanted: &Wanted,
    max_iterations: usize,
) -> Result<Found> {
    let n = pencil.size;
    let capacity = wanted.count + wanted.count.max(SPARE) + BLOCK;
    let capacity = if capacity + BLOCK > n { n } else { capacity };
    let numbers = n as f64 * (capacity + 3 * BLOCK) as f64 + 8.0 * (capacity as f64).powi(2);
    require_memory(8.0 * numbers, "the basis for these eigenpairs", "Ask for fewer")?;
    let mut search = Search {
        pencil,
        factor,
        wanted,
        capacity,
        block: if wanted.count < FEW { NARROW_BLOCK } else { BLOCK },
        basis: zeros(n * (capacity + BLOCK))?,
        locked: Vec::new(),
        room: [zeros(n * BLOCK)?, zeros(n * BLOCK)?],
        iterations: 0,
        max_iterations,
    };
    while search.round()? && search.locked.len() < n && search.iterations < max_iterations {}

    let Search { basis: mut vectors, locked, room: [mut x, _], iterations, .. } = search;
    vectors.truncate(n * locked.len());
    vectors.shrink_to_fit();
    for y in vectors.chunks_mut(n * BLOCK) {
        factor.substitute(pencil.team, Triangles::Backward, y, &mut x[..y.len()])?;
        y.copy_from_slice(&x[..y.len()]);
        pencil.rescale(pencil.unit_of_a.sqrt(), y);
    }
    Ok(Found { vectors, iterations })
}

/// `A⁻¹Mx` for each of these `vectors`.
pub(crate) fn inverse_iteration(
    pencil: &Pencil,
    factor: &Cholesky,
    vectors: &[f64],
) -> Result<Vec<f64>> {
    let block = vectors.len().min(pencil.size * BLOCK);
    let [mut images, mut room, mut half] = [zeros(vectors.len())?, zeros(block)?, zeros(block)?];
    for (x, image) in vectors.chunks(block).zip(images.chunks_mut(block)) {
        let half = &mut half[..x.len()];
        factor.substitute(pencil.team, Triangles::Forward, pencil.times_m(x, &mut room)?, half)?;
        pencil.rescale(pencil.unit_of_a.sqrt(), half);
        factor.substitute(pencil.team, Triangles::Backward, half, image)?;
        pencil.rescale(pencil.unit_of_a.sqrt(), image);
    }
    Ok(images)
}

struct Search<'a> {
    pencil: &'a Pencil<'a>,
    factor: &'a Cholesky,
    wanted: &'a Wanted<'a>,
    /// The most columns of the basis, but for the block that is being made.
    capacity: usize,
    block: usize,
    /// The locked vectors, and then those of the round.
    basis: Vec<f64>,
    /// The θ of each locked vector.
    locked: Vec<f64>,
    room: [Vec<f64>; 2],
    iterations: usize,
    max_iterations: usize,
}

/// The Ritz pairs of a round.
struct RitzPairs {
    pairs: Spectral,
    /// The residual of each, in the columns of the next block.
    residuals: Mat<f64>,
    /// How many of the first must converge, and how many of those have.
    needed: usize,
    converged: usize,
    /// Whether more would be needed, which the basis is too small to hold.
    too_few: bool,
}

impl Search<'_> {
    /// It returns whether another is needed.
    fn round(&mut self) -> Result<bool> {
        let team = self.pencil.team;
        let n = self.pencil.size;
        let first = self.locked.len();
        let started = self.iterations;
        let mut width = self.block.min(n - first);
        let (known, block) = self.basis[..(first + width) * n].split_at_mut(first * n);
        let seed = self.iterations * BLOCK * n;
        team.fill(block, vector::GRAIN, |k| noise(seed + k))?;
        extend(team, n, known, 0, block)?;

        let mut projected = Mat::<f64>::zeros(self.capacity - first, self.capacity - first);
        let (mut used, mut recent, mut next_look) = (0, 0, 0);
        loop {
            let Expansion { c, r } = self.step(first + used, width, first + recent)?;
            for j in 0..width {
                for i in 0..used + width {
                    projected[(i, used + j)] = c[(first + i, j)];
                    projected[(used + j, i)] = c[(first + i, j)];
                }
            }
            (recent, used, width) = (used, used + width, r.nrows());
            let is_full = first + used + width > self.capacity;
            let must_end = width == 0 || self.iterations >= self.max_iterations;
            if !(is_full || must_end || self.iterations - started <= EARLY || used >= next_look) {
                continue;
            }

            let ritz = self.ritz_pairs(Spectral::of(projected.submatrix(0, 0, used, used))?, &r);
            (self.wanted.progress)((first + ritz.converged) as f64 / self.wanted.count as f64)?;
            if must_end || (ritz.converged == ritz.needed && !ritz.too_few) {
                return self.lock(&ritz, width);
            }
            if is_full {
                let kept = (ritz.needed + (used - ritz.needed) / 2).min(used - width);
                let own = &mut self.basis[first * n..];
                tall::combine(team, n, own, ritz.pairs.vectors.subcols(0, kept))?;
                own.copy_within(used * n..(used + width) * n, kept * n);
                projected.fill(0.0);
                (0..kept).for_each(|j| projected[(j, j)] = ritz.pairs.values[j]);
                (recent, used) = (0, kept);
            }
            // Each further vector brings at most about one more pair home.
            next_look = used + self.wanted.count.saturating_sub(first + ritz.converged);
        }
    }

    /// Multiplies so many columns from `start` on, and makes the next block of what is new in that.
    fn step(&mut self, start: usize, width: usize, recent: usize) -> Result<Expansion> {
        let Self { pencil, factor, .. } = *self;
        let team = pencil.team;
        let n = pencil.size;
        team.checkpoint()?;
        self.iterations += 1;
        let (known, w) = self.basis[..(start + 2 * width) * n].split_at_mut((start + width) * n);
        let [x, room] = self.room.each_mut().map(|block| &mut block[..width * n]);
        factor.substitute(team, Triangles::Backward, &known[start * n..], x)?;
        pencil.rescale(pencil.unit_of_a.sqrt(), x);
        factor.substitute(team, Triangles::Forward, pencil.times_m(x, room)?, w)?;
        pencil.rescale(pencil.unit_of_a.sqrt(), w);

        let left = n - start - width;
        if left >= width {
            return extend(team, n, known, recent, w);
        }
        // The next block is all the rest of the space.
        x.copy_from_slice(w);
        let rest = &mut w[..left * n];
        if left > 0 {
            extend(team, n, known, 0, rest)?;
        }
        Ok(Expansion { c: tall::inner(team, n, known, x)?, r: tall::inner(team, n, rest, x)? })
    }

    /// Eigenvalues that differ by less than this are the same, but for the rounding of A.
    fn resolution(&self) -> f64 {
        f64::EPSILON * self.pencil.least_ratio
    }

    /// `r` couples the last block to the next.
    fn ritz_pairs(&self, pairs: Spectral, r: &Mat<f64>) -> RitzPairs {
        let used = pairs.values.len();
        let residuals = r * pairs.vectors.subrows(used - r.ncols(), r.ncols());
        let theta = &pairs.values;
        let is_wanted = |j: usize| {
            let above = self.locked.iter().filter(|&&other| other >= theta[j]).count();
            above + j < self.wanted.count && theta[j] >= RANGE * theta[0]
        };
        let needed = (1..used).find(|&j| !is_wanted(j)).unwrap_or(used);
        // The residual for λ is that for θ, over θ².
        let has_converged = |&j: &usize| {
            let relative = f64::max(MARGIN * self.wanted.rtol, self.resolution() * theta[j]);
            residuals.col(j).norm_l2()
                <= f64::max(relative * theta[j], f64::EPSILON * theta[0].abs())
        };
        let converged = (0..needed).filter(has_converged).count();
        let too_few = needed == used && self.locked.len() + used < self.wanted.count;
        RitzPairs { pairs, residuals, needed, converged, too_few }
    }

    /// Locks the pairs that are needed, in the place of any that are no longer among the lowest. It returns whether
    /// another round is needed. The next block has this `width`.
    fn lock(&mut self, ritz: &RitzPairs, width: usize) -> Result<bool> {
        let team = self.pencil.team;
        let n = self.pencil.size;
        let count = self.wanted.count;
        let first = self.locked.len();
        let theta = &ritz.pairs.values[..ritz.needed];
        let used = ritz.pairs.values.len();
        // One more product with the matrix damps what A would magnify in the residual. The recurrence gives it free.
        let share = |j: usize| if theta[j] > 0.0 { 1.0 / theta[j] } else { 0.0 };
        let damped = Mat::from_fn(used + width, theta.len(), |i, j| match i.checked_sub(used) {
            None => ritz.pairs.vectors[(i, j)],
            Some(i) => ritz.residuals[(i, j)] * share(j),
        });
        let Spectral { values, vectors } = Spectral::of((damped.transpose() * &damped).as_ref())?;
        let halved =
            Mat::from_fn(theta.len(), theta.len(), |i, j| vectors[(i, j)] / values[j].sqrt());
        let orthonormal = damped * (halved * vectors.transpose());
        tall::combine(team, n, &mut self.basis[first * n..], orthonormal.as_ref())?;

        let least_before = self.locked.iter().copied().reduce(f64::min).filter(|_| first == count);
        self.locked.extend(theta);
        while self.locked.len() > count {
            let last = self.locked.len() - 1;
            let least = (0..=last)
                .rev()
                .min_by(|&i, &j| self.locked[i].total_cmp(&self.locked[j]))
                .unwrap_or(last);
            self.basis.copy_within(last * n..(last + 1) * n, least * n);
            self.locked.swap_remove(least);
        }

        let rounding = self.resolution() / CLUSTER;
        let is_lower = |&&theta: &&f64| {
            least_before
                .is_none_or(|least| 1.0 / theta < (1.0 - self.wanted.rtol) / least - rounding)
        };
        let new = Vec::from_iter(theta.iter().filter(is_lower).map(|theta| 1.0 / theta));
        let is_crowded = |run: &[f64]| run[run.len() - 1] - run[0] <= CLUSTER * run[0] + rounding;
        let may_lack_copies = new.windows(self.block).any(is_crowded);
        if may_lack_copies {
            self.block = BLOCK;
        }
        let was_cut_short = !new.is_empty()
            && ritz.pairs.values.get(theta.len()).is_some_and(|&next| next < RANGE * theta[0]);
        Ok(self.locked.len() < count || was_cut_short || may_lack_copies)
    }
}
