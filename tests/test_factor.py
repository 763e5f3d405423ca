"""The Cholesky factor against a dense reference, on patterns that strain its ordering and its tree."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kantorovich as kv
from reference import analysed, noise


def edges(kind, n, rng):
    i = np.arange(1, n)
    if kind == "forest":
        i = i[rng.random(n - 1) < 0.9]
        return i, (i * rng.random(len(i))).astype(int)
    if kind == "band":
        i = i.repeat(3)
        return i, np.maximum(i - rng.integers(1, 1 + rng.integers(1, 40), len(i)), 0)
    if kind == "mesh":
        side = int(n**0.5)
        return sp.triu(kv.gallery.poisson(side, side), 1).nonzero()
    return rng.integers(0, n, (2, 3 * n))


@st.composite
def patterned(draw, largest=700):
    n, rng = draw(st.integers(1, largest)), np.random.default_rng(draw(st.integers(0, 10**6)))
    i, j = edges(draw(st.sampled_from(["forest", "band", "mesh", "random"])), n, rng)
    for hub in rng.integers(0, n, draw(st.integers(0, 2))):
        i, j = np.r_[i, np.full(n, hub)], np.r_[j, np.arange(n)]
    pattern = sp.coo_array((np.ones(len(i)), (i, j)), shape=(n, n)) + sp.eye_array(n)
    A = sp.csr_array(sp.kron(pattern, np.ones((draw(st.integers(1, 3)),) * 2)))
    A = A.astype(dtype := draw(st.sampled_from([float, float, complex])))
    A.data = noise(A.nnz, n, dtype)
    A = A + A.conj().T
    A = sp.csr_array(A + sp.diags_array(1.01 * abs(A).sum(axis=1) + 0.1))
    order = rng.permutation(A.shape[0]) if draw(st.booleans()) else np.arange(A.shape[0])
    return A[order][:, order]


@settings(max_examples=settings().max_examples * 2)
@given(patterned(), st.sampled_from([1, 5]))
def test_the_factor_inverts_the_matrix(A, columns):
    b, dense = noise((A.shape[0], columns), 1, A.dtype), A.toarray()
    solver = kv.Solver(A, preconditioner="cholesky")
    assert_allclose(solver.as_preconditioner() @ b, np.linalg.solve(dense, b), atol=1e-11)
    assert solver.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)


@pytest.mark.parametrize("width", range(12))
@pytest.mark.parametrize("n", [12, 500])
def test_a_band_of_any_width_is_factorised_and_solved(width, n):
    L = sp.diags_array(list(noise((width + 1, n))), offsets=range(0, -width - 1, -1), shape=(n, n))
    A, b = sp.csr_array(L @ L.T + sp.eye_array(n)), noise(n, 1)
    factor, dense = kv.cho_factor(A), A.toarray()
    assert_allclose(factor.solve(b), np.linalg.solve(dense, b), atol=1e-12)
    assert_allclose(factor.inv_diagonal(), np.linalg.inv(dense).diagonal(), rtol=1e-12)
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-10)


@given(patterned(200), st.integers(0, 10**6))
def test_a_negative_pivot_is_named_in_the_callers_numbering(A, seed):
    n, order = A.shape[0], np.random.default_rng(seed).permutation(A.shape[0] + 2)
    spoiled = sp.block_diag([A, [[1, 2], [2, 1]]], format="csr")[order][:, order]
    rows = "|".join(map(str, np.flatnonzero(order >= n)))
    with pytest.raises(kv.NotPositiveDefiniteError, match=rf"row ({rows})\b"):
        kv.solve(spoiled, np.ones(n + 2), preconditioner="cholesky")


@pytest.mark.parametrize("by_component", [False, True])
def test_directions_that_are_not_coupled_have_no_fill_between_them(by_component):
    M, three = kv.gallery.poisson(60, 60), sp.eye_array(3)
    A = sp.kron(three, M, "csr") if by_component else sp.kron(M, three, "csr")
    assert analysed(A).entries < 3.3 * analysed(M).entries


@pytest.mark.parametrize("shape", [(24, 24, 24), (260, 260)])
def test_dissection_factors_a_grid_in_less_work_than_minimum_degree(shape):
    from scipy.sparse.linalg import splu

    A = kv.gallery.poisson(*shape)
    ours = analysed(A)
    theirs = splu(A.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).L
    assert ours.work < (np.diff(theirs.indptr) ** 2.0).sum()
