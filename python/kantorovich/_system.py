"""One trip: borrow the arrays, call the core, and wrap what comes back."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cache, partial
from time import perf_counter
from typing import Any, NoReturn

import numpy as np

from . import _kantorovich as core
from ._inputs import options, vectors
from ._inputs.alerts import quietly
from ._inputs.matrices import Borrowed
from ._inputs.operators import Operator, Stored
from ._inputs.options import Goal
from ._inputs.setup import Choices, Setup
from ._inputs.types import Array, DType, MatrixLike, VectorLike
from ._proof import Arguments, Certifier, ahead, refine
from ._proof.claims import Given
from ._proof.inverse import InverseBound
from ._results import report, table
from ._results.classes import Certificate, Iterate, Result
from ._results.progress import asked_for
from ._results.watch import Callback, Watch
from ._results.wording import Account

_UNGUARDED = nullcontext(0)


class System:
    """A matrix and the choices about it, with a set-up for each number type that it has met."""

    #: The solves that each set-up is expected to serve.
    solves = 1
    #: Whether later calls may use what earlier ones learned.
    recycle = False
    #: The number of ranks, if the matrix is one rank's block.
    ranks: int | None = None
    #: Whether something outside its `Solver` holds it, and so needs its factor after an update.
    is_lent = False
    #: Of A as it was set up, if it is kept from call to call.
    fingerprint: int | None = None
    #: Of its values, if SciPy may yet sort or sum its entries in place.
    sketch: Array | None = None

    #: What was proved about A before it was set up.
    _known: InverseBound | str | None = None

    def __init__(self, A: MatrixLike, choices: Choices) -> None:
        self.choices = choices
        self.matrix = Borrowed(A, "A", choices.triangle)
        self.rounded = self.matrix.is_rounded()
        self.setups: dict[tuple[DType, int], Setup] = {}
        self._certifiers: dict[tuple[DType, int], Certifier] = {}
        self._log_determinants: dict[bool, float] = {}

    def setup(
        self, dtype: DType, n: int, columns: int = 1, rtol: float | None = None, **more: Any
    ) -> Setup:
        """One that does not exist yet is made for so many `columns` and this `rtol`, with `more`
        keywords of the core's solver.
        """
        found = self.setups.get((dtype, n))
        if found is None:
            if rtol is not None:
                more["rtol"] = rtol
            if self.solves > 1 or columns > 1:
                more.update(solves=self.solves, columns=columns, recycle=self.recycle)
            found = self.setups[dtype, n] = self._set_up(dtype, n, self.choices, more)
        return found

    def _set_up(self, dtype: DType, n: int, choices: Choices, more: dict[str, Any]) -> Setup:
        matrix = self.matrix
        if matrix.values is not None and matrix.dtype is not dtype:
            more["epsilon"] = vectors.epsilon(matrix.type_with())
        operator = more.pop("operator", None) or Operator.of(matrix, dtype, n, choices.threads)
        return Setup(operator, choices, **more)

    def _default_setup(self, dtype: DType, n: int) -> Setup:
        """One by the default method, which finds null vectors, whatever the caller has chosen."""
        kept = self.choices.preconditioner if self.matrix.function else None
        own = self.choices._replace(method="auto", options=None, preconditioner=kept)
        return self._set_up(dtype, n, own, {})

    def _prove_first(self, dtype: DType, n: int) -> None:
        """A proof that needs a factor comes before the set-up, whose plan is then offered that."""
        choices, matrix = self.choices, self.matrix
        free = choices.method == "auto" and choices.preconditioner in (None, "auto")
        told = choices.smallest_eigenvalue is not None or choices.nullspace is not None
        stored = matrix.values is not None and matrix.dtype == dtype == vectors.doubled(dtype)
        if free and stored and not (told or choices.risk or self.setups):
            operator = Stored(matrix, dtype, choices.threads)
            self._known, factor = ahead(operator, choices.budget)
            self.setup(dtype, n, operator=operator, factor=factor)

    def log_determinant(self, pseudo: bool) -> float:
        if self.matrix.function is not None:
            raise TypeError("logdet needs the entries of A, which a function hides")
        if (found := self._log_determinants.get(pseudo)) is None:
            with self._guarded():
                key, choices = (self.matrix.type_with(), self.matrix.order()), self.choices
                usual = choices.method == "auto" and not isinstance(
                    choices.preconditioner, Borrowed
                )
                setup = self._default_setup(*key) if pseudo and not usual else self.setup(*key)
                found = self._log_determinants[pseudo] = setup.solver.log_determinant(pseudo)
        return found

    def is_symmetric(self) -> bool:
        """False if A has identity rows whose columns were left in."""
        setup = self.setup(self.matrix.type_with(), self.matrix.order())
        return (setup.solver.survey or setup.operator).symmetric

    def is_changed(self, before: int | None) -> bool:
        return self.matrix.fingerprint(self.choices.threads) != before

    def is_only_rearranged(self) -> bool:
        """Whether the caller's container has the values that it had, in another order."""
        if self.sketch is None:
            return False
        with quietly():
            return Borrowed(self.matrix.given, "A", self.matrix.triangle).has_sketch(self.sketch)

    def refuse_change(self) -> NoReturn:
        # Damage is the more useful thing to name.
        with quietly():
            Borrowed(self.matrix.given, "A", self.matrix.triangle).explicit()
        raise ValueError("A was changed in place while it was in use. For a Solver, call update(A)")

    @contextmanager
    def _guarded(self, *, claiming: bool = True) -> Iterator[int]:
        """Drops all that was built if A changes meanwhile. For work that is `claiming`, that raises."""
        before, changed = self.fingerprint or self.matrix.fingerprint(self.choices.threads), True
        try:
            yield before
        finally:
            try:
                changed = self.is_changed(before)
            finally:
                if changed:
                    self._forget()
        if changed and claiming:
            self.refuse_change()

    def _forget(self) -> None:
        self.setups, self._certifiers, self._known, self._log_determinants = {}, {}, None, {}

    def _checking(self, callback: Callback, before: int) -> Callback:
        """A callback could change A, and put it back before the end."""

        def checked(iterate: Iterate) -> None:
            callback(iterate)
            if self.is_changed(before):
                self.refuse_change()

        return checked if callable(callback) else callback

    def _certifier(self, dtype: DType, n: int) -> Certifier:
        """Proofs work in double precision, and solve with conjugate gradient whatever the method."""
        key, choices = (vectors.doubled(dtype), n), self.choices
        if key not in self._certifiers:
            setup = self.setup(*key) if choices.method == "auto" else self._default_setup(*key)
            accuracy = vectors.epsilon(self.matrix.type_with() if self.matrix.dtype else dtype)
            self._certifiers[key] = Certifier(self._arguments(setup, accuracy))
        return self._certifiers[key]

    def _arguments(self, setup: Setup, accuracy: float) -> Arguments:
        return Arguments(setup, accuracy, self._known)

    def _norms(self, block: Array) -> Array:
        return vectors.norms(block)

    def certify(self, b: VectorLike, x: VectorLike, project: bool = False) -> Certificate:
        with self._guarded():
            rhs = vectors.read(b, "b", self.matrix.n)
            answer = vectors.matching(x, "x", rhs)
            dtype = self.matrix.type_with(rhs, answer)
            rounded = self.rounded or vectors.is_rounded(b) or vectors.is_rounded(x)
            given, wide = _given(rhs, rounded, project), vectors.doubled(dtype)
            rows = (
                vectors.block(v, wide, name, copy=True) for v, name in ((rhs, "b"), (answer, "x"))
            )
            pairs = list(zip(*rows, strict=True))
            self._prove_first(dtype, len(rhs))
            certifier = self._certifier(dtype, len(rhs))
            certificates = [certifier.certify(side, guess, given)[0] for side, guess in pairs]
        return certificates[0] if rhs.ndim == 1 else report.worst_certificate(certificates)

    def solve(
        self,
        b: VectorLike,
        x0: VectorLike,
        goal: Goal,
        started: float,
        callback: Callback | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
        project: bool = False,
    ) -> Result:
        matrix, choices = self.matrix, self.choices
        rhs = vectors.read(b, "b", matrix.n)
        rows, x = _blocks(matrix, rhs, x0)
        rounded = self.rounded or (
            (rhs is not b or rhs.dtype.kind not in "fc") and vectors.is_rounded(b)
        )
        # The arguments of the core's `solve` after b and x.
        epsilon = 0.0 if rhs.dtype is rows.dtype or rhs.dtype == rows.dtype else _epsilon(rhs)
        rule = options.STOPS[goal.stop], goal.rtol, goal.atol, goal.maxiter, epsilon, rounded
        account = _account(choices.method, goal.stop, rows.dtype.char, x0 is not None, self.ranks)
        if callback is not None or keep_iterates or progress or project or goal.stop == "error":
            extras = callback, keep_iterates, progress, project
            return self._attended((rhs, rows, x), goal, rule, account, started, *extras)
        solver = self.setup(rows.dtype, len(rhs), len(rows), goal.rtol).solver
        ready = perf_counter()
        found = solver.solve(rows, x, *rule)
        return report.result(
            found, x, rhs.ndim, choices, account, (ready - started, perf_counter() - ready)
        )

    def _attended(
        self,
        blocks: tuple[Array, Array, Array],
        goal: Goal,
        rule: tuple[Any, ...],
        account: Account,
        started: float,
        callback: Callback | None,
        keep_iterates: bool,
        progress: bool,
        project: bool,
    ) -> Result:
        """The rest of a solve that is also watched, projected or proved."""
        (rhs, given, x), choices, proving = blocks, self.choices, goal.stop == "error"
        rows, dtype, watch, certificates = given, given.dtype, None, []
        exposed = proving or (callback is not None and self.fingerprint is not None)
        with self._guarded(claiming=proving) if exposed else _UNGUARDED as before:
            if proving:
                callback = callback if callback is None else self._checking(callback, before)
                with asked_for(progress):
                    self._prove_first(dtype, len(rhs))
            setup = self.setup(dtype, len(rhs), len(rows), goal.rtol)
            if project:
                rows, dropped = _in_range(setup, rows, self._norms)
                account = account._replace(dropped=dropped)
            if callback is not None or keep_iterates or progress:
                aim = goal
                if choices.method == "auto" and goal.rtol is None and not proving:
                    aim = goal._replace(rtol=core.backward_tolerance(vectors.epsilon(dtype)))
                sizes = self._norms(rows)
                watch = Watch(x, rhs.ndim, sizes, aim, callback, keep_iterates, progress)
            observer = watch if watch and (watch.every_step or watch.bar) else None
            watching: Any = {"observer": observer, "every_step": bool(watch and watch.every_step)}
            ready, found = perf_counter(), None
            try:
                by_error = proving and choices.method == "auto"
                run: Callable[..., core.Report] = partial(
                    setup.solver.solve, by_error=by_error, **watching
                )
                # A watcher would be shown the probes, and recycling would learn them.
                if by_error and choices.risk and not (watch or self.recycle):
                    arguments = self._certifier(dtype, len(rhs)).arguments
                    run = arguments.with_probes(run) if arguments.setup is setup else run
                found = run(rows, x, *rule)
                if proving:
                    certifier, how = (
                        self._certifier(dtype, len(rhs)),
                        _given(rhs, rule[-1], project),
                    )
                    with asked_for(progress):
                        certificates = refine(
                            certifier,
                            setup,
                            found.columns[: len(x)],
                            (given, rows, x),
                            goal,
                            how,
                            watch,
                        )
            finally:
                if watch:
                    watch.close(found)
        seconds = ready - started, perf_counter() - ready
        result = report.result(found, x, rhs.ndim, choices, account, seconds, watch, certificates)
        small = rhs.ndim == 1 and 0 < len(rhs) <= table.SHOWN and not self.ranks
        if result.iterates is not None and small:
            with np.errstate(all="ignore"), suppress(ValueError):
                residuals = rows - setup.operator.multiply(result.iterates)
                result = replace(result, _residuals=residuals)
        return result


