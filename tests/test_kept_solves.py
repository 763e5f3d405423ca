"""Solves that keep a factor: when A is hashed, a complex b with a real A, and one stored triangle."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import kantorovich as kv
from kantorovich import _kantorovich as core
from reference import DTYPES, noise


@pytest.fixture
def hashes(monkeypatch):
    calls, fingerprint = [], core.fingerprint
    monkeypatch.setattr(core, "fingerprint", lambda *a: calls.append(1) or fingerprint(*a))
    return calls


def kept(form=sp.csr_array, **options):
    A, b = form(kv.gallery.poisson(12, 12).toarray()), noise(144, 0, float)
    solver = kv.Solver(A, preconditioner="cholesky", **options)
    solver.solve(b)
    return A, b, solver


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_matrix, np.array])
def test_an_answer_that_verifies_itself_needs_no_hash_and_a_proof_does(form, hashes):
    _, b, solver = kept(form, recycle=True)
    hashes.clear()
    assert all(solver.solve(np.roll(b, k)).backward_error <= 1e-14 for k in range(5))
    assert not hashes
    solver.solve(b, stop="error")
    assert hashes


def scale(A):
    A.data *= 2


def spoil(A):
    A.data[3] = np.nan


def damage(A):
    A.indices[3] = 10**6


def rebind(A):
    A.data = 3 * A.data


def negate(A):
    A.data[0] = -A.data[0]


@pytest.mark.parametrize("change", [scale, spoil, damage, rebind, negate])
@pytest.mark.parametrize("options", [{}, {"rtol": 0.9}, {"maxiter": 1}, {"keep_iterates": True}])
def test_a_changed_matrix_raises_unless_x_is_right_for_it(change, options):
    A, b, solver = kept()
    before = A.copy()
    data = A.data
    change(A)
    try:
        x = solver.solve(b, **options).x
    except ValueError as error:
        assert "changed in place" in str(error) or "out of range" in str(error)
    else:
        assert (abs(b - A @ x) <= 1.1e-14 * (abs(A) @ abs(x) + abs(b))).all()
    A.data = data
    A.data[:], A.indices[:] = before.data, before.indices
    assert solver.logdet() == pytest.approx(np.linalg.slogdet(A.toarray())[1], rel=1e-12)
    assert_allclose(solver.solve(b).x, np.linalg.solve(A.toarray(), b), rtol=1e-10)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, np.array, np.asfortranarray])
def test_a_change_in_one_triangle_is_not_taken_for_its_transpose(form):
    A, b, solver = kept(form)
    (A.data if sp.issparse(A) else A[0])[1] *= 1.00001
    try:
        x = solver.solve(b).x
    except ValueError as error:
        assert "changed in place" in str(error)
    else:
        assert_allclose(A @ x, b, rtol=0, atol=1e-13)


def test_a_changed_matrix_never_gets_a_proof_or_a_determinant():
    A, b, solver = kept()
    A.data[0] *= 1 + 1e-15
    x = solver.solve(b).x
    for claim in solver.logdet, lambda: solver.certify(b, x):
        with pytest.raises(ValueError, match="changed in place"):
            claim()


@pytest.mark.parametrize("preconditioner", [None, "jacobi", "amg", "cholesky"])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}, {"rtol": 0, "atol": 1e-5}])
def test_a_real_matrix_solves_the_parts_of_a_complex_b(preconditioner, options):
    A = kv.gallery.poisson(20, 20)
    b = noise(1200, 1, complex).reshape(400, 3)
    b[:, 1], b[:, 2] = b[:, 1].real, 1j * b[:, 2].imag + 1e-9 * b[:, 2].real
    solver = kv.Solver(A, preconditioner=preconditioner)
    for x0 in None, noise(1200, 2, complex).reshape(400, 3):
        result = solver.solve(b, x0, **options)
        for one, own in zip(result.columns, b.T, strict=True):
            r = own - A @ one.x
            assert one.converged and one.x.dtype == complex
            assert one.residual_norm == pytest.approx(np.linalg.norm(r), abs=1e-13)
            assert np.linalg.norm(r) <= options.get("atol", 1e-6 * np.linalg.norm(own))
            assert (abs(r) / (abs(A) @ abs(one.x) + abs(own))).max() <= one.backward_error + 5e-16
            assert len(one.history.residual_norm) == one.iterations + 1
            assert one.history.residual_norm[-1] == one.residual_norm
    assert [dtype for dtype, _ in solver._system.setups] == [float]


def test_a_part_that_is_mere_rounding_does_not_make_a_singular_system_inconsistent():
    A = sp.csr_array(sp.csgraph.laplacian(abs(kv.gallery.poisson(9, 9))))
    b = A @ noise(81, 0, float) + 1e-19j
    assert_allclose(A @ kv.solve(A, b).x, b, atol=1e-12)
    assert_allclose(A @ kv.solve(A, b, nullspace=np.full(81, 1j)).x, b, atol=1e-12)
    with pytest.raises(kv.InconsistentSystemError):
        kv.solve(A, b + 1j)


@pytest.mark.parametrize("dtype", [*DTYPES, np.int64, np.int8])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize("triangle", ["upper", "lower"])
def test_a_stored_triangle_gives_the_bits_of_the_whole(dtype, form, triangle):
    strict = np.triu(
        (3 * noise(900, 3, np.result_type(dtype, np.float32))).round().reshape(30, 30), 1
    )
    strict[abs(strict) < 3] = 0
    whole = (strict + strict.conj().T + 120 * np.eye(30)).astype(dtype)
    half = np.triu(whole) + np.tril(whole[::-1], -1)
    half = half if triangle == "upper" else half.conj().T
    b = noise(30, 4, float)
    x = kv.solve(form(half), b, triangle=triangle, preconditioner="cholesky").x
    assert_array_equal(x, kv.solve(form(whole), b, preconditioner="cholesky").x)
