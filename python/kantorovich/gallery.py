"""Problems to try things on."""

import math

import numpy as np
import scipy.sparse as sp

from . import _kantorovich as core
from ._inputs import options, vectors
from ._inputs.types import Array, VectorLike

__all__ = ["poisson", "two_by_two", "with_spectrum"]


def poisson(*shape: int) -> sp.csr_array:
    """The finite-difference Laplacian on a grid of this shape, with zero boundary values.

    >>> kv.gallery.poisson(3).toarray()
    array([[ 2., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  2.]])
    >>> kv.gallery.poisson(10, 20, 30).shape
    (6000, 6000)
    """
    if not shape:
        raise TypeError("poisson needs the points along each axis, such as poisson(100, 100)")
    sides = [options.count("each side", side, 1) for side in shape]
    n = math.prod(sides)
    core.require_memory(60.0 * n * len(sides), f"a Poisson matrix of order {n}")
    total, stride = 2.0 * len(sides) * sp.eye_array(n, format="csr"), n
    for side in sides:
        stride //= side
        if side > 1:
            couplings = -1.0 * (np.arange(n - stride) // stride % side != side - 1)
            total = total + sp.diags_array(
                [couplings, couplings], offsets=[-stride, stride], format="csr"
            )
    return total


def with_spectrum(eigenvalues: VectorLike, seed: int = 0) -> Array:
    """A dense symmetric matrix with these eigenvalues and random eigenvectors.

    >>> np.linalg.eigvalsh(kv.gallery.with_spectrum([1, 2, 10])).round(12)
    array([ 1.,  2., 10.])
    """
    array = vectors.read(eigenvalues, "eigenvalues")
    if array.ndim != 1 or array.dtype.kind == "c":
        raise ValueError("eigenvalues must be a list of real numbers")
    values, n = vectors.block(array, np.dtype(float), "eigenvalues")[0], len(array)
    core.require_memory(32.0 * n * n, f"a dense matrix of order {n}")
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]
    half: Array = (basis * values / 2) @ basis.T
    return half + half.T


def two_by_two() -> tuple[Array, Array]:
    """A with eigenvalues 1 and 2, and ``b = (1, 0)``. Each steepest step shrinks the error to 1/3."""
    return np.array([[1.5, -0.5], [-0.5, 1.5]]), np.array([1.0, 0.0])
