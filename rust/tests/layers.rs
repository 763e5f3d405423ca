//! Products, sweeps and preconditioners, on every instruction set that this machine has.

use super::common::{TestMatrix, vector};
use super::fuzzed::{self, multigrid_in_blocks};
use crate::graph::ordering;
use crate::method::{
    ColoredSplitting, ConjugateGradient, Ending, Settings, SparseSplitting, Splitting, System,
    lanczos, solve,
};
use crate::operator::{Csr, Dense, Indices, Layout, Matrix, Operator, Repacked};
use crate::preconditioner::{Amg, Factored, Fsai, Keep, incomplete};
use crate::runtime::Isa;
use crate::{Real, Scalar, Team, proof};
use ndarray::{Array2, ShapeBuilder};
use num_complex::{Complex32, Complex64};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Every path gives the naive product, and the same bits as every other path.
fn assert_product<T: Scalar>(
    arrays: &TestMatrix<T>,
    operator: &dyn Operator<T::Real>,
    width: usize,
) {
    let (n, size) = (arrays.starts.len() - 1, operator.size());
    let x = vector::<T::Real>(size * width);
    let (mut naive, mut scale) = (vec![T::Wide::ZERO; n * width], 1.0f64);
    for (i, j, value) in arrays.entries() {
        scale = scale.max(value.modulus());
        for c in 0..width {
            naive[c * n + i] +=
                value.to::<T::Wide>() * bytemuck::cast_slice::<_, T>(&x)[c * n + j].to();
        }
    }
    let (naive, tolerance): (&[f64], _) =
        (bytemuck::cast_slice(&naive), 64.0 * T::Real::EPSILON * scale);
    let mut first = None;
    for (isa, threads) in Isa::available().zip([3, 1, 2]) {
        let (team, mut y) = (Team::new(threads).with_isa(isa), vector::<T::Real>(x.len()));
        let dots = operator.apply(&team, &x, &mut y).unwrap();
        assert!(
            y.iter().zip(naive).all(|(y, exact)| (y.re() - exact).abs() <= tolerance),
            "{}",
            isa.name()
        );
        let dot: f64 = x[..size].iter().zip(&y).map(|(x, y)| x.re() * y.re()).sum();
        assert!((dots[0] - dot).abs() <= 1e-11 * dot);
        assert_eq!(first.get_or_insert((y.clone(), dots)), &(y.clone(), dots));
        operator.subtract(&team, &x, &mut y).unwrap();
        assert!(y.iter().all(|left| left.modulus() <= tolerance));
    }
}

fn assert_every_layout<T: Scalar>(arrays: &TestMatrix<T>, width: usize) {
    let (matrix, n) = (arrays.matrix(), arrays.starts.len() - 1);
    assert_product(arrays, &matrix, width);
    assert_product(arrays, &Repacked { matrix, layout: &Layout::after(0) }, width);
    for fortran in [false, true].into_iter().filter(|_| n < 2500) {
        let mut dense = Array2::from_elem((n, n).set_f(fortran), T::ZERO);
        arrays.entries().for_each(|(i, j, value)| dense[(i, j)] = value);
        assert_product(arrays, &Matrix::from(Dense::new(dense.view()).unwrap()), width);
    }
}

fn assert_every_type(n: usize, reach: usize, seed: usize, width: usize) {
    assert_every_layout(&TestMatrix::<f32>::scattered(n, reach, seed), width);
    assert_every_layout(&TestMatrix::<f64>::scattered(n, reach, seed), width);
    assert_every_layout(&TestMatrix::<Complex32>::scattered(n, reach, seed), width);
    assert_every_layout(&TestMatrix::<Complex64>::scattered(n, reach, seed), width);
}

#[test]
fn bands_and_wide_columns_multiply_like_the_naive_loop() {
    assert_every_layout(&TestMatrix::<f64>::grid(120), 2);
    assert_every_layout(&TestMatrix::<f32>::scattered(2101, 2101, 0), 2);
    assert_every_layout(&TestMatrix::<Complex32>::grid(40), 1);
    assert_every_layout(&TestMatrix::<f64>::scattered(70_000, 70_000, 0), 1);
}

#[test]
fn one_triangle_multiplies_like_the_whole() {
    fn check<T: Scalar>(n: usize, offsets: &[usize], width: usize) {
        let (arrays, layout) =
            (TestMatrix::<T>::banded(n, offsets), &Layout::after(0).hermitian(true));
        assert_product(&arrays, &Repacked { matrix: arrays.matrix(), layout }, width);
        assert!(3 * layout.bytes().unwrap() < 2 * size_of_val(&*arrays.values));
    }
    check::<f64>(16_001, &[1, 2, 255, 256, 700], 2);
    check::<f32>(20_480, &[1, 31, 32, 9000], 1);
    check::<Complex64>(12_345, &[1, 3, 5, 7, 9, 257], 1);
    check::<Complex32>(12_345, &[2, 3, 40, 41, 42, 1000], 3);
}

