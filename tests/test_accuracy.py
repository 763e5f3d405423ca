"""The default answer is as good as a direct solver's, or says that it is not."""

import os
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import accuracy
import kantorovich as kv
from accuracy import answer, answers, direct_solver, enforced, penalised
from kantorovich.gallery import poisson
from reference import graph_laplacian, hermitian, noise, norm, quiet, residual

FOLDER = os.environ.get("KANTOROVICH_MATRICES")
#: The assembled systems that need no package beyond those of the tests.
ASSEMBLED = [*accuracy.systems.PRACTICE, "pedigree", "followers"]
GROUPS = {
    "generated": accuracy.generated(),
    "weakly coupled": accuracy.weakly_coupled(),
    "small entries": accuracy.small_entries(),
    "assembled": {name: accuracy.assembled()[name] for name in ASSEMBLED},
    "real": accuracy.real(Path(FOLDER)) if FOLDER else {},
}


@pytest.mark.parametrize("group", GROUPS)
def test_every_answer_is_as_good_as_a_direct_solvers_and_few_are_doubted(group):
    if not GROUPS[group]:
        pytest.skip("KANTOROVICH_MATRICES does not name a folder of test data")
    found = {
        (name, one.side): one for name, build in GROUPS[group].items() for one in answers(*build())
    }
    assert not [key for key, one in found.items() if not one.as_good_as_direct]
    assert not [key for key, one in found.items() if one.silently_wrong]
    right = sum(one.error <= accuracy.RIGHT for one in found.values())
    assert 100 * sum(one.needlessly_doubted for one in found.values()) <= right
    assert right >= 0.97 * len(found)


def test_the_reference_agrees_with_a_proof():
    A, b = accuracy.graded(30, 12)
    assert kv.certify(A, b, x := direct_solver(A)(b)).error.upper <= 1e-12 * norm(x)


@pytest.mark.parametrize("penalty", [1e2, 1e5, 1e7, 5e7, 1e8, 1e12, 1e20, 1e30])
@pytest.mark.parametrize(
    "options",
    [
        {},
        *({"stop": stop} for stop in ("initial_residual", "step", "objective", "error")),
        *({"preconditioner": name} for name in ("jacobi", "ssor", "ic", "amg", "cholesky")),
        {"rtol": 1e-10},
        {"rtol": 1e-6},
    ],
    ids=str,
)
def test_a_penalty_of_any_size_is_solved_from_any_start_and_the_estimate_knows(penalty, options):
    A, b = penalised((12, 12, 12), penalty)
    exact = direct_solver(A)(b)
    for x0 in (None, np.full(len(b), 20.0), np.where(b > 0, exact, 0.9 * exact)):
        one = answer(A, b, exact, x0=x0, **options)
        assert one.error <= 100 * options.get("rtol", 1e-8)
        assert one.run.converged and not one.warned
        assert one.error <= 30 * one.run.error_estimate <= 1e3 * max(one.error, 1e-15)


@pytest.mark.parametrize("penalty", [1e7, 1e30])
@pytest.mark.parametrize("preconditioner", [None, "amg"])
def test_a_run_that_is_cut_short_is_right_or_not_converged(penalty, preconditioner):
    A, b = penalised((12, 12, 12), penalty)
    exact, verdicts = direct_solver(A)(b), set()
    for maxiter in (*range(15), *range(15, 90, 5)):
        one = answer(A, b, exact, maxiter=maxiter, preconditioner=preconditioner)
        assert one.run.iterations <= maxiter and one.run.converged != one.warned
        assert one.error <= (1e-5 if one.run.converged else 30 * one.run.error_estimate)
        verdicts.add(one.run.status)
    assert verdicts == {"converged", "max_iterations"}


@pytest.mark.parametrize("penalty", [1e7, 1e12, 1e30])
def test_a_function_with_a_penalty_is_right_or_warns(penalty):
    A, b = penalised((10, 10, 10), penalty)
    inverse = sp.diags_array(1 / A.diagonal())
    assert not answer(aslinearoperator(A), b, exact := direct_solver(A)(b)).silently_wrong
    assert answer(aslinearoperator(A), b, exact, preconditioner=inverse).error <= 1e-6


