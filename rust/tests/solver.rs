//! The whole job, through `Solver`.
#![allow(
    clippy::field_reassign_with_default,
    reason = "other crates can set options in no other way"
)]

use crate::solver::{Method, Verdict};
use crate::{Goal, Options, Solver};

use super::common::{TestMatrix, vector};

/// The largest error of an entry, where the solution has entries of about 1.
fn error(x: &[f64], solution: &[f64]) -> f64 {
    x.iter().zip(solution).map(|(x, s)| (x - s).abs()).fold(0.0, f64::max)
}

fn product(arrays: &TestMatrix<f64>, x: &[f64]) -> Vec<f64> {
    let mut b = vec![0.0; x.len()];
    arrays.entries().for_each(|(i, j, value)| b[i] += value * x[j]);
    b
}

#[test]
fn a_penalty_hides_the_error_from_a_named_method_but_not_from_the_default() {
    let (mut arrays, solution) = (TestMatrix::<f64>::grid(12), vector::<f64>(144));
    let places = arrays.entries().map(|(i, j, _)| i == j && i < 12).collect::<Vec<_>>();
    arrays.values.iter_mut().zip(places).filter(|entry| entry.1).for_each(|(v, _)| *v += 1e20);
    let b = product(&arrays, &solution);
    for (method, right) in [(Method::Auto, true), (Method::ConjugateGradient, false)] {
        let mut options = Options::default();
        options.method = method;
        let found = Solver::new(arrays.matrix(), options).unwrap().solve(&b).unwrap();
        assert!(found.converged() && !found.report.columns[0].inaccurate);
        assert_eq!(error(&found.x, &solution) < 1e-6, right);
    }
}

#[test]
fn the_floor_of_rounding_is_a_success_only_at_the_default_tolerance() {
    let arrays = TestMatrix::<f32>::new(300, 1e-4, (1..300).map(|i| (i, i - 1, -1.0)));
    let solver = Solver::new(arrays.matrix(), Options::default()).unwrap();
    let b = Vec::from_iter((0..300).map(|i| 1.0 + i as f32 / 300.0));
    for (rtol, verdict) in [(None, Verdict::Converged), (Some(1e-5), Verdict::AtRounding)] {
        let mut goal = Goal::default();
        goal.rtol = rtol;
        let column = &solver.solve_from(&b, &mut [0.0; 300], &goal, None).unwrap().columns[0];
        assert_eq!((column.verdict, column.at_floor), (verdict, rtol.is_none()));
    }
}

#[cfg(feature = "cholesky")]
#[test]
fn the_determinant_of_a_path_is_its_formula_and_a_free_path_has_none() {
    use crate::Error;
    use crate::solver::{Kind, Preconditioner};

    let path = |margin| TestMatrix::<f64>::new(50, margin, (1..50).map(|i| (i, i - 1, -1.0)));
    let eigenvalue = |k: i32| 2.5 - 2.0 * (f64::from(k) * std::f64::consts::PI / 50.0).cos();
    let expected: f64 = (0..50).map(|k| eigenvalue(k).ln()).sum();
    for method in [Method::Auto, Method::ConjugateGradient] {
        for kind in [Kind::Jacobi, Kind::Cholesky] {
            let mut options = Options::default();
            (options.method, options.preconditioner) = (method, Preconditioner::Named(kind));
            let logdet = |margin| Solver::new(path(margin).matrix(), options.clone())?.logdet();
            assert!((logdet(0.5).unwrap() - expected).abs() < 1e-12);
            assert!(matches!(logdet(0.0), Err(Error::NotPositiveDefinite(_))));
        }
    }
}

#[test]
fn update_takes_new_values_or_a_new_pattern_and_survives_a_refusal() {
    use crate::solver::{Kind, Preconditioner};

    let (first, solution) = (TestMatrix::<f64>::grid(30), vector::<f64>(900));
    let (mut stiffer, mut skewed) = (TestMatrix::<f64>::grid(30), TestMatrix::<f64>::grid(30));
    stiffer.values.iter_mut().for_each(|value| *value *= if *value > 0.0 { 3.0 } else { 2.0 });
    skewed.values[1] *= 2.0;
    let (other, smaller) = (TestMatrix::<f64>::scattered(900, 50, 1), TestMatrix::<f64>::grid(29));
    let mut kinds = vec![Kind::Jacobi, Kind::Ssor, Kind::Incomplete, Kind::Multigrid, Kind::Fsai];
    kinds.extend(cfg!(feature = "cholesky").then_some(Kind::Cholesky));
    for preconditioner in kinds.into_iter().map(Preconditioner::Named).chain([Preconditioner::Auto])
    {
        let mut options = Options::default();
        (options.preconditioner, options.solves) = (preconditioner, 100);
        let mut solver = Solver::new(first.matrix(), options).unwrap();
        for arrays in [&stiffer, &other, &first] {
            solver.update(arrays.matrix()).unwrap();
            assert!(
                solver.update(skewed.matrix()).is_err() && solver.update(smaller.matrix()).is_err()
            );
            let found = solver.solve(&product(arrays, &solution)).unwrap();
            assert!(found.converged() && error(&found.x, &solution) < 1e-6);
        }
    }
}

#[cfg(feature = "cholesky")]
#[test]
fn the_determinant_follows_an_update() {
    let (first, mut doubled) = (TestMatrix::<f64>::grid(40), TestMatrix::<f64>::grid(40));
    doubled.values.iter_mut().for_each(|value| *value *= 2.0);
    let mut solver = Solver::new(first.matrix(), Options::default()).unwrap();
    let before = solver.logdet().unwrap();
    solver.update(doubled.matrix()).unwrap();
    assert!((solver.logdet().unwrap() - before - 1600.0 * 2f64.ln()).abs() < 1e-9);
}
