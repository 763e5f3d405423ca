"""From a bound on A⁻¹ to an enclosure of the error.

Let ``r = b − Ax``, let d be any vector, and ``s = r − Ad``. Then ``x* − x = d + t`` with
``t = A⁻¹s``. So the error is within ``‖d‖ ± ‖t‖`` in any norm, and the square of its A-norm is
``Re (d + t)ᴴr``. d is improved until t is small beside it. How d was found does not matter.
"""

import math

import numpy as np

from .. import _kantorovich as core
from .._inputs import vectors
from .._inputs.setup import Enough
from .._inputs.types import Array
from .._results.classes import Bounds, Certificate
from .._results.errors import NotPositiveDefiniteError
from . import claims, rounding
from .arguments import Arguments
from .claims import UNKNOWN, Given, NoProofError
from .inverse import InverseBound, Reach
from .rounding import down, up

#: Corrections to d. Each gains up to twelve digits, and one is the rule.
_MAX_ROUNDS = 8
#: The bounds on t are to be so many times smaller than the norm of d.
_NORM_MARGIN = 8.0
#: They are to be so many times smaller than its energy.
_ENERGY_MARGIN = 2.5
_EXACT = Bounds(0.0, 0.0)


def _around(size: tuple[float, float], slack: float) -> Bounds:
    return Bounds(max(down(size[0] - slack), 0.0), up(size[1] + slack))


