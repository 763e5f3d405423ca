//! The fitted costs. `make calibrate` writes this file, and `model.rs` says how it is read.
#![cfg_attr(not(feature = "cholesky"), allow(dead_code))]
#![allow(clippy::approx_constant, reason = "that would be chance")]

use super::model::{Count, Model, Time};

/// From 216 observations.
#[rustfmt::skip]
pub(crate) const SPARSE_STEP: Time<6> = Time(Model {
    name: "SPARSE_STEP",
    spread: 0.399,
    rates: [
        0.0238, // entries
        0.115, // those off a grid
        0.0154, // those on one thread
        0.1, // those beyond the cache
        0.582, // unknowns
        720.0, // once
    ],
});

/// From 82 observations.
#[rustfmt::skip]
pub(crate) const DENSE_STEP: Time<4> = Time(Model {
    name: "DENSE_STEP",
    spread: 0.197,
    rates: [
        0.029, // entries
        0.0762, // those beyond the cache, over the columns
        10.5, // unknowns
        616.0, // once
    ],
});

/// From 82 observations.
#[rustfmt::skip]
pub(crate) const FSAI_STEP: Time<4> = Time(Model {
    name: "FSAI_STEP",
    spread: 0.535,
    rates: [
        0.0287, // entries
        0.097, // those beyond the cache, over the columns
        27.2, // unknowns
        432.0, // once
    ],
});

/// From 82 observations.
#[rustfmt::skip]
pub(crate) const NYSTROM_STEP: Time<4> = Time(Model {
    name: "NYSTROM_STEP",
    spread: 0.291,
    rates: [
        0.0, // entries
        0.0644, // those beyond the cache, over the columns
        0.634, // entries of the factor
        1690.0, // once
    ],
});

/// From 216 observations.
#[rustfmt::skip]
pub(crate) const JACOBI_SETUP: Time<6> = Time(Model {
    name: "JACOBI_SETUP",
    spread: 0.612,
    rates: [
        0.87, // entries
        0.598, // those off a grid
        0.392, // those on one thread
        1.49, // those beyond the cache
        5.71, // unknowns
        150.0, // once
    ],
});

/// From 216 observations.
#[rustfmt::skip]
pub(crate) const INCOMPLETE_SETUP: Time<6> = Time(Model {
    name: "INCOMPLETE_SETUP",
    spread: 0.482,
    rates: [
        10.2, // entries
        5.98, // those off a grid
        1.59, // those on one thread
        11.3, // those beyond the cache
        14.4, // unknowns
        3630.0, // once
    ],
});

/// From 216 observations.
#[rustfmt::skip]
pub(crate) const INCOMPLETE_STEP: Time<6> = Time(Model {
    name: "INCOMPLETE_STEP",
    spread: 0.352,
    rates: [
        0.057, // entries
        0.101, // those off a grid
        0.423, // those on one thread
        0.232, // those beyond the cache
        6.16, // unknowns
        694.0, // once
    ],
});

/// From 159 observations.
#[rustfmt::skip]
pub(crate) const SCALAR_SETUP: Time<6> = Time(Model {
    name: "SCALAR_SETUP",
    spread: 0.456,
    rates: [
        1.51, // entries
        9.51, // those off a grid
        11.8, // those on one thread
        16.5, // those beyond the cache
        162.0, // unknowns
        2640.0, // once
    ],
});

/// From 159 observations.
#[rustfmt::skip]
pub(crate) const SCALAR_CYCLE: Time<6> = Time(Model {
    name: "SCALAR_CYCLE",
    spread: 0.361,
    rates: [
        0.0249, // entries
        0.653, // those off a grid
        0.155, // those on one thread
        1.08, // those beyond the cache
        5.21, // unknowns
        2700.0, // once
    ],
});

/// From 57 observations.
#[rustfmt::skip]
pub(crate) const NODAL_SETUP: Time<6> = Time(Model {
    name: "NODAL_SETUP",
    spread: 0.302,
    rates: [
        13.8, // entries
        0.0, // those off a grid
        12.5, // those on one thread
        8.09, // those beyond the cache
        156.0, // unknowns
        35700.0, // once
    ],
});

