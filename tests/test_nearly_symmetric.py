"""Matrices and preconditioners that are not quite symmetric."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spilu, spsolve_triangular

import kantorovich as kv
from reference import LAYOUTS, backward_error, eliminate, noise, norm, quiet, rational


def drifting(n, drift, twist=0.0):
    """Diffusion with slow convection. The symmetric part has the determinant n + 1."""
    phase = np.exp(1j * twist) if twist else 1.0
    bands = [(-1 - drift) * phase, 2.0 + 0 * phase, (-1 + drift) * np.conj(phase)]
    return sp.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n), format="csr")


SOLVERS = {
    "solve": lambda A, b: kv.solve(A, b).x,
    "named": lambda A, b: kv.solve(A, b, preconditioner="cholesky").x,
    "kept": lambda A, b: kv.Solver(A).solve(b).x,
    "factor": lambda A, b: kv.cho_factor(A).solve(b),
    "pickled": lambda A, b: pickle.loads(pickle.dumps(kv.cho_factor(A))).solve(b),
    "spsolve": lambda A, b: kv.scipy.spsolve(sp.csr_array(A), b),
}


@pytest.mark.parametrize("twist", [0.0, 0.3])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solve_is_refined_against_the_matrix_as_given(solver, layout, twist):
    A = drifting(600, 5e-7, twist)
    b = np.ones(600, A.dtype)
    x = SOLVERS[solver](layout(A.toarray()), b)
    assert backward_error(A, b, x) <= 2e-14
    assert_allclose(x, np.linalg.solve(A.toarray(), b), rtol=1e-8)


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("drift", [1e-6, -1e-6, 1e-9])
def test_the_determinant_and_the_variances_are_those_of_the_symmetric_part(layout, drift):
    n = 5000
    A, places = layout(drifting(n, drift)), np.arange(1, n + 1)
    factor = kv.cho_factor(layout(drifting(n, 0.0)))
    factor.factorize(A)
    for found in (kv.Solver(A).logdet(), kv.cho_factor(A).logdet(), factor.logdet()):
        assert found == pytest.approx(np.log(n + 1), abs=1e-7)
    assert_allclose(factor.inv_diagonal(), places * (n + 1 - places) / (n + 1), rtol=1e-7)
    assert backward_error(A, places, factor.solve(places)) <= 2e-14


def test_an_asymmetry_that_matters_is_named():
    A = drifting(1_000_000, 1e-6)
    for call in (kv.cho_factor, lambda A: kv.Solver(A).logdet()):
        with pytest.raises(kv.NotSymmetricError, match="asymmetry matters"):
            call(A)


@pytest.mark.parametrize("jitter", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_computed_inverse_is_solved_or_its_asymmetry_is_blamed(solver, jitter):
    t = np.linspace(0, 1, 24)
    A, b = np.linalg.inv(np.exp(-((t[:, None] - t) ** 2) / 0.08) + jitter * np.eye(24)), np.sin(t)
    try:
        x = SOLVERS[solver](A, b)
    except kv.NotSymmetricError:
        assert jitter < 1e-6
    else:
        assert backward_error(A, b, x) <= 1e-13


def test_a_proof_holds_for_the_matrix_as_given():
    A, b = drifting(40, 1e-6) @ drifting(40, 0.0), np.ones(40)
    run = kv.solve(A, b, stop="error", rtol=1e-9)
    error = norm((rational(run.x) - eliminate(rational(A.toarray()), rational(b))).astype(float))
    assert run.certificate.proved
    assert run.certificate.error.lower <= error <= run.certificate.error.upper


def test_a_factor_says_how_to_remove_identity_rows():
    A = kv.gallery.poisson(6).toarray()
    A[0] = np.eye(6)[0]
    for call in (kv.cho_factor, lambda A: kv.Solver(A).logdet()):
        for layout in LAYOUTS:
            with pytest.raises(kv.NotSymmetricError, match=r"identity rows.*Remove them"):
                call(layout(A))


@pytest.mark.parametrize("kind", ["spilu", "forward sweep"])
def test_a_preconditioner_that_is_not_symmetric_is_named(kind):
    A = kv.gallery.poisson(40, 40)
    sweep = partial(spsolve_triangular, sp.tril(A, format="csr"))
    M = spilu(sp.csc_array(A)).solve if kind == "spilu" else sweep
    run = quiet(A, noise(1600), preconditioner=M, maxiter=300)
    assert not run.converged and "preconditioner is not symmetric" in run.message
    assert "maxiter" not in run.message.split("preconditioner is not symmetric")[1]
    slow = quiet(A, noise(1600), preconditioner=lambda r: r / 4, maxiter=30)
    assert not slow.converged and "symmetric" not in slow.message


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("place", [(0, 200), (200, 0), (5, 7)])
@pytest.mark.parametrize("refactorised", [False, True])
def test_a_zero_on_one_side_gets_its_entry_of_the_inverse(layout, place, refactorised):
    K = kv.gallery.poisson(20, 20).tocoo()
    A = layout((np.r_[K.data, 0.0], (np.r_[K.row, place[0]], np.r_[K.col, place[1]])))
    factor = kv.cho_factor(K if refactorised else A)
    if refactorised:
        factor.factorize(A)
    found, places = factor.inv_selected().tocoo(), A.tocoo()
    assert set(zip(*found.coords, strict=True)) == set(zip(*places.coords, strict=True))
    assert_allclose(found.data, np.linalg.inv(K.toarray())[found.coords], rtol=1e-9)
