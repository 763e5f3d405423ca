//! What a caller chooses.

use super::distributed::couplings::Couplings;
use crate::Result;
use crate::error::require;
use crate::method::{Aim, Rule, Settings, default_rtol};
use crate::number::{Real, Scalar};
use crate::operator::{Csr, Dense, Matrix, Operator};

/// A, borrowed.
#[derive(Clone, Copy)]
pub enum Input<'a, T: Scalar> {
    /// A matrix whose entries can be read.
    Stored(Matrix<'a, T>),
    /// Only its product with a vector.
    Function(&'a dyn Operator<T::Real>),
}

impl<T: Scalar> Input<'_, T> {
    /// The number of unknowns.
    pub fn order(&self) -> usize {
        match self {
            Self::Stored(matrix) => matrix.order(),
            Self::Function(function) => function.size() / T::PARTS,
        }
    }
}

impl<'a, T: Scalar> From<Matrix<'a, T>> for Input<'a, T> {
    fn from(matrix: Matrix<'a, T>) -> Self {
        Self::Stored(matrix)
    }
}

impl<'a, T: Scalar> From<Csr<'a, T>> for Input<'a, T> {
    fn from(csr: Csr<'a, T>) -> Self {
        Self::Stored(csr.into())
    }
}

impl<'a, T: Scalar> From<Dense<'a, T>> for Input<'a, T> {
    fn from(dense: Dense<'a, T>) -> Self {
        Self::Stored(dense.into())
    }
}

/// How to step. All but `Auto` take the textbook's iterates.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Method {
    /// Conjugate gradient with a chosen preconditioner, on a system that is repaired if need be.
    #[default]
    Auto,
    /// Conjugate gradient.
    ConjugateGradient,
    /// The gradient method with the optimal step.
    SteepestDescent,
    /// The gradient method with this step, or with one a little under the best.
    FixedStep(Option<f64>),
    /// Jacobi's method.
    Jacobi,
    /// Successive over-relaxation, which is Gauss–Seidel if ω is 1.
    Sor {
        /// Found if it is not given.
        omega: Option<f64>,
        /// The direction.
        sweep: Sweep,
        /// The order of the unknowns.
        order: SweepOrder,
    },
    /// Exact iterations along [`Options::directions`], or the axes, made conjugate.
    ConjugateDirections,
}

impl Method {
    /// Whether it needs no symmetry, only a diagonal without zeros.
    pub(super) fn is_splitting(self) -> bool {
        matches!(self, Self::Jacobi | Self::Sor { .. })
    }
}

/// The direction of a sweep.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sweep {
    /// From the first unknown to the last.
    Forward,
    /// From the last to the first.
    Backward,
    /// Forward, then backward.
    Symmetric,
}

/// The order in which a sweep takes the unknowns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SweepOrder {
    /// As they are numbered.
    Natural,
    /// Colour by colour, which makes a sparse sweep parallel.
    Multicolor,
}

/// A preconditioner by name.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Kind {
    /// The diagonal.
    Jacobi,
    /// A forward and a backward Gauss–Seidel sweep.
    Ssor,
    /// Incomplete Cholesky.
    Incomplete,
    /// Algebraic multigrid.
    Multigrid,
    /// A sparse inverse factor.
    Fsai,
    /// A low rank plus a multiple of the identity, for dense matrices and functions.
    Nystrom,
    /// The complete factor.
    Cholesky,
    /// The caller's own.
    Custom,
}

/// How to precondition.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub enum Preconditioner<'a, R> {
    /// As `Auto` for [`Method::Auto`], and none for any other method.
    #[default]
    Default,
    /// Whichever is cheapest, by counted work.
    Auto,
    /// This one.
    Named(Kind),
    /// Anything that applies M⁻¹.
    Custom(&'a dyn Operator<R>),
}

impl<'a, R> Preconditioner<'a, R> {
    pub(crate) fn custom(self) -> Option<&'a dyn Operator<R>> {
        if let Self::Custom(inverse) = self { Some(inverse) } else { None }
    }
}

/// What multigrid may be told. Either selects smoothed aggregation.
#[derive(Clone, Debug, Default)]
pub struct Multigrid<W> {
    /// Unknowns at each node, stored together.
    pub block_size: Option<usize>,
    /// Vectors that A nearly annihilates, one after another.
    pub near_nullspace: Option<Vec<W>>,
}

/// Where the unknowns of a solid lie. Multigrid makes its rotations from that.
#[derive(Clone, Debug)]
pub struct Coordinates {
    /// The numbers in one point: 1, 2 or 3.
    pub dimension: usize,
    /// One point for each unknown. Or one for each node, if every node has `dimension` unknowns. Nodes are then
    /// counted in the order of their first unknowns.
    pub points: Vec<f64>,
}

impl Coordinates {
    /// Refuses points that do not fit a matrix of order `n`.
    pub(super) fn require_fit(&self, n: usize) -> Result<()> {
        let Self { dimension, points } = self;
        require!(
            (1..=3).contains(dimension),
            "coordinates must have 1, 2 or 3 columns, not {dimension}"
        );
        require!(
            points.len() == n * dimension || (points.len() == n && n.is_multiple_of(*dimension)),
            "coordinates has {} rows, but A has {n} unknowns. Give the position of each unknown, or that of each \
             node if all have {dimension} unknowns",
            points.len() / dimension
        );
        require!(points.iter().all(|x| x.is_finite()), "coordinates must be finite");
        Ok(())
    }
}