/// From 57 observations.
#[rustfmt::skip]
pub(crate) const NODAL_CYCLE: Time<6> = Time(Model {
    name: "NODAL_CYCLE",
    spread: 0.196,
    rates: [
        0.285, // entries
        0.0105, // those off a grid
        0.0794, // those on one thread
        0.229, // those beyond the cache
        11.7, // unknowns
        2110.0, // once
    ],
});

/// From 41 observations.
#[rustfmt::skip]
pub(crate) const FSAI_SETUP: Time<6> = Time(Model {
    name: "FSAI_SETUP",
    spread: 0.207,
    rates: [
        0.0, // entries
        3.1, // those off a grid
        13.5, // those on one thread
        0.0, // those beyond the cache
        696.0, // unknowns
        0.0, // once
    ],
});

/// From 41 observations.
#[rustfmt::skip]
pub(crate) const NYSTROM_SETUP: Time<3> = Time(Model {
    name: "NYSTROM_SETUP",
    spread: 0.468,
    rates: [
        7.74, // entries of the factor
        0.00348, // the same times the rank
        6170.0, // once
    ],
});

/// From 176 observations.
#[rustfmt::skip]
pub(crate) const ORDERING: Time<4> = Time(Model {
    name: "ORDERING",
    spread: 0.339,
    rates: [
        8.22, // effort
        2.49, // entries
        35.8, // unknowns
        3740.0, // once
    ],
});

/// From 28 observations.
#[rustfmt::skip]
pub(crate) const BAND_FACTOR: Time<5> = Time(Model {
    name: "BAND_FACTOR",
    spread: 0.217,
    rates: [
        0.119, // operations
        1.49, // entries of the factor
        1.32, // entries
        6.71, // unknowns
        1500.0, // once
    ],
});

/// From 56 observations.
#[rustfmt::skip]
pub(crate) const BAND_SOLVE: Time<5> = Time(Model {
    name: "BAND_SOLVE",
    spread: 0.665,
    rates: [
        0.092, // entries of the factor
        0.542, // the same over the columns
        0.178, // entries
        4.19, // unknowns
        1500.0, // once
    ],
});

/// From 176 observations.
#[rustfmt::skip]
pub(crate) const SPARSE_FACTOR: Time<5> = Time(Model {
    name: "SPARSE_FACTOR",
    spread: 0.387,
    rates: [
        0.0137, // operations
        1.62, // entries of the factor
        1.14, // entries
        47.1, // unknowns
        3830.0, // once
    ],
});

/// From 176 observations.
#[rustfmt::skip]
pub(crate) const SPARSE_FACTOR_AGAIN: Time<5> = Time(Model {
    name: "SPARSE_FACTOR_AGAIN",
    spread: 0.277,
    rates: [
        0.00734, // operations
        1.67, // entries of the factor
        0.0, // entries
        8.71, // unknowns
        2570.0, // once
    ],
});

/// From 352 observations.
#[rustfmt::skip]
pub(crate) const SPARSE_SOLVE: Time<5> = Time(Model {
    name: "SPARSE_SOLVE",
    spread: 0.668,
    rates: [
        0.0546, // entries of the factor
        0.333, // the same over the columns
        0.0095, // entries
        5.31, // unknowns
        2120.0, // once
    ],
});

/// From 41 observations.
#[rustfmt::skip]
pub(crate) const DENSE_FACTOR: Time<5> = Time(Model {
    name: "DENSE_FACTOR",
    spread: 0.121,
    rates: [
        0.00788, // operations
        0.0, // entries of the factor
        1.44, // entries
        0.0, // unknowns
        3820.0, // once
    ],
});

/// From 82 observations.
#[rustfmt::skip]
pub(crate) const DENSE_SOLVE: Time<5> = Time(Model {
    name: "DENSE_SOLVE",
    spread: 0.362,
    rates: [
        0.0, // entries of the factor
        0.424, // the same over the columns
        0.0978, // entries
        15.5, // unknowns
        1620.0, // once
    ],
});