class Certifier:
    """Certificates for one double-precision system, from the `arguments` about its A."""

    def __init__(self, arguments: Arguments) -> None:
        self.arguments, self.operator, self.sums = arguments, arguments.operator, arguments.sums
        self.magnitude, self.pairs = (
            arguments.setup.solver.magnitude,
            self.operator.dtype.kind == "c",
        )

    def limit(self) -> core.Verdict:
        """What keeps a bound on the error from falling further."""
        function = self.arguments.function
        coarse = function and function.function.product.coarseness
        return core.Verdict.IMPRECISE if coarse else core.Verdict.AT_ROUNDING

    def _sizes(self, mid: Array, radius: Array) -> Array:
        sizes = rounding.inflated(abs(mid) + radius)
        return rounding.moduli_above(sizes, True) if self.pairs else sizes

    def _correction(self, mid: Array, rtol: float, enough: Enough = None) -> Array:
        block = mid.view(self.operator.dtype)[None]
        return self.arguments.solve(block, rtol, enough)[0]  # type: ignore[no-any-return]

    def certify(self, b: Array, x: Array, given: Given) -> tuple[Certificate, Array]:
        """The certificate, and the best estimate of ``x* − x``."""
        known = self.arguments
        try:
            claims.require_footing(given.rounded)
            with np.errstate(all="ignore"):
                inverse = known.bound()
                nearby = bool(known.laplacian and known.laplacian.differs(b, given.epsilon))
                (error, energy, peak), d = self._rescaled(inverse, known.signed(b), x)
            proof = inverse.proof
            if known.function:
                proof += f", and {'assumes ' * bool(inverse.risk)}that {known.function.assumption}"
            if known.unsymmetric:
                proof, energy = f"{proof}; with its identity rows A has no A-norm", UNKNOWN
            elif known.signs is not None:
                proof += "; the A-norm is that of -A"
            return claims.certificate(proof, error, energy, peak, nearby, inverse.risk), d
        except NoProofError as failure:
            return claims.refusal(failure), np.zeros_like(x)

    def estimate(self, b: Array, x: Array, rtol: float = 1e-6) -> Array:
        """``x* − x`` from a residual in doubled precision, with no claim."""
        if not len(b):
            return x
        try:
            return self._correction(
                self.arguments.enclose(self.arguments.signed(b), [x], False)[0], rtol
            )
        except (NoProofError, NotPositiveDefiniteError):
            return np.full_like(x, np.nan)

    def _rescaled(self, inverse: InverseBound, b: Array, x: Array) -> tuple[list[Bounds], Array]:
        """Move b and x by a power of two, if that is exact, to where ``xᴴAx`` is near 1."""
        flat, root = [vectors.parts(v) for v in (b, x)], self.magnitude**0.5
        sizes = [
            (self.sums.largest(np.array([v.max(initial=0.0), -v.min(initial=0.0)])), f)
            for v, f in zip(flat, (1 / root, root), strict=True)
        ]
        shift = -max(
            (math.frexp(size)[1] + math.frexp(f)[1] for size, f in sizes if size), default=0
        )
        moved = [np.ldexp(v, shift) for v in flat] if abs(shift) > 100 else flat
        # A function of lower precision may not have the range for that.
        if (
            moved is flat
            or self.limit() == core.Verdict.IMPRECISE
            or self.sums.any(
                any(
                    (np.ldexp(new, -shift) != old).any()
                    for new, old in zip(moved, flat, strict=True)
                )
            )
        ):
            moved, shift = flat, 0
        bounds, d = self._tighten(inverse, *(v.view(b.dtype) for v in moved))
        bounds = [
            Bounds(max(rounding.scaled(low, -shift)[0], 0.0), rounding.scaled(high, -shift)[1])
            for low, high in bounds
        ]
        return bounds, (np.ldexp(d, -shift) if shift else d).view(b.dtype)

    def _tighten(self, inverse: InverseBound, b: Array, x: Array) -> tuple[list[Bounds], Array]:
        d, known = np.zeros(self.operator.size), self.arguments
        r, r_radius = known.enclose(b, [x]) if len(b) else (d, d)
        # For a singular A the means of x are a part of its error that no residual shows.
        mean, blur = known.laplacian.means(x) if known.laplacian else (d, d)
        if not self.sums.any(r.any() or r_radius.any() or blur.any()):
            return [_EXACT] * 3, d
        r_sizes, d_radius, terms = self._sizes(r, r_radius), d, [x]
        s, s_radius, reach = r, r_radius, inverse.reach(r_sizes)
        # The bounds on t fall with the residual, which says how far the first solve must go.
        energy, unit = reach.against(r_sizes), self.sums.norm(r)[0]
        enough = (
            unit / _NORM_MARGIN / (reach.two or math.inf),
            unit / _ENERGY_MARGIN / (energy or math.inf),
        )
        best = [
            Bounds(0.0, reach.two),
            Bounds(0.0, rounding.roots(0, energy)[1]),
            Bounds(0.0, reach.largest),
        ]
        if blur.any():
            best, terms, d = [UNKNOWN] * 3, [x, (-mean).view(x.dtype)], -mean
        for turn in range(_MAX_ROUNDS):
            term = self._correction(s, 1e-4) if turn else self._correction(s, 1e-12, enough)
            terms.append(term)
            d = d + vectors.parts(term)
            if len(terms) > 2:
                d_radius = rounding.inflated(d_radius + 2 * rounding.UNIT_ROUNDOFF * abs(d))
            # Exact sums cost ten times as much, so they wait until the radii are what is in the way.
            sharp = turn > 1 or (turn == 1 and self._is_blurred(inverse, d, s_radius))
            before, (s, s_radius) = reach.two, known.enclose(b, terms, sharp)
            reach = inverse.reach(self._sizes(s, s_radius))
            if known.laplacian:
                mean, blur = known.laplacian.means(*terms)
                blur = rounding.inflated(d_radius + blur + abs(mean))
            found = self._bounds(
                (d, blur if known.laplacian else d_radius), (r, r_radius, r_sizes), reach
            )
            best = [
                Bounds(max(p.lower, q.lower), min(p.upper, q.upper))
                for p, q in zip(best, found, strict=True)
            ]
            if known.stated is not None and turn == 0 and not known.laplacian:
                self._contradict(term)
            # A margin under 2 leaves room for the rounding when the bounds are scaled back.
            wanted = best[::2] if known.unsymmetric else best
            stalled = sharp and not reach.two < before / 2
            if stalled or all(pair.upper <= 1.9 * pair.lower for pair in wanted):
                break
        return best, d

    def _is_blurred(self, inverse: InverseBound, d: Array, radius: Array) -> bool:
        floor = inverse.reach(self._sizes(radius, radius)).two
        return not _NORM_MARGIN * floor < self.sums.norm(d)[0]

    def _contradict(self, d: Array) -> None:
        """A correction is rich in the lowest eigenvectors, so it is a good test of the statement."""
        known = self.arguments
        if d.any() and not known.unsymmetric:
            unit = d / vectors.norms(d[None])[0]
            product = self.operator.multiply(unit[None])[0]
            rounding_error = (
                1e-5 * vectors.norms(product[None])[0]
                + 1e-14 * self.magnitude
                + (known.function.allowed * self.operator.n**0.5 if known.function else 0.0)
            )
            known.require_consistent(
                np.vdot(unit, product).real + rounding_error, "a Rayleigh quotient"
            )

    def _bounds(
        self, correction: tuple[Array, Array], residual: tuple[Array, Array, Array], reach: Reach
    ) -> list[Bounds]:
        """The three norms of ``d + t``. Both d and r are known only to within their radii."""
        (d, d_radius), (r, r_radius, r_sizes) = correction, residual
        blur = self.sums.norm(d_radius)[1]
        error = _around(self.sums.norm(d), up(reach.two + blur))

        peak = self.sums.largest(rounding.moduli_above(d, self.pairs))
        peak_below = down(down(peak * (1 - 32 * rounding.UNIT_ROUNDOFF)) - 16 * rounding.TINIEST)
        max_error = _around((peak_below, peak), up(reach.largest + blur))

        slack = up(self.sums.dot(abs(d), r_radius)[1] + reach.against(r_sizes))
        if blur:
            slack = up(slack + self.sums.dot(d_radius, rounding.inflated(abs(r) + r_radius))[1])
        return [error, Bounds(*rounding.roots(*_around(self.sums.dot(d, r), slack))), max_error]
