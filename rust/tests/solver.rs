//! The whole job, through `Solver`.

use kantorovich::solver::{Method, Verdict};
use kantorovich::{Goal, Options, Solver};

use crate::common::{Arrays, vector};

/// The largest error of an entry, where the solution has entries of about 1.
fn error(x: &[f64], solution: &[f64]) -> f64 {
    x.iter().zip(solution).map(|(x, s)| (x - s).abs()).fold(0.0, f64::max)
}

fn product(arrays: &Arrays<f64>, x: &[f64]) -> Vec<f64> {
    let mut b = vec![0.0; x.len()];
    arrays.entries().for_each(|(i, j, value)| b[i] += value * x[j]);
    b
}

#[test]
fn a_penalty_hides_the_error_from_a_named_method_but_not_from_the_default() {
    let (mut arrays, solution) = (Arrays::<f64>::grid(12), vector::<f64>(144));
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
    let arrays = Arrays::<f32>::new(300, 1e-4, (1..300).map(|i| (i, i - 1, -1.0)));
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
    use kantorovich::Error;
    use kantorovich::solver::{Kind, Preconditioner};

    let path = |margin| Arrays::<f64>::new(50, margin, (1..50).map(|i| (i, i - 1, -1.0)));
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
