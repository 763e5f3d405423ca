"""`ldl_factor`, against dense LAPACK."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import linalg

import kantorovich as kv
from reference import backward_error, graph_laplacian, hermitian, noise
from test_cho_factor import FORMS, factored
from test_factor_questions import SEEDS, scattered


def saddle(A, C, corner=None):
    return sp.block_array([[A, C.conj().T], [C, corner]], format="csr")


def signs(K):
    values = np.linalg.eigvalsh(K.toarray().astype(complex))
    zero = abs(values) <= 1e-11 * abs(values).max(initial=0)
    return ((values > 0) & ~zero).sum(), ((values < 0) & ~zero).sum(), zero.sum()


@given(
    factored(120),
    SEEDS,
    st.sampled_from([0, 1e-8, 1]),
    st.sampled_from([1, -1]),
    st.sampled_from([*FORMS.values()]),
)
def test_a_saddle_point_is_solved_in_any_order_and_units(found, seed, corner, sign, form):
    A = found[2]
    n, m, rng = A.shape[0], A.shape[0] // 3, np.random.default_rng(seed)
    C = scattered((m, n), 0.05, seed, A.dtype) / 4 + sp.eye_array(m, n, dtype=A.dtype)
    order, units = rng.permutation(n + m), sp.diags_array(2.0 ** rng.integers(-15, 15, n + m))
    K = sp.csr_array(
        sign * units @ saddle(A, C, -corner * sp.eye_array(m))[order][:, order] @ units,
        dtype=A.dtype,
    )
    K.eliminate_zeros()
    factor, b = kv.ldl_factor(form(K)), units @ noise((n + m, 2), seed, A.dtype)
    x = factor.solve(b.astype(A.dtype))
    assert x.dtype == A.dtype
    tolerance = max(1.5e-14, 8 * np.finfo(A.dtype).eps)
    assert all(backward_error(K, b[:, k].astype(A.dtype), x[:, k]) <= tolerance for k in range(2))
    assert factor.inertia == (*(n, m)[::sign], 0)


@pytest.mark.parametrize("form", [sp.csr_array, lambda K: K.toarray()])
@given(SEEDS, st.integers(1, 40), st.sampled_from([float, complex]))
def test_any_other_matrix_is_solved_as_accurately(form, seed, n, dtype):
    values = np.random.default_rng(seed).choice([-1, 1], n) * np.geomspace(1, 1e-6, n)
    K, b = sp.csr_array(hermitian(values, seed, dtype)), noise(n, seed, dtype)
    factor = kv.ldl_factor(form(K))
    assert backward_error(K, b, factor.solve(b)) <= 1.5e-14
    assert factor.inertia == signs(K)


@pytest.mark.parametrize("shift", [0, 0.3, 3, 5.9, 6.0001, 13])
def test_the_inertia_counts_the_eigenvalues_below_a_shift_on_any_threads(shift):
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 23) / 23)
    below = (line[:, None, None] + line[:, None] + line < shift).sum()
    K, b = kv.gallery.poisson(22, 22, 22) - shift * sp.eye_array(22**3), noise(22**3, 0)
    factor = kv.ldl_factor(K, threads=1)
    assert factor.inertia == (22**3 - below, below, 0)
    x = factor.solve(b)
    assert backward_error(K, b, x) <= 1.1e-14
    assert_array_equal(kv.ldl_factor(K, threads=3).solve(b), x)


def test_a_free_body_is_held_by_constraints_of_which_some_are_redundant():
    A = graph_laplacian(12, 12)
    ties = sp.eye_array(12, 144) - sp.eye_array(12, 144, k=132)
    C = sp.csr_array(sp.vstack([ties, np.ones((1, 144)), ties.tocsr()[:3] * 2]))
    K, wanted = saddle(A, C), noise(144, 0)
    factor, b = kv.ldl_factor(K), K @ np.r_[wanted, noise(16, 1)]
    assert_allclose(factor.solve(b)[:144], wanted, atol=1e-11)
    assert factor.inertia == signs(K) == (144, 13, 3)
    with pytest.raises(kv.InconsistentSystemError):
        factor.solve(b + np.eye(1, 160, 159)[0])
    with pytest.warns(kv.AccuracyWarning, match="singular"):
        factor.solve(b + 1e-11 * np.eye(1, 160, 159)[0])


def test_unknowns_that_are_held_at_zero():
    A, C = kv.gallery.poisson(15, 15), sp.eye_array(20, 225)
    x = kv.ldl_factor(saddle(A, C)).solve(np.r_[np.ones(225), np.zeros(20)])
    assert_allclose(x[:225], np.r_[np.zeros(20), kv.solve(A[20:, 20:], np.ones(205)).x], atol=1e-13)


def test_many_thin_leaves_of_either_sign():
    diagonal = np.resize([2.0, 3, -1], 600)
    K = saddle(sp.diags_array(diagonal), sp.csr_array(noise((40, 600), 0)), sp.eye_array(40))
    factor, b = kv.ldl_factor(K), noise(640, 1)
    assert backward_error(K, b, factor.solve(b)) <= 1.1e-14
    assert factor.inertia == signs(K)


@pytest.mark.parametrize(
    "K", [[[0.0, 1], [1, 0]], [[0.0]], np.zeros((3, 3)), np.zeros((0, 0)), [[1, 1], [1, 1]]]
)
def test_the_smallest_cases(K):
    K = sp.csr_array(np.array(K, float))
    factor, b = kv.ldl_factor(K), K @ np.ones(K.shape[0])
    assert factor.inertia == signs(K)
    assert_allclose(K @ factor.solve(b), b, atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_it_is_renewed_copied_pickled_and_an_operator(dtype):
    K = saddle(kv.gallery.poisson(40), scattered((5, 40), 0.3, 0, dtype)).astype(dtype)
    factor, b = kv.ldl_factor(sp.triu(K), triangle="upper"), noise(45, 0, complex)
    old, wanted = copy.copy(factor), np.linalg.solve(K.toarray().astype(complex), b)
    for times in 2, 4:
        factor.factorize(sp.triu(times * K))
    with pytest.raises(ValueError, match="NaN"):
        factor.factorize(np.nan * K)
    loaded = pickle.loads(pickle.dumps(factor))
    assert isinstance(loaded, kv.Factor) and loaded.dtype == dtype
    for x in old.solve(b), 4 * loaded.solve(b), 4 * (linalg.aslinearoperator(factor).H @ b):
        assert_allclose(x, wanted, atol=1e3 * np.finfo(dtype).eps)
    loaded.factorize(sp.triu(K + sp.eye_array(45, k=9, dtype=dtype) / 8))
    assert loaded.inertia == (40, 5, 0)


def test_what_it_cannot_do_is_named():
    factor = kv.ldl_factor([[2.0, 1], [1, 0]])
    for ask in factor.logdet, factor.sample, factor.inv_diagonal, lambda: factor.update([1, 0]):
        with pytest.raises(TypeError, match="needs cho_factor"):
            ask()
    with pytest.raises(kv.NotSymmetricError):
        kv.ldl_factor([[2.0, 1], [-1, 0]])
    with pytest.raises(MemoryError, match="factor_budget"):
        kv.ldl_factor(kv.gallery.poisson(50, 50), factor_budget=1e4)
    assert kv.cho_factor(graph_laplacian(5), nullspace="constants").inertia == (4, 0, 1)
