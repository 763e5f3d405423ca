import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.test_util import check_grads

import kantorovich as kv
from reference import hermitian, noise

A, b = hermitian(np.linspace(2, 6, 5)), noise(5)


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def tight(A, b, **more):
    return kv.jax.solve(A, b, rtol=1e-13, **more)


@pytest.mark.parametrize("matrix", [A, A + 0.1j * np.tri(5), np.stack([A, 2 * A])])
def test_dense_gradients_of_first_and_second_order(matrix):
    check_grads(lambda M, v: tight(M + M.conj().mT, v), (jnp.array(matrix), jnp.array(b)), order=2)


@pytest.mark.parametrize("triangle", ["upper", "lower"])
def test_sparse_gradients_under_jit(triangle):
    padded = BCOO.fromdense(A, nse=30)

    def function(values, v):
        return tight(BCOO((values, padded.indices), shape=A.shape), v, triangle=triangle)

    assert np.allclose(function(padded.data, b), np.linalg.solve(A, b))
    check_grads(jax.jit(function), (padded.data, jnp.array(b)), order=2)


def test_a_large_sparse_gradient_takes_one_set_up(monkeypatch):
    from kantorovich import _adjoint

    matrix, made, system = kv.gallery.poisson(400, 400).tocoo(), [], _adjoint.System
    monkeypatch.setattr(_adjoint, "System", lambda M: made.append(M) or system(M))
    indices, ones = np.c_[matrix.row, matrix.col], np.ones(160_000)
    gradient = jax.grad(lambda v: kv.jax.solve(BCOO((v, indices), shape=matrix.shape), ones).sum())
    x = kv.solve(matrix, ones).x
    assert np.allclose(gradient(matrix.data), -x[matrix.row] * x[matrix.col], rtol=1e-5)
    assert len(made) == 1


def test_vmap():
    As, bs = np.stack([A, 2 * A, 3 * A]), noise((3, 5))
    assert np.allclose(jax.vmap(tight, (None, 0))(A, bs), np.linalg.solve(A, bs.T).T)
    assert np.allclose(jax.jit(jax.vmap(tight))(As, bs), np.linalg.solve(As, bs[..., None])[..., 0])


def test_failures_are_named():
    with pytest.warns(kv.ConvergenceWarning, match="maxiter"):
        jax.jit(lambda v: kv.jax.solve(A, v, method="cg", maxiter=1))(b).block_until_ready()
    with pytest.raises(kv.NotSymmetricError):
        kv.jax.solve(np.triu(A), b)
    with pytest.raises(kv.NotSymmetricError, match="identity rows"):
        kv.jax.solve(np.array([[1.0, 0, 0], [-1, 2, -1], [0, -1, 2]]), b[:3])
    with pytest.raises(ValueError, match="b must have shape"):
        kv.jax.solve(A, b[:3])
