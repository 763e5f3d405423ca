"""Telling a singular matrix that was rounded from a definite one that is close to it."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, spsolve

import kantorovich as kv
from reference import graph_laplacian, noise, norm

ROUNDINGS = {
    "six digits": lambda values: np.array([float(f"{value:g}") for value in values]),
    "eight digits": lambda values: np.array([float(f"{value:.8g}") for value in values]),
    "once single": lambda values: values.astype(np.float32).astype(float),
}


def network(side, seed):
    weights = sp.triu(-graph_laplacian(side, side), 1, format="csr")
    weights.data = np.exp(noise(weights.nnz, seed))
    weights = weights + weights.T
    return sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights)


def rounded(A, rounding):
    return sp.csr_array((ROUNDINGS[rounding](A.data), A.indices, A.indptr))


def error(x, exact):
    return norm(x - exact) / norm(exact)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"preconditioner": "cholesky"},
        {"preconditioner": "amg"},
        {"nullspace": np.ones(225)},
        {"nullspace": np.ones(225), "method": "cg", "rtol": 1e-5},
    ],
    ids=["auto", "cholesky", "amg", "stated", "stated cg"],
)
def test_a_laplacian_that_was_rounded_coarsely_is_still_singular(rounding, seed, options):
    exact, b = network(15, seed), noise(225, 9)
    run = kv.solve(rounded(exact, rounding), b, project=True, **options)
    assert run.converged and error(run.x, np.linalg.pinv(exact.toarray(), 1e-12) @ b) < 1e-3


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_stated_null_vector_is_accepted_at_that_precision(rounding):
    v = 1 + noise(225, 3) ** 2
    exact = sp.csr_array(sp.diags_array(1 / v) @ network(15, 0) @ sp.diags_array(1 / v))
    exact, b = (exact + exact.T) / 2, noise(225, 9)
    expected = np.linalg.pinv(exact.toarray(), 1e-13) @ b
    for form in (sp.csr_array, aslinearoperator):
        run = kv.solve(form(rounded(exact, rounding)), b, project=True, nullspace=v)
        assert run.converged and error(run.x, expected) < 1e-2
    with pytest.raises(ValueError, match="null"):
        kv.solve(rounded(exact, rounding), b, project=True, nullspace=v + 1e-2)


@pytest.mark.parametrize("shift", [1e-4, 1e-6, 1e-9])
def test_a_real_shift_is_kept(shift):
    A, b = network(15, 0) + shift * sp.eye_array(225), 1 + noise(225)
    run = kv.solve(A, b, project=True)
    assert "singular" not in run.message and error(run.x, spsolve(A, b)) < 1e-4


def star(leaves):
    weights = sp.coo_array((np.ones(leaves), (np.zeros(leaves, int), 1 + np.arange(leaves))))
    weights.resize(leaves + 1, leaves + 1)
    return sp.diags_array((weights + weights.T).sum(axis=1)) - weights - weights.T


@pytest.mark.parametrize(
    ("laplacian", "node", "leak"),
    [
        (graph_laplacian(30, 30), 465, 2.0**-20),
        (graph_laplacian(30, 30), 465, 2.0**-21),
        (graph_laplacian(30, 30), 0, 2.0**-21),
        (star(5000), 0, 1.0),
        (star(5000), 0, 2.0**-6),
    ],
)
def test_a_leak_is_real_where_the_other_rows_cancel_exactly(laplacian, node, leak):
    n = laplacian.shape[0]
    A = sp.csr_array(laplacian + sp.diags_array(leak * np.eye(1, n, node)[0]), dtype=np.float32)
    for b in (np.eye(1, n, 3)[0] - np.eye(1, n, 800)[0], np.eye(1, n, 3)[0]):
        expected = spsolve(A.astype(float), b)
        for dtype in (np.float32, float):
            assert error(kv.solve(A, b.astype(dtype)).x, expected) < 1e-4


@pytest.mark.parametrize("n", [20, 500, 3000])
@pytest.mark.parametrize("ratio", [0.5, 0.7, 0.9, 0.99, 1.1, 2.0])
def test_a_singular_matrix_has_no_factor_however_large_its_pivots(n, ratio):
    difference = sp.diags_array([-ratio, 1.0], offsets=[0, 1], shape=(n - 1, n))
    A = sp.csr_array(1.3 * difference.T @ difference)
    for layout in (A, A.toarray()) if n < 1000 else (A,):
        for call in (kv.cho_factor, lambda A: kv.Solver(A).logdet()):
            with pytest.raises(kv.NotPositiveDefiniteError):
                call(layout)
    shifted = A + 1e-11 * sp.eye_array(n)
    assert np.isfinite(kv.cho_factor(shifted).logdet())


@pytest.mark.parametrize("weights", [graph_laplacian(9, 9), network(9, 1)], ids=["whole", "random"])
def test_a_laplacian_has_a_proof_for_a_complex_b_and_for_zero(weights):
    x = noise(81, dtype=complex)
    x -= x.mean()
    run = kv.solve(weights, weights @ x, stop="error", rtol=1e-6)
    assert run.converged and run.certificate.proved
    spoilt = x + 1e-3 * noise(81, 1, complex)
    bounds = kv.certify(weights, weights @ x, spoilt).error
    assert (
        bounds.lower <= norm(spoilt - x) * (1 + 1e-9)
        and norm(spoilt - x) * (1 - 1e-9) <= bounds.upper
    )
    assert bounds.upper <= 1.1 * bounds.lower
    zero = kv.solve(weights, np.zeros(81), stop="error")
    assert zero.converged and zero.certificate.proved and zero.certificate.error == (0, 0)
    assert_allclose(zero.x, 0)
