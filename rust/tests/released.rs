//! The public items of the first release, as a program may spell them. This only has to compile:
//! a new field in one of these structs, or a new variant in one of these enums, would break it.
#![allow(dead_code, unused_imports)]

use kantorovich::method::lanczos::{self, Tridiagonal};
use kantorovich::method::minimize::{self, Function, Minimum, Search};
use kantorovich::method::{
    self, Basis, ColoredSplitting, ConjugateDirections, ConjugateGradient, DenseSplitting, Ending,
    Gradient, History, Method, Observer, Outcome, Progress, Relaxation, Rule, Settings,
    SparseSplitting, Splitting, Step, System, Work,
};
use kantorovich::operator::ordering::{self, Ordering};
use kantorovich::operator::{
    Callback, Csr, Dense, Distributed, Halo, Indices, Layout, Local, Matrix, Operator, Reduction,
    Repacked, Survey, Weights,
};
use kantorovich::preconditioner::{self, Amg, AmgOptions, Factored, Fsai, Jacobi, Promoted};
use kantorovich::proof::{self, Enclosure};
use kantorovich::{Error, Isa, MAX_COLUMNS, PerColumn, Real, Result, Scalar, Sparse, Team};

fn structs(s: System<f64>, t: Settings, o: Outcome, m: Minimum, r: Repacked<f64>, a: AmgOptions) {
    let System { team, matrix, operator, order, preconditioner, reduction, definite } = s;
    _ = System { team, matrix, operator, order, preconditioner, reduction, definite };
    let Settings { rule, rtol, atol, max_iterations, patience, gain, symmetric } = t;
    _ = Settings { rule, rtol, atol, max_iterations, patience, gain, symmetric };
    let Outcome { ending, residual_norm, b_norm, history, spectrum, error_estimate, direction } = o;
    _ = Outcome { ending, residual_norm, b_norm, history, spectrum, error_estimate, direction };
    let Minimum { ending: _, best: _, curvature: _, history } = m;
    let History { residual_norm: _, objective: _, step: _ } = history;
    let Repacked { matrix: _, layout: _ } = r;
    let AmgOptions { block_size: _, near_nullspace: _, keep: _ } = a;
    _ = (Ordering { order: vec![], cuts: vec![] }, Enclosure { mid: vec![], radius: vec![] });
    _ = Callback { name: "A", size: 0, function: () };
    _ = Distributed { block: matrix, halo: &Alone };
}

fn fields(s: Survey, amg: Amg, t: Tridiagonal) {
    let _: (bool, (f64, usize, usize), (f64, usize)) =
        (s.canonical, s.asymmetry, s.lowest_diagonal);
    let _: [f64; 4] = [s.highest_diagonal, s.dominance, s.sums.0, s.envelope_work];
    _ = (s.floating_rows + s.scattered_rows, s.positive_couplings & s.symmetric_pattern);
    let _: (Vec<(usize, usize)>, bool) = (amg.levels, amg.single_precision);
    let _: Vec<(f64, f64)> = t.rows;
}

fn enums(ending: Ending, rule: Rule, gradient: Gradient, search: Search, weights: Weights<f64>) {
    use Ending::*;
    let (Converged
    | MaxIterations
    | Stagnated
    | Diverged
    | Stopped
    | TooSlow
    | Exhausted
    | IndefiniteMatrix
    | IndefinitePreconditioner) = ending;
    let (Rule::Residual | Rule::InitialResidual | Rule::Step | Rule::Objective) = rule;
    let (Gradient::OptimalStep | Gradient::FixedStep(_)) = gradient;
    let (Search::FixedStep(_) | Search::SteepestDescent | Search::ConjugateGradient) = search;
    let (Weights::Uniform(_) | Weights::PerRow(_)) = weights;
    _ = [Error::Invalid, Error::NotPositiveDefinite].map(|error| error(String::new()));
    _ = (Error::OutOfMemory(0), Error::Callback("cause".into()));
}

/// Implements each trait with no more than it first required.
struct Alone;

impl Operator<f64> for Alone {
    fn size(&self) -> usize {
        0
    }
    fn apply(&self, _: &Team, _: &[f64], _: &mut [f64]) -> Result<PerColumn> {
        Ok(PerColumn::all(0.0))
    }
}

impl Halo<f64> for Alone {
    fn rows(&self) -> &[usize] {
        &[]
    }
    fn start(&self, _: &[f64]) -> Result<()> {
        Ok(())
    }
    fn finish(&self) -> Result<Vec<f64>> {
        Ok(Vec::new())
    }
}

impl Observer<f64> for Alone {
    fn wants_x(&self) -> bool {
        false
    }
    fn observe(&mut self, _: &[usize], _: &[f64], _: &[f64]) -> Result<bool> {
        Ok(true)
    }
}

fn functions(team: &Team, a: &Matrix<f64>, f: &mut dyn Function, x: &mut [f64]) -> Result<()> {
    let (s, system) = (a.real_form(team)?, System::new(team, a));
    let _: (Survey, [u64; 3], Vec<f64>) =
        (a.survey(team)?, a.fingerprint(team)?, a.diagonal(team)?);
    _ = (a.general().order(), a.entries(), a.sparse(team)?.rows(), team.uninterrupted());
    let [order, _, _]: [Ordering; 3] = [
        ordering::breadth_first(team, &s)?,
        ordering::colors(team, &s)?,
        ordering::domains(team, &s)?,
    ];
    _ = ordering::permute(team, &s, &order.order)?.into_arrays();
    let _: (Factored, f64) = preconditioner::incomplete_cholesky(team, &s, &[])?;
    let amg = Amg::new(team, &s, AmgOptions::default())?.update(team, &s)?;
    let _: Option<Sparse<f64>> = amg.interpolation(team, preconditioner::block_size(&s))?;
    _ = (Factored::ssor(team, &s, 1.0, &[])?, Fsai::new(team, a)?, Jacobi::new(team, a)?);
    _ = (Promoted::new(&amg), Layout::after(0).hermitian(true).build(team, a)?);
    let _: (Tridiagonal, bool) = lanczos::run(&system, 1, (0.0, 0.0), 0)?;
    let _: Enclosure = proof::residual(team, a, x, &[x])?;
    let _: Minimum = minimize::minimize(team, f, Search::SteepestDescent, x, (0.0, 0.0, 1))?;
    let _: Vec<f64> = Basis::new(false).push(team, a, x)?;
    let method = &mut ConjugateDirections::new(None, false);
    method::solve(&system, method, &Settings::default(), (&[], x, 1), Some(&mut Alone)).map(drop)
}

#[cfg(feature = "cholesky")]
fn factors(team: &Team, a: &Matrix<f64>) -> Result<Option<preconditioner::Cholesky>> {
    let analysis = preconditioner::Analysis::new(team, a)?.clone();
    let _: (usize, f64, usize) = (analysis.entries, analysis.work, analysis.longest_row);
    let _: Vec<f64> = preconditioner::equilibration(team, a)?;
    preconditioner::Cholesky::new(team, a, &analysis, 0.0)
}
