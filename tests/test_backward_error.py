"""With no `rtol`, a solve runs until its componentwise backward error is that of a direct solver."""

import decimal
import json
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import accuracy
import kantorovich as kv
from accuracy import answer, direct_solver
from kantorovich._cli import main
from kantorovich._inputs.options import METHODS
from kantorovich.gallery import poisson
from reference import DTYPES, backward_error, graph_laplacian, noise, norm, problems, quiet

SPARSE = [None, "jacobi", "ssor", "ic", "amg", "fsai", "cholesky"]


def tolerance(dtype):
    return max(1e-14, 4 * np.finfo(dtype).eps)


@given(problems(DTYPES), st.sampled_from(list(METHODS)), st.sampled_from([None, 1e-3]))
def test_every_method_reports_the_backward_error_of_its_x(problem, method, rtol):
    dense, A, b = problem
    run = quiet(A, b, method=method, rtol=rtol, maxiter=50)
    assert run.backward_error == pytest.approx(backward_error(dense, b, run.x), rel=1e-5, abs=0)
    assert (method, rtol) != ("auto", None) or run.backward_error <= tolerance(b.dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("preconditioner", SPARSE)
def test_the_rule_holds_for_every_preconditioner_and_column(dtype, preconditioner):
    A = sp.csr_array(poisson(50, 50) + sp.eye_array(2500) / 100, dtype=dtype)
    b = np.c_[noise((2500, 17), 0, dtype), np.ones(2500, dtype), np.zeros(2500, dtype)]
    solvers = (kv.Solver(A, preconditioner=preconditioner, recycle=r) for r in (False, True))
    runs = [kv.solve(A, b, preconditioner=preconditioner)]
    runs += [solver.solve(b) for solver in solvers for _ in range(2)]
    for run in runs:
        assert run.backward_error == pytest.approx(backward_error(A, b, run.x), rel=1e-5, abs=0)
        assert run.converged and run.backward_error <= tolerance(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_rule_holds_for_a_stack(dtype):
    roots = noise((50, 12, 12), 0, dtype)
    A = roots @ roots.conj().swapaxes(1, 2) + np.eye(12, dtype=dtype)
    b = noise((50, 12), 1, dtype)
    run = kv.solve(A, b)
    worst = max(map(backward_error, A, b, run.x))
    assert max(worst, run.backward_error) <= tolerance(dtype) and run.backward_error >= worst / 5


@pytest.mark.parametrize("seed", range(3))
def test_a_function_meets_the_normwise_rule(seed):
    A, b = accuracy.collinear(300, 1e-5, seed)
    one = answer(lambda v: A @ v, b, direct_solver(A)(b))
    normwise = norm(b - A @ one.run.x) / (norm(A, 2) * norm(one.run.x) + norm(b))
    assert one.run.converged and one.error <= 1e-3
    assert normwise / 2 <= one.run.backward_error <= 1e-14


def test_a_function_with_noisy_products_is_converged_and_says_how_far_it_got():
    A, b, rng = poisson(30, 30), noise(900), np.random.default_rng(0)
    run = kv.solve(lambda v: A @ v * (1 + 1e-11 * rng.standard_normal(900)), b)
    assert run.converged and "short of a direct solver's" in run.message
    assert run.iterations <= 2 * kv.solve(aslinearoperator(A), b).iterations


def test_the_command_line_reports_it(capsys):
    assert main(["solve", "poisson2d:40", "--preconditioner", "amg", "--json"]) == 0
    assert 0 < json.loads(capsys.readouterr().out)["backward_error"] <= 1e-14


@pytest.mark.parametrize("name", accuracy.small_entries())
@pytest.mark.parametrize(
    "options", [{}, {"factor_budget": 0}, {"preconditioner": "amg"}, {"x0": 1.0}], ids=str
)
def test_small_entries_are_those_of_a_direct_solver(name, options):
    A, b = accuracy.small_entries()[name]()
    exact = direct_solver(A)(b, refined=False)
    options = {"x0": np.ones(len(b))} if "x0" in options else options
    run, normal = kv.solve(A, b, **options), abs(exact) > 1e-290
    assert abs(exact[normal]).min() < 1e-20 * exact.max()
    assert abs(run.x[normal] / exact[normal] - 1).max() <= 1e-7


def test_small_entries_take_the_factor_where_rounds_would_cost_more():
    A, b = accuracy.heat_from_a_point((200, 200), 1)
    assert kv.solve(A, np.ones(len(b))).preconditioner == "jacobi"
    run = kv.solve(A, b)
    assert run.preconditioner == "cholesky"
    assert 3 * run.iterations <= kv.solve(A, b, preconditioner="jacobi").iterations


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("preconditioner", SPARSE)
def test_entries_that_underflow_end_the_rounds(dtype, preconditioner):
    A, b = (v.astype(dtype) for v in accuracy.heat_from_a_point((3000,), 0.5))
    run = kv.solve(A, b, preconditioner=preconditioner)
    exact = direct_solver(A.astype(float))(b.astype(float), refined=False)
    normal = exact > np.finfo(dtype).tiny / np.finfo(dtype).eps
    assert run.converged and run.backward_error <= tolerance(dtype) and run.iterations <= 1000
    assert abs(run.x[normal] / exact[normal] - 1).max() <= 2000 * tolerance(dtype)


@pytest.mark.parametrize("preconditioner", SPARSE)
@pytest.mark.parametrize("warm", [False, True])
def test_exact_zeros_take_few_rounds(preconditioner, warm):
    K, n = poisson(30, 30), 900
    A, x0 = sp.block_diag([K, K, sp.eye_array(5)], format="csr"), noise(2 * n + 5) if warm else None
    usual = kv.solve(A, noise(2 * n + 5), preconditioner=preconditioner).iterations
    for solution in (np.r_[noise(n), np.zeros(n + 5)], np.eye(1, 2 * n + 5, 400)[0]):
        run = kv.solve(A, A @ solution, x0, preconditioner=preconditioner)
        assert run.converged and run.backward_error <= 1e-14 and run.iterations <= 4 * usual + 2
        assert norm(run.x - solution) <= 1e-12 * norm(solution)


@pytest.mark.parametrize("start", ["the last x", "recycled", "zero"])
@pytest.mark.parametrize("preconditioner", [None, "jacobi", "amg"])
@pytest.mark.parametrize(("dtype", "amplitude"), [(float, 1e-3), (float, 1e-7), (np.float32, 10)])
def test_a_small_signal_on_a_large_offset_decays(start, preconditioner, dtype, amplitude):
    A, u = (v.astype(dtype) for v in accuracy.offset((40, 40), 0.125, amplitude))
    wave = np.cos(np.pi * (np.arange(1600) // 40 + 0.5) / 40)
    solver = kv.Solver(A, preconditioner=preconditioner, recycle=start == "recycled")
    for _ in range(100):
        u = solver.solve(u, u if start == "the last x" else None).x
    lost = 1 - (1 + 0.5 * np.sin(np.pi / 80) ** 2) ** -100
    assert 1 - (u - 293.0) @ wave / (wave @ wave) / amplitude == pytest.approx(lost, rel=0.02)


def test_a_start_with_a_residual_gets_iterations_unless_a_tolerance_is_given():
    A, b = poisson(20, 20), noise(400)
    x = kv.solve(A, b).x
    assert kv.solve(A, b, x).iterations > 0
    for tolerance in ({"rtol": 1e-8}, {"atol": 1e-6}):
        assert "x0 already met the rule" in kv.solve(A, b, x, **tolerance).message
    assert kv.solve(A, A @ np.ones(400), np.ones(400)).iterations == 0


def test_the_old_factor_of_a_recycling_solver_finds_a_new_inclusion():
    (first, b), (second, _) = (accuracy.inclusion((60, 60), c, 0) for c in (1.0, 1e-10))
    solver = kv.Solver(first, recycle=True)
    solver.solve(b)
    solver.update(second)
    x = solver.solve(b).x
    assert backward_error(second, b, x) <= 1e-14
    assert abs(x - direct_solver(second)(b)).max() <= 1e-3


def test_a_stronger_preconditioner_iterates_from_an_x_that_meets_the_rule():
    A, b = accuracy.outlying_cluster(1500, 4.5, 0)
    exact = direct_solver(A)(b)
    rough = kv.solve(A, b, method="cg", preconditioner="jacobi").x
    assert norm(rough - exact) > 1e-2 * norm(exact)
    assert answer(A, b, exact, x0=rough).error <= 1e-6


@pytest.mark.parametrize(
    ("n", "order", "weight", "dtype"), [(1500, 2, 1e5, np.float32), (2000, 4, 1e13, float)]
)
def test_an_x_that_is_right_to_rounding_is_converged(n, order, weight, dtype):
    A, b = (v.astype(dtype) for v in accuracy.smoother(n, order, weight))
    one = answer(A, b, direct_solver(A.astype(float))(b.astype(float)))
    assert one.run.converged and not one.warned and one.error <= 1e-6


@pytest.mark.parametrize(("order", "weight"), [(2, 1e14), (2, 1e15), (4, 1e14), (4, 3e13)])
@pytest.mark.parametrize("rtol", [None, 1e-8])
@pytest.mark.parametrize("kept", [False, True])
def test_the_estimate_is_honest_at_the_end_of_the_precision(order, weight, rtol, kept):
    A, b = accuracy.smoother(300, order, weight)
    exact = banded_in_sixty_digits(A, b)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        run = kv.Solver(A).solve(b, rtol=rtol) if kept else kv.solve(A, b, rtol=rtol)
    error = norm(run.x - exact) / norm(exact)
    assert run.error_estimate >= error / 100 and (warned or error <= 1e-6)


def banded_in_sixty_digits(A, b):
    n, width = len(b), abs(sp.dia_array(A).offsets).max()
    with decimal.localcontext(prec=60):
        table = np.vectorize(decimal.Decimal, otypes=[object])(np.c_[A.toarray(), b])
        for k in range(n):
            rows, columns = slice(k + 1, k + 1 + width), np.r_[k : min(k + 1 + width, n), n]
            table[rows, columns] -= np.outer(table[rows, k] / table[k, k], table[k, columns])
        x = table[:, n]
        for k in reversed(range(n)):
            later = slice(k + 1, min(k + 1 + width, n))
            x[k] = (x[k] - sum(table[k, later] * x[later])) / table[k, k]
    return x.astype(float)


@pytest.mark.parametrize("preconditioner", ["jacobi", "amg"])
def test_a_run_that_is_cut_short_of_the_rule_is_converged_if_it_meets_the_one_for_rtol(
    preconditioner,
):
    A, b = poisson(60, 60), noise(3600)
    fast, full = (kv.solve(A, b, preconditioner=preconditioner, rtol=r) for r in (1e-8, None))
    assert fast.iterations < full.iterations <= 2 * fast.iterations
    for maxiter in range(fast.iterations, full.iterations - 3, 3):
        run = kv.solve(A, b, preconditioner=preconditioner, maxiter=maxiter)
        assert run.converged and f"got down to {run.backward_error:.2g}" in run.message
    assert not quiet(A, b, preconditioner=preconditioner, maxiter=fast.iterations - 2).converged


@pytest.mark.parametrize("mean", [0, 1e-13, 1e-11])
@pytest.mark.parametrize("hidden", [False, True])
def test_a_singular_system_that_is_nearly_consistent_is_converged(mean, hidden):
    A, b = graph_laplacian(40, 40), noise(1600)
    b += mean - b.mean()
    run = kv.solve(aslinearoperator(A) if hidden else A, b)
    assert run.converged and run.relative_residual <= max(100 * mean, 1e-12)


def test_an_atol_loosens_the_rule():
    A, b = poisson(60, 60), noise(3600)
    runs = [kv.solve(A, b, preconditioner="jacobi", atol=atol) for atol in (1e-3, 1e-9, 1e-30, 0)]
    assert runs[0].iterations < runs[1].iterations < runs[2].iterations == runs[3].iterations
    assert runs[0].residual_norm <= 1e-3 and runs[1].residual_norm <= 1e-9


def test_watching_a_direct_solve_does_not_change_it():
    A, b = accuracy.smoother(500, 2, 1e11)
    plain, watched = kv.solve(A, b), kv.solve(A, b, keep_iterates=True)
    assert plain.iterations == watched.iterations > 1
    assert (plain.x == watched.x).all() and (watched.iterates[-1] == plain.x).all()


def test_the_choice_of_a_preconditioner_follows_the_accuracy_that_is_asked():
    A, b = sp.csr_array(poisson(150, 150) + 0.004 * sp.eye_array(22_500)), noise(22_500)
    assert kv.solve(A, b, rtol=1e-2).preconditioner == "jacobi" != kv.solve(A, b).preconditioner
