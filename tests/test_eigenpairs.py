"""`eigenpairs`, against LAPACK and closed forms."""

import _thread
import io
import json
import signal
import sys
import threading

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import kantorovich as kv
from kantorovich import _eigenpairs
from kantorovich._cli import main

WAYS = {
    "factor": lambda A: (A, {"preconditioner": "cholesky"}),
    "dense": lambda A: (A.toarray(), {}),
    "no factor": lambda A: (A, {"factor_budget": 0}),
    "multigrid": lambda A: (A, {"preconditioner": "amg"}),
    "function": lambda A: (aslinearoperator(A), {}),
}
each_way = pytest.mark.parametrize("way", WAYS)


def lowest(way, A, k, M=None, **options):
    A, more = WAYS[way](sp.csr_array(A))
    return kv.eigenpairs(A, k, M, **more, **options)


def grid_values(*sides):
    lines = np.ix_(*(4 * np.sin(np.pi / 2 * np.arange(1, n + 1) / (n + 1)) ** 2 for n in sides))
    return np.sort(sum(lines).ravel())


def free(A):
    return sp.csr_array(A - sp.diags_array(A.sum(axis=1)))


def assert_lowest(found, exact, A, M=None):
    X, k = found.vectors, len(found.values)
    MX = X if M is None else M @ X
    rounding = 1e-14 * abs(A).max() * (abs(X) ** 2).sum(axis=0).max()
    assert found.converged and (np.diff(found.values) >= 0).all()
    assert_allclose(found.values, exact[:k], rtol=0, atol=1e-9 * abs(exact[k - 1]) + rounding)
    assert (abs(found.values - exact[:k]) <= found.error_bounds + rounding).all()
    assert_allclose(X.conj().T @ MX, np.eye(k), atol=1e-10)
    assert (
        abs(A @ X - MX * found.values).max()
        <= 1e-6 * exact[k - 1] * abs(MX).max() + 1e-12 * abs(A).max() * abs(X).max()
    )


@given(
    st.integers(0, 2**32),
    st.sampled_from([*WAYS]),
    st.sampled_from(["identity", "lumped", "massless", "consistent"]),
    st.booleans(),
    st.booleans(),
)
def test_random_pencils_have_the_eigenvalues_of_lapack(seed, way, mass, is_singular, is_complex):
    rng = np.random.default_rng(seed)
    n = int(2 ** rng.uniform(0, 7.5))
    near = sp.diags_array([rng.uniform(0.5, 2, n - 1)], offsets=[1], shape=(n, n))
    far = sp.csr_array(rng.random((n, n)) * (rng.random((n, n)) < 1 / n))
    A = free(-(near + near.T + far + far.T)) + sp.diags_array(rng.random(n) * (not is_singular))
    masses = np.ones(n) if mass == "identity" else rng.uniform(0.2, 5, n)
    masses[1::3] *= mass != "massless"
    M = sp.diags_array(masses) + (near + near.T) / 25 * (mass == "consistent")
    if is_complex:
        phases = sp.diags_array(np.exp(1j * rng.uniform(0, 6, n)))
        A, M = (phases @ B @ phases.conj() for B in (A, M))
    k = int(np.count_nonzero(masses) ** rng.random() + 0.5)
    exact = 1 / scipy.linalg.eigvalsh(M.toarray(), (A + M).toarray())[: -k - 1 : -1] - 1
    found = lowest(way, A, k, None if mass == "identity" else M)
    assert_allclose(found.values, exact, atol=1e-9 * abs(exact[-1]) + 1e-12)
    assert_lowest(found, found.values, A + 0 * M, M)


@each_way
def test_triple_and_sextuple_eigenvalues_come_back_whole(way):
    A = kv.gallery.poisson(11, 11, 11)
    assert_lowest(lowest(way, A, 17), grid_values(11, 11, 11), A)


@each_way
@pytest.mark.parametrize("spread", [0, 1e-11, 1e-8, 1e-5])
def test_a_cluster_that_is_wider_than_a_block_comes_back_whole(way, spread):
    factors = 1.0 + spread * np.arange(21)
    A = sp.kron(sp.diags_array(factors), kv.gallery.poisson(30), format="csr")
    exact = np.sort(np.outer(factors, grid_values(30)).ravel())
    assert_lowest(lowest(way, A, 44), exact, A)


@each_way
@pytest.mark.parametrize("k", [3, 35, 45])
def test_many_free_bodies_and_isolated_vertices_need_no_shift(way, k):
    bodies = [free(kv.gallery.poisson(4 + j % 5, 3)) * (1 + j / 7) for j in range(25)]
    A = sp.block_diag([*bodies, sp.csr_array((10, 10))], format="csr")
    assert_lowest(lowest(way, A, k), np.linalg.eigvalsh(A.toarray()), A)


