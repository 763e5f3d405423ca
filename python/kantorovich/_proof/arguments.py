"""Which argument bounds A⁻¹: the cheapest that succeeds, among those that the caller's risk allows."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from .._inputs.operators import Function, Operator, Stored
from .._inputs.setup import Enough, Setup
from .._inputs.types import Array
from . import cholesky, claims, comparison, enclosure, rounding
from .claims import NoProofError
from .inverse import InverseBound, from_statement, with_identity_rows
from .laplacian import Laplacian
from .probes import Probes

#: With a stated eigenvalue, a proof that needs no statement is still preferred if it is this cheap.
_CHEAP_ENTRIES, _CHEAP_WORK = 1_000_000, 4e8
#: Probes take about as long as a factorisation with so many operations for each entry of the factor.
_PROBE_WORK = 100.0
#: Sets the seed of the probes apart from any that a program would choose.
_PROBE_STREAM = int.from_bytes(b"kantorovich probes")
Run = Callable[..., core.Report]
AT_A_RISK = "For a bound that is false with a small chance, pass risk=1e-12"


def ahead(matrix: Stored, budget: float) -> tuple[InverseBound | str | None, core.Factor | None]:
    """Where only a factorisation can prove anything, it is made first, and serves the solve too.

    Returns the proof, or why there is none, or None if that is still open. Then comes the factor.
    """
    survey, analysis = matrix.survey, None
    plain = matrix.n and survey.symmetric and survey.lowest_diagonal > 0
    with np.errstate(all="ignore"):
        if not (plain and core.is_ieee() and comparison.is_hopeless(matrix)):
            return None, None
        try:
            found = cholesky.prove(matrix, analysis := cholesky.analyse(matrix, budget), budget)
        except NoProofError as failure:
            return f"{comparison.INDEFINITE}; {failure}{f'. {AT_A_RISK}' * (not analysis)}", None
    return found if core.is_ieee() else (None, None)


class Arguments:
    """What can be shown of one double-precision A. It is sought once.

    `accuracy` is the precision of A's entries, or that in which a matrix-free A is taken to work.
    `known` is what `ahead` found.
    """

    #: The first argument that succeeds, or why none does.
    _found: InverseBound | str | None = None
    _probes: Probes | None = None
    function: enclosure.OfFunction | None = None
    laplacian: Laplacian | None = None
    enclose: enclosure.Encloser
    sums = rounding.LOCAL

    def __init__(
        self, setup: Setup, accuracy: float, known: InverseBound | str | None = None
    ) -> None:
        solver, operator = setup.solver, setup.operator
        self.setup, self._accuracy, self.stated = setup, accuracy, setup.choices.smallest_eigenvalue
        self.singular, self.signs = solver.null_space is not None, solver.signs
        self.fixed = np.array(solver.fixed_rows, dtype=np.intp)
        self.unsymmetric, self._found = len(self.fixed) > 0, None if self.singular else known
        if isinstance(operator, Stored):
            if self.signs is not None:
                operator = operator.like(sp.diags_array(self.signs) @ operator.explicit())
            if not self.singular:
                self.require_consistent(operator.survey.lowest_diagonal, "a diagonal entry")
            self.enclose = enclosure.of_matrix(operator)
        elif isinstance(operator, Function) and operator.n:
            self.enclose = self.function = enclosure.OfFunction(operator, accuracy)
        #: A, with each row's sign such that its diagonal is positive.
        self.operator: Operator = operator

    def require_consistent(self, quotient: float, what: str) -> None:
        if self.stated is not None and self.stated > quotient * (1 + 1e-9):
            raise ValueError(
                f"smallest_eigenvalue={self.stated:.6g} is false: {what} shows an eigenvalue "
                f"of at most {quotient:.6g}"
            )

    def signed(self, b: Array) -> Array:
        return b if self.signs is None else b * self.signs

    def solve(self, block: Array, rtol: float, enough: Enough = None) -> Array:
        """Rough solutions with `operator`."""
        return self.setup.approximate(block, rtol, enough=enough)

    def bound(self) -> InverseBound:
        if self._found is None:
            ways, reasons = [self._prove], list[str]()
            if self._may_probe():
                ways.insert(1 if self._is_proof_cheap() else 0, self._probe)
            found: InverseBound | None = None
            while ways and found is None:
                try:
                    found = ways.pop(0)()
                except NoProofError as failure:
                    reasons.append(str(failure))
            claims.require_footing()
            self._found, self._probes = found or "; ".join(reasons), None
        if isinstance(self._found, str):
            raise NoProofError(self._found)
        return self._found

    def _may_probe(self) -> bool:
        """Nothing is cheaper than the caller's statement, and a singular A has no bound."""
        wanted = self.setup.choices.risk and self.stated is None
        return bool(wanted and self.operator.n and not self.singular)

    def with_probes(self, run: Run) -> Run:
        """`run` solves for a block b in a block x. This does too, and if probes are the next thing to
        be tried, they travel as further columns.
        """
        if self._found is not None or not self._may_probe() or self._is_proof_cheap():
            return run

        def together(b: Array, x: Array, *rule: object) -> core.Report:
            probes = self._drawn()
            both = np.concatenate([x, np.zeros_like(probes.sides)])
            found = run(np.concatenate([b, self.signed(probes.sides)]), both, *rule)
            x[:], probes.solutions = both[: len(x)], both[len(x) :]
            return found

        return together

    def _is_proof_cheap(self) -> bool:
        matrix = self.operator
        if not isinstance(matrix, Stored):
            return False
        if matrix.sparse and comparison.is_cheap(matrix.survey):
            return True
        if matrix.sparse and self.setup.solver.preconditioner != core.Kind.CHOLESKY:
            return False
        found = self.setup.solver.affordable_analysis()
        return not isinstance(found, str) and found.work <= _PROBE_WORK * found.entries

    def _drawn(self) -> Probes:
        if (probes := self._probes) is None:
            matrix, risk = self.operator, self.setup.choices.risk
            # The rounding in a function is known only in norm, which a scaling would spread.
            scale = matrix.equilibration() if isinstance(matrix, Stored) else np.ones(matrix.n)
            self._probes = probes = Probes(
                scale, matrix.dtype, risk, self._rng(), bool(self.function)
            )
        return probes

    def _rng(self) -> np.random.Generator:
        """A stream of the probes' own. The caller's may be the one from which A was drawn."""
        entropy = np.random.default_rng(self.setup.choices.rng).integers(2**63, size=4)
        return np.random.default_rng([_PROBE_STREAM, *entropy])

    def _probe(self) -> InverseBound:
        if self.function:
            self.function.require_symmetric()
        return self._drawn().bound(self.enclose, self.solve, self.sums)

    def _prove(self) -> InverseBound:
        matrix = self.operator
        if not matrix.n:
            return InverseBound("there are no unknowns", lambda _: NotImplemented)
        if space := self.setup.solver.null_space:
            if not isinstance(matrix, Stored) or len(self.fixed):
                raise NoProofError("A is singular, so there is no one solution to measure from")
            laplacian = Laplacian(matrix, space.dimension, max(self._accuracy, space.precision))
            bound = laplacian.inverse(self._prove_definite(laplacian.grounded(), None, None))
            self.laplacian, self.enclose = laplacian, laplacian.enclose
            return bound
        if not isinstance(matrix, Stored):
            if self.stated is None or self.function is None:
                raise NoProofError(
                    "a function or operator has no entries to prove from. State "
                    f"smallest_eigenvalue{self.advice()}"
                )
            self.function.require_symmetric()
            return from_statement(self.stated, None)
        if not len(self.fixed):
            return self._prove_definite(matrix, self.setup, self.stated)
        # The core's own eliminated matrix will not do, since it may have been rounded to be symmetric.
        free = np.ones(matrix.n)
        free[self.fixed] = 0
        inner = matrix.like(matrix.explicit() @ sp.diags_array(free)).with_diagonal(
            matrix.diagonal()
        )
        # Solves with A give the comparison argument its vector for the inner matrix too.
        usable = not matrix.survey.positive_couplings
        return with_identity_rows(
            self._prove_definite(inner, self.setup if usable else None, self.stated),
            matrix,
            self.fixed,
        )

    def advice(self) -> str:
        return f". {AT_A_RISK}" * (not self.setup.choices.risk and not self.singular)

    def _prove_definite(
        self, matrix: Stored, setup: Setup | None, stated: float | None
    ) -> InverseBound:
        budget, reasons, analysis = self.setup.choices.budget, [], None
        if stated is None or matrix.entries <= _CHEAP_ENTRIES:
            try:
                return comparison.prove(matrix, setup, budget)
            except NoProofError as failure:
                reasons.append(str(failure))
            try:
                analysis = cholesky.analyse(matrix, budget, setup)
                if stated is None or analysis.work <= _CHEAP_WORK:
                    return cholesky.prove(matrix, analysis).bound
            except NoProofError as failure:
                reasons.append(f"{failure}{'' if analysis else self.advice()}")
        if stated is None:
            raise NoProofError("; ".join(reasons))
        return from_statement(stated, matrix)