/// From 74 observations.
#[rustfmt::skip]
pub(crate) const JACOBI_DIFFUSION_STEPS: Count<13> = Count(Model {
    name: "JACOBI_DIFFUSION_STEPS",
    spread: 0.578,
    rates: [
        -0.448, // once
        0.438, // reach
        -12.9, // mixed signs
        5.08, // deviation
        0.132, // order
        0.098, // contrast
        0.153, // flatness
        9.33e-15, // softness
        0.0, // nodes
        -0.742, // wide in the plane
        0.445, // signless
        0.0, // hierarchical
        0.0, // the same times the softness
    ],
});

/// From 101 observations.
#[rustfmt::skip]
pub(crate) const JACOBI_STEPS: Count<13> = Count(Model {
    name: "JACOBI_STEPS",
    spread: 0.611,
    rates: [
        1.67, // once
        0.376, // reach
        0.678, // mixed signs
        2.52, // deviation
        0.123, // order
        -0.0807, // contrast
        0.0838, // flatness
        0.255, // softness
        1.62, // nodes
        0.479, // wide in the plane
        -3.28, // signless
        3.4, // hierarchical
        1.7, // the same times the softness
    ],
});

/// From 22 observations.
#[rustfmt::skip]
pub(crate) const DENSE_JACOBI_STEPS: Count<2> = Count(Model {
    name: "DENSE_JACOBI_STEPS",
    spread: 1.19,
    rates: [
        4.6, // once
        0.459, // variance
    ],
});

/// From 75 observations.
#[rustfmt::skip]
pub(crate) const INCOMPLETE_DIFFUSION_STEPS: Count<13> = Count(Model {
    name: "INCOMPLETE_DIFFUSION_STEPS",
    spread: 0.496,
    rates: [
        -1.05, // once
        0.422, // reach
        -9.69, // mixed signs
        3.83, // deviation
        0.132, // order
        0.0502, // contrast
        0.18, // flatness
        -3.6e-14, // softness
        0.0, // nodes
        -0.0272, // wide in the plane
        0.635, // signless
        0.0, // hierarchical
        0.0, // the same times the softness
    ],
});

/// From 101 observations.
#[rustfmt::skip]
pub(crate) const INCOMPLETE_STEPS: Count<13> = Count(Model {
    name: "INCOMPLETE_STEPS",
    spread: 0.748,
    rates: [
        -0.316, // once
        0.156, // reach
        4.74, // mixed signs
        2.1, // deviation
        0.178, // order
        0.00514, // contrast
        0.0362, // flatness
        0.14, // softness
        0.285, // nodes
        0.637, // wide in the plane
        -7.7, // signless
        3.26, // hierarchical
        2.47, // the same times the softness
    ],
});

/// From 75 observations.
#[rustfmt::skip]
pub(crate) const MULTIGRID_DIFFUSION_STEPS: Count<13> = Count(Model {
    name: "MULTIGRID_DIFFUSION_STEPS",
    spread: 0.195,
    rates: [
        1.56, // once
        -0.00323, // reach
        -2.07, // mixed signs
        1.07, // deviation
        0.0459, // order
        0.014, // contrast
        0.05, // flatness
        -7.49e-15, // softness
        0.0, // nodes
        0.0805, // wide in the plane
        0.907, // signless
        0.0, // hierarchical
        0.0, // the same times the softness
    ],
});

/// From 101 observations.
#[rustfmt::skip]
pub(crate) const MULTIGRID_STEPS: Count<13> = Count(Model {
    name: "MULTIGRID_STEPS",
    spread: 0.542,
    rates: [
        1.11, // once
        0.199, // reach
        4.77, // mixed signs
        2.69, // deviation
        -0.0191, // order
        -0.00768, // contrast
        -0.144, // flatness
        0.191, // softness
        0.0314, // nodes
        0.422, // wide in the plane
        -3.36, // signless
        1.78, // hierarchical
        2.77, // the same times the softness
    ],
});

/// From 176 observations.
#[rustfmt::skip]
pub(crate) const USUAL_MULTIGRID_STEPS: Count<1> = Count(Model {
    name: "USUAL_MULTIGRID_STEPS",
    spread: 1.06,
    rates: [
        3.42, // once
    ],
});

/// From 9 observations.
#[rustfmt::skip]
pub(crate) const USUAL_NYSTROM_STEPS: Count<1> = Count(Model {
    name: "USUAL_NYSTROM_STEPS",
    spread: 0.647,
    rates: [
        3.99, // once
    ],
});