/// The choices that hold for every b. Start from the default.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options<'a, T: Scalar> {
    /// How to step.
    pub method: Method,
    /// How to precondition.
    pub preconditioner: Preconditioner<'a, T::Real>,
    /// The diagonal of an A that is a function, for [`Kind::Jacobi`].
    pub diagonal: Option<Vec<T::Real>>,
    /// For [`Kind::Multigrid`].
    pub multigrid: Multigrid<T::Wide>,
    /// For multigrid, whether it is named or chosen.
    pub coordinates: Option<Coordinates>,
    /// For [`Method::ConjugateDirections`], one after another.
    pub directions: Option<Vec<T>>,
    /// Null vectors of a singular A, one after another.
    pub nullspace: Option<Vec<T::Wide>>,
    /// The machine epsilon with which `nullspace` was computed, if that is coarser than A's.
    pub nullspace_epsilon: f64,
    /// The machine epsilon with which A was computed, if that is coarser than `T`'s.
    pub epsilon: f64,
    /// By default the cores that are available. The answer does not depend on it.
    pub threads: Option<usize>,
    /// Whether a faster private copy of a sparse A may be made.
    pub repack: bool,
    /// The bytes that a Cholesky factor may take, where the library would choose one.
    pub factor_budget: f64,
    /// The right-hand sides that the set-up is expected to serve.
    pub solves: usize,
    /// The [`Goal::rtol`] that they are expected to ask for. It bears only on the choice of a preconditioner.
    pub rtol: Option<f64>,
    /// Whether later calls may use what earlier ones learned: their solutions, and after an update the
    /// old preconditioner. The last digits of x then depend on the order of the calls.
    pub recycle: bool,
    /// The columns of the one b that the set-up is for, if that is known.
    pub(crate) columns: usize,
    /// The eigenvectors in a block, if the set-up is for those.
    pub(crate) eigenvectors: usize,
    /// Whether an A that is not symmetric or not definite is refused, where the method needs both.
    pub strict: bool,
    /// The rest of the rows, if A is one rank's block of a larger matrix.
    pub(crate) couplings: std::sync::Arc<Couplings<T>>,
    /// Whether a factor may be written over that of an earlier matrix.
    pub(crate) in_place: bool,

    /// A factor that a proof has made already, which the plan may take for nothing.
    #[cfg(feature = "cholesky")]
    pub(crate) factor: Option<std::sync::Arc<crate::factor::Cholesky>>,
    /// With these, the factor that the plan prices is that of the saddle-point matrix.
    #[cfg(feature = "cholesky")]
    pub(crate) constraints: Option<std::sync::Arc<super::setup::constraints::Constraints>>,
}

impl<T: Scalar> Default for Options<'_, T> {
    fn default() -> Self {
        Self {
            method: Method::Auto,
            preconditioner: Preconditioner::Default,
            multigrid: Multigrid { block_size: None, near_nullspace: None },
            diagonal: None,
            coordinates: None,
            directions: None,
            nullspace: None,
            nullspace_epsilon: 0.0,
            epsilon: 0.0,
            threads: None,
            repack: true,
            factor_budget: (1u64 << 31) as f64,
            solves: 1,
            rtol: None,
            recycle: false,
            columns: 1,
            eigenvectors: 0,
            strict: true,
            couplings: Couplings::none().into(),
            in_place: true,

            #[cfg(feature = "cholesky")]
            factor: None,
            #[cfg(feature = "cholesky")]
            constraints: None,
        }
    }
}

/// When to stop. Start from the default.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Goal {
    /// What is compared with the tolerance.
    pub rule: Rule,
    /// Without it, [`Method::Auto`] goes on until the componentwise backward error is at most 1e-14, or
    /// four machine epsilons in single precision. Other methods then take 1e-8, or 1e-5.
    pub rtol: Option<f64>,
    /// The absolute tolerance.
    pub atol: f64,
    /// By default ten times the order, and at least 10,000.
    pub max_iterations: Option<usize>,
    /// The machine epsilon with which b was computed, if that is coarser than `T`'s.
    pub epsilon: f64,
    /// Whether A or b was rounded on its way to `T`. The verdict then allows for that.
    pub rounded: bool,
    /// Whether to return the last iterate even if an earlier one was better.
    pub keep_last: bool,
    /// What the solve is for.
    pub aim: Aim,
}

impl Goal {
    /// The rule and its tolerances, for numbers of type R.
    pub(super) fn settings<R: Real>(&self) -> Result<Settings> {
        let rtol = self.rtol.unwrap_or(default_rtol(R::EPSILON));
        require!(rtol >= 0.0 && self.atol >= 0.0, "rtol and atol must not be negative");
        Ok(Settings { rule: self.rule, rtol, atol: self.atol, ..Settings::default() })
    }
}

impl Default for Goal {
    fn default() -> Self {
        Self {
            rule: Rule::Residual,
            rtol: None,
            atol: 0.0,
            max_iterations: None,
            epsilon: 0.0,
            rounded: false,
            keep_last: false,
            aim: Aim::Residual,
        }
    }
}
