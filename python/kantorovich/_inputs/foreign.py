"""The arrays of other libraries, which NumPy would read slowly, wrongly or not at all.

None of those libraries is imported here. An object is known by the module of its class.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .types import Array


def _coordinates(values: Array, indices: Array, shape: tuple[int, ...], name: str) -> Any:
    """`indices` has a row for each axis. Entries beyond the shape are padding."""
    if values.ndim != 1 or indices.shape != (len(shape), len(values)) or len(shape) not in (1, 2):
        raise ValueError(f"{name} must be a plain sparse matrix, with no batch or dense dimensions")
    inside = (indices < np.array(shape)[:, None]).all(axis=0)
    values, indices = values[inside], indices[:, inside]
    if len(shape) == 2:
        return sp.coo_array((values, tuple(indices)), shape=shape)
    return sp.coo_array((values, (indices[0], 0 * indices[0])), shape=(*shape, 1)).toarray()[:, 0]


def converted(value: Any, name: str) -> Any:
    """A NumPy or SciPy array in place of a foreign one. Anything else is returned as it is."""
    library = type(value).__module__.partition(".")[0]
    if library == "jax" and hasattr(value, "nse"):
        if not hasattr(value, "n_batch") or hasattr(value, "indptr"):
            value = value.to_bcoo() if hasattr(value, "to_bcoo") else value.todense()
        if hasattr(value, "nse"):
            return _coordinates(
                np.asarray(value.data), np.asarray(value.indices).T, value.shape, name
            )
    elif library == "torch" and hasattr(value, "layout"):
        value = value.detach().cpu().resolve_conj().resolve_neg()
        if str(value.layout) == "torch.strided":
            return value.numpy()
        value = value.to_sparse_coo().coalesce()
        return _coordinates(
            value.values().numpy(), value.indices().numpy(), tuple(value.shape), name
        )
    elif library == "sparse" and hasattr(value, "fill_value"):
        if value.fill_value != 0:
            raise ValueError(
                f"{name} has the fill value {value.fill_value}. Only zero is sparse here"
            )
        value = value.asformat("coo")
        return _coordinates(value.data, value.coords, value.shape, name)
    elif library in ("pint", "astropy", "unyt", "quantities") and (
        hasattr(value, "units") or hasattr(value, "unit")
    ):
        raise TypeError(f"{name} has units, which would be lost. Pass its plain numbers")
    return value
