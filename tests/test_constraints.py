"""`solve` and `Solver` with constraints, against the null-space method in dense arithmetic."""

import json
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import kantorovich as kv
from kantorovich._cli import main
from reference import backward_error

WAYS = {
    "chosen": lambda A: (A, {}),
    "dense": lambda A: (A.toarray(), {}),
    "columns": lambda A: (sp.csc_array(A), {}),
    "no factor": lambda A: (A, {"factor_budget": 0}),
    "function": lambda A: (aslinearoperator(A), {}),
}
each_way = pytest.mark.parametrize("way", WAYS)


def solve(way, A, b, C, d, **options):
    A, more = WAYS[way](A)
    return kv.solve(A, b, constraints=(C, d), **more, **options)


def minimiser(A, b, C, d):
    A, C = A.toarray(), sp.csr_array(C).toarray()
    Z, x = scipy.linalg.null_space(C), np.linalg.lstsq(C, d, rcond=1e-12)[0]
    return x + Z @ np.linalg.solve(Z.conj().T @ A @ Z, Z.conj().T @ (b - A @ x))


def free_chain(n):
    """A chain of springs that nothing holds."""
    stretch = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    return sp.csr_array(stretch.T @ sp.diags_array(1 + np.arange(n - 1) % 3 / 7) @ stretch)


def ties(n, left, right):
    rows = sp.eye_array(n, format="csr")
    return rows[left] - rows[right]


def assert_optimal(result, A, b, C, d, tolerance=1e-9):
    exact = minimiser(A, b, C, d)
    assert result.converged
    assert_allclose(result.x, exact, rtol=0, atol=tolerance * abs(exact).max())
    reactions = sp.csr_array(C).conj().T @ result.multipliers
    assert_allclose(
        A @ result.x + reactions, b, rtol=0, atol=1e-11 * (abs(A) @ abs(exact) + abs(b)).max()
    )


