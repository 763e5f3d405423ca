"""Slow, obvious versions of what the library computes, and the problems that tests share."""

import subprocess
import sys
import textwrap
import warnings
from fractions import Fraction
from functools import partial

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st

import kantorovich as kv

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
norm = np.linalg.norm


def _wide(A):
    A = sp.csr_array(A)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


LAYOUTS = [np.ascontiguousarray, np.asfortranarray, sp.csr_array, sp.csc_array, _wide]


def noise(shape, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    imaginary = 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else 0
    return (rng.standard_normal(shape) + imaginary).astype(dtype)


def hermitian(eigenvalues, seed=0, dtype=float):
    basis = np.linalg.qr(noise((len(eigenvalues),) * 2, seed, dtype))[0]
    A = (basis * eigenvalues) @ basis.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


@st.composite
def problems(draw, dtypes=(float, complex), largest=25, decades=3):
    """A dense A, the same in some layout, and b."""
    n, seed = draw(st.integers(2, largest)), draw(st.integers(0, 2**20))
    dtype, spread = draw(st.sampled_from(dtypes)), draw(st.floats(0.3, decades))
    exponents = np.r_[0, spread, np.random.default_rng(seed).uniform(0, spread, n - 2)]
    A = hermitian(10**exponents, seed, dtype)
    return A, draw(st.sampled_from(LAYOUTS))(A), noise(n, seed + 1, dtype)


def quiet(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kv.ConvergenceWarning)
        warnings.simplefilter("ignore", kv.AccuracyWarning)
        return kv.solve(*args, **options)


def steps(A, b, method, count, x0=None, **options):
    return quiet(A, b, x0, method=method, maxiter=count, rtol=1e-13, keep_iterates=True, **options)


def _halves(v):
    high = (split := v * (2.0**27 + 1)) - (split - v)
    return high, v - high


def exact_residual(A, b, x):
    """``b − Ax`` as if in doubled precision, by Dekker's products and Rump's extraction."""
    rows, factors = np.repeat(np.arange(len(b)), np.diff(A.indptr)), x[A.indices]
    (a, a_low), (v, v_low), product = _halves(A.data), _halves(factors), A.data * factors
    lost = a * v - product + a * v_low + a_low * v + a_low * v_low
    total = partial(np.bincount, rows, minlength=len(b))
    grid = np.ldexp(4.0, np.frexp(total(abs(product)))[1])[rows]
    coarse = (grid + product) - grid
    return b - total(coarse) - total((product - coarse) + lost)


def remainder(A, b, x):
    """The same for any layout, number type and columns. The terms cancel, and `longdouble` may be double."""
    b, x = np.asarray(b), np.asarray(x)
    if x.ndim == 2:
        return np.stack([remainder(A, *pair) for pair in zip(b.T, x.T, strict=True)], axis=1)
    A = sp.csr_array(A)
    if "c" not in (A.dtype.kind, b.dtype.kind, x.dtype.kind):
        return exact_residual(A.astype(float), b.astype(float), x.astype(float))
    real_form = sp.block_array([[A.real, -A.imag], [A.imag, A.real]])
    parts = remainder(real_form, np.r_[b.real, b.imag], np.r_[x.real, x.imag])
    return parts[: len(b)] + 1j * parts[len(b) :]


def residual(A, b, x):
    """The relative one of each column."""
    unit = abs(b).max(axis=0).astype(float)
    return norm(remainder(A, b, x) / unit, axis=0) / norm(b / unit, axis=0)


def backward_error(A, b, x):
    """The componentwise one, of all columns."""
    wide = np.result_type(x, float)
    magnitudes = abs(A).astype(float) @ abs(x.astype(wide)) + abs(b.astype(wide))
    return (abs(remainder(A, b, x)) / np.maximum(magnitudes, np.finfo(float).tiny)).max()


def has_mpi():
    """Whether mpi4py finds a library."""
    return not subprocess.run(
        [sys.executable, "-c", "import mpi4py.MPI"], capture_output=True
    ).returncode


def energy(A, v):
    return np.sqrt(np.einsum("...i,...i", v.conj(), v @ A.T).real)


def descent(A, b, count, *, step=None, conjugate=False, inverse=None):
    inverse = np.eye(len(b)) if inverse is None else inverse
    xs, p, previous = [np.zeros_like(b)], 0, np.inf
    for _ in range(count):
        r = b - A @ xs[-1]
        rz = np.vdot(r, inverse @ r).real
        p = inverse @ r + (rz / previous * p if conjugate else 0)
        xs.append(xs[-1] + (step or rz / np.vdot(p, A @ p).real) * p)
        previous = rz
    return np.array(xs)


def sweep(A, b, x, omega=1.0, order=None):
    x = x.copy()
    for i in range(len(b)) if order is None else order:
        x[i] += omega * (b[i] - A[i] @ x) / A[i, i]
    return x


def graph_laplacian(*shape):
    A = kv.gallery.poisson(*shape)
    return sp.csr_array(A - sp.diags_array(A @ np.ones(A.shape[0])))


def rational(array):
    """The real form of a vector or a matrix, exactly."""
    array = np.asarray(array)
    if array.dtype.kind == "c" and array.ndim == 1:
        array = np.c_[array.real, array.imag].ravel()
    elif array.dtype.kind == "c":
        array = np.kron(array.real, np.eye(2)) + np.kron(array.imag, [[0, -1], [1, 0]])
    return np.vectorize(Fraction, otypes=[object])(array.astype(float))


def eliminate(A, b):
    """The exact solution, or None unless every pivot is positive."""
    table = np.c_[A, b]
    for k in range(len(b)):
        if table[k, k] <= 0:
            return None
        table[k] /= table[k, k]
        for i in set(range(len(b))) - {k}:
            table[i] -= table[i, k] * table[k]
    return table[:, -1]


def python(code, env=None, timeout=120):
    """What a fresh interpreter prints."""
    import os

    header = "import numpy as np, scipy.sparse as sp, kantorovich as kv\n"
    command = [sys.executable, "-c", header + textwrap.dedent(code)]
    done = subprocess.run(
        command, env=os.environ | (env or {}), capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def analysed(A):
    """The size and the cost of the Cholesky factor of A."""
    return kv._kantorovich.Analysis(kv._inputs.operators.Stored.made(A, A.dtype).native, None)
