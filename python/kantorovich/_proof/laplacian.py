"""The proof for a Laplacian that is singular.

A *singular* component of A's graph is one whose rows all sum to zero, to within rounding. The claim
is about L, which is A with the diagonal of those rows changed so that they sum to zero exactly, and
about b less its exact mean on each singular component. x* is the solution of least norm.

Let G be L with one unknown of each singular component held at zero. If G is definite, the constants
on those components span the null space of L. For any y, let s be its residual and P the removal of
the means. Then ``x* − Py = PG⁻¹s``, since s has no mean, and the held rows follow from the others.
P adds nothing to the 2-norm, at most doubles the largest entry, and leaves a product with a residual
as it is. Both proofs about G⁻¹ stay true if its diagonal is raised, so they are made for one that is
rounded down.
"""

import math

import numpy as np
import scipy.sparse as sp

from .._inputs import vectors
from .._inputs.operators import Stored
from .._inputs.types import Array
from . import enclosure, rounding
from .claims import NoProofError
from .inverse import InverseBound, Reach
from .rounding import UNIT_ROUNDOFF, up

#: A row sums to zero if the sum is within this many roundings of its diagonal, for each entry.
_ROUNDINGS = 4
#: b may lie this many of its roundings outside the range, as for a solve.
_ROUNDING_OF_B = 100
CLAIM = (
    "about the solution of least norm, with the diagonal of A moved by rounding so that its rows sum "
    "to zero, and with the mean of b removed on each such component"
)


class Laplacian:
    """`dimension` is that of the null space which the solver found, and `accuracy` that of A."""

    def __init__(self, matrix: Stored, dimension: int, accuracy: float) -> None:
        from scipy.sparse.csgraph import connected_components

        refusal = NoProofError(
            "A is singular, so there is no one solution to measure from. Only a real Laplacian that "
            "is exactly symmetric has a proof about the one of least norm"
        )
        #: The real numbers in an entry of a vector. A real A acts on each of them alike.
        self._parts, self._dtype = matrix.size // matrix.n, matrix.dtype
        if matrix.survey.asymmetry or (self._parts == 2 and matrix.values.imag.any()):
            raise refusal
        self._of_matrix, self._accuracy = enclosure.of_matrix(matrix), accuracy
        if self._parts == 2:
            matrix = Stored.made(matrix.explicit().real.copy(), np.dtype(float), matrix.threads)
        self.matrix = matrix
        pattern = sp.csr_array(matrix.explicit() != 0)
        count, label = connected_components(pattern, directed=False)
        negated, radius = enclosure.of_matrix(matrix)(np.zeros(matrix.n), [np.ones(matrix.n)])
        held = abs(negated) > _ROUNDINGS * accuracy * np.diff(pattern.indptr) * matrix.diagonal()
        # Sums that are all positive are a shift, however small, and not rounding.
        shifted = np.bincount(label, negated >= 0, count) == 0
        singular = (np.bincount(label, held, count) == 0) & ~shifted
        if singular.sum() != dimension:
            raise refusal
        #: The singular unknowns, component by component, and where each component starts.
        self._members = np.flatnonzero(singular[label])
        self._members = self._members[np.argsort(label[self._members], kind="stable")]
        self._sizes = np.bincount(label)[singular]
        self._starts = np.cumsum(self._sizes) - self._sizes
        #: ``A − L``, which is diagonal, and its radius.
        self._excess = -negated * singular[label], radius * singular[label]

    def grounded(self) -> Stored:
        """G, with no diagonal entry above the exact one."""
        matrix, roots = self.matrix, self._members[self._starts]
        free = np.ones(matrix.n)
        free[roots] = 0
        diagonal, (excess, radius) = matrix.diagonal(), self._excess
        lowered = np.nextafter(diagonal - np.nextafter(excess + radius, np.inf), -np.inf)
        diagonal = np.where((excess == 0) & (radius == 0), diagonal, lowered)
        diagonal[roots] = matrix.survey.highest_diagonal or 1.0
        mask = sp.diags_array(free)
        held = Stored.made(mask @ matrix.explicit() @ mask, self._dtype, matrix.threads)
        return held.with_diagonal(diagonal)

    def means(self, *terms: Array) -> tuple[Array, Array]:
        """The mean of a sum of vectors on each singular component, at its unknowns, and a radius.

        Both are of the real parts.
        """
        if self._parts == 1:
            return self._real_means(*terms)
        apart = (self._real_means(*(vectors.parts(term)[k::2] for term in terms)) for k in (0, 1))
        mid, radius = (np.stack(pair, axis=1).ravel() for pair in zip(*apart, strict=True))
        return mid, radius

    def _real_means(self, *terms: Array) -> tuple[Array, Array]:
        values = np.stack([term[self._members] for term in terms], axis=1).ravel()
        try:
            sums = [math.fsum(part) for part in np.split(values, len(terms) * self._starts[1:])]
        except (OverflowError, ValueError):
            raise NoProofError("a mean overflows") from None
        mid, radius = np.zeros((2, self.matrix.n))
        mid[self._members] = np.repeat(sums / self._sizes, self._sizes)
        radius[self._members] = np.repeat(np.not_equal(sums, 0) * rounding.TINIEST, self._sizes)
        return mid, rounding.inflated(radius + 4 * UNIT_ROUNDOFF * abs(mid))

    def differs(self, b: Array, epsilon: float) -> bool:
        """Whether the claim is about another system than A's with this b.

        It may leave out no more of b than a rounding with this machine epsilon could have put there.
        """
        mean, radius = self.means(b)
        outside, size = vectors.norms(np.array([mean, vectors.parts(b)]))
        if size and outside > _ROUNDING_OF_B * max(epsilon, self._accuracy) * size:
            raise NoProofError(
                f"A is singular to within rounding, and {outside / size:.2g} of b lies outside its "
                "range. Pass project=True for a proof about b without that part"
            )
        return any(part.any() for part in (radius, *self._excess))

    def enclose(self, b: Array, terms: list[Array], sharp: bool = True) -> tuple[Array, Array]:
        """The residual of a sum of terms for L, and for b without its means."""
        (mid, radius), (mean, blur) = self._of_matrix(b, terms, sharp), self.means(b)
        excess, spread = (np.repeat(part, self._parts) for part in self._excess)
        sizes, radius = abs(mid) + abs(mean), rounding.inflated(radius + blur)
        mid = mid - mean
        for term in map(vectors.parts, terms) if excess.any() or spread.any() else ():
            mid, sizes = mid + excess * term, sizes + abs(excess * term)
            radius = rounding.inflated(
                radius + spread * abs(term) + 2 * rounding.TINIEST * (term != 0)
            )
        return mid, rounding.inflated(radius + rounding.gamma(2 * len(terms) + 4) * sizes)

    @staticmethod
    def inverse(grounded: InverseBound) -> InverseBound:
        """The bounds on ``PG⁻¹s``."""

        def reach(sizes: Array) -> Reach:
            two, largest, against = grounded.reach(sizes)
            return Reach(two, min(two, up(2 * largest)), against)

        return InverseBound(f"{grounded.proof}, {CLAIM}", reach)
