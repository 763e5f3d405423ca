"""What a factor is asked: entries of the inverse, variances, sparse b, Schur complements and null spaces."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import linalg

import kantorovich as kv
from reference import DTYPES, graph_laplacian, noise
from test_cho_factor import FORMS, dense, factored, near

SEEDS = st.integers(0, 1000)
DENSITIES = st.sampled_from([0.002, 0.02, 0.3])


def scattered(shape, density, seed, dtype=float):
    kept = np.random.default_rng(seed).random(shape) < density
    return sp.csr_array(np.where(kept, noise(shape, seed, dtype), 0))


def assert_entries(factor, inverse, pattern):
    found = factor.inv_selected(pattern)
    assert_array_equal(found.indptr, pattern.indptr)
    assert_array_equal(found.indices, pattern.indices)
    slack = 1e4 * np.finfo(factor.dtype).eps * abs(inverse).max(initial=0)
    assert_allclose(found.toarray(), np.where(pattern.toarray(), inverse, 0), rtol=0, atol=slack)


def assert_variances(factor, inverse, B):
    wanted = np.einsum("ij,ij->i", B @ inverse, dense(B).conj()).real
    slack = (
        1e4
        * np.finfo(factor.dtype).eps
        * np.einsum("ij,ij->i", abs(B) @ abs(inverse), abs(dense(B)))
    )
    assert (abs(factor.inv_diagonal(B) - wanted) <= slack + 1e-15).all()


@given(factored(), DENSITIES, SEEDS)
def test_any_entries_of_the_inverse(found, density, seed):
    factor, whole, _ = found
    assert_entries(factor, np.linalg.inv(whole), scattered(whole.shape, density, seed))


@given(
    factored(),
    DENSITIES,
    SEEDS,
    st.sampled_from([0, 1, 40, 600]),
    st.sampled_from([float, complex]),
)
def test_the_variances_of_any_combinations(found, density, seed, count, dtype):
    factor, whole, _ = found
    B = scattered((count, len(whole)), density, seed, dtype)
    assert_variances(factor, np.linalg.inv(whole), B if seed % 2 else B.toarray())


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("offsets", [[0, 1], [0, 3, 41], [0, 700]])
def test_many_places_that_the_factor_lacks(offsets, singular, dtype):
    A = sp.csr_array(
        graph_laplacian(40, 40) + (0 if singular else 0.1) * sp.eye_array(1600), dtype=dtype
    )
    factor = kv.cho_factor(A, nullspace="constants" if singular else None)
    inverse = np.linalg.inv(A.toarray().real + singular / 1600) - singular / 1600
    B = sp.csr_array(sp.diags_array(noise(len(offsets), 0, dtype), offsets=offsets, shape=A.shape))
    assert_entries(factor, inverse, B)
    assert_variances(factor, inverse, B)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_few_distant_entries_and_a_whole_column(dtype):
    phases = sp.diags_array(np.exp(1j * np.arange(1600)) if dtype is complex else np.ones(1600))
    A = sp.csr_array(phases @ kv.gallery.poisson(40, 40) @ phases.conj())
    few = scattered(A.shape, 5e-6, 0)
    for pattern in few, few + few.T + sp.csr_array(np.outer(np.ones(1600), np.eye(1, 1600, 700))):
        assert_entries(kv.cho_factor(A), np.linalg.inv(A.toarray()), sp.csr_array(pattern))


def test_entries_that_cancel_in_the_normal_equations_are_not_zero_in_the_inverse():
    J = sp.csr_array([[1.0, 1, 0], [1, -1, 0], [1, 0, 1], [0, 1, 2]])
    A = J.T @ J
    A.eliminate_zeros()
    found = kv.cho_factor(A).inv_selected(abs(J).T @ abs(J))
    assert A[0, 1] == 0
    assert_allclose(found.toarray(), np.linalg.inv(A.toarray()))


def test_a_contrast_keeps_its_digits_beside_a_huge_common_variance():
    n = 3000
    springs = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(n - 1, n))
    A = springs.T @ springs + sp.diags_array(np.eye(1, n)[0] * 2.0**-30)
    assert_allclose(kv.cho_factor(A).inv_diagonal(springs), 1, rtol=1e-11)


@given(
    factored(),
    SEEDS,
    st.sampled_from([1, 3, 7, 20]),
    st.sampled_from(DTYPES),
    st.sampled_from(["A", "L", "Lt"]),
)
def test_a_sparse_b_gives_what_a_dense_one_does(found, seed, count, dtype, system):
    factor, whole, _ = found
    b = scattered((len(whole), count), 0.02, seed, dtype)
    x, wanted = factor.solve(b, system), factor.solve(b.toarray(), system)
    assert x.dtype == wanted.dtype
    near(x, wanted, x.dtype)


def test_sparse_vectors_cross_the_pieces_of_a_large_tree():
    A = kv.gallery.poisson(30, 30, 30)
    factor, b = kv.cho_factor(A), scattered((27000, 18), 1e-4, 0)
    for part in b, b[:, [2]], b:
        assert_allclose(A @ factor.solve(part), part.toarray(), atol=1e-13)


@given(
    factored(),
    SEEDS,
    st.sampled_from([0, 0.05, 0.5, 1]),
    st.sampled_from([*FORMS.values()]),
    st.sampled_from([0, 1, 9]),
)
def test_the_schur_complement_needs_only_the_rest_to_be_definite(found, seed, share, form, lowered):
    _, _, A = found
    order = np.random.default_rng(seed).permutation(A.shape[0])
    keep, rest = np.split(order, [round(share * len(order))])
    whole = A.toarray()
    whole[keep, keep] -= lowered * whole[keep, keep]
    S = kv.schur_complement(form(sp.csr_array(whole)), keep)
    whole = whole.astype(np.result_type(whole, float))
    across = whole[rest][:, keep]
    assert S.dtype == A.dtype and (S == S.conj().T).all()
    wanted = whole[keep][:, keep] - across.conj().T @ np.linalg.solve(whole[rest][:, rest], across)
    assert_allclose(
        S, wanted, rtol=0, atol=3000 * np.finfo(A.dtype).eps * abs(whole).max(initial=0)
    )


def bordered():
    border = sp.csr_array(noise((120, 4000), 0))
    return sp.block_array(
        [[3 * sp.eye_array(4000), border.T], [border, None]], format="csr"
    ), 4000 + np.arange(120)


@pytest.mark.parametrize(
    "case", [lambda: (kv.gallery.poisson(24, 24, 24), np.arange(576)[::-1]), bordered]
)
def test_a_large_schur_complement_has_the_same_bits_on_any_threads(case):
    A, keep = case()
    rest = np.setdiff1d(np.arange(A.shape[0]), keep)
    S, across = kv.schur_complement(A, keep, threads=1), A[rest][:, keep].toarray()
    near(S, A[keep][:, keep] - across.T @ kv.cho_factor(A[rest][:, rest]).solve(across))
    assert_array_equal(S, kv.schur_complement(A, keep, threads=3))


def test_a_schur_complement_names_what_is_wrong():
    A = sp.block_diag([graph_laplacian(7, 9) * 0.1, np.eye(2)], format="csr")
    with pytest.raises(
        kv.NotPositiveDefiniteError, match="part of A that is eliminated"
    ) as refusal:
        kv.schur_complement(A, [64])
    assert refusal.value.index < 63
    for keep, cause in ([1, 1], "1 twice"), ([65], "out of range"), ([-1], "negative"):
        with pytest.raises(ValueError, match=cause):
            kv.schur_complement(A, keep)
    with pytest.raises(TypeError, match="integers"):
        kv.schur_complement(A, np.ones(65, bool))
    with pytest.raises(MemoryError, match="factor_budget"):
        kv.schur_complement(A, range(60), factor_budget=1000)
    with pytest.raises(kv.NotSymmetricError):
        kv.schur_complement([[2.0, 1], [0.5, 2]], [0])


def semidefinite(kind, dtype):
    """A matrix, what to pass as its null space, and the dimension of that."""
    if kind == "components":
        blocks = [
            graph_laplacian(5, 6),
            np.zeros((1, 1)),
            kv.gallery.poisson(4),
            graph_laplacian(9),
        ]
        order = np.random.default_rng(0).permutation(44)
        return (
            sp.csr_array(sp.block_diag(blocks, format="csr")[order][:, order], dtype=dtype),
            "constants",
            3,
        )
    phases = np.exp(1j * np.arange(12)) if np.dtype(dtype).kind == "c" else np.ones(12)
    bends = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(10, 12)) @ sp.diags_array(
        phases.conj()
    )
    lines = phases[:, None] * np.c_[np.ones(12), np.arange(12), 2 + np.arange(12)]
    return sp.csr_array(bends.conj().T @ bends, dtype=dtype), lines, 2


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, dense])
@pytest.mark.parametrize("kind", ["components", "lines"])
def test_a_factor_with_a_null_space_is_the_pseudo_inverse(kind, form, dtype):
    A, nullspace, dimension = semidefinite(kind, dtype)
    with pytest.raises(kv.NotPositiveDefiniteError, match="as nullspace"):
        kv.cho_factor(form(A))
    factor = kv.cho_factor(form(4 * A), nullspace=nullspace)
    factor = pickle.loads(pickle.dumps(factor))
    factor.factorize(form(A))
    values, vectors = np.linalg.eigh(A.toarray().astype(np.result_type(dtype, float)))
    values, vectors, n = values[dimension:], vectors[:, dimension:], A.shape[0]
    inverse = vectors / values @ vectors.conj().T
    near(factor.solve(np.eye(n)), inverse, dtype)
    near(factor.solve(sp.eye_array(n)), inverse, dtype)
    near(factor.inv_diagonal(), inverse.diagonal().real, dtype)
    near(factor.inv_selected().multiply(A != 0), np.where(A.toarray(), inverse, 0), dtype)
    assert_entries(factor, inverse, scattered((n, n), 0.3, 0))
    assert_variances(factor, inverse, scattered((50, n), 0.1, 0, dtype))
    assert factor.logdet() == pytest.approx(
        np.log(values).sum(), abs=3e4 * float(np.finfo(dtype).eps)
    )
    draws = factor.sample(20000, rng=0)
    near(draws @ vectors.conj() @ vectors.T, draws, dtype)
    assert_allclose(draws.T @ draws.conj() / len(draws), inverse, atol=0.05 * abs(inverse).max())


def test_a_wrong_null_space_is_named():
    A, lines, _ = semidefinite("lines", float)
    with pytest.raises(kv.NotPositiveDefiniteError, match="lacks some"):
        kv.cho_factor(A, nullspace="constants")
    for options, cause in [
        ({"nullspace": np.arange(12.0) ** 2}, "not a null vector"),
        ({"nullspace": lines, "beta": 1}, "beta must be 0"),
        ({"nullspace": lines[1:]}, "must have shape"),
        ({"nullspace": "ones"}, "constants"),
    ]:
        with pytest.raises(ValueError, match=cause):
            kv.cho_factor(A, **options)
    with pytest.raises(ValueError, match="no component"):
        kv.cho_factor(kv.gallery.poisson(5), nullspace="constants")
    with pytest.raises(ValueError, match="no triangle"):
        _ = kv.cho_factor(A, nullspace=lines).L


def test_rough_null_vectors_serve_but_a_slightly_shifted_matrix_is_refused():
    A, b = graph_laplacian(60, 60), noise(3600, 0)
    x = kv.cho_factor(A, nullspace="constants").solve(b)
    assert_allclose(kv.cho_factor(A, nullspace=1 + 1e-8 * noise(3600, 1)).solve(b), x, atol=1e-5)
    with pytest.raises(ValueError, match="not singular along"):
        kv.cho_factor(A + 1e-6 * sp.eye_array(3600), nullspace=np.ones(3600))


def test_scipy_takes_a_factor_as_the_inverse():
    A = kv.gallery.poisson(12, 12) + 1e-6 * sp.eye_array(144, k=1)
    factor, b = kv.cho_factor(A), noise(144, 0)
    inverse = linalg.aslinearoperator(factor)
    assert (inverse.shape, inverse.dtype) == (A.shape, float)
    assert_allclose(A @ (inverse @ b), b, atol=1e-12)
    assert_allclose(A.T @ (inverse.H @ b), b, atol=1e-12)
    assert linalg.gmres(A, b, M=factor, maxiter=2)[1] == 0
    A = kv.gallery.poisson(12, 12)
    lowest = linalg.eigsh(A, 1, sigma=0, OPinv=kv.cho_factor(A))[0]
    assert_allclose(lowest, np.linalg.eigvalsh(A.toarray())[0])


@pytest.mark.parametrize("method", ["inv_diagonal", "inv_selected", "solve", "update", "downdate"])
def test_bad_vectors_are_named(method):
    ask = getattr(kv.cho_factor(kv.gallery.poisson(4)), method)
    damaged = sp.eye_array(4, format="csr")
    damaged.indices[1] = 9
    for bad, cause in (sp.eye_array(5), "must have shape"), (damaged, "out of range"):
        with pytest.raises(ValueError, match=cause):
            ask(bad)
    if method != "inv_selected":
        with pytest.raises(ValueError, match="NaN"):
            ask(np.nan * sp.eye_array(4))
