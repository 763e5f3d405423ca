"""A `Solver` in a loop: what `update` keeps, and what recycling learns."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator, spsolve

import kantorovich as kv
from reference import DTYPES, graph_laplacian, noise, python, residual

GRID = kv.gallery.poisson(70, 70)
N = GRID.shape[0]


def moving(n, count):
    """A bump that passes slowly along the unknowns."""
    return [np.exp(-20 * (np.linspace(0, 1, n) - t) ** 2) for t in np.linspace(0.2, 0.6, count)]


def error(A, b, x):
    exact = spsolve(sp.csc_array(A), b)
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def work(solver):
    (setup,) = solver._system.setups.values()
    return setup.solver.affordable_analysis().work


def coupled(A, pairs):
    """A with a spring between each pair of unknowns."""
    i, j = np.transpose(pairs)
    edges = sp.coo_array((np.ones(len(i)), (i, j)), shape=A.shape)
    return sp.csr_array(A + sp.diags_array((edges + edges.T).sum(axis=1)) - edges - edges.T)


@given(st.integers(0, 2**32), st.integers(2, 400), st.integers(1, 6), st.integers(1, 20))
def test_a_factor_of_any_shape_solves_any_number_of_columns(seed, n, degree, columns):
    rng = np.random.default_rng(seed)
    pairs = rng.integers(n, size=(degree * n, 2))
    A, b = coupled(sp.eye_array(n), pairs), rng.standard_normal((n, columns))
    found = kv.Solver(A, preconditioner="cholesky").as_preconditioner() @ b
    assert np.allclose(found, np.linalg.solve(A.toarray(), b), rtol=0, atol=1e-12)


@pytest.mark.parametrize("columns", [1, 3, 7, 16])
def test_tall_fronts_give_the_same_bits_on_any_threads(columns):
    A, b = kv.gallery.poisson(25, 25, 25), noise((25**3, columns))
    one, many = (kv.solve(A, b, preconditioner="cholesky", threads=t, rtol=1e-13) for t in (1, 3))
    assert one.iterations == 1 and (one.x == many.x).all()
    assert (residual(A, b, one.x) < 1e-13).all()


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("columns", [4, 9, 16])
@pytest.mark.parametrize("preconditioner", ["jacobi", "amg"])
def test_columns_that_share_indexed_reads_have_the_bits_of_single_ones(
    preconditioner, columns, dtype
):
    pairs = np.r_[
        np.random.default_rng(0).integers(N, size=(4 * N, 2)), np.c_[[7] * 900, range(900)]
    ]
    A, b = coupled(GRID, pairs).astype(dtype), noise((N, columns)).astype(dtype)
    solver = kv.Solver(A, method="cg", preconditioner=preconditioner)
    together = solver.solve(b).x
    for c in (0, columns - 1):
        assert (solver.solve(b[:, c]).x == together[:, c]).all()


def test_many_columns_move_the_choice_to_a_factor():
    A, b = kv.gallery.poisson(32, 32, 32), noise((32**3, 128))
    assert kv.solve(A, b[:, 0]).preconditioner != "cholesky"
    assert kv.solve(A, b).preconditioner == kv.Solver(A).solve(b).preconditioner == "cholesky"


def test_a_pattern_that_loses_entries_or_is_stored_otherwise_keeps_its_analysis():
    wider = sp.csr_array(
        GRID + sp.eye_array(N) + sp.diags_array([0.1, 0.1], offsets=[-71, 71], shape=(N, N))
    )
    solver, b = kv.Solver(wider, preconditioner="cholesky"), noise(N)
    first, entries = work(solver), wider.tocoo()
    backwards = sp.csr_array(
        (wider.data[::-1], wider.indices[::-1], wider.nnz - wider.indptr[::-1])
    )[::-1]
    for A in (GRID, wider.tocsc(), entries, backwards):
        solver.update(A)
        assert work(solver) == first and residual(A, b, solver.solve(b).x) < 1e-12
    assert work(kv.Solver(GRID, preconditioner="cholesky")) < first


def test_a_pattern_that_gains_entries_keeps_its_ordering_until_that_no_longer_suits():
    solver, b = kv.Solver(GRID, preconditioner="cholesky"), noise(N)
    first, pairs = work(solver), np.random.default_rng(0).integers(N, size=(400, 2))
    few, many = coupled(GRID, pairs[:1]), coupled(GRID, pairs)
    solver.update(few)
    assert first < work(solver) < 1.5 * first and residual(few, b, solver.solve(b).x) < 1e-12
    assert work(solver) != work(kv.Solver(few, preconditioner="cholesky"))
    solver.update(many)
    assert work(solver) == work(kv.Solver(many, preconditioner="cholesky"))
    assert residual(many, b, solver.solve(b).x) < 1e-12


@pytest.mark.parametrize("kind", ["plain", "function", "identity rows", "singular", "negative"])
def test_earlier_solutions_halve_the_steps_and_each_answer_meets_the_rule(kind):
    A, sides = graph_laplacian(70, 70) if kind == "singular" else GRID, moving(N, 50)
    if kind == "identity rows":
        held = np.arange(N) % 70 == 0
        A = sp.csr_array(sp.diags_array(1.0 - held) @ A + sp.diags_array(1.0 * held))
    A = -A if kind == "negative" else A
    sides = [b - b.mean() for b in sides] if kind == "singular" else sides
    given, options = (
        (aslinearoperator(A), {}) if kind == "function" else (A, {"preconditioner": "amg"})
    )
    steps = {}
    for recycle in (False, True):
        solver = kv.Solver(given, recycle=recycle, **options)
        runs = [solver.solve(b) for b in sides]
        assert all(residual(A, b, run.x) <= 1e-8 for b, run in zip(sides, runs, strict=True))
        steps[recycle] = sum(run.iterations for run in runs)
    assert steps[True] < steps[False] / 2
    assert kind == "singular" or error(A, sides[-1], runs[-1].x) < 1e-6


@pytest.mark.parametrize("dtype", DTYPES)
def test_recycling_takes_every_number_type_and_several_columns(dtype):
    A = (GRID + sp.eye_array(N) / 10).astype(dtype)
    solver, scale = kv.Solver(A, preconditioner="jacobi", recycle=True), np.dtype(dtype).type(2)
    blocks = [np.c_[b, b[::-1], 0 * b].astype(dtype) for b in moving(N, 30)]
    runs = [solver.solve(b) for b in blocks]
    assert all(run.converged and not run.x[:, 2].any() for run in runs)
    assert runs[-1].iterations < runs[0].iterations
    solver.update(scale * A)
    assert solver.solve(blocks[-1]).iterations < runs[0].iterations / 2


def test_earlier_solutions_rest_while_they_do_not_repay_their_work():
    def recalled(sides):
        runs = [solver.solve(b, rtol=1e-8) for b in sides]
        assert all(residual(A, b, run.x) <= 1e-8 for b, run in zip(sides, runs, strict=True))
        starts = [run.history.residual_norm[0] for run in runs]
        return ~np.isclose(starts, np.linalg.norm(sides, axis=1), rtol=1e-12)

    A = GRID + sp.eye_array(N)
    solver = kv.Solver(A, preconditioner="jacobi", recycle=True)
    unrelated = recalled(noise((100, N)))
    assert unrelated[1:10].all() and 0 < unrelated[50:].mean() < 0.4
    assert recalled(moving(N, 40))[20:].all()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_solutions_at_the_ends_of_the_range_do_no_harm(scale):
    solver = kv.Solver(GRID, preconditioner="amg", recycle=True)
    for size, b in zip([scale, 1, 1 / scale, 1, scale], moving(N, 5), strict=True):
        assert residual(GRID, b, solver.solve(size * b).x / size) <= 1.001e-8


def test_the_first_residual_is_that_of_the_callers_own_start():
    solver, (first, second) = kv.Solver(GRID, preconditioner="amg", recycle=True), moving(N, 2)
    solver.solve(first), solver.solve(second)
    x0 = solver.solve(second, rtol=1e-12).x + 1e-3
    run = solver.solve(second, x0, stop="initial_residual", rtol=1e-6)
    assert run.converged and run.residual_norm <= 1e-6 * np.linalg.norm(second - GRID @ x0)
    assert not solver.solve(first, keep_iterates=True).iterates[0].any()


def test_an_old_factor_serves_until_the_matrix_has_drifted():
    A, b = kv.gallery.poisson(20, 20, 20), noise(8000)
    solver = kv.Solver(A, recycle=True)
    assert solver.solve(b).preconditioner == "cholesky"
    near = coupled(A, [(0, 1)])
    solver.update(near)
    run = solver.solve(noise((8000, 2))[:, 1])
    assert "earlier A" in run.message and run.iterations <= 4
    assert np.isclose(solver.logdet(), kv.Solver(near).logdet(), rtol=1e-13)
    weights = sp.diags_array(np.exp(3 * noise(8000)))
    solver.update(far := sp.csr_array(weights @ A @ weights))
    run = solver.solve(b)
    assert "earlier A" not in run.message and error(far, b, run.x) < 1e-6


def test_a_change_that_the_diagonal_does_not_show_is_still_solved():
    A, b = kv.gallery.poisson(20, 20, 20), noise(8000)
    solver = kv.Solver(A, recycle=True)
    for share in (0.999, 0.1, 0.999, 1.0, -0.5):
        new = A.copy()
        new.data[new.data < 0] *= share
        solver.update(new)
        assert error(new, b, solver.solve(b).x) < 1e-6


def test_solves_that_would_have_paid_for_a_dearer_set_up_get_it():
    A, rng = kv.gallery.poisson(22, 22, 22), np.random.default_rng(0)
    solver, used = kv.Solver(A, recycle=True), []
    for _ in range(3):
        weights = sp.diags_array(rng.uniform(1, 30, 22**3))
        solver.update(sp.csr_array(weights @ A @ weights))
        used = [solver.solve(rng.standard_normal(22**3)).preconditioner]
    used += [solver.solve(rng.standard_normal(22**3)).preconditioner for _ in range(200)]
    assert used[0] != "cholesky" == used[-1]


def test_the_same_calls_give_the_same_bits_on_any_threads_and_after_a_pickle():
    def last(solver):
        for k, b in enumerate(moving(200**2, 25)):
            if k % 10 == 9:
                solver.update(A + sp.eye_array(200**2) * k / 1e5)
            x = solver.solve(b).x
        return x

    A = kv.gallery.poisson(200, 200)
    one, many = (kv.Solver(A, recycle=True, threads=t, factor_budget=0) for t in (1, 3))
    assert (last(one) == last(pickle.loads(pickle.dumps(many)))).all()


@pytest.mark.parametrize("budget", [0, 1e9])
def test_threads_share_a_recycling_solver_while_it_is_updated(budget):
    solver = kv.Solver(GRID, recycle=True, factor_budget=budget)

    def use(k):
        if k % 5 == 0:
            solver.update(GRID.copy())
        return residual(GRID, sides[k], solver.solve(sides[k]).x)

    sides = moving(N, 80)
    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(use, range(80))) <= 1e-8


@pytest.mark.parametrize("budget", [0, 1e9])
def test_a_refused_update_leaves_a_recycling_solver_as_it_was(budget):
    solvers, sides = (
        [kv.Solver(GRID, recycle=True, factor_budget=budget) for _ in "ab"],
        moving(N, 4),
    )
    broken = GRID.copy()
    broken.data[5] = np.nan
    for b in sides:
        for bad in (broken, sp.triu(GRID), sp.eye_array(3)):
            with pytest.raises(ValueError):
                solvers[0].update(bad)
        assert (solvers[0].solve(b).x == solvers[1].solve(b).x).all()


SHAPES = {
    "narrow band": kv.gallery.poisson(300, 3),
    "wide band": kv.gallery.poisson(100, 20),
    "small fronts": GRID,
    "large fronts": kv.gallery.poisson(16, 16, 16),
    "tall leaves": coupled(
        sp.eye_array(900), np.c_[np.repeat(range(600), 150), noise(90_000).argsort() % 300 + 600]
    ),
    "dense": np.eye(300) + 1,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_factor_that_is_written_over_another_has_the_bits_of_a_new_one(shape):
    A = SHAPES[shape]
    weights, b = sp.diags_array(1 + noise(A.shape[0]) ** 2), noise(A.shape[0], 1)
    solver, new = kv.Solver(A, preconditioner="cholesky"), weights @ A @ weights
    solver.update(new)
    fresh = kv.Solver(new, preconditioner="cholesky")
    assert (solver.as_preconditioner() @ b == fresh.as_preconditioner() @ b).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_an_update_that_fails_at_a_pivot_leaves_the_answers_as_they_were(shape):
    A = SHAPES[shape]
    solver, b = kv.Solver(A, preconditioner="cholesky"), noise(A.shape[0])
    indefinite = A - 0.9 * sp.diags_array(A.diagonal())
    for ask in (lambda s: s.solve(b).x, kv.Solver.logdet, lambda s: s.as_preconditioner() @ b):
        with pytest.raises(kv.NotPositiveDefiniteError, match="pivot"):
            solver.update(indefinite)
        assert np.array_equal(ask(solver), ask(kv.Solver(A, preconditioner="cholesky")))


@pytest.mark.parametrize("recycle", [False, True])
@pytest.mark.parametrize("decades", [0, 12])
def test_an_update_finds_a_component_that_has_come_loose(recycle, decades):
    edges = sp.triu(GRID, 1).tocoo()
    edges.data = 10.0 ** (decades * np.random.default_rng(0).random(edges.nnz))
    loose = sp.csr_array(sp.diags_array((edges + edges.T).sum(axis=1)) - edges - edges.T)
    held, b = sp.csr_array(loose + sp.diags_array(loose.diagonal())), loose @ noise(N)
    solver = kv.Solver(held, preconditioner=None if recycle else "cholesky", recycle=recycle)
    for A in (held, loose, held):
        solver.update(A)
        run = solver.solve(b)
        assert run.converged and ("dimension 1" in run.message) == (A is loose)


def test_a_preconditioner_that_was_handed_out_outlasts_an_update_in_place():
    A, b = GRID.copy(), noise(N)
    solver = kv.Solver(A, preconditioner="cholesky")
    before = (M := solver.as_preconditioner()) @ b
    for _ in range(2):
        A.data *= 2
        solver.update(A)
    assert (M @ b == before).all() and np.allclose(4 * solver.solve(b).x, before)


def test_recycling_is_refused_to_a_method_that_has_no_use_for_it():
    with pytest.raises(ValueError, match="recycle needs the method 'auto' or 'cg'"):
        kv.Solver(GRID, method="sor", recycle=True)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("budget", [0, 1e9])
def test_memory_stays_flat_over_ten_thousand_updates(budget):
    code = f"""
    A, b = kv.gallery.poisson(6, 6, 6), np.ones(216)
    solver, sizes = kv.Solver(A, recycle=True, factor_budget={budget}), []
    for k in range(10_001):
        new = A.copy()
        new.data[new.data > 0] += k % 7
        solver.update(new)
        solver.solve(b + np.sin(k * np.arange(216)))
        if k in (1000, 10_000):
            # The library's own code is read in when a preconditioner is first used.
            resident, from_files = open("/proc/self/statm").read().split()[1:3]
            sizes.append(int(resident) - int(from_files))
    print((sizes[1] - sizes[0]) * 4096)
    """
    assert int(python(code)) < 500_000
