"""The order of elimination: the quick one, the best one, the caller's own, and bands from both ends."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import kantorovich as kv
import others
import workloads
from kantorovich._inputs.operators import Stored
from kantorovich._kantorovich import Analysis
from reference import DTYPES, noise


def definite(pattern, dtype=float, seed=0):
    """A Hermitian matrix with a dominant diagonal and random entries on a pattern."""
    upper = sp.csr_array(sp.triu(abs(pattern) + abs(pattern).T, 1)).astype(dtype)
    upper.data = noise(upper.nnz, seed, dtype)
    A = upper + upper.conj().T
    return sp.csr_array(A + sp.diags_array(1 + abs(A).sum(axis=1))).astype(dtype)


def random_graph(n, edges, seed=0):
    ends = np.random.default_rng(seed).integers(0, n, (2, edges))
    return sp.coo_array((np.ones(edges), tuple(ends)), shape=(n, n)).tocsr()


def bordered(A, rows):
    border = sp.csr_array(np.ones((rows, A.shape[0])))
    return sp.block_array([[A, border.T], [border, None]])


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


GRAPHS = {
    "grid": lambda: kv.gallery.poisson(70, 90),
    "shuffled grid": lambda: shuffled(kv.gallery.poisson(70, 90)),
    "cube": lambda: kv.gallery.poisson(16, 17, 18),
    "solid": lambda: workloads.elasticity(0.05),
    "grid with hubs": lambda: bordered(kv.gallery.poisson(60, 60), 3),
    "islands": lambda: shuffled(sp.block_diag([kv.gallery.poisson(k, 9) for k in range(1, 40)])),
    "forest": lambda: random_graph(5000, 2400),
    "chains": lambda: random_graph(5000, 5500),
    "expander": lambda: random_graph(1500, 6000),
    "network": lambda: others.hubs(0.02),
}


def operations(factor):
    return (np.diff(factor.L.indptr).astype(float) ** 2).sum()


def reproduces(factor, A, tolerance=1e-13):
    L, perm = factor.L, factor.perm
    return abs(A[perm][:, perm] - L @ L.conj().T).max() <= tolerance * abs(A).max()


@pytest.mark.parametrize("ordering", [None, "best"])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_order_is_the_same_on_any_number_of_threads(name, ordering):
    A = definite(GRAPHS[name]())
    first, *more = (kv.cho_factor(A, ordering=ordering, threads=t) for t in (1, 2, 7))
    assert reproduces(first, A)
    assert all((other.perm == first.perm).all() for other in more)


@pytest.mark.parametrize("seed", range(40))
def test_small_graphs_of_any_density_are_ordered(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 400))
    A = definite(random_graph(n, int(n * 10 ** rng.uniform(-0.5, 1)), seed), DTYPES[seed % 4])
    for ordering in (None, "best"):
        assert reproduces(kv.cho_factor(A, ordering=ordering), A, 100 * np.finfo(A.dtype).eps)


def test_a_forest_has_no_fill():
    n = 20_000
    parents = (np.arange(1, n) * np.random.default_rng(0).random(n - 1)).astype(int)
    A = definite(shuffled(sp.coo_array((np.ones(n - 1), (np.arange(1, n), parents)), (n, n))))
    assert kv.cho_factor(A).L.nnz == 2 * n - 1


@pytest.mark.parametrize(("shape", "georges"), [((127, 127), 127**3), ((24, 24, 24), 24**6)])
def test_the_best_order_beats_the_quick_one_and_planar_cuts(shape, georges):
    """Dissection by straight lines takes 829/42 k³ operations, and by planes 23/3 k⁶."""
    A = kv.gallery.poisson(*shape)
    quick, best = (operations(kv.cho_factor(A, ordering=o)) for o in (None, "best"))
    assert best < quick and best < (12 if len(shape) == 2 else 2.5) * georges


def test_a_factor_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="factor_budget"):
        kv.cho_factor(definite(random_graph(100_000, 300_000)), factor_budget=1e8)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["sparse", "band", "dense"])
@pytest.mark.parametrize("natural", [False, True])
def test_the_callers_order_is_kept_exactly(kind, dtype, natural):
    A = definite(kv.gallery.poisson(4, 40) if kind == "band" else random_graph(160, 400), dtype)
    dense, b = A.toarray(), noise(160, 1, dtype)
    order = np.random.default_rng(1).permutation(160) if kind != "band" else np.arange(160)[::-1]
    order = np.arange(160) if natural else order
    given = dense if kind == "dense" else A
    factor = pickle.loads(
        pickle.dumps(kv.cho_factor(given, ordering="natural" if natural else order))
    )
    close = {"atol": 300 * np.finfo(dtype).eps, "rtol": 0}
    L = np.linalg.cholesky(dense[order][:, order])
    assert (factor.perm == order).all()
    assert_allclose(sp.csc_array(factor.L).toarray(), L, **close)
    assert kind == "dense" or factor.L.has_sorted_indices
    assert_allclose(factor.solve(b, "L"), np.linalg.solve(L, b), **close)
    assert_allclose(factor.solve(b, "Lt"), np.linalg.solve(L.conj().T, b), **close)
    assert_allclose(factor.solve(b), np.linalg.solve(dense, b), **close)
    assert_allclose(factor.inv_diagonal(), np.linalg.inv(dense).diagonal().real, **close)
    other = definite(random_graph(160, 300, 5), dtype)
    factor.factorize(other)
    assert (factor.perm == order).all() and reproduces(factor, other, close["atol"])


@pytest.mark.parametrize(
    ("ordering", "error", "words"),
    [
        ("metis", ValueError, "'best', 'natural'"),
        ([0, 1], ValueError, "3 entries, not 2"),
        ([0, 1, 1], ValueError, "holds 1 twice"),
        ([0, 1, 3], ValueError, "0 to 2, but holds 3"),
        ([0, 1, -1], ValueError, "negative"),
        ([0.0, 1.0, 2.0], TypeError, "integers"),
    ],
)
@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_an_order_that_is_no_permutation_is_refused(layout, ordering, error, words):
    with pytest.raises(error, match=words):
        kv.cho_factor(layout(np.eye(3)), ordering=ordering)


def band(n, width, scrambled):
    A = sp.diags_array([1.0] * width, offsets=range(1, width + 1), shape=(n, n))
    return definite(shuffled(A) if scrambled else A)


@pytest.mark.parametrize("scrambled", [False, True])
@pytest.mark.parametrize("width", [1, 2, 5, 8, 9, 14])
def test_a_band_from_both_ends_agrees_with_one_from_its_start(width, scrambled):
    n = 17_000 + width
    A, b = band(n, width, scrambled), noise((n, 3))
    both = pickle.loads(pickle.dumps(kv.cho_factor(A)))
    one = kv.cho_factor(A, ordering=both.perm)
    assert scrambled or (both.perm[0] == n - 1 and abs(both.perm[-1] - n / 2) <= width)
    assert reproduces(both, A) and both.L.has_sorted_indices
    for system in ("A", "L", "Lt"):
        assert_allclose(both.solve(b, system), one.solve(b, system), atol=1e-13)
    assert both.logdet() == pytest.approx(one.logdet(), rel=1e-13)
    assert abs(both.inv_selected() - one.inv_selected()).max() < 1e-14


@pytest.mark.parametrize("width", [2, 12])
@pytest.mark.parametrize("place", [0.1, 0.5, 0.9])
def test_a_band_names_its_bad_pivot_in_either_chain_or_between(width, place):
    A, row = band(20_000, width, False).tolil(), int(20_000 * place)
    A[row, row] = 1e-6
    with pytest.raises(kv.NotPositiveDefiniteError) as caught:
        kv.cho_factor(A.tocsr())
    assert abs(caught.value.index - row) <= width


def test_the_growth_of_a_band_from_both_ends_is_that_of_its_factor():
    A = band(17_000, 3, False)
    scale = sp.diags_array(np.sqrt(2 / A.diagonal()))
    A = sp.csr_array(scale @ A @ scale)
    A = sp.csr_array((A + A.T) / 2)
    L, native = abs(kv.cho_factor(A).L), Stored.made(A, A.dtype).native
    analysis = Analysis(native, None)
    growth = (L @ (L.T @ np.ones(17_000))).max()
    assert analysis.factor(native, 0.0, False, None).growth == pytest.approx(growth, rel=1e-13)
    assert analysis.longest_row == np.bincount(L.indices).max()


@pytest.mark.parametrize("updating", [False, True])
def test_a_recycling_solver_moves_to_the_best_order_once_that_is_paid_for(updating):
    A, b = workloads.fem_tets(0.03), noise((workloads.fem_tets(0.03).shape[0], 16))

    def bits(solver):
        return solver.as_preconditioner() @ b[:, 0]

    solver = kv.Solver(A, preconditioner="cholesky", recycle=True)
    quick, best = (kv.cho_factor(A, ordering=o).solve(b[:, 0]) for o in (None, "best"))

    def go_on(calls):
        for _ in range(calls):
            if updating:
                solver.update(A)
            assert solver.solve(b[:, 0] if updating else b).converged

    go_on(calls=40)
    assert (bits(solver) == quick).all() and (quick != best).any()
    go_on(calls=100)
    assert (bits(solver) == best).all()
