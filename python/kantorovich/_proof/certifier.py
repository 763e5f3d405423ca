"""From a bound on A⁻¹ to an enclosure of the error.

Let ``r = b − Ax``, let d be any vector, and ``s = r − Ad``. Then ``x* − x = d + t`` with
``t = A⁻¹s``. So the error is within ``‖d‖ ± ‖t‖`` in any norm, and the square of its A-norm is
``Re (d + t)ᴴr``. d is improved until t is small beside it. How d was found does not matter.
"""

import math
from functools import cached_property

import numpy as np

from .. import _columns
from .._engine import Engine
from .._errors import NotPositiveDefiniteError
from .._operator import Stored
from .._results import Bounds, Certificate
from .._typing import Array
from . import cholesky, comparison, enclosure, rounding
from .inverse import InverseBound, NoProofError, Reach, from_eigenvalue
from .rounding import down, up

#: Corrections to d. Each gains up to twelve digits, and one is the rule.
_MAX_ROUNDS = 8
#: With a stated eigenvalue, a proof that needs no statement is still preferred if it is this cheap.
_CHEAP_ENTRIES, _CHEAP_WORK = 1_000_000, 4e8
_UNKNOWN, _EXACT = Bounds(0.0, math.inf), Bounds(0.0, 0.0)


def _around(size: tuple[float, float], slack: float) -> Bounds:
    return Bounds(max(down(size[0] - slack), 0.0), up(size[1] + slack))


