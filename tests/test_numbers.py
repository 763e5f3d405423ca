"""Numbers that people really bring."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, spsolve

import kantorovich as kv
from kantorovich._inputs.options import METHODS
from kantorovich.gallery import poisson
from reference import graph_laplacian, hermitian, noise, norm, quiet, residual

BOTH = pytest.mark.parametrize("layout", [sp.csr_array, lambda A: sp.csr_array(A).toarray()])


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_an_unreachable_tolerance_ends_promptly_as_stagnated(method):
    A, b = poisson(2000).astype(np.float32), noise(2000, dtype=np.float32)
    with pytest.warns(kv.ConvergenceWarning, match="within reach"):
        run = kv.solve(A, b, method=method, rtol=1e-7)
    assert run.status == "stagnated" and run.iterations < 8000
    assert run.relative_residual == pytest.approx(residual(A, b, run.x), rel=1e-3)
    assert run.relative_residual < 2 * residual(
        A, b, spsolve(A.astype(float), b).astype(np.float32)
    )


@pytest.mark.parametrize("method", METHODS)
def test_exact_cases_give_the_exact_answer(method):
    A = poisson(9)
    assert not kv.solve(A, np.zeros(9), method=method).x.any()
    assert not kv.solve(A, np.zeros(9), np.ones(9)).x.any()
    assert kv.solve(A, A @ np.ones(9), np.ones(9), method=method, rtol=0).iterations == 0
    assert_allclose(quiet(np.diag([1.0, 2, 4]), [1, 2, 4], method=method, rtol=0).x, 1, rtol=1e-15)


@pytest.mark.parametrize(
    "preconditioner", [None, "auto", "jacobi", "ssor", "ic", "amg", "fsai", "cholesky"]
)
@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 1e150), (np.float32, 1e30)])
@pytest.mark.parametrize("powers", [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)])
def test_scaling_changes_only_the_scale(preconditioner, dtype, size, powers):
    A, b, (s, t) = poisson(15, 15), noise(225), (size**p for p in powers)
    plain, run = (
        kv.solve(
            (A * u).astype(dtype), (b * v).astype(dtype), method="cg", preconditioner=preconditioner
        )
        for u, v in ((1, 1), (s, t))
    )
    assert abs(run.iterations - plain.iterations) <= 2
    assert_allclose(run.x.astype(float) * (s / t), plain.x, atol=1e-3)


@pytest.mark.parametrize("method", list(METHODS)[2:])
@pytest.mark.parametrize("stop", ["residual", "step", "objective"])
def test_no_method_or_rule_has_an_absolute_threshold(method, stop):
    A, b = poisson(4, 4), noise(16)
    counts = [
        kv.solve(A * s, b * t, method=method, stop=stop).iterations
        for s, t in ((1, 1), (1e150, 1e-100), (1e-150, 1e100))
    ]
    assert max(counts) - min(counts) <= 2


def test_convergence_on_the_last_step_allowed_counts():
    A, b = poisson(12, 12), noise(144)
    needed = kv.solve(A, b, method="cg")
    assert kv.solve(A, b, method="cg", maxiter=needed.iterations).converged
    assert not quiet(A, b, method="cg", maxiter=needed.iterations - 1).converged
    assert kv.solve(A, b, needed.x, maxiter=0).converged


@pytest.mark.parametrize("side", [10, 150])
@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_mixed_units_and_penalty_rows_are_solved_in_every_row(side, penalty):
    A, n = poisson(side, side), side * side
    scale, x = 10 ** np.random.default_rng(0).uniform(-6, 6, n), noise(n)
    scaled = sp.diags_array(scale) @ A @ sp.diags_array(scale)
    assert_allclose(kv.solve(scaled, scale * (A @ x)).x * scale, x, atol=1e-3)
    held = graph_laplacian(side, side) + sp.diags_array(penalty * (np.arange(n) < side))
    assert_allclose(kv.solve(held, held @ x).x, x, atol=1e-4)


@BOTH
@pytest.mark.parametrize("preconditioner", [None, "jacobi", "ic", "amg", "cholesky"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_singular_laplacian_gets_its_solution_of_least_norm(layout, preconditioner, sign):
    A = sign * sp.block_diag(
        [graph_laplacian(12, 12), 0.1 * graph_laplacian(30), [[0.0]], poisson(5)]
    )
    b = A @ noise(180)
    run = kv.solve(layout(A), b, noise(180, 1), preconditioner=preconditioner, rtol=1e-11)
    assert_allclose(run.x, np.linalg.pinv(A.toarray(), 1e-10) @ b, atol=1e-7)
    assert "dimension 3" in run.message
    with pytest.raises(kv.InconsistentSystemError, match="norm 12"):
        kv.solve(layout(A), b + (np.arange(180) < 144))


@pytest.mark.parametrize("free", [0, 1, 3, 5000])
@pytest.mark.parametrize("shuffled", [False, True])
def test_components_that_float_are_found_among_many_that_are_held(free, shuffled):
    held = graph_laplacian(6) + sp.diags_array([0.0, 0, 0, 0, 0, 1])
    A = sp.block_diag([held] * 40 + [graph_laplacian(3)] * free + [held, poisson(70, 70)], "csr")
    n = A.shape[0]
    order = np.random.default_rng(free).permutation(n) if shuffled else np.arange(n)
    x = noise(n)
    floating = x[240 : 240 + 3 * free].reshape(free, 3)
    floating -= floating.mean(axis=1, keepdims=True)
    run = kv.solve(A[order][:, order].sorted_indices(), (A @ x)[order], noise(n, 1), rtol=1e-12)
    assert_allclose(run.x, x[order], atol=1e-7)
    assert (f"dimension {free}," in run.message) == (free > 0)


@pytest.mark.parametrize("wrap", [np.array, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, complex])
def test_other_null_vectors_can_be_stated(wrap, dtype):
    A = hermitian(np.r_[0, 0, np.geomspace(1, 1e4, 40)], dtype=dtype)
    null, b = np.linalg.eigh(A)[1][:, :2] @ [[1, 2], [3, 4]], A @ noise(42)
    assert_allclose(
        kv.solve(wrap(A), b, nullspace=null, rtol=1e-11).x, np.linalg.pinv(A, 1e-10) @ b, atol=1e-6
    )
    with pytest.raises(ValueError, match="not a null vector"):
        kv.solve(wrap(A), b, nullspace=noise(42))


@BOTH
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shape", [(12, 12), (9,)])
def test_identity_boundary_rows_are_eliminated(layout, sign, shape):
    inside = np.pad(np.ones([side - 2 for side in shape]), 1).ravel()
    A, b = (
        sp.diags_array(sign * inside) @ poisson(*shape) + sp.diags_array(1 - inside),
        noise(inside.size),
    )
    assert_allclose(
        kv.solve(layout(A), b, rtol=1e-12).x, np.linalg.solve(A.toarray(), b), atol=1e-9
    )
    with pytest.raises(kv.NotSymmetricError):
        kv.solve(layout(A), b, method="cg")


@BOTH
def test_a_negative_definite_laplacian_is_solved_by_auto_alone(layout):
    A, b = layout(-poisson(12, 12)), noise(144)
    assert residual(A, b, kv.solve(A, b).x) <= 1e-8
    with pytest.raises(kv.NotPositiveDefiniteError, match="negative definite"):
        kv.solve(A, b, method="cg")


@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("rounding", [1e-16, 1e-7])
def test_asymmetry_at_rounding_level_is_solved_as_given(layout, rounding):
    A, b = hermitian(np.geomspace(1, 1e3, 70)) * (1 + rounding * noise((70, 70))), noise(70)
    run = kv.solve(layout(A), b, rtol=1e-11)
    assert residual(A, b, run.x) <= 1.01e-11


@BOTH
def test_asymmetry_is_refused_with_a_pair_and_a_way_out(layout):
    A = np.eye(3)
    A[0, 1], A[2, 1], A[1, 2] = 1, 0.5, 0.25
    with pytest.raises(
        kv.NotSymmetricError, match=r"A\[0, 1\] = 1 but A\[1, 0\] = 0.*gauss_seidel"
    ):
        kv.solve(layout(A), np.ones(3))
    for triangle, name in ((sp.tril, "lower"), (sp.triu, "upper")):
        with pytest.raises(kv.NotSymmetricError, match=f"Only its {name} triangle"):
            kv.solve(layout(triangle(poisson(9, 9))), np.ones(81))
    with pytest.raises(kv.NotSymmetricError, match="Hermitian"):
        kv.solve(layout(np.array([[2, 1j], [1j, 2]])), np.ones(2))


@BOTH
@pytest.mark.parametrize("method", ["auto", "cg", "steepest_descent"])
def test_indefiniteness_is_refused_with_its_row_or_direction(layout, method):
    with pytest.raises(kv.NotPositiveDefiniteError, match="row 1"):
        kv.solve(layout(np.diag([1.0, -2, 3])), np.ones(3), method=method)
    A = poisson(20, 20) - 0.5 * sp.eye_array(400)
    with pytest.raises(kv.NotPositiveDefiniteError, match="direction") as caught:
        kv.solve(layout(A), noise(400), method=method)
    assert caught.value.direction @ A @ caught.value.direction < 0


@BOTH
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_and_infinity_are_located(layout, bad):
    A, good, spoiled = poisson(70).toarray(), np.ones(70), np.r_[1, 1, bad, np.ones(67)]
    with pytest.raises(ValueError, match=r"b\[2\]"):
        kv.solve(layout(A), spoiled)
    with pytest.raises(ValueError, match=r"x0\[2\]"):
        kv.solve(layout(A), good, spoiled)
    with pytest.raises(ValueError, match="A returned NaN"):
        kv.solve(lambda v: spoiled, good)
    with pytest.raises(ValueError, match="preconditioner returned NaN"):
        kv.solve(layout(A), good, preconditioner=lambda v: spoiled)
    A[3, 40] = bad
    with pytest.raises(ValueError, match=r"A\[3, 40\]"):
        kv.solve(layout(A), good)


def test_an_answer_that_overflows_is_not_converged():
    run = quiet(1e-200 * poisson(5), 1e200 * np.ones(5))
    assert not run.converged and np.isfinite(norm(run.x))


def test_an_unknown_null_vector_never_leaves_x_worse_than_zero():
    A = graph_laplacian(60, 60)
    scale = sp.diags_array(A.diagonal() ** -0.5)
    with pytest.warns(kv.ConvergenceWarning, match="state its nullspace"):
        assert kv.solve(scale @ A @ scale, noise(3600)).relative_residual <= 1


@pytest.mark.parametrize("size", [1e-320, 1.5e308])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_stated_null_vector_may_have_any_length(dtype, size):
    A = np.array([[1, 1], [1, 1]], dtype)
    assert_allclose(kv.solve(A, [2, 2], [5, 0], nullspace=[size, -size]).x, [1, 1])


def test_a_preconditioner_that_overflows_is_named():
    with pytest.raises(ValueError, match="the preconditioner overflows"):
        kv.spectrum(1e-310 * poisson(3), preconditioner="jacobi")


def test_a_count_of_steps_may_be_beyond_the_range_of_a_float():
    count = kv.theory.iterations_needed(1e308, np.exp(-100))
    assert count / 10**308 == pytest.approx(50)
