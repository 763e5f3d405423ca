//! Sparse triangular solves: the one sweep behind Gauss–Seidel, SOR and SSOR.

use std::ops::Range;

use super::Sparse;
use super::stages::{stages, sweep};
use crate::Result;
use crate::error::require;
use crate::number::Scalar;
use crate::runtime::Team;

/// The system `x_i = scale_i · b_i − Σ_j t_ij x_j`, for a strictly triangular `t`.
pub(crate) struct Triangle<T: Scalar> {
    strict: Sparse<'static, T>,
    scale: Vec<T>,
    backward: bool,
    stages: Vec<Vec<Range<usize>>>,
}

impl<T: Scalar> Triangle<T> {
    /// Inverts `diag(1/scale)` plus the strict lower triangle of `a`, or the upper if `backward`.
    /// Segments between `cuts` that do not depend on each other will run in parallel.
    pub fn of(
        team: &Team,
        a: &Sparse<T>,
        scale: Vec<T>,
        cuts: &[usize],
        backward: bool,
    ) -> Result<Self> {
        let n = a.rows();
        require!(scale.len() == n, "a triangle needs one scale for each row");
        let strict = Sparse::of_rows(team, (n, n), a.grain(), |i, out| {
            let inside = |j: usize| (j != i) & ((j > i) == backward);
            out.extend(a.row(i).map(|(j, value)| (inside(j), j, scale[i] * value)));
        })?;
        let stages = stages(team, &strict, cuts, backward)?;
        Ok(Self { strict, scale, backward, stages })
    }

    /// Solves for each column of `x`, whose right-hand side is `b`, or else `x` itself.
    pub fn solve(&self, team: &Team, b: Option<&[T]>, x: &mut [T]) {
        sweep(team, self.stages.iter(), self.scale.len(), b, x, |rows, b, x| {
            // SAFETY: both columns hold n numbers. `stages` saw that these rows read only each other and
            // finished stages, and no other task writes them.
            unsafe {
                if self.backward {
                    self.solve_rows(rows.rev(), b, x)
                } else {
                    self.solve_rows(rows, b, x)
                }
            }
        });
    }

    /// # Safety
    /// `b` and `x` hold a column each, and no other thread writes what these rows read or write.
    #[inline(always)]
    unsafe fn solve_rows(&self, rows: impl Iterator<Item = usize>, b: *const T, x: *mut T) {
        let (starts, columns) = (&*self.strict.starts, &*self.strict.columns);
        let values = &*self.strict.values;
        let scale = &*self.scale;
        // The row just solved is usually the nearest neighbour. Taking it last, from a register,
        // shortens the chain of dependent operations that sets the pace.
        let mut previous = (usize::MAX, T::ZERO);
        for i in rows {
            // SAFETY: `stages` indexed every row of the owned matrix, and saw each column below n.
            unsafe {
                let entry =
                    |k: usize| (*columns.get_unchecked(k) as usize, *values.get_unchecked(k));
                let span = *starts.get_unchecked(i) as usize..*starts.get_unchecked(i + 1) as usize;
                let mut sum = *scale.get_unchecked(i) * *b.add(i);
                if !span.is_empty() {
                    let (nearest, others) = if self.backward {
                        (span.start, span.start + 1..span.end)
                    } else {
                        (span.end - 1, span.start..span.end - 1)
                    };
                    for (j, t) in others.map(entry) {
                        sum -= t * *x.add(j);
                    }
                    let (j, t) = entry(nearest);
                    sum -= t * if j == previous.0 { previous.1 } else { *x.add(j) };
                }
                *x.add(i) = sum;
                previous = (i, sum);
            }
        }
    }
}
