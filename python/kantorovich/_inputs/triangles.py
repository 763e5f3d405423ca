"""The Hermitian matrix of one triangle. The other is read only to see whether it was meant."""

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from . import sparse, vectors
from .alerts import warn
from .types import Array, Explicit


def suspect(triangle: str, ignored: Array) -> None:
    """For a triangle with nothing off its diagonal. `ignored` holds the entries of the other."""
    if ((ignored != 0) & (ignored == ignored)).any():
        other = "lower" if triangle == "upper" else "upper"
        warn(
            f"the {triangle} triangle has nothing off its diagonal, but the {other} one has, and is "
            f"ignored. triangle={other!r} was probably meant",
            UserWarning,
        )


def of_dense(array: Array, triangle: str) -> Array:
    """`array` may be a stack of matrices."""
    core.require_memory(2 * array.nbytes, "the whole of the matrix")
    kept = np.tri(array.shape[-1], dtype=bool)
    kept = kept.T if triangle == "upper" else kept
    whole = np.where(kept, array, array.conj().swapaxes(-1, -2))
    if np.count_nonzero(whole) == np.count_nonzero(whole.diagonal(0, -2, -1)):
        suspect(triangle, array[..., ~kept])
    return whole


def of_sparse(given: Explicit, triangle: str, name: str, threads: int | None) -> Explicit:
    """`given` is CSR or CSC, and need not have been checked."""
    values, n = vectors.numeric(given.data, name), given.shape[0]
    if values.ndim != 1:
        raise ValueError(f"the data of a sparse {name} must be a flat array")
    # Integers must not be rounded yet, so it is their places that are mirrored.
    dtype, native = vectors.working_type(values.dtype), values.dtype.kind in "fc"
    carried = sparse.contiguous(values, dtype) if native else np.arange(len(values), dtype=float)
    pattern = sparse.index_arrays(given.indptr, given.indices, n, name)
    half = core.Matrix(carried, *pattern, given.format == "csc")
    container = sp.csc_array if given.format == "csc" else sp.csr_array
    whole = container(half.of_triangle(triangle == "upper", threads), shape=(n, n))
    if not native:
        whole.data = values[whole.data.astype(int)]
    if np.count_nonzero(whole.data[: 2 * n]) <= n and not sp.triu(whole, 1).data.any():
        checked = sparse.private(given, name)
        ignored = sp.tril(checked, -1) if triangle == "upper" else sp.triu(checked, 1)
        suspect(triangle, ignored.data)
    return whole
