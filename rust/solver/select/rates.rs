//! What the kernels cost, in nanoseconds on two cores. Only their ratios matter. Every price is counted from
//! the matrix and never timed, so the choice is repeatable.
#![cfg_attr(not(feature = "cholesky"), allow(dead_code))]

/// The time of a pass over a sparse A.
#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub per_entry: f64,
    pub per_unknown: f64,
}

/// What any pass takes besides, however small the matrix.
pub(crate) const OVERHEAD: f64 = 1500.0;

/// What is added to the price of iterations and their set-up, as a share of it, where the rows of A are scattered.
pub(crate) const SCATTERED: f64 = 1.0;

/// Copying A into the layout of its product.
pub(crate) const REPACKING: Rate = Rate { per_entry: 1.0, per_unknown: 3.0 };
/// Each iteration includes its product with A.
pub(crate) const JACOBI_ITERATION: Rate = Rate { per_entry: 0.11, per_unknown: 0.4 };
/// What stands for the first of those, for each byte, once the layout is known.
pub(crate) const PRODUCT_BYTE: f64 = 0.014;
pub(crate) const INCOMPLETE_SETUP: Rate = Rate { per_entry: 11.0, per_unknown: 20.0 };
pub(crate) const INCOMPLETE_ITERATION: Rate = Rate { per_entry: 0.25, per_unknown: 4.0 };
pub(crate) const MULTIGRID_SETUP: Rate = Rate { per_entry: 13.0, per_unknown: 55.0 };
pub(crate) const MULTIGRID_ITERATION: Rate = Rate { per_entry: 0.33, per_unknown: 2.8 };
/// The three projections in an iteration with constraints, for each entry of C and of its transpose.
pub(crate) const PROJECTIONS: Rate = Rate { per_entry: 1.5, per_unknown: 1.5 };
/// What an iteration of LOBPCG adds for each entry of its block: passes over memory, and work for each other column.
pub(crate) const LOBPCG_PASSES: f64 = 6.0;
pub(crate) const LOBPCG_PER_COLUMN: f64 = 0.4;
/// Its iterations if the preconditioner is exact.
pub(crate) const LOBPCG_LEAST: f64 = 18.0;
/// Lanczos takes about so many substitutions for each eigenvector, with this share of that work in each.
pub(crate) const LANCZOS_STEPS: f64 = 6.0;
pub(crate) const LANCZOS_SHARE: f64 = 0.4;
pub(crate) const ORDERING: Rate = Rate { per_entry: 3.0, per_unknown: 90.0 };
/// An ordering's visit of an edge.
pub(crate) const VISIT: f64 = 5.0;

/// A factorisation: for each operation, and for each entry of the factor.
pub(crate) const OPERATION: f64 = 0.0065;
pub(crate) const FACTOR_ENTRY: f64 = 2.8;
/// The two substitutions, for each entry of the factor. Columns share all but the second.
pub(crate) const SUBSTITUTION: f64 = 0.35;
pub(crate) const SUBSTITUTION_PER_COLUMN: f64 = 0.06;
/// The residual that follows them.
pub(crate) const RESIDUAL: Rate = Rate { per_entry: 0.4, per_unknown: 6.0 };

/// A product with a dense A, for each entry. Columns share all but the second.
pub(crate) const DENSE_PRODUCT: f64 = 0.05;
pub(crate) const DENSE_PRODUCT_PER_COLUMN: f64 = 0.02;
pub(crate) const FSAI_SETUP: Rate = Rate { per_entry: 1.0, per_unknown: 5000.0 };
/// Nyström's set-up, for each entry of its factor.
pub(crate) const NYSTROM_ENTRY: f64 = 15.0;