@cache
def _account(method: str, stop: str, number: str, warm: bool, ranks: int | None) -> Account:
    return Account("cg" if method == "auto" else method, stop, number in "fF", warm, ranks)


def _epsilon(rhs: Array) -> float:
    return vectors.epsilon(vectors.working_type(rhs.dtype))


def _given(rhs: Array, rounded: bool, project: bool) -> Given:
    return Given(rounded, math.inf if project else _epsilon(rhs))


def _in_range(setup: Setup, rows: Array, norms: Callable[[Array], Array]) -> tuple[Array, Array]:
    """A block without its part in the null space, and the norm of that part of each vector."""
    if setup.solver.null_space is None:
        return rows, np.zeros(len(rows))
    inside = rows.copy()
    # The first pass leaves rounding the size of what it removed.
    for _ in range(2):
        setup.solver.project(inside)
    inside[norms(inside) <= 4 * vectors.epsilon(rows.dtype) * norms(rows)] = 0
    return inside, norms(rows - inside)


def _blocks(matrix: Borrowed, rhs: Array, x0: VectorLike) -> tuple[Array, Array]:
    """b, and a new x that holds the start."""
    if x0 is None:
        rows = vectors.block(rhs, matrix.type_with(rhs), "b")
        return rows, core.zero_block(rows, rows.shape)
    start = vectors.matching(x0, "x0", rhs)
    # A start is only a guess, so its precision does not count. Being complex does.
    dtype = matrix.type_with(rhs, np.empty(0, np.complex64) if start.dtype.kind == "c" else None)
    return vectors.block(rhs, dtype, "b"), vectors.block(start, dtype, "x0", copy=True)
