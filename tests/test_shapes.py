"""Stacks, unknowns with a shape, `project` and `logdet`."""

import numpy as np
import pytest
import scipy.sparse as sp

import kantorovich as kv
from reference import DTYPES, hermitian, noise, residual


def stack(batch, n, dtype=float):
    M = noise((*batch, n, n)) + (
        1j * noise((*batch, n, n))[..., ::-1] if np.dtype(dtype).kind == "c" else 0
    )
    return (M @ M.conj().swapaxes(-1, -2) + n * np.eye(n)).astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 3, 10, 130])
@pytest.mark.parametrize(
    ("batch", "of_b", "k"),
    [((7,), (7,), ()), ((2, 1), (5,), ()), ((2, 5), (2, 1), (4,)), ((6,), (), ())],
)
def test_a_stack_broadcasts(dtype, n, batch, of_b, k):
    A, b = stack(batch, n, dtype), noise((*of_b, n, *k)).astype(dtype)
    run = kv.solve(A, b)
    expected = np.linalg.solve(A, b) if k else np.linalg.solve(A, b[..., None])[..., 0]
    assert run.converged and run.x.dtype == dtype and run.x.shape == expected.shape
    assert run.solved.shape == np.broadcast_shapes(batch, of_b) and run.solved.all()
    assert np.allclose(run.x, expected, atol=1e-4) and bool(run.results) == (n > 128)


def test_a_bad_system_is_named_and_spoils_no_other():
    A, b = stack((3, 3), 4), noise((3, 3, 4))
    clean = kv.solve(A, b).x
    A[0, 1, 0, 1] += 1
    A[1, 0, 2, 2] = np.nan
    A[1, 2] = hermitian([-1.0, 1, 2, 3])
    A[2, 0] *= -1
    A[2, 1] *= 1e-300
    b[2, 2, 0] = np.inf
    with pytest.warns(
        kv.ConvergenceWarning, match=r"4 of 9 .* System \[0, 1\]: A is not symmetric"
    ):
        run = kv.solve(A, b)
    assert list(run.failures) == [(0, 1), (1, 0), (1, 2), (2, 2)] and not run.converged
    assert (
        np.isnan(run.x[~run.solved]).all() and np.isinf(run.relative_residuals[~run.solved]).all()
    )
    assert (run.x[[0, 0, 1], [0, 2, 1]] == clean[[0, 0, 1], [0, 2, 1]]).all()
    assert np.allclose(run.x[2, :2] * [[-1], [1e-300]], clean[2, :2])


def test_a_stack_claims_only_what_it_reached():
    A = np.stack([hermitian(np.geomspace(10.0**-k, 1, 6)) for k in range(17)])
    with pytest.warns(kv.ConvergenceWarning):
        run = kv.solve(A, np.ones(6), rtol=1e-8)
    assert run.solved[:7].all()
    for one, x in zip(A[run.solved], run.x[run.solved], strict=True):
        assert residual(one, np.ones(6), x) <= 1.001e-8


def test_a_stack_takes_options():
    A, b = stack((5,), 3), noise((5, 3))
    plain = kv.solve(A, b, threads=1).x
    assert (kv.solve(np.where(np.tri(3), A, np.nan), b, triangle="lower").x == plain).all()
    assert (kv.solve(A.tolist(), b.tolist()).x == plain).all()
    assert all(one.certificate.proved for one in kv.solve(A, b, stop="error").results.values())
    assert kv.solve(A, b, method="sor").results[4,].method == "sor"
    assert kv.solve(A[:0], b[:0]).x.shape == (0, 3)
    for change, cause in [
        ({"b": b[:4]}, "broadcast"),
        ({"b": b[:, :2]}, "shape"),
        ({"A": A[..., :2]}, "square"),
        ({"method": "lu"}, "method"),
        ({"threads": 0}, "threads"),
    ]:
        with pytest.raises(ValueError, match=cause):
            kv.solve(**{"A": A, "b": b} | change)


def test_unknowns_with_a_shape():
    def blur(image):
        return 5 * image - sum(np.roll(image, step, axis) for step in (1, -1) for axis in (0, 1))

    b, seen = noise((6, 7)), []
    run = kv.solve(
        blur,
        b,
        b,
        columns=False,
        keep_iterates=True,
        callback=seen.append,
        preconditioner=lambda r: r[:, :] / 5,
    )
    assert np.allclose(blur(run.x), b) and run.iterates.shape[1:] == seen[0].x.shape == (6, 7)
    assert np.allclose(kv.solve(2 * np.eye(42), b, columns=False).x, b / 2)
    with pytest.raises(ValueError, match=r"what A returns must have the shape of b, \(6, 7\)"):
        kv.solve(lambda image: image.T, b, columns=False)


def test_project_drops_the_part_outside_the_range():
    A, b = (
        sp.csgraph.laplacian(-sp.triu(kv.gallery.poisson(9, 9), 1), symmetrized=True),
        noise(81) + 1,
    )
    with pytest.raises(kv.InconsistentSystemError, match="project=True"):
        kv.solve(A, b)
    # Rounding can lift the zero singular value above NumPy's default cut-off.
    shortest = np.linalg.pinv(A.toarray(), 1e-10) @ b
    for run in (kv.solve(A, b, project=True), kv.Solver(A).solve(b, project=True, stop="error")):
        assert run.converged and np.allclose(run.x, shortest)
        assert run.dropped == pytest.approx(9 * abs(b.mean())) and "dropped" in run.message
    assert not kv.solve(A, np.full(81, 0.1), project=True).x.any()
    assert kv.solve(A + sp.eye_array(81), b, project=True).dropped == 0


@pytest.mark.parametrize("preconditioner", [None, "cholesky", "jacobi"])
@pytest.mark.parametrize(
    "A",
    [
        kv.gallery.poisson(45, 45),
        kv.gallery.poisson(50) * 1e9,
        stack((), 300),
        stack((), 9, complex),
    ],
)
def test_logdet(A, preconditioner):
    expected = np.linalg.slogdet(A.toarray() if sp.issparse(A) else A)[1]
    solver = kv.Solver(A, preconditioner=preconditioner)
    assert solver.logdet() == pytest.approx(expected, rel=1e-11)
    solver.update(2 * A)
    assert solver.logdet() == pytest.approx(expected + A.shape[0] * np.log(2), rel=1e-11)


def test_logdet_says_why_there_is_none():
    for A, more, error, cause in [
        (kv.gallery.poisson(30, 30), {"factor_budget": 100}, MemoryError, "factor_budget"),
        ([[1.0, -1], [-1, 1]], {}, kv.NotPositiveDefiniteError, "singular"),
        ([[1.0, 2], [2, 1]], {}, kv.NotPositiveDefiniteError, "pivot"),
        (lambda v: v, {}, TypeError, "entries"),
    ]:
        with pytest.raises(error, match=cause):
            kv.Solver(A, **more).logdet()
