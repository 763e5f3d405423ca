"""What a proof about A provides: bounds on ``t = A⁻¹s`` from bounds on ``|s|``."""

from collections.abc import Callable
from typing import NamedTuple

from .._typing import Array
from . import rounding
from .rounding import up


class NoProofError(Exception):
    """No proof is within reach. The text says why."""


class Reach(NamedTuple):
    """Upper bounds on ``‖t‖₂``, on ``‖t‖∞``, and on ``|tᴴr|`` as a function of ``|r|``."""

    two: float
    largest: float
    against: Callable[[Array], float]


class InverseBound(NamedTuple):
    """A proof's name, and its bounds as a function of ``|s|``."""

    proof: str
    reach: Callable[[Array], Reach]


def from_eigenvalue(proof: str, least: float, scale: Array | None = None) -> InverseBound:
    """The bounds that follow if the Hermitian part of ``SAS`` has no eigenvalue below `least`.

    Then ``‖(SAS)⁻¹‖₂ ≤ 1/least`` whether or not A is Hermitian, so ``‖S⁻¹t‖₂ ≤ ‖Ss‖₂ / least``.
    """

    def weighted(sizes: Array) -> float:
        return rounding.norm(sizes if scale is None else rounding.product_above(scale, sizes))[1]

    def reach(sizes: Array) -> Reach:
        length = up(weighted(sizes) / least)
        two = length if scale is None else up(length * float(scale.max()))
        return Reach(two, two, lambda r: up(length * weighted(r)))

    return InverseBound(proof, reach)
