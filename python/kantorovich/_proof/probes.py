"""A bound on A⁻¹ from random probes. It needs only solves and residuals, and is false with a stated chance.

Let ``Â = SAS`` be the real form of any square A, scaled by powers of two. Let Z have k columns of
independent entries, uniform on [−½, ½], and let ``uᵀÂ = σvᵀ`` for the least singular value σ and unit u
and v. For every Y, ``‖Zᵀu‖ ≤ σ‖Y‖_F + ‖Z − ÂY‖_F``. Each entry of ``Zᵀu`` has a density of at most √2
(Ball), so ``‖Zᵀu‖ ≤ θ`` has a probability of at most ``V(√2·θ)ᵏ``, where V is the volume of the unit ball
in k dimensions. Outside that one event,

    σ ≥ (θ − ‖Z − ÂY‖_F) / ‖Y‖_F

for all Y at once. So Y may be found in any way, and one draw serves every b. Z must not depend on A.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

import numpy as np

from .._inputs import vectors
from .._inputs.types import Array, DType
from .._results.errors import NotPositiveDefiniteError
from . import rounding
from .claims import NoProofError
from .enclosure import Encloser
from .inverse import InverseBound, from_eigenvalue
from .rounding import down, up

#: The bound is loose by about 1/θ, and each probe's residual must fall to θ. One more probe costs less
#: than going below this.
_LEAST_THETA = 1e-7
#: The rounding in a function is multiplied by that looseness, and no correction removes it. So a
#: function gets probes until θ is this large, as far as they fit in one block.
_SHARP_THETA, _BLOCK = 0.1, 16
#: The residual may take this share of θ.
_SHARE = 0.75
#: One solve is asked for no more than this, which rounding seldom keeps out of reach.
_FINEST = 2e-8
#: Each round gains up to eight digits.
_MAX_ROUNDS = 6
_PI_ABOVE, _ROOT_TWO_ABOVE = Fraction(355, 113), Fraction(577, 408)


@cache
def threshold(risk: float, count: int) -> float:
    """A θ for which so many probes mislead with a probability of at most `risk`."""
    volume = Fraction(1 + count % 2)
    for k in range(2 + count % 2, count + 1, 2):
        volume *= 2 * _PI_ABOVE / k
    theta = math.exp((math.log(risk) - math.log(volume)) / count) / math.sqrt(2)
    while volume * (_ROOT_TWO_ABOVE * Fraction(theta)) ** count > Fraction(risk):
        theta = down(theta * (1 - 1e-5))
    return theta


def count_for(risk: float, sharp: bool) -> int:
    count = 1
    while threshold(risk, count) < (_SHARP_THETA if sharp and count < _BLOCK else _LEAST_THETA):
        count += 1
    return count


class Probes:
    """One draw. `scale` is S, with one number for each unknown, and `sharp` asks for more probes."""

    def __init__(
        self, scale: Array, dtype: DType, risk: float, rng: np.random.Generator, sharp: bool
    ) -> None:
        self._scale, self._risk, count = scale, risk, count_for(risk, sharp)
        self._weights = np.repeat(scale, 2) if dtype.kind == "c" else scale
        #: ``S⁻¹Z``, exactly, as a block. Its solutions with A are SY.
        self.sides = ((rng.random((count, len(self._weights))) - 0.5) / self._weights).view(dtype)
        #: Whoever has solved for them already leaves the solutions here.
        self.solutions: Array | None = None

    def bound(
        self, enclose: Encloser, solve: Callable[[Array, float], Array], sums: rounding.Sums
    ) -> InverseBound:
        """`solve` gives rough solutions for a block, to a relative residual."""
        count, theta = len(self.sides), threshold(self._risk, len(self.sides))

        def frobenius(weights: Array, block: Array | list[Array]) -> float:
            own = [rounding.scaled_norm_above(weights, vectors.parts(v)) for v in block]
            return sums.norm(np.array(own))[1]

        # A number that was drawn to 53 bits is within 2⁻⁵³ of one that is truly uniform.
        grid = up(sums.norm(np.array([up(math.sqrt(count * len(self._weights)))]))[1] * 2.0**-53)
        terms, residuals, left = [], self.sides, frobenius(self._weights, self.sides)
        for turn in range(_MAX_ROUNDS):
            try:
                ready, self.solutions = self.solutions, None
                rtol = min(max(_SHARE / 2 * theta / left, _FINEST), 0.1)
                terms.append(solve(residuals, rtol) if ready is None else ready)
            except NotPositiveDefiniteError as error:
                raise NoProofError(str(error)) from None
            found = [enclose(z, [y[c] for y in terms], False) for c, z in enumerate(self.sides)]
            sizes = [rounding.inflated(abs(mid) + radius) for mid, radius in found]
            before, left = left, up(frobenius(self._weights, sizes) + grid)
            if left <= _SHARE * theta or (turn and not left < before / 2):
                break
            residuals = np.array([mid for mid, _ in found]).view(self.sides.dtype)
        length = 0.0
        for term in terms:
            length = up(length + frobenius(1 / self._weights, term))
        if not (least := down(down(theta - left) / length)) > 0:
            raise NoProofError(
                "random probes could not be solved for, so A is singular, or too nearly so for the "
                "accuracy of its products"
            )
        probes = f"{count} random probe{'s' * (count > 1)}"
        words = (
            f"rests on {probes}, with a risk of at most {self._risk:g} that the bounds are false"
        )
        return from_eigenvalue(words, least, self._scale, sums)._replace(risk=self._risk)
