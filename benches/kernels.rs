//! Iterations with each layout of A, and whole solves: `cargo bench`.
#![allow(missing_docs)]

#[path = "../rust/tests/common.rs"]
mod common;

use common::{TestMatrix, vector};
use criterion::{Criterion, criterion_group, criterion_main};
use kantorovich::operator::{self, Dense, Matrix, Operator};
use kantorovich::solver::Method;
use kantorovich::{Goal, Options, Scalar, Solver};

fn iterations(criterion: &mut Criterion) {
    let grid = TestMatrix::<f64>::grid(700);
    let graph = TestMatrix::<f64>::scattered(400_000, 5000, 0);
    let dense =
        ndarray::Array2::from_shape_fn((3000, 3000), |(i, j)| 1.0 / (1.0 + i.abs_diff(j) as f64));
    let layouts = [
        ("csr", grid.matrix(), false),
        ("dia", grid.matrix(), true),
        ("sell", graph.matrix(), true),
        ("dense", Matrix::from(Dense::new(dense.view()).unwrap()), false),
    ];
    for (name, a, repack) in layouts {
        let mut options = Options::default();
        options.method = Method::ConjugateGradient;
        options.repack = repack;
        let mut goal = Goal::default();
        goal.rtol = Some(0.0);
        goal.max_iterations = Some(20);
        let solver = Solver::new(a, options).unwrap();
        let b = vector(a.size());
        criterion.bench_function(&format!("20 iterations of cg/{name}"), |bench| {
            bench.iter(|| solver.solve_from(&b, &mut vec![0.0; b.len()], &goal, None).unwrap());
        });
    }
}

fn whole_solves(criterion: &mut Criterion) {
    let systems = [
        ("small grid", TestMatrix::<f64>::grid(10)),
        ("large grid", TestMatrix::grid(700)),
        ("graph", TestMatrix::scattered(400_000, 5000, 0)),
        ("band", TestMatrix::banded(1_000_000, &[1, 2])),
    ];
    for (name, a) in systems {
        let b = vector(a.matrix().size());
        criterion.bench_function(&format!("solve/{name}"), |bench| {
            bench.iter(|| Solver::new(a.matrix(), Options::default()).unwrap().solve(&b).unwrap());
        });
    }
}

criterion_group! { name = benches; config = Criterion::default().sample_size(10); targets = iterations, whole_solves }
criterion_main!(benches);
