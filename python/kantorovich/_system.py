"""A matrix made ready for descent, with the repairs that nearly-right systems need."""

import math

import numpy as np
import scipy.sparse as sp

from . import _diagnosis, _nullspace
from . import _kantorovich as core
from ._operator import Operator, Stored
from ._typing import Array, VectorLike


class System:
    """The three views of A that a solve uses. They are one and the same for a proper matrix.

    Attributes
    ----------
    given
        A as the caller gave it, but for `signs`. Residuals come from it.
    inner
        The symmetric matrix that the steps multiply by.
    grounded
        The definite matrix from which preconditioners are built.
    signs
        What each row of A was multiplied by, and each row of b must be.
    fixed
        Unknowns that their own rows determine, and the diagonal of those rows.
    notes
        What was repaired, for the message.
    """

    signs: Array | None = None
    fixed: tuple[Array, Array] | None = None
    nullspace: _nullspace.Nullspace | None = None
    notes: tuple[str, ...] = ()
    _analysis: core.Analysis | None = None
    _renumbered: "tuple[Array, Stored, Stored] | None" = None

    def __init__(
        self,
        operator: Operator,
        *,
        definite: bool = True,
        repair: bool = False,
        nullspace: VectorLike = None,
    ) -> None:
        self.given = self.inner = operator
        self.definite = definite
        if repair and isinstance(operator, Stored):
            survey = operator.survey
            if not operator.symmetric or survey.lowest_diagonal[0] < 0:
                self._repair(operator)
        if definite:
            _diagnosis.require_symmetric(self.inner)
        self.grounded = self.inner
        self.nullspace = _nullspace.find(self.inner, nullspace, search=repair)
        if self.nullspace is not None:
            self._ground(self.nullspace)
        if definite:
            _diagnosis.require_positive_diagonal(self.grounded)

    def _repair(self, operator: Stored) -> None:
        """Eliminate identity rows whose columns were left in, and flip a negative sign."""
        matrix, diagonal = operator.explicit(), operator.diagonal()
        fixed = np.zeros(operator.n, dtype=bool)
        if not operator.symmetric:
            fixed = (
                (np.ravel((matrix != 0).sum(axis=1)) == 1)
                & (diagonal.real != 0)
                & (diagonal.imag == 0)
            )
            if not fixed.any():
                return
        free = diagonal.real[~fixed]
        negative = free.max(initial=0) <= 0 and free.min(initial=0) < 0
        if not (negative or fixed.any()):
            return
        signs = np.where(fixed, np.sign(diagonal.real), -1 if negative else 1).astype(
            diagonal.real.dtype
        )
        given = inner = (
            operator.like(sp.diags_array(signs) @ matrix) if (signs < 0).any() else operator
        )
        if fixed.any():
            kept = given.like(given.explicit() @ sp.diags_array((~fixed).astype(signs.dtype)))
            inner = kept.with_diagonal(diagonal * signs)
            # One triangle of a symmetric matrix has such a row too, and leaves no symmetric rest.
            if not inner.symmetric or _is_bare_triangle(given, inner):
                return
            self.fixed = (np.flatnonzero(fixed), (diagonal * signs)[fixed])
            self.notes += (f"{fixed.sum()} identity rows were eliminated",)
        if negative:
            self.notes += ("A is negative definite, so -Ax = -b was solved",)
        self.given, self.inner = given, inner
        self.signs = signs if (signs < 0).any() else None

    def _ground(self, nullspace: _nullspace.Nullspace) -> None:
        self.notes += (
            f"A has a null space of dimension {nullspace.dimension}, and x is the solution of least norm",
        )
        if isinstance(self.inner, Stored):
            diagonal, pins = self.inner.diagonal().real, nullspace.pins()
            spring = max(self.inner.survey.highest_diagonal, 0.0) or 1.0
            grounded = diagonal.copy()
            grounded[pins] += np.where(diagonal[pins] == 0, spring, diagonal[pins])
            self.grounded = self.inner.with_diagonal(grounded)

    def stored(self, purpose: str) -> Stored:
        """The matrix to build from, for something that needs its entries."""
        if not isinstance(self.grounded, Stored):
            raise TypeError(f"{purpose} needs the entries of A, which a function or operator hides")
        return self.grounded

    def magnitude(self) -> float:
        """The size of a middling entry of A, or 1 if that is unknown."""
        if not isinstance(self.grounded, Stored):
            return 1.0
        survey = self.grounded.survey
        size = abs(survey.lowest_diagonal[0]) ** 0.5 * abs(survey.highest_diagonal) ** 0.5
        return size if 0 < size < math.inf else 1.0

    def analysis(self) -> core.Analysis:
        """The size and cost of a Cholesky factor."""
        if self._analysis is None:
            matrix = self.stored("Cholesky")
            self._analysis = core.Analysis(matrix.native, matrix.threads)
        return self._analysis

    def inherit(self, earlier: "System") -> None:
        """Take over what depends only on the pattern, which must be the same."""
        # A repair drops stored zeros, so the pattern that is factorised may differ after all.
        if (
            self.grounded is self.given
            and earlier.grounded is earlier.given
            and not (self.notes or earlier.notes)
        ):
            self._analysis = earlier._analysis
        if earlier._renumbered is not None:
            self._renumbered = self.renumbered(earlier._renumbered[0])

    def renumbered(self, order: Array) -> tuple[Array, Stored, Stored]:
        """`order`, with `inner` and `grounded` in it."""
        grounded = self.stored("renumbering").renumbered(order)
        if self.inner is self.grounded or not isinstance(self.inner, Stored):
            return order, grounded, grounded
        return order, self.inner.renumbered(order), grounded

    def localized(self) -> tuple[Array, Stored, Stored] | None:
        """The system numbered for the cache, if its own numbering is arbitrary and that matters."""
        matrix = self.grounded
        if (
            self._renumbered is None
            and isinstance(matrix, Stored)
            and matrix.repack
            and matrix.symmetric
            and 2 * matrix.survey.scattered_rows > matrix.n >= _CACHED_UNKNOWNS
            and matrix.entries < 2**31
            and not matrix.is_dominant()
        ):
            self._renumbered = self.renumbered(
                matrix.native.ordering("breadth_first", matrix.threads)[0]
            )
        return self._renumbered


#: A vector shorter than this stays in the second-level cache, in whatever order it is read.
_CACHED_UNKNOWNS = 60_000


def _is_bare_triangle(given: Stored, inner: Stored) -> bool:
    """Whether A is triangular, and no two free unknowns are tied to each other.

    Nothing then suggests boundary rows, and the lone entries are more likely half of a symmetric A.
    """
    matrix = sp.csr_array(given.explicit())
    triangular = not (sp.tril(matrix, -1).count_nonzero() and sp.triu(matrix, 1).count_nonzero())
    return triangular and (inner.explicit() != 0).sum() <= inner.n
