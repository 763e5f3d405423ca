"""Updates and downdates of a factor, against dense LAPACK."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kantorovich as kv
from reference import backward_error, graph_laplacian, noise
from test_cho_factor import dense, factored, near
from test_factor_questions import SEEDS, assert_entries, assert_variances, scattered, semidefinite


def link(n, i, j, weight=1.0):
    return sp.csc_array(([weight, -weight], ([i, j], [0, 0])), shape=(n, 1))


def assert_is_factor_of(factor, whole):
    n, dtype, perm = len(whole), factor.dtype, factor.perm
    inverse, L, b = np.linalg.inv(whole), np.linalg.cholesky(whole[perm][:, perm]), noise((n, 2), 0)
    near(factor.solve(b), inverse @ b, dtype)
    near(factor.solve(sp.eye_array(n, 1)), inverse[:, :1], dtype)
    near(factor.solve(b, "L"), np.linalg.solve(L, b), dtype)
    near(factor.solve(b, "Lt"), np.linalg.solve(L.conj().T, b), dtype)
    near(factor.L, L, dtype)
    near(factor.inv_diagonal(), inverse.diagonal().real, dtype)
    found = factor.inv_selected().toarray()
    near(found, np.where(found != 0, inverse, 0), dtype)
    assert_entries(factor, inverse, scattered((n, n), 0.02, 0))
    assert_variances(factor, inverse, scattered((5, n), 0.05, 0))
    assert factor.logdet() == pytest.approx(
        np.linalg.slogdet(whole)[1], abs=3e4 * float(np.finfo(dtype).eps)
    )
    draw = factor.sample(rng=0)
    white = np.random.default_rng(0).standard_normal(n * (1 + (dtype.kind == "c")))
    assert np.vdot(draw, whole @ draw).real == pytest.approx(n * np.mean(white**2), rel=1e-3)


@given(factored(), SEEDS, st.lists(st.sampled_from([1, 1, 2, 20]), min_size=1, max_size=4))
def test_every_method_stays_right_and_a_copy_is_unaffected(found, seed, ranks):
    factor, whole, A = found
    n, copy = len(whole), factor.copy()
    before, changed = copy.solve(np.ones(n)), whole
    changes = [scattered((n, rank), 2 / n, seed + k, A.dtype) for k, rank in enumerate(ranks)]
    for C in changes:
        factor.update(C if seed % 2 else C.toarray())
        changed = changed + (C @ C.conj().T).toarray()
    assert_is_factor_of(factor, changed)
    factor = pickle.loads(pickle.dumps(factor)) if seed % 3 == 0 else factor
    for C in changes:
        factor.downdate(C)
    assert_is_factor_of(factor, whole)
    assert_array_equal(copy.solve(np.ones(n)), before)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "ordering", [None, "best", "natural", np.random.default_rng(0).permutation(400)]
)
def test_a_pattern_grows_in_any_order(ordering, dtype):
    A = kv.gallery.poisson(20, 20).astype(dtype)
    factor, C = (
        kv.cho_factor(A, ordering=ordering),
        link(400, 3, 390) + scattered((400, 1), 0.005, 1, dtype),
    )
    perm = factor.perm
    factor.update(C)
    assert_array_equal(factor.perm, perm)
    assert_is_factor_of(factor, (A + C @ C.conj().T).toarray())
    assert factor.inv_selected()[3, 390] != 0


@pytest.mark.parametrize("form", [sp.csr_array, dense])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_dense_change_of_high_rank(form, dtype):
    A, C = kv.gallery.poisson(7, 9).astype(dtype), noise((63, 600), 0, dtype) / 20
    factor = kv.cho_factor(form(A))
    factor.update(C)
    assert_is_factor_of(factor, A + C @ C.conj().T)
    factor.downdate(C)
    assert_is_factor_of(factor, A.toarray())


def test_ten_thousand_changes_keep_the_accuracy_and_the_memory():
    A, rng = kv.gallery.poisson(30, 30), np.random.default_rng(0)
    factor, held, b = kv.cho_factor(A), [], noise(900, 0)
    size = len(pickle.dumps(factor))
    for step in range(5000):
        held.append(
            link(
                900,
                *rng.choice(900, 2, replace=False),
                10 ** rng.uniform(-2, 1 if step % 50 else 5),
            )
        )
        factor.update(held[-1])
        if len(held) > 5:
            factor.downdate(held.pop(0))
        if step % 100 == 99:
            now = A + sum(c @ c.T for c in held)
            assert backward_error(now, b, factor.solve(b)) < 1e-13
    for c in held:
        factor.downdate(c)
    assert backward_error(A, b, factor.solve(b)) < 1e-13
    assert factor.inv_selected().nnz == A.nnz
    assert len(pickle.dumps(factor)) < 2 * size


@pytest.mark.parametrize("form", [sp.csr_array, dense])
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9])
def test_a_heavy_pin_leaves_no_trace(form, weight):
    A, b, pin = form(kv.gallery.poisson(15, 15)), noise(225, 0), weight * np.eye(1, 225, 100)[0]
    factor = kv.cho_factor(A)
    x = factor.solve(b)
    factor.update(pin)
    assert backward_error(dense(A) + np.outer(pin, pin), b, factor.solve(b)) < 1e-14
    factor.downdate(pin)
    assert_allclose(factor.solve(b), x, rtol=0, atol=1e-13 * abs(x).max())


@pytest.mark.parametrize("form", [sp.csr_array, dense])
@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@pytest.mark.parametrize("weight", [1, 1.5, 100])
def test_a_downdate_that_is_refused_leaves_the_factor(form, dtype, weight):
    anchor = np.eye(1, 144, 7)[0]
    factor = kv.cho_factor(
        form(sp.csr_array(graph_laplacian(12, 12) + sp.diags_array(anchor), dtype=dtype))
    )
    factor.update(link(144, 0, 100))
    before = factor.solve(np.ones(144))
    with pytest.raises(kv.NotPositiveDefiniteError, match="after this downdate"):
        factor.downdate(np.c_[link(144, 0, 100).toarray(), weight * anchor])
    assert_array_equal(factor.solve(np.ones(144)), before)


def test_a_diagonal_entry_that_cancels_is_refused_in_a_dense_matrix():
    with pytest.raises(kv.NotPositiveDefiniteError):
        kv.cho_factor([[2.0, 0], [0, 1]]).downdate([[1, 1], [0, 0]])


def test_changes_that_cannot_be_held_are_named():
    factor = kv.cho_factor(kv.gallery.poisson(300, 300), factor_budget=1e8)
    with pytest.raises(TypeError, match="must be real"):
        factor.update(1j * link(90000, 0, 1))
    with pytest.raises(ValueError, match="overflow"):
        factor.update(link(90000, 0, 1, 1e200))
    with pytest.raises(MemoryError):
        factor.update(np.full(90000, 1e9))


def test_a_laplacian_gains_and_loses_edges_and_components():
    A = sp.block_diag([graph_laplacian(8, 8), graph_laplacian(6, 6)], format="csr")
    factor, pin = kv.cho_factor(A, nullspace="constants"), sp.eye_array(100, 1)
    for c, sign in (
        (link(100, 0, 50), 1),
        (link(100, 1, 90), 1),
        (pin, 1),
        (link(100, 1, 90), -1),
        (pin, -1),
    ):
        (factor.update if sign > 0 else factor.downdate)(c)
        A = A + sign * c @ c.T
        inverse, values = np.linalg.pinv(A.toarray(), 1e-10), np.linalg.eigvalsh(A.toarray())
        near(factor.solve(np.eye(100)), inverse)
        near(factor.inv_diagonal(), inverse.diagonal())
        assert factor.logdet() == pytest.approx(np.log(values[values > 1e-10]).sum())


def test_a_stated_null_space_must_stay():
    A, lines, _ = semidefinite("lines", float)
    factor, c = kv.cho_factor(A, nullspace=lines), np.r_[1.0, 0, -2, 0, 1, np.zeros(7)]
    factor.update(c)
    with pytest.raises(ValueError, match="would shrink"):
        factor.update(1e-9 * link(12, 0, 1))
    with pytest.raises(kv.NotPositiveDefiniteError, match="null space"):
        factor.downdate(1e-9 * link(12, 0, 1))
    near(factor.solve(np.eye(12)), np.linalg.pinv(A + np.outer(c, c), 1e-10))


@pytest.mark.parametrize("form", [sp.csr_array, dense])
def test_a_nearly_symmetric_matrix_is_still_solved_as_given(form):
    A, c, b = kv.gallery.poisson(9, 9) + 1e-6 * sp.eye_array(81, k=1), link(81, 0, 50), noise(81, 0)
    factor = kv.cho_factor(form(A))
    factor.update(c)
    assert backward_error(A + c @ c.T, b, factor.solve(b)) < 1e-14


def test_no_change_is_lost_between_threads():
    A = kv.gallery.poisson(40, 40)
    factor, links = kv.cho_factor(A), [link(1600, k, 1599 - k) for k in range(60)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(factor.update, links))
    assert factor.logdet() == pytest.approx(
        kv.cho_factor(A + sum(c @ c.T for c in links)).logdet(), rel=1e-13
    )