@pytest.mark.parametrize("conductivity", [1e-20, 1e-12, 1e-6, 1, 1e6, 1e15])
@pytest.mark.parametrize("preconditioner", [None, "amg", "cholesky"])
@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array, lambda A: A.toarray()])
def test_identity_rows_are_as_if_removed_by_hand(conductivity, preconditioner, layout):
    A, b = enforced((24, 24), conductivity)
    for side in (b, noise(576)):
        one = answer(layout(A), side, direct_solver(A)(side), preconditioner=preconditioner)
        assert one.error <= 1e-8 and not one.warned and "48 identity rows" in one.run.message
        assert one.error <= 50 * one.run.error_estimate <= 2500 * max(one.error, 1e-15)


def test_an_answer_is_kept_as_a_start_and_a_wrong_one_with_a_small_residual_is_not():
    A, b = accuracy.rescaled((30, 30), 3)
    assert kv.solve(A, b, kv.solve(A, b).x, rtol=1e-8).iterations == 0
    A = accuracy.one_soft_direction(300, 1e-8)[0]
    b = A @ np.ones(300)
    wrong, exact = kv.solve(A, b, method="cg", preconditioner="jacobi").x, direct_solver(A)(b)
    assert residual(A, b, wrong) <= 1e-8 and norm(wrong - exact) > 0.01 * norm(exact)
    assert answer(A, b, exact, x0=wrong).error <= 1e-6


def test_each_column_is_held_to_the_rule():
    A, b = penalised((40, 40), 1e7)
    sides, direct = np.c_[b, noise(1600), 0 * b, A @ noise(1600)], direct_solver(A)
    for solve in (lambda b: kv.solve(A, b), kv.Solver(A).solve):
        for x, side in zip(solve(sides).x.T, sides.T, strict=True):
            assert norm(x - direct(side)) <= 1e-6 * norm(x)


def test_a_kept_solver_gives_the_same_answer_in_any_order_of_calls():
    A = accuracy.graded(60, 11)[0]
    sides = [A @ noise(60, seed) for seed in range(6)]
    one, other = kv.Solver(A), kv.Solver(A)
    forwards, backwards = [one.solve(b).x for b in sides], [other.solve(b).x for b in sides[::-1]]
    assert np.array_equal(forwards, backwards[::-1])


def test_a_stack_is_held_to_the_rule():
    A = np.stack([hermitian(np.geomspace(10.0**-k, 1, 4), k) for k in range(14)])
    b = A @ np.ones(4)
    for matrix, side, x in zip(A, b, kv.solve(A, b).x, strict=True):
        assert norm(x - direct_solver(matrix)(side)) <= 2e-6 * norm(x)
    with pytest.warns(kv.AccuracyWarning, match=r"System \[1\].*looks singular"):
        assert kv.solve([np.eye(2), [[1, 2], [2, 4]]], [1, 2]).converged


def test_named_methods_keep_their_rule():
    A, b = penalised((12, 12, 12), 1e12)
    run = kv.solve(A, b, method="cg", preconditioner="jacobi")
    assert run.converged and run.iterations == 1 and run.error_estimate > 0.01
    with pytest.warns(kv.ConvergenceWarning, match="precision"):
        kv.solve(poisson(50, 50).astype(np.float32), np.ones(2500, np.float32), method="cg")


def stiff_smoother():
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(1998, 2000))
    return sp.csr_array(sp.eye_array(2000) + 1e10 * D.T @ D), np.linspace(0, 1, 2000) ** 2


def in_single_precision():
    return poisson(50, 50).astype(np.float32), np.ones(2500, np.float32)


