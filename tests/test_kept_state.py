"""What a solver remembers must never spoil a later answer, or hold up another thread."""

import contextlib
import pickle
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import kantorovich as kv
from reference import analysed, graph_laplacian, noise, norm, python

SIDE = 14
N = SIDE * SIDE
ACTIONS = {"solve": 0.5, "update": 0.3, "refused": 0.07, "indefinite": 0.06, "pickle": 0.07}


class Model:
    """A network on a grid, with a dense reference for its solutions."""

    def __init__(self, rng):
        self.rng = rng
        self.edges = sp.triu(-graph_laplacian(SIDE, SIDE), 1, format="coo")
        self.weights = rng.uniform(0.5, 2, self.edges.nnz)
        self.cut, self.shift, self.fixed = None, 0.0, 0
        self.loads = rng.standard_normal((N, 2))

    def change(self):
        """Changes one of the weights, the components, the definiteness and the identity rows."""
        match self.rng.integers(4):
            case 0:
                self.weights = self.weights * self.rng.uniform(0.95, 1.05, self.edges.nnz)
            case 1:
                self.cut = self.rng.choice([None, 4 * SIDE, 9 * SIDE])
            case 2:
                self.shift = self.rng.choice([0.0, 0.0, 1e-3, 1.0])
            case 3:
                self.fixed = self.rng.choice([0, 0, 3, SIDE, 2 * SIDE])

    def matrix(self):
        first, second = self.edges.coords
        crossing = (first < (self.cut or 0)) & (second >= (self.cut or 0))
        couplings = sp.coo_array((self.weights * ~crossing, (first, second)), (N, N)).toarray()
        couplings += couplings.T
        A = np.diag(couplings.sum(axis=1) + self.shift) - couplings
        A[: self.fixed] = np.eye(N)[: self.fixed]
        return A

    def stored(self, A):
        """With the zeros of the whole grid's pattern, or without."""
        if self.rng.random() < 0.5:
            return sp.csr_array(A)
        places = graph_laplacian(SIDE, SIDE).tocoo().coords
        return sp.csr_array((A[places], places))

    def problem(self):
        """A b that earlier ones nearly span, and its solution of least norm."""
        A = self.matrix()
        b = self.loads @ self.rng.standard_normal(2)
        if self.rng.random() < 0.3:
            b = b + 1e-3 * self.rng.standard_normal(N)
        return b, np.linalg.pinv(A, 1e-12) @ b


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "ic", "amg", "cholesky"])
@pytest.mark.parametrize("seed", range(5))
def test_any_sequence_of_calls_agrees_with_a_dense_model(seed, preconditioner):
    rng = np.random.default_rng(seed)
    model = Model(rng)
    solver = kv.Solver(model.stored(model.matrix()), recycle=True, preconditioner=preconditioner)
    checked, x = 0, np.zeros(N)
    for action in rng.choice(list(ACTIONS), 60, p=list(ACTIONS.values())):
        if action == "solve":
            b, expected = model.problem()
            run = solver.solve(b, x if rng.random() < 0.3 else None, project=True)
            assert run.converged and norm(run.x - expected) <= 1e-9 * norm(expected)
            checked, x = checked + 1, run.x
        elif action == "update":
            model.change()
            solver.update(model.stored(model.matrix()))
        elif action == "refused":
            spoilt = model.matrix()
            spoilt[-1, -2] = rng.choice([np.nan, -50.0])
            with pytest.raises((ValueError, kv.NotSymmetricError)):
                solver.update(model.stored(spoilt))
        elif action == "indefinite":
            lowered = model.matrix()
            free = np.arange(model.fixed, N)
            lowered[free, free] -= model.shift + 0.5
            with pytest.raises(kv.NotPositiveDefiniteError):
                solver.update(model.stored(lowered))
                solver.solve(1 + noise(N))
            solver.update(model.stored(model.matrix()))
        else:
            solver = pickle.loads(pickle.dumps(solver))
    assert checked >= 15


@pytest.mark.parametrize("side", [20, 200])
def test_one_indefinite_matrix_is_forgotten(side):
    K, b = kv.gallery.poisson(side, side), np.ones(side * side)
    solver = kv.Solver(K)
    before = solver.solve(b).preconditioner
    with contextlib.suppress(kv.NotPositiveDefiniteError):
        solver.update(K - 80 / side**2 * sp.eye_array(side * side))
        solver.solve(b)
        pytest.fail("that matrix is indefinite")
    solver.update(K)
    assert solver.solve(b).preconditioner == before == "cholesky"


@pytest.mark.parametrize(
    "watcher",
    [
        "threading.Thread(target=lambda: [look() for _ in iter(done.is_set, True)]).start()",
        pytest.param(
            "signal.signal(signal.SIGALRM, look); signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)",
            marks=pytest.mark.skipif(sys.platform == "win32", reason="it has no interval timer"),
        ),
    ],
    ids=["thread", "signal"],
)
def test_a_solver_can_be_shown_while_it_changes_its_preconditioner(watcher):
    code = f"""
    import signal, threading, time
    A, done, seen = kv.gallery.poisson(400, 400), threading.Event(), []
    solver = kv.Solver(A, recycle=True)
    solver.update(A)
    def look(*_):
        seen.append(repr(solver))
        time.sleep(0.001)
    {watcher}
    run = solver.solve(np.random.default_rng(0).standard_normal((160_000, 16)))
    done.set()
    print(run.converged, len(seen) > 0, flush=True)
    import os; os._exit(0)
    """
    assert python(code, timeout=60) == "True True"


def bordered(count, border, block=2):
    """Small blocks, each coupled to a dense border, as in a mixed model."""
    couplings = np.zeros((block * count, border))
    couplings[block - 1 :: block] = 0.01 * noise((count, border))
    blocks, couplings = (
        sp.kron(sp.eye_array(count), kv.gallery.poisson(block)),
        sp.csr_array(couplings),
    )
    return sp.block_array(
        [[blocks, couplings], [couplings.T, 81 * sp.eye_array(border)]], format="csr"
    )


@pytest.mark.parametrize(
    ("count", "border", "block"), [(2000, 300, 2), (500, 400, 5), (3000, 90, 1)]
)
def test_the_work_space_is_of_the_order_of_the_factor(count, border, block):
    A = bordered(count, border, block)
    analysis, b = analysed(A), noise(A.shape[0])
    assert analysis.entries < analysis.peak <= 4 * analysis.entries
    factor = kv.cho_factor(A, factor_budget=8 * analysis.peak)
    x = factor.solve(b)
    assert norm(A @ x - b) <= 1e-12 * norm(b)
    assert (x == kv.cho_factor(A, threads=1).solve(b)).all()
    assert_allclose(
        factor.inv_diagonal()[::97], np.diag(factor.solve(np.eye(len(b))[:, ::97])[::97])
    )
    assert kv.certify(A, b, x, factor_budget=8 * analysis.peak).proved
    with pytest.raises(MemoryError, match="factor_budget"):
        kv.cho_factor(A, factor_budget=8 * analysis.peak - 8)