@each_way
def test_the_identity_and_zero_have_one_eigenvalue(way):
    for value in (0.0, 3.0):
        found = lowest(way, value * sp.eye_array(200), 20)
        assert found.converged
        assert_allclose(found.values, value, atol=1e-14)
        assert_allclose(found.vectors.T @ found.vectors, np.eye(20), atol=1e-12)


def test_a_beam_has_its_first_modes_though_its_condition_number_is_1e13():
    A = kv.gallery.poisson(3000)
    found = kv.eigenpairs(A @ A, 30)
    assert found.converged
    assert_allclose(found.values, grid_values(3000)[:30] ** 2, rtol=1e-6)


def test_supports_by_penalty_do_no_harm():
    A = kv.gallery.poisson(402) + sp.diags_array(np.r_[1e30, np.zeros(400), 1e30])
    assert_allclose(kv.eigenpairs(A, 5).values, grid_values(400)[:5], rtol=1e-10)


@each_way
@pytest.mark.parametrize(
    ("of_a", "of_m"), [(1e200, 1), (1e-200, 1), (1e150, 1e250), (1e-250, 1e-100)]
)
def test_units_do_not_matter(way, of_a, of_m):
    found = lowest(way, of_a * kv.gallery.poisson(12, 12), 4, np.full(144, of_m))
    assert found.converged
    assert_allclose(found.values, grid_values(12, 12)[:4] * (of_a / of_m), rtol=1e-9)
    assert_allclose(np.linalg.norm(found.vectors * of_m**0.5, axis=0), 1)


def test_single_precision_a_triangle_and_a_mass_that_is_a_function():
    A = free(kv.gallery.poisson(15, 15)) / 3
    exact = np.linalg.eigvalsh(A.toarray())[:5]
    single = kv.eigenpairs(A.astype("f"), 5)
    assert single.values.dtype == single.vectors.dtype == np.float32
    assert_allclose(single.values, exact, atol=1e-6)
    assert_allclose(kv.eigenpairs(sp.triu(A), 5, triangle="upper").values, exact, atol=1e-12)
    assert_allclose(kv.eigenpairs(A, 5, lambda v: 2 * v).values, exact / 2, atol=1e-12)
    assert_allclose(kv.eigenpairs(A.dot, 5, np.ones(225)).values, exact, atol=1e-12)


@pytest.mark.parametrize("way", ["factor", "multigrid"])
def test_the_bits_do_not_depend_on_the_threads(way):
    A, M = kv.gallery.poisson(130, 120), 2 + np.cos(np.arange(15600))
    one, three = (lowest(way, A, 9, M, threads=threads) for threads in (1, 3))
    assert_array_equal(one.values, three.values)
    assert_array_equal(one.vectors, three.vectors)


@pytest.mark.parametrize("preconditioner", [None, "amg", "jacobi", "cholesky"])
@pytest.mark.parametrize("is_free", [False, True])
def test_a_solver_lends_its_set_up(preconditioner, is_free):
    A = free(kv.gallery.poisson(20, 17)) if is_free else kv.gallery.poisson(20, 17)
    found = kv.Solver(A, preconditioner=preconditioner).eigenpairs(6)
    assert_lowest(found, np.linalg.eigvalsh(A.toarray()), A)
    assert found.preconditioner == (preconditioner or "cholesky")


def test_a_loose_tolerance_and_a_limit_leave_true_bounds():
    A, exact = kv.gallery.poisson(40, 30), grid_values(40, 30)
    rough, full = (lowest("function", A, 4, rtol=rtol) for rtol in (1e-3, None))
    with pytest.warns(kv.ConvergenceWarning, match="Not converged after 5"):
        cut = lowest("function", A, 4, maxiter=5)
    assert rough.converged and rough.iterations < full.iterations and not cut.converged
    for found in (rough, cut):
        residuals = np.linalg.norm(A @ found.vectors - found.vectors * found.values, axis=0)
        assert_allclose(found.error_bounds, residuals, rtol=1e-4)
        assert (abs(found.values[:, None] - exact).min(axis=1) <= found.error_bounds).all()


@pytest.mark.parametrize("k", [1, 2, 5, 12])
def test_the_inertia_confirms_a_count_that_may_end_within_a_cluster(k):
    found = kv.eigenpairs(free(kv.gallery.poisson(9, 9, 9)), k, np.full(729, 2), confirm=True)
    assert found.converged and found.confirmed


