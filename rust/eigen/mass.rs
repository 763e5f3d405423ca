//! M, and how residuals are measured in the norm of its inverse.

use crate::dense::vector;
use crate::error::digits;
use crate::method::{ConjugateGradient, Criterion, Hints, Settings, System, drive};
use crate::number::PerColumn;
use crate::number::noise;
use crate::operator::{Operator, Weights};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::{Error, Result};

/// Conjugate gradient has met every eigenvector once noise has shrunk by this factor.
const SEEN_ALL: f64 = 1e-8;
/// A mass matrix takes some dozens of iterations for that. One that takes more than this counts as singular.
const MOST_ITERATIONS: usize = 300;
/// Curvature under this share of that of the diagonal is negative beyond rounding, even that of single precision.
const NEGATIVE: f64 = -1e-5;

pub(crate) struct Mass<'a> {
    /// `None` for the identity.
    pub operator: Option<&'a dyn Operator<f64>>,
    /// D, which is the diagonal of M or stands in for it. It may hold zeros.
    pub diagonal: Vec<f64>,
    /// An estimate of the least eigenvalue of `D⁻¹M`, or 1 if M seems singular.
    pub least: f64,
}

/// The inverse of the entries of a diagonal that are not zero.
struct InverseDiagonal(Vec<f64>);

impl Operator<f64> for InverseDiagonal {
    fn size(&self) -> usize {
        self.0.len()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        let [rz] = vector::fuse(team, (r.len(), 1), [], [&self.0, r], [z], |[], [d, r], [z]| {
            *z = d * r;
            [*z * r]
        });
        Ok(rz)
    }

    fn weights(&self) -> Option<Weights<'_, f64>> {
        Some(Weights::PerRow(&self.0))
    }
}

impl<'a> Mass<'a> {
    pub fn identity(size: usize) -> Result<Self> {
        Ok(Self { operator: None, diagonal: collect((0..size).map(|_| 1.0))?, least: 1.0 })
    }

    /// Refuses an M that is seen to be indefinite. Its unknowns have so many `parts`.
    pub fn new(
        team: &Team,
        m: &'a dyn Operator<f64>,
        diagonal: Vec<f64>,
        parts: usize,
    ) -> Result<Self> {
        let size = diagonal.len();
        let refusal = |cause: &str, row: usize| {
            Error::indefinite(&format!("M is not positive semidefinite: {cause}"), row / parts)
        };
        if let Some(row) = diagonal.iter().position(|&entry| entry < 0.0) {
            return Err(refusal(&format!("its diagonal holds {}", digits(diagonal[row], 6)), row));
        }
        let inverse = InverseDiagonal(collect(
            diagonal.iter().map(|&d| if d > 0.0 { 1.0 / d } else { 0.0 }),
        )?);
        let b = collect((0..size).map(|i| noise(i) * diagonal[i].sqrt()))?;
        let mut x = zeros(size)?;
        if diagonal.contains(&0.0) {
            m.apply(team, &collect((0..size).map(noise))?, &mut x)?;
            if let Some(row) = (0..size).find(|&i| diagonal[i] == 0.0 && x[i] != 0.0) {
                return Err(refusal("an entry stands beside a zero on its diagonal", row));
            }
            x.fill(0.0);
        }

        let gain = inverse.0.iter().fold(f64::MIN_POSITIVE, |most, &entry| entry.max(most));
        let settings = Settings {
            rtol: SEEN_ALL,
            max_iterations: MOST_ITERATIONS,
            gain,
            ..Settings::default()
        };
        let system = System::new(team, m).preconditioned(&inverse);
        let run = drive(
            &system,
            &mut ConjugateGradient,
            Criterion::new(settings),
            Hints::NONE,
            &b,
            &mut x,
        )?;
        if !run.direction.is_empty() {
            let peak = (0..size)
                .max_by(|&i, &j| run.direction[i].abs().total_cmp(&run.direction[j].abs()))
                .unwrap_or(0);
            let p = collect(run.direction.iter().map(|p| p / run.direction[peak]))?;
            let of_diagonal: f64 = p.iter().zip(&diagonal).map(|(p, d)| p * p * d).sum();
            if m.apply(team, &p, &mut x)?[0] < NEGATIVE * of_diagonal {
                return Err(refusal("p'Mp < 0 for a direction p that is largest", peak));
            }
        }
        let seen = run
            .spectrum
            .filter(|ends| run.ending == crate::method::Ending::Converged && ends.0 > 0.0);
        Ok(Self { operator: Some(m), diagonal, least: seen.map_or(1.0, |ends| ends.0.min(1.0)) })
    }

    /// At least its rank.
    pub fn massive_unknowns(&self) -> usize {
        self.diagonal.iter().filter(|&&entry| entry > 0.0).count()
    }
}