#[test]
fn a_sweep_by_colours_is_the_natural_sweep_of_the_renumbered_matrix() {
    let (arrays, team) = (TestMatrix::<Complex64>::scattered(3000, 200, 0), Team::new(3));
    let (a, r) = (arrays.matrix().sparse(&team).unwrap(), vector::<f64>(12_000));
    let colors = ordering::colors(&team, &a).unwrap();
    let renumbered = ordering::permute(&team, &a, &colors.order).unwrap();
    for (omega, backward) in [(1.0, false), (1.4, true)] {
        let natural = SparseSplitting::new(&team, &renumbered, omega, backward).unwrap();
        let colored = ColoredSplitting::new(&team, &a, omega, backward, &colors).unwrap();
        let [expected, found] = [&natural as &dyn Splitting<f64>, &colored].map(|splitting| {
            let (mut p, mut left) = (r.clone(), r.clone());
            splitting.solve(&team, &r, &mut p).unwrap();
            splitting.remainder(&team, &p, &mut left).unwrap();
            [p, left].concat()
        });
        assert!(expected.iter().zip(found).all(|(e, f)| (e - f).abs() <= 1e-11 * (1.0 + e.abs())));
    }
    let one_color = ordering::Ordering { order: colors.order, cuts: vec![0, 3000] };
    assert!(ColoredSplitting::new(&team, &a, 1.0, false, &one_color).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 12, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn every_kernel_multiplies_like_the_naive_loop(n in 1..700usize, reach in 1..400usize, seed in 0..999usize, width in 1..4usize) {
        assert_every_type(n, reach, seed, width);
    }

    #[test]
    fn damaged_indices_are_errors(at in 0..200usize, value in prop_oneof![-9..0, 5000..6000i32], in_starts: bool) {
        let (mut arrays, team) = (TestMatrix::<f64>::grid(15), Team::new(1));
        *(if in_starts { &mut arrays.starts[at] } else { &mut arrays.columns[at] }) = value;
        if let Ok(csr) = Csr::new(Indices::Narrow(&arrays.starts, &arrays.columns), &arrays.values) {
            let a = Matrix::from(csr);
            prop_assert!(a.survey(&team).is_err() && a.sparse(&team).is_err() && Fsai::new(&team, &a).is_err());
            prop_assert!(a.apply(&team, &vector(225), &mut vector(225)).is_err());
        }
    }

    #[test]
    fn the_fuzz_targets_hold(
        ends in prop::collection::vec(0..4i8, 0..6),
        columns in prop::collection::vec(-1..5i8, 3..9),
        bands: fuzzed::RepackInput,
        graph: fuzzed::MultigridInput,
    ) {
        fuzzed::sparse(([vec![0], ends].concat(), columns, graph.2));
        fuzzed::repack(bands);
        fuzzed::multigrid(graph);
    }

    /// Integers make the exact residual an `i128`, though it is far beyond a double.
    #[test]
    fn a_residual_lies_in_its_enclosure(numbers in prop::collection::vec((-1i64 << 52..1 << 52, 0..9u32), 30)) {
        let values: Vec<f64> = numbers.iter().map(|&(m, e)| (m >> (6 * e)) as f64).collect();
        let (dense, x) = (Array2::from_shape_vec((5, 5), values[..25].to_vec()).unwrap(), &values[25..]);
        let exact: Vec<i128> = dense.rows().into_iter().map(|row| row.iter().zip(x).map(|(&a, &x)| a as i128 * x as i128).sum()).collect();
        for share in [0.0, 1.0] {
            let b: Vec<f64> = exact.iter().map(|&product| share * product as f64).collect();
            let found = proof::enclose(&Team::new(1), &Dense::new(dense.view()).unwrap().into(), &b, &[x], true).unwrap();
            for i in 0..5 {
                prop_assert!((b[i] as i128 - exact[i] - found.mid[i] as i128).abs() <= found.radius[i] as i128);
                prop_assert!(found.radius[i] <= found.mid[i].abs() / 4.0);
            }
        }
    }
}

#[test]
fn a_hierarchy_in_blocks_serves_again_when_it_is_refreshed() {
    let (arrays, team) = (TestMatrix::<f64>::grid(42), Team::new(2));
    let (a, b) = (arrays.matrix(), vector::<f64>(1764));
    let sparse = a.real_form(&team).unwrap();
    for block_size in [2, 3, 4, 6] {
        let first = multigrid_in_blocks(&team, &sparse, block_size, Keep::Choices);
        let refreshed = Amg::refreshed(&team, &sparse, first.choices.as_ref().unwrap()).unwrap();
        assert_eq!(first.sizes, refreshed.sizes);
        for inverse in [refreshed, first] {
            let system = System::new(&team, &a).preconditioned(&inverse);
            let settings = Settings { max_iterations: 45, ..Default::default() };
            let x = &mut vec![0.0; 1764];
            let found = solve(&system, &mut ConjugateGradient, &settings, (&b, x, 1), None);
            assert_eq!(found.unwrap()[0].ending, Ending::Converged, "{block_size}");
        }
    }
}

#[test]
fn every_preconditioner_solves_in_parallel() {
    let (arrays, team) = (TestMatrix::<f64>::grid(70), Team::new(3));
    let (a, b) = (arrays.matrix(), vector::<f64>(4900));
    let sparse = a.real_form(&team).unwrap();
    let colors = ordering::colors(&team, &sparse).unwrap();
    let colored = ordering::permute(&team, &sparse, &colors.order).unwrap();
    let inverses: [(Box<dyn Operator<f64>>, usize); 5] = [
        (Box::new(multigrid_in_blocks(&team, &sparse, 1, Keep::Nothing)), 25),
        (Box::new(multigrid_in_blocks(&team, &sparse, 2, Keep::Nothing)), 40),
        (Box::new(Fsai::new(&team, &a).unwrap()), 120),
        (Box::new(Factored::ssor(&team, &sparse, 1.0, &[]).unwrap()), 120),
        (
            Box::new(
                incomplete::factorise::<1, 1>(&team, &sparse, None, Some(&[1000, 2000])).unwrap().0,
            ),
            120,
        ),
    ];
    for (inverse, max_iterations) in inverses {
        let system = System::new(&team, &a).preconditioned(&*inverse);
        let (settings, x) =
            (Settings { max_iterations, ..Default::default() }, &mut vec![0.0; 4900]);
        assert_eq!(
            solve(&system, &mut ConjugateGradient, &settings, (&b, x, 1), None).unwrap()[0].ending,
            Ending::Converged
        );
    }
    let [whole, cut] = [&[][..], &colors.cuts].map(|cuts| {
        let mut z = vec![0.0; 4900];
        Factored::ssor(&team, &colored, 1.0, cuts)
            .unwrap()
            .apply(&team, &b, &mut z)
            .map(|_| z)
            .unwrap()
    });
    assert_eq!(whole, cut);
}

#[test]
#[cfg(feature = "cholesky")]
fn a_factor_solves_in_one_step() {
    use crate::factor::{Analysis, Cholesky, Recipe};
    let (arrays, team) = (TestMatrix::<f64>::grid(70), Team::new(3));
    let (a, b, x) = (arrays.matrix(), vector::<f64>(4900), &mut vec![0.0; 4900]);
    let factor =
        Cholesky::attempt(&team, &a, &Analysis::new(&team, &a).unwrap(), Recipe::default(), None)
            .unwrap()
            .unwrap();
    let system = System::new(&team, &a).preconditioned(&factor);
    let settings = Settings { max_iterations: 1, ..Default::default() };
    let runs = solve(&system, &mut ConjugateGradient, &settings, (&b, x, 1), None).unwrap();
    assert_eq!(runs[0].ending, Ending::Converged);
}

#[test]
fn a_coarse_level_of_null_vectors_leaves_the_cycle_finite() {
    fuzzed::multigrid((191, 251, true, vec![(0, 255, 255, false, 0)]));
}

#[test]
fn lanczos_finds_the_ends_of_a_known_spectrum() {
    let (dense, team) =
        (Array2::from_diag(&ndarray::Array::linspace(2.0, 50.0, 200)), Team::new(1));
    let a = Matrix::from(Dense::new(dense.view()).unwrap());
    let (low, high) = lanczos::run(&System::<f64>::new(&team, &a), 500, 1e-9, 1e-9, 0)
        .unwrap()
        .0
        .extremes(14)
        .unwrap();
    assert!((low - 2.0).abs() < 1e-7 && (high - 50.0).abs() < 1e-7);
}

#[test]
fn wrong_sizes_are_errors() {
    let (arrays, team) = (TestMatrix::<f64>::grid(3), Team::new(1));
    let a = arrays.matrix();
    assert!(a.apply(&team, &[1.0; 8], &mut [0.0; 8]).is_err());
    assert!(
        solve(
            &System::new(&team, &a),
            &mut ConjugateGradient,
            &Settings::default(),
            (&[1.0; 9], &mut [0.0; 8], 1),
            None
        )
        .is_err()
    );
    assert!(Dense::new(Array2::<f64>::zeros((2, 3)).view()).is_err());
    assert!(ordering::permute(&team, &a.sparse(&team).unwrap(), &[0; 9]).is_err());
}