@pytest.mark.parametrize(("build", "rtol"), [(stiff_smoother, 1e-8), (in_single_precision, 1e-5)])
def test_the_floor_of_rounding_is_a_success_unless_rtol_is_given(build, rtol):
    A, b = build()
    exact = direct_solver(A.astype(float))(b.astype(float))
    for preconditioner in (None, "cholesky"):
        one = answer(A, b, exact, preconditioner=preconditioner)
        assert one.run.converged and not one.warned and "floor of rounding" in one.run.message
        assert one.run.relative_residual > rtol >= one.error
    assert one.run.iterations <= 2
    with pytest.warns(kv.ConvergenceWarning, match="as good as the precision allows"):
        assert kv.solve(A, b, rtol=rtol).status == "stagnated"


def test_the_floor_is_no_success_for_numbers_that_were_rounded_on_their_way_in():
    near = 1 + Fraction(1, 10**12)
    A, b = [[near, 1], [1, near]], [1, 0.3]
    assert "floor of rounding" in kv.solve(np.array(A, float), b).message
    assert not quiet(A, b).converged


@pytest.mark.parametrize("weight", [1, 0.37, 12.3])
@pytest.mark.parametrize("side", [5, 30])
@pytest.mark.parametrize("exactly", [False, True])
def test_a_factor_of_a_singular_matrix_warns(weight, side, exactly):
    n = side * side
    districts = sp.eye_array(n, format="csr")[np.random.default_rng(0).integers(0, n, 5 * n)]
    X = sp.hstack([np.ones((5 * n, 1)), districts])
    A = X.T @ X + sp.block_diag([[[0]], weight * graph_laplacian(side, side)])
    b = X.T @ (np.ones(5 * n) if exactly else noise(5 * n))
    with pytest.warns(kv.AccuracyWarning, match="A looks singular") as caught:
        run = kv.solve(A, np.c_[0 * b, b], preconditioner="cholesky")
    assert run.converged and len(caught) == 1 and caught[0].filename == __file__
    assert residual(A, b, run.x[:, 1]) <= 1e-8


def test_an_error_that_no_step_can_lower_warns():
    A = accuracy.graded(12, 13)[0]
    with pytest.warns(kv.AccuracyWarning, match="no further step lowers it"):
        assert kv.solve(lambda v: A @ v, A @ np.ones(12), rtol=1e-14).converged


def plane_body(side, poisson_ratio):
    """Square elements in plane stress, with no support."""
    constant, slope = np.array([[12, 3, -6, -3, -6, -3, 0, 3], [-4, 3, -2, 9, 2, -3, 4, -9]]) / 24
    rows = [
        "01234567",
        "10765432",
        "27056341",
        "36507214",
        "45670123",
        "54321076",
        "63412705",
        "72143650",
    ]
    element = (constant + poisson_ratio * slope)[[list(map(int, row)) for row in rows]]
    first = np.array([(side + 1) * x + y for x in range(side) for y in range(side)])
    nodes = np.c_[first + 1, first + side + 2, first + side + 1, first]
    unknowns = (2 * nodes[:, :, None] + [0, 1]).reshape(-1, 8)
    places = np.repeat(unknowns, 8, axis=1).ravel(), np.tile(unknowns, 8).ravel()
    return sp.csr_array((np.tile(element.ravel() / (1 - poisson_ratio**2), side**2), places))


@pytest.mark.parametrize("poisson_ratio", [0.1, 0.2, 0.25, 0.3, 0.35])
@pytest.mark.parametrize("lift", [0, 2.0**-51])
def test_a_free_body_is_told_that_a_support_is_missing_and_where(poisson_ratio, lift):
    body = plane_body(8, poisson_ratio) + lift * sp.eye_array(162)
    A, b = sp.block_diag([poisson(50), body]), np.r_[np.ones(50), np.tile([0, -1.0], 81)]
    try:
        message = quiet(A, b).message
    except kv.InconsistentSystemError as error:
        message = str(error)
    assert "support" in message and "project=True" not in message and "identity" not in message
    assert int(message.lower().split("unknown ")[1].split()[0]) >= 50
