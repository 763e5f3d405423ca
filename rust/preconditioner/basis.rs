//! The way into and out of the scaled unknowns in which an approximate inverse works.

use crate::Result;
use crate::dense::vector;
use crate::number::{PerColumn, Real};
use crate::operator::width;
use crate::runtime::Team;
use crate::runtime::memory::Spares;

/// A scaled residual with a norm outside `1/RANGE .. RANGE` is scaled again before it is rounded.
const RANGE: f64 = 1e12;

/// A change of basis `A = CÂCᵀ`, after which the numbers of Â and of its vectors fit the type H.
pub(super) trait Basis<H>: Send + Sync {
    /// The numbers in a column of A, and in one of Â.
    fn sizes(&self) -> [usize; 2];

    /// `b ← factor · C⁻¹r`, and the sum of its moduli.
    fn enter(&self, team: &Team, factor: &PerColumn, r: &[f64], b: &mut [H]) -> PerColumn;

    /// `z ← factor · C⁻ᵀx`, and `rᵀz`.
    fn leave(
        &self,
        team: &Team,
        factor: &PerColumn,
        x: &[H],
        r: &[f64],
        z: &mut [f64],
    ) -> PerColumn;
}

/// Makes an approximate inverse of A from one of Â.
pub(super) struct ScaledUnknowns<H> {
    basis: Box<dyn Basis<H>>,
    /// The numbers of work space that the inverse of Â needs for each column.
    work: usize,
    spare: Spares<Vec<H>>,
}

impl<H: Real> ScaledUnknowns<H> {
    pub fn new(basis: Box<dyn Basis<H>>, work: usize) -> Self {
        Self { basis, work, spare: Spares::new() }
    }

    pub fn size(&self) -> usize {
        self.basis.sizes()[0]
    }

    /// `z ← M⁻¹r`, and `rᵀz`. `solve` gets the unit of each column, then b, x and its work space.
    /// That unit suits a scaled residual of size `least` too.
    pub fn apply(
        &self,
        team: &Team,
        r: &[f64],
        z: &mut [f64],
        least: &PerColumn,
        solve: impl FnOnce(&PerColumn, &[H], &mut [H], &mut [H]),
    ) -> Result<PerColumn> {
        let width = width(self.size(), r, z)?;
        let length = self.basis.sizes()[1];
        self.spare.buffer((2 * length + self.work) * width, |spare| {
            let (b, spare) = spare.split_at_mut(length * width);
            let (x, spare) = spare.split_at_mut(length * width);
            let ones = PerColumn::all(1.0);
            let mut unit = ones;
            let sizes = self.basis.enter(team, &ones, r, b);
            for column in 0..width {
                let size = sizes[column].max(least[column]);
                if !(1.0 / RANGE..RANGE).contains(&size) {
                    unit[column] = vector::power_of_two(size);
                }
            }
            if unit != ones {
                self.basis.enter(team, &(ones / unit), r, b);
            }
            solve(&unit, b, x, spare);
            Ok(self.basis.leave(team, &unit, x, r, z))
        })
    }
}