def test_the_inertia_finds_an_eigenvalue_that_was_missed(monkeypatch):
    A, whole = kv.gallery.poisson(20, 20), _eigenpairs.Eigenproblem._result

    def without_the_second(problem, found):
        result = whole(problem, found)
        return _eigenpairs.replace(result, values=np.delete(result.values, 1))

    monkeypatch.setattr(_eigenpairs.Eigenproblem, "_result", without_the_second)
    with pytest.warns(kv.ConvergenceWarning, match="shows 3 eigenvalues below"):
        found = kv.eigenpairs(A, 4, confirm=True)
    assert not found.converged and not found.confirmed


@each_way
@pytest.mark.parametrize("shift", [0.05, 1, 3.9, 5])
def test_an_indefinite_stiffness_is_refused(way, shift):
    with pytest.raises(kv.NotPositiveDefiniteError, match="A is not positive"):
        lowest(way, kv.gallery.poisson(20, 20) - shift * sp.eye_array(400), 3)


@pytest.mark.parametrize(
    ("M", "error", "cause"),
    [
        (np.r_[np.ones(99), -1], kv.NotPositiveDefiniteError, "M is not positive"),
        (
            kv.gallery.poisson(100) - 0.01 * sp.eye_array(100),
            kv.NotPositiveDefiniteError,
            "M is not positive",
        ),
        (np.eye(100)[::-1], kv.NotPositiveDefiniteError, "M is not positive"),
        (np.tri(100), kv.NotSymmetricError, "M is not symmetric"),
        (np.r_[np.nan, np.ones(99)], ValueError, "M.* NaN"),
        (np.eye(99), ValueError, "M must have shape"),
        (np.r_[1, 1, np.zeros(98)], ValueError, "only 2 eigenvalues"),
        (np.ones((100, 100)), ValueError, "only 1 eigenvalues"),
    ],
)
@pytest.mark.parametrize("way", ["factor", "no factor"])
def test_an_unfit_mass_is_named(way, M, error, cause):
    with pytest.raises(error, match=cause):
        lowest(way, kv.gallery.poisson(100), 3, M)


def test_k_is_from_zero_to_the_order():
    A = kv.gallery.poisson(70)
    assert kv.eigenpairs(A, 0).vectors.shape == (70, 0)
    assert_lowest(kv.eigenpairs(A, 70), grid_values(70), A)
    for k, cause in (71, "at most the order"), (-1, "k"), (2.5, "k"):
        with pytest.raises((ValueError, TypeError), match=cause):
            kv.eigenpairs(A, k)
    with pytest.raises(kv.NotSymmetricError):
        kv.eigenpairs(sp.triu(A), 1)


def test_a_bar_is_drawn_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    kv.eigenpairs(kv.gallery.poisson(30, 30), 3, progress=True)
    assert "eigenpairs 100%" in terminal.getvalue()


def test_ctrl_c_interrupts_it(request):
    # A process that a shell starts in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    A, timer = kv.gallery.poisson(300_000), threading.Timer(0.3, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        kv.eigenpairs(A, 3, preconditioner="jacobi")


def test_the_command_line_prints_values_and_writes_vectors(tmp_path, capsys):
    vectors = tmp_path / "modes.npy"
    assert (
        main(
            [
                "eigenpairs",
                "poisson1d:4",
                "[2; 2; 2; 2]",
                "-k",
                "2",
                "--json",
                "--confirm",
                "-o",
                str(vectors),
            ]
        )
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert_allclose(report["values"], grid_values(4)[:2] / 2)
    assert report["confirmed"] and np.load(vectors).shape == (4, 2)
    assert main(["eigenpairs", "[2 0; 0 8]", "-k", "1", "[1 0; 0 2]"]) == 0
    assert " 2 " in capsys.readouterr().out
    assert main(["eigenpairs", "two_by_two", "-k", "3"]) == 2


@pytest.mark.parametrize("seed", range(100))
def test_the_least_eigenvalue_of_a_graded_matrix_keeps_its_digits(seed):
    rng = np.random.default_rng(seed)
    couplings, scales = 1e-3 * rng.normal(size=(4, 4)), 10 ** rng.uniform(-12, 12, 4)
    balanced, grading = np.eye(4) + couplings + couplings.T, np.outer(scales, scales)
    # The greatest eigenvalue of the inverse is well conditioned.
    least = 1 / np.linalg.eigvalsh(np.linalg.inv(balanced) / grading)[-1]
    assert abs(kv.eigenpairs(balanced * grading, 1).values[0] / least - 1) < 1e-10
    assert kv.spectrum(balanced * grading, prove=True).smallest_bounds.lower > 0.99 * least