/// From 1191 observations.
#[rustfmt::skip]
pub(crate) const JACOBI_REMAINING_STEPS: Count<4> = Count(Model {
    name: "JACOBI_REMAINING_STEPS",
    spread: 0.696,
    rates: [
        -0.531, // once
        0.745, // steps that the pace foretells
        -0.137, // steps taken
        0.432, // steps still expected
    ],
});

/// From 1511 observations.
#[rustfmt::skip]
pub(crate) const REMAINING_STEPS: Count<4> = Count(Model {
    name: "REMAINING_STEPS",
    spread: 0.597,
    rates: [
        -0.133, // once
        0.89, // steps that the pace foretells
        -0.175, // steps taken
        0.248, // steps still expected
    ],
});

/// From 22 observations.
#[rustfmt::skip]
pub(crate) const FSAI_STEPS: Count<3> = Count(Model {
    name: "FSAI_STEPS",
    spread: 0.563,
    rates: [
        -0.194, // once
        1.36, // steps on the sample
        -0.155, // coherence
    ],
});

/// From 22 observations.
#[rustfmt::skip]
pub(crate) const NYSTROM_STEPS: Count<4> = Count(Model {
    name: "NYSTROM_STEPS",
    spread: 0.485,
    rates: [
        1.05, // once
        1.33, // steps on the sample
        0.535, // trace that it leaves
        -0.157, // rank
    ],
});

/// From 209 observations.
#[rustfmt::skip]
pub(crate) const SINGLE_FACTOR: Count<2> = Count(Model {
    name: "SINGLE_FACTOR",
    spread: 0.245,
    rates: [
        0.606, // once
        -0.181, // entries in a column of the factor
    ],
});

/// From 209 observations.
#[rustfmt::skip]
pub(crate) const SINGLE_SOLVE: Count<2> = Count(Model {
    name: "SINGLE_SOLVE",
    spread: 0.16,
    rates: [
        0.114, // once
        -0.0748, // entries in a column of the factor
    ],
});

/// From 209 observations.
#[rustfmt::skip]
pub(crate) const SINGLE_STEPS: Count<1> = Count(Model {
    name: "SINGLE_STEPS",
    spread: 0.436,
    rates: [
        0.987, // once
    ],
});

/// From 180 observations.
#[rustfmt::skip]
pub(crate) const ORDERING_EFFORT: Count<6> = Count(Model {
    name: "ORDERING_EFFORT",
    spread: 0.635,
    rates: [
        1.81, // once
        1.4, // order
        0.669, // cycles
        -0.49, // depth
        -2.18, // twins
        -3.72, // mixed signs
    ],
});

/// From 176 observations.
#[rustfmt::skip]
pub(crate) const USUAL_VISITS: Count<1> = Count(Model {
    name: "USUAL_VISITS",
    spread: 0.692,
    rates: [
        1.22, // once
    ],
});

/// From 176 observations.
#[rustfmt::skip]
pub(crate) const UNSEEN_FACTOR: Count<3> = Count(Model {
    name: "UNSEEN_FACTOR",
    spread: 0.679,
    rates: [
        3.4, // once
        1.17, // order
        0.694, // entries in a row
    ],
});

/// From 180 observations.
#[rustfmt::skip]
pub(crate) const FACTOR_ENTRIES: Count<6> = Count(Model {
    name: "FACTOR_ENTRIES",
    spread: 0.524,
    rates: [
        1.66, // once
        1.4, // order
        0.847, // cycles
        -0.449, // depth
        -0.0865, // twins
        -3.11, // mixed signs
    ],
});

/// From 180 observations.
#[rustfmt::skip]
pub(crate) const FACTOR_WORK: Count<6> = Count(Model {
    name: "FACTOR_WORK",
    spread: 0.909,
    rates: [
        1.56, // once
        2.16, // order
        1.46, // cycles
        -1.1, // depth
        -0.242, // twins
        -5.95, // mixed signs
    ],
});

/// From 572 observations.
#[rustfmt::skip]
pub(crate) const SURPRISE: Count<1> = Count(Model {
    name: "SURPRISE",
    spread: 0.428,
    rates: [
        1.16, // another candidate's steps over its offer, times the spread of this guess
    ],
});
