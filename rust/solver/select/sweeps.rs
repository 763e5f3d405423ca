//! The splittings that Gauss–Seidel and SOR sweep with.

use crate::Result;
use crate::graph::ordering::{self, Ordering};
use crate::method::{
    ColoredSplitting, DenseSplitting, IterativeMethod, Relaxation, SparseSplitting, Splitting,
};
use crate::number::Scalar;
use crate::operator::{Matrix, Storage};
use crate::runtime::Team;
use crate::solver::Sweep;
use crate::sparse::Sparse;

type Splittings<'a, R> = Vec<Box<dyn Splitting<R> + Send + Sync + 'a>>;

pub(crate) struct Relaxations<T: Scalar> {
    pub(super) omega: f64,
    sweep: Sweep,
    /// Empty for a dense matrix in natural order. Those borrow it, so each call makes its own.
    splittings: Splittings<'static, T::Real>,
}

fn backward(sweep: Sweep) -> &'static [bool] {
    match sweep {
        Sweep::Forward => &[false],
        Sweep::Backward => &[true],
        Sweep::Symmetric => &[false, true],
    }
}

impl<T: Scalar> Relaxations<T> {
    pub(super) fn new(
        team: &Team,
        a: &Matrix<T>,
        colors: Option<&Ordering>,
        omega: f64,
        sweep: Sweep,
    ) -> Result<Self> {
        let mut splittings = Splittings::new();
        if a.is_sparse() || colors.is_some() {
            let rows = a.sparse(team)?;
            for &backward in backward(sweep) {
                splittings.push(match colors {
                    Some(colors) => {
                        Box::new(ColoredSplitting::new(team, &rows, omega, backward, colors)?)
                    }
                    None => Box::new(SparseSplitting::new(team, &rows, omega, backward)?),
                });
            }
        }
        Ok(Self { omega, sweep, splittings })
    }

    pub(super) fn with_method<U>(
        &self,
        a: &Matrix<T>,
        work: impl FnOnce(&mut dyn IterativeMethod<T::Real>) -> Result<U>,
    ) -> Result<U> {
        let mut dense = Splittings::new();
        if let (Storage::Dense(a), true) = (a.storage, self.splittings.is_empty()) {
            for &backward in backward(self.sweep) {
                dense.push(Box::new(DenseSplitting::new(a, self.omega, backward)?));
            }
        }
        let all = if dense.is_empty() { &self.splittings } else { &dense };
        work(&mut Relaxation::new(&*all[0], all.get(1).map(|second| &**second as _)))
    }
}

/// The unknowns colour by colour. Empty if that is the natural order of a dense matrix.
pub(super) fn colors<T: Scalar>(team: &Team, a: &Matrix<T>, mirrored: bool) -> Result<Ordering> {
    let mut rows = a.sparse(team)?;
    if !(a.is_sparse() && mirrored) {
        let n = a.order();
        let columns = rows.transpose(team)?;
        rows = Sparse::of_rows(team, (n, n), rows.grain(), |i, out| {
            for side in [&rows, &columns] {
                out.extend(side.row(i).map(|(j, value)| (value != T::ZERO, j, value)));
            }
        })?;
    }
    let colors = ordering::colors(team, &rows)?;
    let natural = !a.is_sparse() && colors.order.is_sorted();
    Ok(if natural { Ordering::default() } else { colors })
}