class Certifier:
    """Certificates for one double-precision system. The proof about A is found once.

    `accuracy` is the precision in which a matrix-free A is taken to work.
    """

    def __init__(self, engine: Engine, stated: float | None, accuracy: float) -> None:
        self.engine, self.stated, self.operator = engine, stated, engine.system.given
        self.pairs, self.assumption = self.operator.dtype.kind == "c", ""
        if isinstance(self.operator, Stored):
            self.enclose = enclosure.of_matrix(self.operator)
            lowest = engine.system.stored("a proof").survey.lowest_diagonal[0]
            self._require_consistent(lowest, "a diagonal entry")
        elif self.operator.n:
            self.enclose, assumed = enclosure.of_function(self.operator, accuracy)
            self.assumption = f", and that {assumed}"

    def _require_consistent(self, quotient: float, what: str) -> None:
        if self.stated is not None and self.stated > quotient * (1 + 1e-9):
            raise ValueError(
                f"smallest_eigenvalue={self.stated:.6g} is false: {what} shows an eigenvalue "
                f"of at most {quotient:.6g}"
            )

    def signed(self, b: Array) -> Array:
        signs = self.engine.system.signs
        return b if signs is None else b * signs

    @cached_property
    def _inverse(self) -> InverseBound | str:
        """The first proof that succeeds, or why none does."""
        system, matrix, budget = self.engine.system, self.operator, self.engine.budget
        if system.nullspace is not None:
            return "A is singular, so there is no one solution to measure from"
        reasons = ["a function or operator has no entries to prove from. State smallest_eigenvalue"]
        if isinstance(matrix, Stored) and (self.stated is None or matrix.entries <= _CHEAP_ENTRIES):
            reasons, most_work = [], math.inf if self.stated is None else _CHEAP_WORK
            try:
                return (
                    comparison.prove(matrix, self.engine, budget)
                    if matrix.symmetric
                    else self._with_fixed_rows(matrix)
                )
            except NoProofError as failure:
                reasons.append(str(failure))
            try:
                return cholesky.prove(matrix, budget, most_work)
            except NoProofError as failure:
                reasons.append(str(failure))
        if self.stated is None:
            return "; ".join(reasons)
        proof = f"rests on the stated smallest_eigenvalue={self.stated:.6g}{self.assumption}"
        return from_eigenvalue(proof, self.stated)

    def _with_fixed_rows(self, matrix: Stored) -> InverseBound:
        if matrix.sparse and matrix.dtype.kind == "f" and not matrix.survey.positive_couplings:
            return comparison.prove(matrix, self.engine, self.engine.budget)
        raise NoProofError("identity rows make A unsymmetric. Eliminate their columns too")

    def _sizes(self, mid: Array, radius: Array) -> Array:
        return rounding.moduli_above(rounding.inflated(abs(mid) + radius), self.pairs)

    def _correction(self, mid: Array, rtol: float) -> Array:
        return self.engine.approximate(mid.view(self.operator.dtype)[None], rtol)[0]  # type: ignore[no-any-return]

    def certify(self, b: Array, x: Array) -> tuple[Certificate, Array]:
        """The certificate, and the best estimate of ``x* − x``."""
        with np.errstate(all="ignore"):
            inverse = (
                self._inverse
                if self.operator.n
                else InverseBound("there are no unknowns", lambda _: NotImplemented)
            )
            if not isinstance(inverse, str):
                try:
                    return self._rescaled(inverse, b, x)
                except NoProofError as failure:
                    inverse = str(failure)
        return Certificate(False, inverse, _UNKNOWN, _UNKNOWN, _UNKNOWN), np.zeros_like(x)

    def estimate(self, b: Array, x: Array) -> Array:
        """``x* − x`` from an accurate residual, with no claim."""
        try:
            return self._correction(self.enclose(b, [x])[0], 1e-6)
        except (NoProofError, NotPositiveDefiniteError):
            return np.full_like(x, np.nan)

    def _rescaled(self, inverse: InverseBound, b: Array, x: Array) -> tuple[Certificate, Array]:
        """Move b and x by a power of two, if that is exact, to where ``xᴴAx`` is near 1."""
        flat, root = [_columns.parts(v) for v in (b, x)], self.engine.system.magnitude() ** 0.5
        sizes = [(abs(v).max(initial=0.0), f) for v, f in zip(flat, (1 / root, root), strict=True)]
        shift = -max(
            (math.frexp(size)[1] + math.frexp(f)[1] for size, f in sizes if size), default=0
        )
        moved = [np.ldexp(v, shift) for v in flat] if abs(shift) > 100 else flat
        if moved is flat or any(
            (np.ldexp(new, -shift) != old).any() for new, old in zip(moved, flat, strict=True)
        ):
            moved, shift = flat, 0
        bounds, d = self._tighten(inverse, *(v.view(b.dtype) for v in moved))
        if not all(math.isfinite(pair.upper) for pair in bounds):
            raise NoProofError("the bounds overflow")
        bounds = [
            Bounds(max(rounding.scaled(low, -shift)[0], 0.0), rounding.scaled(high, -shift)[1])
            for low, high in bounds
        ]
        return Certificate(True, inverse.proof, *bounds), np.ldexp(d, -shift).view(b.dtype)  # type: ignore[arg-type]

    def _tighten(self, inverse: InverseBound, b: Array, x: Array) -> tuple[list[Bounds], Array]:
        d = np.zeros(self.operator.size)
        r, r_radius = self.enclose(b, [x]) if len(b) else (d, d)
        if not (r.any() or r_radius.any()):
            return [_EXACT] * 3, d
        r_sizes, d_radius, terms = self._sizes(r, r_radius), d, [x]
        s, reach = r, inverse.reach(r_sizes)
        # The error is at least about |r| / |A|, which says how far the first solve must go.
        least = rounding.norm(r)[0] / self.engine.system.magnitude() / 4
        best = [
            Bounds(0.0, reach.two),
            Bounds(0.0, rounding.roots(0, reach.against(r_sizes))[1]),
            Bounds(0.0, reach.largest),
        ]
        for turn in range(_MAX_ROUNDS):
            term = self._correction(s, min(max(least / reach.two, 1e-12), 1e-3))
            terms.append(term)
            d = d + _columns.parts(term)
            if turn:
                d_radius = rounding.inflated(d_radius + 2 * rounding.UNIT_ROUNDOFF * abs(d))
            before, (s, s_radius) = reach.two, self.enclose(b, terms)
            reach = inverse.reach(self._sizes(s, s_radius))
            found = self._bounds((d, d_radius), (r, r_radius, r_sizes), reach)
            best = [
                Bounds(max(p.lower, q.lower), min(p.upper, q.upper))
                for p, q in zip(best, found, strict=True)
            ]
            if self.stated is not None and turn == 0:
                self._contradict(term)
            # A margin under 2 leaves room for the rounding when the bounds are scaled back.
            if all(pair.upper <= 1.9 * pair.lower for pair in best) or not reach.two < before / 2:
                break
            least = reach.two * 1e-4
        return best, d

    def _contradict(self, d: Array) -> None:
        """A correction is rich in the lowest eigenvectors, so it is a good test of the statement."""
        if d.any() and self.engine.system.fixed is None:
            unit = d / _columns.norms(d[None])[0]
            product = self.operator.multiply(unit[None])[0]
            rounding_error = (
                1e-5 * _columns.norms(product[None])[0] + 1e-14 * self.engine.system.magnitude()
            )
            self._require_consistent(
                np.vdot(unit, product).real + rounding_error, "a Rayleigh quotient"
            )

    def _bounds(
        self, correction: tuple[Array, Array], residual: tuple[Array, Array, Array], reach: Reach
    ) -> list[Bounds]:
        """The three norms of ``d + t``. Both d and r are known only to within their radii."""
        (d, d_radius), (r, r_radius, r_sizes) = correction, residual
        blur = rounding.norm(d_radius)[1]
        error = _around(rounding.norm(d), up(reach.two + blur))

        peak = float(rounding.moduli_above(d, self.pairs).max())
        peak_below = down(down(peak * (1 - 32 * rounding.UNIT_ROUNDOFF)) - 16 * rounding.TINIEST)
        max_error = _around((peak_below, peak), up(reach.largest + blur))

        slack = up(rounding.dot(abs(d), r_radius)[1] + reach.against(r_sizes))
        if blur:
            slack = up(slack + rounding.dot(d_radius, rounding.inflated(abs(r) + r_radius))[1])
        return [error, Bounds(*rounding.roots(*_around(rounding.dot(d, r), slack))), max_error]
