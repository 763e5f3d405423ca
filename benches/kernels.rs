//! The kernels on each instruction set, and whole solves: `cargo bench`.
#![allow(missing_docs)]

#[path = "../rust/tests/common.rs"]
mod common;

use common::{Arrays, vector};
use criterion::{Criterion, criterion_group, criterion_main};
use kantorovich::method::{ConjugateGradient, Settings, System, solve};
use kantorovich::operator::{Dense, Layout, Matrix, Operator, Repacked};
use kantorovich::{Isa, Options, Solver, Team};

fn kernels(criterion: &mut Criterion) {
    let (grid, graph) = (Arrays::<f64>::grid(700), Arrays::<f64>::scattered(400_000, 5000, 0));
    let dense =
        ndarray::Array2::from_shape_fn((3000, 3000), |(i, j)| 1.0 / (1.0 + i.abs_diff(j) as f64));
    let layouts = [Layout::after(0), Layout::after(0)];
    let operators: [(&str, &dyn Operator<f64>); 4] = [
        ("csr", &grid.matrix()),
        ("banded", &Repacked { matrix: grid.matrix(), layout: &layouts[0] }),
        ("sliced", &Repacked { matrix: graph.matrix(), layout: &layouts[1] }),
        ("dense", &Matrix::from(Dense::new(dense.view()).unwrap())),
    ];
    for isa in Isa::available() {
        let team =
            Team::new(std::thread::available_parallelism().map_or(1, usize::from)).with_isa(isa);
        for (name, a) in operators {
            let (b, mut x) = (vector(a.size()), vector(a.size()));
            criterion.bench_function(&format!("product/{name}/{}", isa.name()), |bench| {
                bench.iter(|| a.apply(&team, &b, &mut x).unwrap());
            });
            let settings = Settings { rtol: 0.0, max_iterations: 20, ..Default::default() };
            criterion.bench_function(&format!("20 steps of cg/{name}/{}", isa.name()), |bench| {
                bench.iter(|| {
                    x.fill(0.0);
                    solve(
                        &System::new(&team, a),
                        &mut ConjugateGradient,
                        &settings,
                        (&b, &mut x, 1),
                        None,
                    )
                    .unwrap()
                });
            });
        }
    }
}

fn whole_solves(criterion: &mut Criterion) {
    let systems = [
        ("small grid", Arrays::<f64>::grid(10)),
        ("large grid", Arrays::grid(700)),
        ("graph", Arrays::scattered(400_000, 5000, 0)),
        ("band", Arrays::banded(1_000_000, &[1, 2])),
    ];
    for (name, a) in systems {
        let b = vector(a.matrix().size());
        criterion.bench_function(&format!("solve/{name}"), |bench| {
            bench.iter(|| Solver::new(a.matrix(), Options::default()).unwrap().solve(&b).unwrap());
        });
    }
}

criterion_group! { name = benches; config = Criterion::default().sample_size(10); targets = kernels, whole_solves }
criterion_main!(benches);
