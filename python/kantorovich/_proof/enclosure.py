"""Enclosures of ``b − A(x₁ + x₂ + …)``, as centres and radii of the real parts."""

from collections.abc import Callable

import numpy as np

from .. import _columns, _lanczos
from .._operator import Operator, Stored
from .._typing import Array
from . import rounding
from .inverse import NoProofError

Encloser = Callable[[Array, list[Array]], tuple[Array, Array]]


def _finite(mid: Array, radius: Array) -> tuple[Array, Array]:
    if not (np.isfinite(mid).all() and np.isfinite(radius).all()):
        raise NoProofError("the residual overflows")
    return mid, radius


def of_matrix(matrix: Stored) -> Encloser:
    """Error-free products and sums, in the core, on the entries as given."""
    matrix = matrix.by_rows()

    def enclose(b: Array, terms: list[Array]) -> tuple[Array, Array]:
        flat = [_columns.parts(np.ascontiguousarray(v, dtype=matrix.dtype)) for v in (b, *terms)]
        return _finite(*matrix.native.enclose_residual(flat[0], flat[1:], matrix.threads))

    return enclose


def of_function(operator: Operator, accuracy: float) -> tuple[Encloser, str]:
    """The rounding inside a function cannot be seen, so this rests on an assumption that it names."""
    allowed = (4 + operator.n**0.5) * accuracy * 1.1 * _lanczos.largest(operator, 40, 1e-2)

    def enclose(b: Array, terms: list[Array]) -> tuple[Array, Array]:
        mid, radius, spread = _columns.parts(b), np.zeros(operator.size), 0.0
        for term in terms:
            mid = mid - _columns.parts(operator.multiply(term[None]))
            radius = rounding.inflated(radius + 2 * rounding.UNIT_ROUNDOFF * abs(mid))
            spread = rounding.up(spread + rounding.up(allowed * float(abs(term).max())))
        return _finite(mid, rounding.inflated(radius + spread))

    return enclose, f"each entry of a product Av is accurate to {allowed:.2g} max|v|"
