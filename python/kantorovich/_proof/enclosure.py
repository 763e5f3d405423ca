"""Enclosures of ``b − A(x₁ + x₂ + …)``, as centres and radii of the real parts."""

from typing import Protocol

import numpy as np

from .._inputs import vectors
from .._inputs.operators import Function, Stored
from .._inputs.setup import largest_eigenvalue
from .._inputs.types import Array
from . import rounding
from .claims import NoProofError


class Encloser(Protocol):
    def __call__(self, b: Array, terms: list[Array], sharp: bool = True) -> tuple[Array, Array]:
        """Unless it is `sharp`, a radius may exceed a centre that is next to nothing."""


def _finite(mid: Array, radius: Array) -> tuple[Array, Array]:
    if not (np.isfinite(mid).all() and np.isfinite(radius).all()):
        raise NoProofError("the residual overflows")
    return mid, radius


def of_matrix(matrix: Stored) -> Encloser:
    """Error-free products and sums, in the core, on the entries as given."""
    matrix = matrix.by_rows()

    def enclose(b: Array, terms: list[Array], sharp: bool = True) -> tuple[Array, Array]:
        flat = [vectors.parts(np.ascontiguousarray(v, dtype=matrix.dtype)) for v in (b, *terms)]
        found = matrix.native.enclose_residual(flat[0], flat[1:], sharp, matrix.threads)
        return _finite(found.mid, found.radius)

    return enclose


class OfFunction:
    """The rounding inside a function cannot be seen, so this rests on an assumption that it names.

    A product is trusted to `accuracy`, or to the precision in which it comes back if that is less.
    """

    def __init__(self, function: Function, accuracy: float) -> None:
        self.function, self.accuracy = function, accuracy
        self._size: float = (
            (4 + function.n**0.5) * 1.1 * abs(largest_eigenvalue(function, 40, 1e-2))
        )

    @property
    def allowed(self) -> float:
        """The error in an entry of ``Av``, over ``max|v|``."""
        return self._size * max(self.accuracy, self.function.product.coarseness)

    @property
    def assumption(self) -> str:
        return f"A is symmetric and each entry of a product Av is accurate to {self.allowed:.2g} max|v|"

    def require_symmetric(self) -> None:
        """That can only be tested, with random vectors, and never proved."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (4, self.function.size))
        products = vectors.parts(self.function.multiply(probes.view(self.function.dtype)))
        forms = probes @ products.reshape(probes.shape).T
        if not abs(forms - forms.T).max() <= 4 * self.allowed * self.function.size**0.5:
            raise NoProofError(
                "A is not symmetric, so smallest_eigenvalue does not bound its inverse"
            )

    def __call__(self, b: Array, terms: list[Array], sharp: bool = True) -> tuple[Array, Array]:
        mid, radius, spread = vectors.parts(b), np.zeros(self.function.size), 0.0
        for term in terms:
            mid = mid - vectors.parts(self.function.multiply(term[None]))
            radius = rounding.inflated(radius + 2 * rounding.UNIT_ROUNDOFF * abs(mid))
            if peak := float(abs(term).max()):
                underflow = (self._size + self.function.size) * max(
                    self.function.product.tiniest, rounding.TINIEST
                )
                spread = rounding.up(spread + rounding.up(self.allowed * peak + underflow))
        return _finite(mid, rounding.inflated(radius + spread))
