import warnings

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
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
    monkeypatch.setattr(_adjoint, "System", lambda *given: made.append(1) or system(*given))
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


@pytest.mark.parametrize("matrix", [A, A + 0.1j * np.tri(5)])
def test_logdet_has_one_derivative(matrix):
    def function(M):
        return kv.jax.logdet(M + M.conj().T)

    assert np.isclose(function(matrix), np.linalg.slogdet(matrix + matrix.conj().T)[1])
    check_grads(function, (jnp.array(matrix),), order=1)
    assert np.allclose(jax.vmap(function)(jnp.stack([matrix] * 2)), function(matrix))
    with pytest.raises(ValueError, match="JVP"):
        jax.jvp(jax.grad(function), (jnp.array(matrix),), (jnp.array(matrix),))


@pytest.mark.parametrize("triangle", ["upper", "lower"])
def test_the_sparse_gradient_of_logdet_under_jit(triangle):
    matrix = kv.gallery.poisson(3, 3).toarray()
    padded = BCOO.fromdense(matrix, nse=40)

    def function(values):
        return kv.jax.logdet(BCOO((values, padded.indices), shape=(9, 9)), triangle=triangle)

    assert np.isclose(function(padded.data), np.linalg.slogdet(matrix)[1])
    check_grads(jax.jit(function), (padded.data,), order=1)


@pytest.mark.parametrize("matrix", [A, hermitian(np.linspace(2, 6, 5), dtype=complex)])
@pytest.mark.parametrize("constant", [kv.Solver, sp.csr_array])
def test_a_constant_matrix_has_gradients_in_b(constant, matrix):
    given = constant(matrix)
    function = jax.jit(lambda v: tight(given, v, x0=2 * v))
    assert np.allclose(function(b), np.linalg.solve(matrix, b))
    check_grads(function, (jnp.array(b),), order=2)


def test_a_start_is_used():
    x = np.linalg.solve(A, b)
    assert np.array_equal(kv.jax.solve(A, b, x, method="cg", maxiter=0), x)
    with pytest.raises(ValueError, match="x0 must have the shape of b"):
        kv.jax.solve(A, b, x[:2])


def test_an_update_reaches_neither_an_earlier_gradient_nor_a_compiled_function_in_silence():
    solver = kv.Solver(A)
    compiled = jax.jit(lambda v: tight(solver, v))
    _, pull = jax.vjp(lambda v: tight(solver, v), compiled(b).block_until_ready())
    solver.update(2 * A)
    assert np.allclose(pull(jnp.array(b))[0], np.linalg.solve(A, b))
    with pytest.raises(Exception, match="updated after"):
        compiled(b).block_until_ready()
    with pytest.raises(TypeError, match="with a Solver takes no 'method'"):
        kv.jax.solve(solver, b, method="cg")


LAPLACIAN = np.array([[1.0, -1], [-1, 1]])


def test_a_part_of_b_is_dropped_only_on_request():
    with pytest.raises(kv.InconsistentSystemError, match="project=True"):
        kv.jax.solve(LAPLACIAN, [1, 0])
    with pytest.raises(Exception, match="project=True"):
        jax.jit(lambda v: kv.jax.solve(LAPLACIAN, v))(np.eye(2)[0]).block_until_ready()
    assert np.allclose(kv.jax.solve(LAPLACIAN, [1, 0], project=True), [0.25, -0.25])
    assert np.isclose(jax.grad(lambda t: tight(t * LAPLACIAN, [1, -1])[0])(1.0), -0.5)


@pytest.mark.parametrize("order", ["ff", "fr", "rf", "rr", "rrr", "ffr"])
@pytest.mark.parametrize("sparse", [False, True])
def test_every_order_of_differentiation_is_right(order, sparse):
    matrix = np.array([[2.0, 1], [1, 2]])

    def f(t):
        return tight(t * (BCOO.fromdense(matrix, nse=4) if sparse else matrix), [3, 3]).sum()

    for mode in order:
        f = {"f": jax.jacfwd, "r": jax.jacrev}[mode](f)
    assert np.isclose(f(1.0), 4 if len(order) == 2 else -12)


def test_a_solve_can_be_transposed():
    (found,) = jax.linear_transpose(lambda v: tight(A, v), b)(jnp.array(b))
    assert np.allclose(found, np.linalg.solve(A, b))


def test_an_error_is_proved_under_jit():
    matrix = kv.gallery.poisson(20, 20).toarray()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = jax.jit(lambda v: tight(matrix, v, stop="error"))(noise(400))
        assert np.allclose(matrix @ x, noise(400)) and not caught


@pytest.mark.parametrize("dtype", [float, complex])
def test_double_precision_may_be_enabled_for_one_thread_only(dtype):
    jax.config.update("jax_enable_x64", False)
    matrix = hermitian(np.linspace(1, 9, 400), dtype=dtype)
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        x, logdet = jax.jit(lambda M, v: (tight(M, v), kv.jax.logdet(M)))(matrix, noise(400))
        assert np.allclose(matrix @ np.asarray(x), noise(400), rtol=0, atol=1e-11)
        assert float(logdet) == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)


def test_single_precision_stays_single():
    jax.config.update("jax_enable_x64", False)
    gradient = jax.jit(jax.grad(lambda v: kv.jax.solve(A, v).sum()))(b)
    assert gradient.dtype == np.float32 and np.allclose(A @ gradient, 1, atol=1e-4)


def test_a_cotangent_that_is_not_finite_gives_nan_and_a_tiny_one_ignores_atol():
    pull = jax.vjp(lambda v: kv.jax.solve(A, v, method="cg", rtol=0, atol=1e-9), noise((5, 2)))[1]
    (found,) = pull(jnp.array([[np.nan, 1e-20]] * 5))
    assert np.isnan(found[:, 0]).all() and np.allclose(A @ found[:, 1] * 1e20, 1)


def test_a_step_that_spoils_the_symmetry_is_told_the_cure():
    stepped = A - 0.1 * jax.grad(lambda M: tight(M, b).sum())(A)
    for function in (lambda: tight(stepped, b), lambda: kv.jax.logdet(stepped)):
        with pytest.raises(kv.NotSymmetricError, match=r"gradient.*\(A \+ A.T\) / 2"):
            function()


@pytest.mark.parametrize("options", [{"atol": 1e-4}, {"atol": 1e-4, "rtol": 0, "method": "cg"}])
def test_a_tiny_tangent_ignores_atol(options):
    tangent = jax.jvp(lambda v: kv.jax.solve(A, v, **options), (b,), (1e-9 * b,))[1]
    assert np.allclose(A @ tangent * 1e9, b)
