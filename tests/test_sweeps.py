"""Jacobi, Gauss–Seidel and SOR."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyamg.relaxation.relaxation import gauss_seidel

import kantorovich as kv
from kantorovich import theory
from reference import DTYPES, LAYOUTS, energy, noise, norm, problems, steps, sweep

SWEEPS = st.sampled_from(["forward", "backward", "symmetric"])


@given(
    st.sampled_from([1, 2, 7, 130, 600]),
    st.sampled_from(DTYPES),
    st.sampled_from(LAYOUTS),
    SWEEPS,
    st.floats(0.2, 1.8),
)
def test_sweeps_are_the_textbooks_without_symmetry(n, dtype, layout, direction, omega):
    A, b = (
        noise((n, n), n, dtype) + np.diag((3 * n + noise(n, 1, dtype)).astype(dtype)),
        noise(n, 2, dtype),
    )
    run, x = steps(layout(A), b, kv.SOR(omega, direction), 2), np.zeros_like(b)
    orders = {
        "forward": [range(n)],
        "backward": [range(n)[::-1]],
        "symmetric": [range(n), range(n)[::-1]],
    }
    for k in range(run.iterations):
        for order in orders[direction]:
            x = sweep(A, b, x, omega, order)
        assert_allclose(run.iterates[k + 1], x, atol=100 * np.finfo(dtype).eps * norm(x))
        assert run.history.objective[k + 1] == pytest.approx(
            np.vdot(x, A @ x / 2 - b).real, rel=1e-3, abs=1e-6
        )
    assert_allclose(steps(layout(A), b, "jacobi", 1).x, b / A.diagonal(), rtol=1e-5)


@pytest.mark.parametrize("direction", ["forward", "backward", "symmetric"])
def test_sweeps_agree_with_pyamg(direction):
    A, b, x = kv.gallery.poisson(70, 70), noise(4900), np.zeros(4900)
    gauss_seidel(A, x, b, iterations=5, sweep=direction)
    assert_allclose(steps(A, b, kv.SOR(1.0, direction), 5).x, x, atol=1e-13)


@pytest.mark.parametrize("side", [6, 200])
def test_multicolour_order_is_red_then_black(side):
    A, b = kv.gallery.poisson(side, side), noise(side * side)
    x, red = np.zeros_like(b), np.indices((side, side)).sum(axis=0).ravel() % 2 == 0
    for colour in (red, ~red) * 3:
        x[colour] += 1.3 * (b - A @ x)[colour] / 4
    for matrix in [A, A.toarray()] if side < 10 else [A]:
        assert_allclose(steps(matrix, b, kv.SOR(1.3, ordering="multicolor"), 3).x, x, atol=1e-13)


@given(problems(), st.floats(0.05, 1.95), SWEEPS)
def test_on_a_definite_matrix_f_never_rises_and_the_radius_is_below_one(problem, omega, direction):
    A, given_A, b = problem
    errors = energy(
        A, steps(given_A, b, kv.SOR(omega, direction), 8).iterates - np.linalg.solve(A, b)
    )
    assert (np.diff(errors) <= 1e-12).all()
    assert (
        abs(omega - 1) ** 2 - 1e-9 <= theory.spectral_radius(given_A, kv.SOR(omega, direction)) < 1
    )


def test_a_diagonal_matrix_takes_one_sweep():
    assert kv.solve(np.diag([2.0, -3, 5]), [1, 2, 3], method="gauss_seidel").iterations == 1


@pytest.mark.parametrize("omega", [0, 2, -1, 2.5, np.nan])
def test_omega_outside_its_range_is_refused(omega):
    with pytest.raises(ValueError, match="omega"):
        kv.SOR(omega)


@pytest.mark.parametrize("method", ["jacobi", "gauss_seidel", "sor"])
@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_a_zero_diagonal_is_refused_and_divergence_ends_early(method, layout):
    with pytest.raises(ValueError, match="zero on the diagonal, in row 1"):
        kv.solve(layout([[1.0, 2], [2, 0]]), [1, 1], method=method)
    A = layout([[1.0, 3], [2, 1]])
    with pytest.warns(kv.ConvergenceWarning, match="spectral radius"):
        run = kv.solve(A, [1, 1], method=method)
    assert run.status == "diverged" and run.iterations < 500 and np.isfinite(run.x).all()
    assert theory.spectral_radius(A, method) > 1


@pytest.mark.parametrize("shape", [(30,), (2000,), (12, 12), (150, 150)])
def test_radii_match_the_closed_forms(shape):
    A, jacobi = kv.gallery.poisson(*shape), np.cos(np.pi / (shape[0] + 1))
    best = 2 / (1 + np.sqrt(1 - jacobi**2))
    assert 1 - theory.spectral_radius(A, "jacobi") == pytest.approx(1 - jacobi, rel=1e-5)
    assert 1 - theory.spectral_radius(A, "gauss_seidel") == pytest.approx(1 - jacobi**2, rel=1e-5)
    assert theory.optimal_omega(A) == pytest.approx(best, rel=1e-7)
    assert theory.spectral_radius(A, "sor") == pytest.approx(best - 1, rel=1e-5)


def dense_radius(A, omega):
    return abs(
        np.linalg.eigvals(
            np.eye(len(A)) - np.linalg.solve(np.diag(A.diagonal() / omega) + np.tril(A, -1), A)
        )
    ).max()


@pytest.mark.parametrize("side", [6, 19])
@pytest.mark.parametrize("skew", [0, 0.1])
def test_radii_match_dense_eigenvalues_elsewhere(side, skew):
    near = sp.diags_array([1.0, 1, 1 + skew], offsets=[-1, 0, 1], shape=(side, side))
    A = sp.csr_array((9 + 6.2 * skew) * sp.eye_array(side**2) - sp.kron(near, near))
    dense = A.toarray()
    jacobi = abs(np.linalg.eigvals(np.eye(side**2) - dense / A[0, 0])).max()
    assert theory.spectral_radius(A, "jacobi") == pytest.approx(jacobi, rel=1e-6)
    for omega in (0.7, 1.0, 1.3):
        assert theory.spectral_radius(A, kv.SOR(omega)) == pytest.approx(
            dense_radius(dense, omega), rel=1e-5
        )
    least = min(dense_radius(dense, omega) for omega in np.linspace(1.2, 1.9, 8))
    assert dense_radius(dense, theory.optimal_omega(A)) <= least + 0.02


def test_youngs_formula_is_the_radius_of_the_iteration_matrix():
    A = kv.gallery.poisson(5, 7)
    for omega in (0.5, 1.0, 1.2, 1.9):
        assert theory.spectral_radius(A, kv.SOR(omega)) == pytest.approx(
            dense_radius(A.toarray(), omega)
        )


def test_sor_finds_an_omega_nearly_as_good_as_the_ideal():
    A, b = kv.gallery.poisson(200, 200), noise(40_000)
    own, ideal = (kv.solve(A, b, method=m) for m in ("sor", kv.SOR(2 / (1 + np.sin(np.pi / 201)))))
    assert own.iterations <= 1.2 * ideal.iterations
    assert f"{own.options.omega:.6g}" in own.message


def test_a_stored_zero_without_a_partner_does_not_disturb_the_colours():
    A, b = kv.gallery.poisson(4, 4).tocoo(), noise(16)
    padded = sp.csr_array((np.r_[A.data, 0.0], (np.r_[A.row, 0], np.r_[A.col, 5])), A.shape)
    method = kv.SOR(1.3, ordering="multicolor")
    assert padded.nnz == A.nnz + 1
    assert_allclose(steps(padded, b, method, 3).x, steps(A, b, method, 3).x, atol=1e-14)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_radius_beyond_the_range_of_a_float_is_infinite(sign):
    A = np.array([[1, 1e200], [sign * 1e200, 1]])
    assert theory.spectral_radius(A, "jacobi") == pytest.approx(1e200)
    assert theory.spectral_radius(A, "gauss_seidel") == np.inf
    with pytest.raises(ValueError, match="the iteration matrix overflows"):
        theory.spectral_radius(A, kv.SOR(1.5, "symmetric"))