@given(
    st.integers(0, 2**32),
    st.sampled_from([*WAYS]),
    st.sampled_from(["definite", "singular", "indefinite"]),
    st.booleans(),
    st.booleans(),
)
def test_random_problems_with_dense_and_redundant_rows_have_their_minimiser(
    seed, way, kind, is_complex, redundant
):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 60)
    m = rng.integers(1, n + 1)

    def draw(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    C = draw(m, n) * (rng.random((m, n)) < 1.5 / n) / 4 + np.eye(m, n)
    C[0] = 1 + draw(n) / n
    A = free_chain(n) + sp.eye_array(n) * (kind != "singular")
    A = sp.csr_array(A - 10 * (kind == "indefinite") * C[-1:].conj().T @ C[-1:])
    if redundant:
        C = np.vstack([C, C[-1] + 2 * C[m // 2], np.zeros(n)])
    b, d = draw(n), C @ draw(n)
    assert_optimal(solve(way, A, b, sp.csr_array(C), d), A, b, C, d)


@each_way
def test_a_body_is_held_by_its_ties_alone(way):
    grid = kv.gallery.poisson(12, 12)
    A = sp.block_diag([grid, 1e3 * (grid - sp.diags_array(grid.sum(axis=1)))], format="csr")
    C, b = ties(288, np.arange(132, 144), np.arange(144, 156)), np.cos(np.arange(288.0))
    result = solve(way, A, b, C, None)
    assert_optimal(result, A, b, C, np.zeros(12))
    x = result.x
    assert_allclose(result.history.objective[-1], x @ A @ x / 2 - b @ x)
    assert (
        len(result.history.residual_norm) == len(result.history.step) + 1 == result.iterations + 1
    )


@pytest.mark.parametrize("preconditioner", ["jacobi", "ic", "amg", "ssor", "cholesky"])
def test_each_preconditioner_reaches_the_backward_error_of_a_direct_solver(preconditioner):
    A, b = kv.gallery.poisson(30, 30), np.cos(np.arange(900.0))
    C, d = sp.csr_array(np.kron(np.eye(3), np.ones(300))), np.arange(3.0)
    result = kv.solve(A, b, constraints=(C, d), preconditioner=preconditioner)
    K = sp.block_array([[A, C.T], [C, None]], format="csr")
    assert result.preconditioner == preconditioner and "3 constraints" in result.message
    assert backward_error(K, np.r_[b, d], np.r_[result.x, result.multipliers]) < 2e-14


def test_a_tie_does_not_spoil_an_ill_conditioned_beam():
    """Two halves that are tied at two points bend as the whole does. The condition number is 1e13."""
    n = 1500
    half = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(749, 751))
    A = sp.csr_array(sp.block_diag([half.T @ half] * 2))
    C = sp.vstack([sp.eye_array(2, n + 2), ties(n + 2, [749, 750], [751, 752])])
    x = kv.solve(A, np.eye(1, n + 2, n + 1)[0], constraints=(C, None)).x
    assert_allclose(x[-1], (n - 2) * (n - 1) * (2 * n - 3) / 6, rtol=1e-7)


@each_way
def test_an_unknown_without_stiffness_follows_its_constraints(way):
    A = sp.block_diag([kv.gallery.poisson(20), sp.csr_array((1, 1))], format="csr")
    C, b = ties(21, [3, 9, 15], [20] * 3), np.arange(21.0)
    assert_optimal(solve(way, A, b, C, np.ones(3)), A, b, C, np.ones(3))


@each_way
@pytest.mark.parametrize("gap", [1, 1e-7])
def test_contradictory_constraints_are_refused(way, gap):
    C = ties(30, [0, 1, 2], [1, 2, 0])
    with pytest.raises(kv.InconsistentSystemError, match=r"contradict.* row [012] of C"):
        solve(way, kv.gallery.poisson(30), np.ones(30), C, [1, 1, gap - 2])


@each_way
def test_a_body_that_is_left_free_is_named_as_singular(way):
    A = sp.block_diag([kv.gallery.poisson(40), free_chain(40)], format="csr")
    with pytest.raises(kv.NotPositiveDefiniteError, match="singular") as caught:
        solve(way, A, np.ones(80), ties(80, [0, 45], [5, 50]), None)
    assert caught.value.index >= 40


def test_a_free_body_is_named_even_without_a_load():
    with pytest.raises(kv.NotPositiveDefiniteError, match="singular"):
        kv.solve(free_chain(40), np.zeros(40), constraints=(ties(40, [0], [39]), [1]))


@each_way
def test_a_matrix_that_is_indefinite_on_the_null_space_is_refused(way):
    A = sp.csr_array(kv.gallery.poisson(30) - 0.5 * sp.eye_array(30))
    with pytest.raises(
        kv.NotPositiveDefiniteError, match="not positive definite on the null space"
    ):
        solve(way, A, np.arange(30.0), np.ones(30), [0])


@each_way
def test_no_rows_and_as_many_rows_as_unknowns(way):
    A, b = kv.gallery.poisson(9), np.arange(9.0)
    free = solve(way, A, b, np.zeros((0, 9)), np.zeros(0))
    assert_allclose(free.x, np.linalg.solve(A.toarray(), b))
    assert free.multipliers.shape == (0,)
    fixed = solve(way, A, b, np.eye(9), None)
    assert_allclose(np.r_[fixed.x, fixed.multipliers], np.r_[np.zeros(9), b], atol=1e-13)


@pytest.mark.parametrize("budget", [0, 1e9])
def test_a_solver_takes_columns_updates_and_pickles(budget):
    A, C = kv.gallery.poisson(15, 15), ties(225, np.arange(15), np.arange(210, 225))
    B, D = np.cos(np.arange(450.0)).reshape(225, 2), np.arange(30.0).reshape(15, 2)
    solver = kv.Solver(A, constraints=(lent := C.copy()), factor_budget=budget)
    lent.data[:] = 0
    for matrix in (A, 3 * A, sp.csr_array(A @ A + A), A.toarray()):
        solver.update(matrix)
        for own in (solver, pickle.loads(pickle.dumps(solver))):
            result = own.solve(B, d=D)
            assert result.multipliers.shape == D.shape
            for column, b, d in zip(result.columns, B.T, D.T, strict=True):
                assert_optimal(column, sp.csr_array(matrix), b, C, d)
    with pytest.raises(kv.NotSymmetricError):
        solver.update(sp.triu(A))
    assert_optimal(solver.solve(B[:, 0]), A, B[:, 0], C, np.zeros(15))


@pytest.mark.parametrize("way", ["chosen", "no factor"])
def test_the_bits_do_not_depend_on_the_threads(way):
    A, b = kv.gallery.poisson(150, 150), np.cos(np.arange(22500.0))
    one, three = (solve(way, A, b, np.ones(22500), 1, threads=threads).x for threads in (1, 3))
    assert_array_equal(one, three)


def test_tolerances_limits_and_single_precision():
    A, b, C = kv.gallery.poisson(25, 25), np.cos(np.arange(625.0)), np.ones((1, 625))
    full, rough = (solve("function", A, b, C, [1], rtol=rtol) for rtol in (None, 1e-4))
    assert rough.iterations < full.iterations and rough.relative_residual <= 1e-4
    assert_allclose(rough.x, full.x, atol=1e-2 * abs(full.x).max())
    with pytest.warns(kv.ConvergenceWarning, match="maxiter"):
        assert solve("function", A, b, C, [1], maxiter=3).iterations == 3
    single = kv.solve(A.astype("f"), b.astype("f"), constraints=(C.astype("f"), np.ones(1, "f")))
    assert single.x.dtype == single.multipliers.dtype == np.float32
    assert_allclose(single.x, full.x, atol=1e-5)


@pytest.mark.parametrize(
    "option",
    [
        {"stop": "error"}, {"method": "sor"}, {"nullspace": np.ones(4)}, {"callback": print},
        {"keep_iterates": True}, {"project": True}, {"risk": 0.1}, {"columns": False},
        {"smallest_eigenvalue": 0.1},
    ],
)  # fmt: skip
def test_what_does_not_combine_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"(?=.*constraints).*{next(iter(option))}"):
        kv.solve(np.eye(4), np.ones(4), constraints=(np.ones(4), 0), **option)


def test_a_solver_refuses_what_would_ignore_its_constraints():
    solver = kv.Solver(np.eye(4), constraints=np.ones(4))
    for call in (
        solver.logdet,
        solver.as_inverse,
        solver.as_preconditioner,
        lambda: solver.certify(1, 1),
    ):
        with pytest.raises(ValueError, match="does not combine with constraints"):
            call()
    with pytest.raises(ValueError, match="constraints=C"):
        kv.Solver(np.eye(4)).solve(np.ones(4), d=[1])


@pytest.mark.parametrize(
    ("constraints", "error", "cause"),
    [
        (np.ones((2, 4)), TypeError, "pair"),
        ((np.ones((1, 3)), [0]), ValueError, r"C must have shape \(m, 4\)"),
        ((np.ones((1, 4)), [0, 0]), ValueError, "d must have shape"),
        (([1, 1, np.nan, 1], [0]), ValueError, "C holds NaN"),
        ((np.ones(4), [np.inf]), ValueError, r"d\[0\] is infinite"),
    ],
)
def test_bad_constraints_are_named(constraints, error, cause):
    with pytest.raises(error, match=cause):
        kv.solve(np.eye(4), np.ones(4), constraints=constraints)


def test_an_indefinite_matrix_is_pointed_to_both_remedies():
    for call in (lambda K: kv.solve(K, [1, 2]), kv.Solver):
        with pytest.raises(kv.NotPositiveDefiniteError, match=r"constraints.*ldl_factor"):
            call(np.array([[1.0, 1], [1, 0]]))


def test_the_command_line_takes_constraints(tmp_path, capsys):
    kv.write(tmp_path / "C.mtx", sp.csr_array([[1.0, 1.0]]))
    x = tmp_path / "x.npy"
    words = ["solve", "[1 0; 0 3]", "[0 0]", "--constraints", str(tmp_path / "C.mtx"), "4"]
    assert main([*words, "--json", "-o", str(x)]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["multipliers"], [-3])
    assert_allclose(np.load(x), [3, 1])
    assert main([*words, "-o", str(tmp_path / "C.mtx")]) == 2
    assert "overwrite an input" in capsys.readouterr().err
