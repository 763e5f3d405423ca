"""No answer is lost, and a message blames the right thing."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import kantorovich as kv
from kantorovich._inputs.options import METHODS
from kantorovich.gallery import poisson
from reference import graph_laplacian, hermitian, noise, norm, quiet, residual

#: For matrices that are singular to within rounding, where a run may well say so.
SINGULAR = pytest.mark.filterwarnings("ignore::kantorovich.AccuracyWarning")


def test_the_textbooks_first_example_zig_zags_to_zero():
    A = np.diag([1.0, 10])
    run = kv.solve(A, [0, 0], [10, 1], method="steepest_descent", keep_iterates=True)
    k = np.arange(run.iterations + 1)
    assert_allclose(
        run.iterates, (9 / 11) ** k[:, None] * np.c_[10 + 0 * k, (-1.0) ** k], atol=1e-13
    )
    assert run.iterations == np.ceil(np.log(1e-8) / np.log(9 / 11))
    assert run.converged and run.relative_residual == pytest.approx((9 / 11) ** run.iterations)
    assert kv.check(A, [0, 0], run).verdict == "holds"


@pytest.mark.parametrize("method", list(METHODS)[1:])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_every_named_method_iterates_from_its_start_when_b_is_zero(method, dtype):
    A, b = poisson(5).astype(dtype), np.zeros(5, dtype)
    run = kv.solve(A, b, kv.theory.worst_start(A), method=method, keep_iterates=True)
    assert run.iterations > 0 and kv.check(A, b, run).verdict == "holds"
    assert norm(quiet(A, b, np.ones(5), method=method, rtol=0).x) < 1e-30


def periodic(side):
    ring = sp.diags_array(
        [-1.0, -1, 2, -1, -1], offsets=[1 - side, -1, 0, 1, side - 1], shape=(side, side)
    )
    return sp.csr_array(sp.kronsum(ring, ring))


@pytest.mark.parametrize("mean", [1e-7, 1e-4])
@pytest.mark.parametrize("maxiter", [None, 400])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_a_run_that_runs_off_returns_its_best_x(mean, maxiter, columns):
    A, b = periodic(64), noise((4096, *columns))
    b += mean - b.mean(axis=0)
    with pytest.warns(kv.ConvergenceWarning, match="looks singular|maxiter"):
        run = kv.solve(aslinearoperator(A), b, maxiter=maxiter, keep_iterates=True)
    assert (residual(A, b, run.x) <= 5 * mean).all()
    for column, side in zip(run.columns or [run], np.atleast_2d(b.T), strict=True):
        assert column.residual_norm <= 2 * norm(side - column.iterates @ A, axis=1).min()


@SINGULAR
@pytest.mark.parametrize("n", [60, 300, 1000])
@pytest.mark.parametrize("width", [0.01, 0.02, 0.04, 0.08, 0.5])
@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_auto_solves_a_kernel_without_jitter_wherever_plain_steps_do(n, width, layout):
    t = np.linspace(0, 1, n)
    A, b = np.exp(-((t[:, None] - t) ** 2) / width), np.sin(6 * t)
    if quiet(layout(A), b, method="cg").converged:
        assert residual(A, b, kv.solve(layout(A), b).x) <= 1e-8
    assert width != 0.08 or kv.solve(layout(A), b).converged


@SINGULAR
@given(st.integers(0, 10**6), st.floats(8, 18), st.integers(1, 20))
def test_auto_solves_whatever_a_named_method_solves(seed, decades, rank):
    A = hermitian(
        np.r_[np.geomspace(1e-3, 1, rank), np.geomspace(10**-decades, 1e-8, 30 - rank)], seed
    )
    b = A @ noise(30, seed)
    if any(quiet(A, b, method=method, maxiter=2000).converged for method in ("cg", "gauss_seidel")):
        assert kv.solve(A, b).converged


def weighted_laplacian(side, dtype):
    i, j = sp.triu(poisson(side, side), 1).nonzero()
    edges = sp.coo_array((np.exp(noise(len(i))), (i, j)), shape=(side**2, side**2)).astype(dtype)
    return sp.csr_array(sp.diags_array((edges + edges.T).sum(axis=1)) - edges - edges.T)


@pytest.mark.parametrize("side", [5, 30, 150])
def test_row_sums_are_judged_in_the_precision_of_a(side):
    A, x = weighted_laplacian(side, np.float32), noise(side**2)
    b = A @ (x - x.mean())
    run = kv.solve(A, b - b.mean(), rtol=1e-6)
    assert (
        run.x.dtype == float and abs(run.x.mean()) < 1e-12 and "to within rounding" in run.message
    )
    tight = quiet(A, b - b.mean(), rtol=1e-13)
    assert "lower precision" in tight.message and norm(tight.x - x + x.mean()) <= 1e-4 * norm(x)


def truss(side):
    """A plane grid of bars with diagonals, and its points."""
    points = np.indices((side, side)).reshape(2, -1).T + 0.1 * noise((side**2, 2))
    i, j = np.nonzero(np.triu(norm(points[:, None] - points, axis=2) < 1.8, 1))
    along = (points[i] - points[j]) / norm(points[i] - points[j], axis=1)[:, None]
    stretch = np.zeros((len(i), side**2, 2))
    stretch[np.arange(len(i)), i], stretch[np.arange(len(i)), j] = along, -along
    return sp.csr_array(stretch.reshape(len(i), -1).T @ stretch.reshape(len(i), -1))


@SINGULAR
@pytest.mark.parametrize("side", [3, 6, 15])
def test_a_free_truss_claims_only_what_was_found_and_a_loose_one_asks_for_a_support(side):
    A = truss(side)
    b = A @ noise(A.shape[0])
    run = kv.solve(A, b)
    assert residual(A, b, run.x) <= 1e-8 and "least norm" not in run.message
    with pytest.warns(kv.ConvergenceWarning, match="looks singular.*support"):
        run = kv.solve(A[2:, 2:], np.tile([0, -1.0], side**2 - 1))
    assert run.relative_residual <= 1 and "Raise rtol" not in run.message


def test_least_norm_is_claimed_of_a_laplacian_and_not_of_stated_vectors():
    A = graph_laplacian(6, 6)
    assert "dimension 1, and x is the solution of least norm" in kv.solve(A, A @ noise(36)).message
    stated = kv.solve(aslinearoperator(A), A @ noise(36), nullspace=np.ones(36))
    assert "least norm" not in stated.message and "may have more" in stated.message


@pytest.mark.parametrize("order", [1, 2])
def test_a_stiff_smoother_is_never_called_singular(order):
    n = 20_000
    D = sp.diags_array(
        [[-1.0, 1], [1.0, -2, 1]][order - 1], offsets=range(order + 1), shape=(n - order, n)
    )
    b = 1 + np.sin(np.linspace(0, 5, n))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = kv.solve(A := sp.eye_array(n) + 1e15 * D.T @ D, b)
    assert "singular" not in run.message
    if run.converged:
        assert kv.certify(A, b, run.x).error.upper <= 1e-8 * norm(run.x)
    else:
        assert "precision" in run.message
    A = sp.eye_array(n) + 1e9 * D.T @ D
    with pytest.warns(kv.ConvergenceWarning, match="x is as good as the precision allows"):
        x = kv.solve(A, b, rtol=1e-8).x
    assert kv.certify(A, b, x).error.upper <= 1e-7 * norm(x)


def test_a_start_that_meets_the_tolerance_comes_back_unchanged_and_that_is_said():
    A, u = sp.eye_array(100) + 0.1 * graph_laplacian(10, 10), np.full(100, 300.0)
    solver = kv.Solver(A)
    message = solver.solve(u + 1e-6, u, rtol=1e-8).message
    assert "came back unchanged" in message and "stop='initial_residual'" in message
    assert_allclose(solver.solve(u + 1e-6, u).x - u, 1e-6, rtol=1e-6)
    assert_allclose(
        solver.solve(u + 1e-6, u, stop="initial_residual", rtol=1e-4).x - u, 1e-6, rtol=1e-3
    )


def test_the_remedy_for_asymmetry_works():
    A = np.array([[1.0, 3], [2, 1]])
    with pytest.raises(kv.NotSymmetricError, match="general matrices"):
        kv.solve(A, [1, 1])
    with pytest.raises(kv.NotSymmetricError, match="'gauss_seidel'"):
        kv.solve(A + 4 * np.eye(2), [1, 1])
    assert kv.solve(A + 4 * np.eye(2), [1, 1], method="gauss_seidel").converged


def test_a_named_factor_keeps_the_tiny_entries_of_a_heat_step():
    A, b = sp.eye_array(10_000) + poisson(100, 100), 1.0 * (np.arange(10_000) == 5050)
    x = kv.solve(A, b, preconditioner="cholesky").x
    assert x.min() > 0 and (abs(b - A @ x) <= 1e-12 * x).all()


@pytest.mark.parametrize("size", [1e-310, 1e308])
def test_the_geometry_names_the_cause_where_lapack_would_fail(size):
    A = size * np.array([[1.5, 1], [1, 1.5]])
    if size > 1:
        with pytest.raises(ValueError, match="an eigenvalue of A overflows"):
            kv.Quadratic(A, [1, 1]).sphere([1, 1])
    else:
        assert_allclose(kv.Quadratic(A, [1, 1]).sphere([1, 1]), (2.5 * size) ** 0.5)
