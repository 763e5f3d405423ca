"""The system of one process, on a rank's block and lent the other ranks.

For a certificate, each rank encloses its own rows of a residual exactly, once it has the neighbours'
entries of x. All else is as in one process, with sums that join the ranks' bounds.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from .._inputs import vectors
from .._inputs.core_options import SetupOptions
from .._inputs.operators import Operator, Stored
from .._inputs.setup import Choices, Enough, Setup
from .._inputs.types import Array, DType
from .._proof import Arguments, comparison, enclosure, rounding
from .._proof.claims import NoProofError
from .._proof.inverse import InverseBound
from .._results.errors import NotPositiveDefiniteError
from .._system import System
from ._group import Group
from ._rows import Rows


class SharedSystem(System):
    def __init__(self, rows: Rows, choices: Choices) -> None:
        super().__init__(rows.inner, choices)
        self.rows, self.ranks = rows, rows.group.size

    def _set_up(
        self,
        dtype: DType,
        n: int,
        choices: Choices,
        given: SetupOptions | None = None,
        operator: Operator | None = None,
    ) -> Setup:
        given = given or SetupOptions()
        given.peers = self.rows
        with self.rows.group.together():
            return super()._set_up(dtype, n, choices, given, operator)

    def _prove_first(self, dtype: DType, n: int) -> None:
        """No proof across ranks has a factor."""

    def _arguments(self, setup: Setup, accuracy: float) -> Arguments:
        return SharedArguments(setup, accuracy, self.rows)

    def _norms(self, block: Array) -> Array:
        return vectors.norms(np.array(self.rows.group.gather(vectors.norms(block))).T)


class JoinedSums(rounding.Sums):
    def __init__(self, group: Group) -> None:
        self.group = group

    def norm(self, v: Array) -> tuple[float, float]:
        lows, highs = np.array(self.group.gather(rounding.norm(v))).T
        return rounding.norm(lows)[0], rounding.norm(highs)[1]

    def dot(self, u: Array, v: Array) -> tuple[float, float]:
        lows, highs = np.array(self.group.gather(rounding.dot(u, v))).T
        return rounding.dot(lows, np.ones_like(lows))[0], rounding.dot(highs, np.ones_like(lows))[1]

    def largest(self, v: Array) -> float:
        return float(np.max(self.group.gather(v.max(initial=0.0))))

    def any(self, found: object) -> bool:
        return self.group.any(found)


class SharedArguments(Arguments):
    """The comparison matrix, and probes."""

    def __init__(self, setup: Setup, accuracy: float, rows: Rows) -> None:
        super().__init__(setup, accuracy)
        self.rows, self.sums = rows, JoinedSums(rows.group)
        self.unsymmetric = self.sums.any(self.unsymmetric)
        self._extended = rows.extended().astype(self.operator.dtype)
        if self.signs is not None:
            self._extended.data *= np.repeat(self.signs, np.diff(self._extended.indptr))
        self.enclose = self._encloser(self._extended)
        if self.sums.any(not core.is_ieee()):
            self._found = "some rank flushes tiny numbers to zero or does not round to nearest"

    def _encloser(self, extended: sp.csr_array) -> enclosure.Encloser:
        rows, size, square = self.rows, self.operator.size, extended.copy()
        square.resize((square.shape[1],) * 2)
        own = enclosure.of_matrix(Stored.made(square, square.dtype, rows.threads))

        def enclose(b: Array, terms: list[Array], sharp: bool = True) -> tuple[Array, Array]:
            terms, found = [np.r_[term, rows.of_ghosts(term)] for term in terms], None
            with suppress(NoProofError):
                found = own(np.r_[b, np.zeros(len(rows.ghosts))], terms, sharp)
            if self.sums.any(found is None) or found is None:
                raise NoProofError("the residual overflows")
            return found[0][:size], found[1][:size]

        return enclose

    def solve(self, block: Array, rtol: float, enough: Enough = None) -> Array:
        with self.rows.group.together():
            found = super().solve(block if self.rows.n else 0 * block, rtol, enough)
        # No preconditioner takes in an idle unknown, but its probes must be solved for too.
        return found if self.rows.n else block / self._extended.diagonal()

    def with_probes(self, run: Callable[..., core.Report]) -> Callable[..., core.Report]:
        """They are solved for by themselves, since only some ranks may have a watcher."""
        return run

    def _rng(self) -> np.random.Generator:
        """The ranks' draws are independent, even if their seeds are equal."""
        return np.random.default_rng(
            [self.rows.group.rank, *super()._rng().integers(2**63, size=4)]
        )

    def _is_proof_cheap(self) -> bool:
        """Whether A is its own comparison matrix."""
        entries = sp.coo_array(self._extended)
        positive = (entries.data.real > 0) & (entries.row != entries.col)
        return not self.sums.any(entries.dtype.kind == "c" or positive.any())

    def _prove(self) -> InverseBound:
        rows, setup, enclose, sums = self.rows, self.setup, self.enclose, self.sums
        if self.singular or self.operator.dtype.kind == "c":
            raise NoProofError(
                f"across ranks, only a real A that is not singular has a proof{self.advice()}"
            )
        root = np.sqrt(self._extended.diagonal()) * np.sqrt(setup.solver.magnitude)
        with suppress(NotPositiveDefiniteError), rows.group.together():
            if not self._is_proof_cheap():
                entries = sp.coo_array(self._extended)
                entries.data = np.where(entries.row == entries.col, 1, -1) * abs(entries.data)
                enclose = self._encloser(negated := sp.csr_array(entries))
                own = rows.with_entries(negated)
                choices = Choices(threads=rows.threads, budget=setup.choices.budget)
                setup = SharedSystem(own, choices).setup(own.dtype, own.block.n)
            for rtol in (1e-4, 1e-8, 1e-12):
                v = setup.approximate(root[None] * bool(rows.n), rtol, None, comparison.MAX_STEPS)[
                    0
                ]
                v = v if rows.n else root / self._extended.diagonal()
                w = comparison.product_below(enclose, v)
                if not sums.any(not ((v > 0) & (w > (0.05 if rtol > 1e-10 else 0) * root)).all()):
                    return comparison.bound(v, w, sums)
        raise NoProofError(
            f"{comparison.INDEFINITE}, and there is no other proof across ranks{self.advice()}"
        )
