"""MATLAB's binary files. Version 7.3 is HDF5, so plain HDF5 files are read too."""

import io
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs.types import Array, Explicit
from .choosing import Variables
from .entries import as_array, numbers, optional, require_room

_HDF5 = b"\x89HDF\r\n\x1a\n"


def _is_hdf5(data: bytes) -> bool:
    return data.startswith((_HDF5, b"MATLAB 7.3"))


def recognises(data: bytes, extension: str) -> bool:
    """Version 4 has no mark, and ``save -ascii`` writes text under the same extension."""
    marked = data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI")
    return marked or _is_hdf5(data) or (extension == ".mat" and b"\0\0" in data[:20])


def _values(dataset: Any) -> Array:
    require_room(float(dataset.size) * dataset.dtype.itemsize, dataset.shape)
    values = np.asarray(dataset[()])
    return (
        values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values
    )


def _sparse(group: Any) -> Explicit:
    starts = _values(group["jc"]).astype(np.int64)
    values, rows = (_values(group[key]) if key in group else np.zeros(0) for key in ("data", "ir"))
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    require_room(16.0 * shape[0], shape)
    return numbers(sp.csc_array((values, rows.astype(np.int64), starts), shape))


def _dense(dataset: Any) -> Explicit:
    values = _values(dataset)
    return numbers(values.T if "MATLAB_class" in dataset.attrs else values)


def _hdf5(data: bytes) -> Variables:
    h5py = optional("h5py", "a MATLAB 7.3 or HDF5 file", "save it with -v7")
    found = Variables()

    # A walk follows no link to another file, and data that is stored in one is left out.
    def visit(path: str, node: Any) -> None:
        name = path.replace("/", ".")
        if path.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            links = (node.get(key, getlink=True) for key in node)
            if all(isinstance(link, h5py.HardLink) for link in links) and all(
                map(is_own, node.values())
            ):
                found[name] = partial(_sparse, node)
        elif is_own(node) and node.attrs.get("MATLAB_class") not in (b"char", b"cell"):
            found[name] = partial(_dense, node)

    def is_own(node: Any) -> bool:
        return isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual)

    h5py.File(io.BytesIO(data), "r").visititems(visit)
    return found


def _flattened(name: str, value: Any) -> Variables:
    """The fields of a struct, such as SuiteSparse's ``Problem``, are variables of their own."""
    if value.dtype.names and value.size == 1:
        fields = (_flattened(f"{name}.{key}", value[key].flat[0]) for key in value.dtype.names)
        return {key: parse for field in fields for key, parse in field.items()}
    return {name: partial(numbers, value)} if value.dtype.kind in "biufc" else {}


def variables(data: bytes) -> Variables:
    from scipy.io import loadmat

    if _is_hdf5(data):
        return _hdf5(data)
    found = Variables()
    for name, value in loadmat(io.BytesIO(data), **as_array(loadmat)).items():
        if not name.startswith("__"):
            found |= _flattened(name, value)
    return found
