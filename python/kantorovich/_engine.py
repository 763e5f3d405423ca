"""A system in one number type, with its method and preconditioner set up."""

import math
import threading
import time
from dataclasses import replace

import numpy as np

from . import _auto, _columns, _diagnosis, _lanczos, _memory, _preconditioners
from ._errors import NotPositiveDefiniteError
from ._operator import Operator, Source, Stored
from ._options import AMG, SOR, ConjugateDirections, FixedStep, MethodOptions
from ._preconditioners import Stage
from ._relaxation import Sweeper
from ._run import Ending, Goal, Run
from ._system import System
from ._typing import Array, Step, VectorLike

Preconditioner = str | AMG | Source | None
_FINAL = (Ending.CONVERGED, Ending.MAX_ITERATIONS, Ending.STOPPED)
_SPLITTINGS = ("jacobi", "gauss_seidel", "sor")


class Engine:
    """Runs a method. With ``"auto"`` it keeps the preconditioner that it has climbed to.

    `solves` is the number of solves that the set-up is expected to serve.
    """

    reason = ""
    patience = math.inf
    #: Some values of A as they were when multigrid chose its interpolations.
    _sample: Array

    def __init__(
        self,
        operator: Operator,
        method: tuple[str, MethodOptions | None],
        preconditioner: Preconditioner,
        *,
        nullspace: VectorLike = None,
        solves: int = 1,
        budget: float,
        earlier: "Engine | None" = None,
    ) -> None:
        name, self.options = method
        self.method = "cg" if name == "auto" else name
        self.automatic, self.solves, self.budget = name == "auto", solves, budget
        if preconditioner is not None and name in (*_SPLITTINGS, "conjugate_directions"):
            raise ValueError(f"the method {name!r} takes no preconditioner")
        if self.automatic and preconditioner is None:
            preconditioner = "auto"
        self.preconditioner = preconditioner
        repair = self.automatic and not isinstance(preconditioner, Source)
        self.system = System(
            operator, definite=name not in _SPLITTINGS, repair=repair, nullspace=nullspace
        )
        self.step: Step = (self.method, None)
        self._lock = threading.Lock()
        self._rungs = (
            _auto.ladder(self.system, solves, budget) if preconditioner == "auto" else None
        )
        self.stage = Stage(None, self.system.inner)
        if earlier is not None:
            self.system.inherit(earlier.system)
        self._set_up(earlier)

    def _set_up(self, earlier: "Engine | None") -> None:
        system, options = self.system, self.options
        if isinstance(options, SOR):
            sweeper = Sweeper(system.stored(f"the method {self.method!r}"), options.ordering)
            if options.omega is None:
                self.options = options = replace(
                    options, omega=sweeper.omega(options, thorough=False)
                )
            self.stage, self.step = sweeper.stage(), ("sor", sweeper.sweeps(options))
        elif isinstance(options, ConjugateDirections):
            self.step = (self.method, (self._directions(options), system.inner.dtype.kind == "c"))
        elif self.method == "jacobi":
            self.stage, self.step = _preconditioners.build(system, "jacobi"), ("fixed_step", 1.0)
        elif self._rungs is None:
            self.stage = self._build(self.preconditioner, earlier)
        else:
            self.climb(self.stage, earlier)
            while earlier and self.stage.name != earlier.stage.name and self.stage.name == "jacobi":
                if self.patience == math.inf or not self.climb(self.stage, earlier):
                    break
            # A fixed step is chosen for one preconditioner, so that must be settled beforehand.
            if earlier is None and (self.solves >= _auto.REUSES or self.method != "cg"):
                self._rehearse()
        if isinstance(options, FixedStep):
            self._rungs, self.patience, step = None, math.inf, options.step
            if step is None and system.inner.n:
                step = _lanczos.safe_step(
                    _lanczos.extremes(system, self.stage, *_lanczos.STEP_EFFORT)
                )
                if not 0 < step < math.inf:
                    raise NotPositiveDefiniteError(
                        "A is not positive definite: no eigenvalue is positive"
                    )
            self.options, self.step = FixedStep(step), (self.method, step or 1.0)

    def _build(self, choice: Preconditioner, earlier: "Engine | None") -> Stage:
        if (
            earlier
            and earlier.stage.name == "amg"
            and earlier.stage.label == choice
            and self._resembles(earlier)
        ):
            stage = _preconditioners.refresh(self.system, earlier.stage)
            self._sample = earlier._sample
            return stage
        stage = _preconditioners.build(self.system, choice, keep=self.solves >= _auto.REUSES)
        if stage.name == "amg":
            self._sample = self._sampled()
        return stage

    def _sampled(self) -> Array:
        values = self.system.stored("multigrid").values.reshape(-1, order="A")
        return values[:: (values.size // 20_000) | 1].copy()

    def _resembles(self, earlier: "Engine") -> bool:
        """Whether the values have changed evenly enough for the old interpolations to serve."""
        old, new = earlier._sample, self._sampled()
        renumbered = self.system.localized() is not None
        if old.shape != new.shape or renumbered != (earlier.stage.order is not None):
            return False
        if not (old.any() and new.any()):
            return False
        large = np.maximum(abs(old) / abs(old).max(), abs(new) / abs(new).max()) > 1e-12
        with np.errstate(all="ignore"):
            ratios = (new[large] / old[large]).real
        return bool(ratios.min() > 0 and ratios.max() <= 4 * ratios.min())

    def _directions(self, options: ConjugateDirections) -> Array | None:
        inner = self.system.inner
        rows = None
        if options.directions is not None:
            array = _columns.read(options.directions, "directions", inner.n)
            if array.dtype.kind == "c" and inner.dtype.kind != "c":
                raise TypeError("the directions are complex, but A and b are real")
            rows = _columns.block(array, inner.dtype, "directions", copy=True)
        count = inner.n if rows is None else len(rows)
        size = 2 * count * inner.size * inner.dtype.itemsize
        _memory.require(size, f"keeping {count} conjugate directions", "Use method='cg'")
        return None if rows is None else _columns.parts(rows)

    def _rehearse(self) -> None:
        """Try Jacobi on a random b now, so that no solve has to find out that it is too slow."""
        if self.stage.name != "jacobi" or self.patience == math.inf:
            return
        inner = self.system.inner
        noise = np.random.default_rng(0).standard_normal((1, inner.n)).astype(inner.dtype)
        b = noise * np.sqrt(self.system.stored("Jacobi").diagonal().real)
        if self.system.nullspace or self.system.fixed:
            b = inner.multiply(noise)
            b[:, self.system.fixed[0] if self.system.fixed else []] = 0
        run = Run(self.system, b, np.zeros_like(b))
        goal = Goal(0, default_rtol(inner), 0.0, math.ceil(self.patience))
        run.advance(self.stage, ("cg", None), goal, [0], self.patience)
        if run.columns[0].ending in (Ending.TOO_SLOW, Ending.MAX_ITERATIONS):
            self.climb(self.stage)

    def climb(self, beyond: Stage, earlier: "Engine | None" = None) -> bool:
        """Move to the next rung that can be built, unless another thread already has."""
        with self._lock:
            if self.stage is not beyond:
                return True
            try:
                for name, patience, reason in self._rungs or ():
                    try:
                        same = name == beyond.name and name is not None
                        stage = replace(beyond) if same else self._build(name, earlier)
                    except (NotPositiveDefiniteError, MemoryError):
                        # Steps will name the offending direction, or manage with less memory.
                        continue
                    self.stage, self.patience, self.reason = stage, patience, reason
                    return True
            except BaseException:
                # An interruption must not use up the rung that it hit.
                self._rungs = _auto.ladder(self.system, self.solves, self.budget)
                raise
            stuck, self.patience = self.patience < math.inf, math.inf
            return stuck

    def drive(self, run: Run, goal: Goal) -> Stage:
        """Take every column of the run as far as it will go. Returns the last stage used."""
        chosen = list(range(len(run.columns)))
        while True:
            stage = self.stage
            run.advance(stage, self.step, goal, chosen, self.patience)
            chosen = [c for c in chosen if run.columns[c].ending not in _FINAL]
            chosen = [c for c in chosen if self._is_worth_another(run, c, stage)]
            started = time.perf_counter()
            if not chosen or not self.climb(stage):
                return stage
            run.setup_seconds += time.perf_counter() - started

    def _is_worth_another(self, run: Run, c: int, stage: Stage) -> bool:
        """Raise if the column has shown A or M to be unfit. Else, whether a stronger M might help."""
        column, inner = run.columns[c], self.system.inner
        if column.ending is Ending.TOO_SLOW:
            return True
        if self.system.definite:
            _diagnosis.probe_symmetry(inner)
        direction = column.direction
        if column.ending is Ending.DIVERGED and self.method == "steepest_descent":
            # Its steps can all curve upwards while they zig-zag down a direction that does not.
            probe = Run(self.system, run.b[c : c + 1], run.x[c : c + 1].copy())
            probe.advance(stage, ("cg", None), Goal(0, 0.0, 0.0, column.iterations), [0])
            direction = probe.columns[0].direction
        if direction is not None:
            _diagnosis.require_flat(inner, direction.view(_columns.doubled(inner.dtype)))
        if column.ending is Ending.INDEFINITE_PRECONDITIONER and self._rungs is None:
            raise NotPositiveDefiniteError(
                f"the preconditioner is not positive definite: r'M⁻¹r <= 0 at step {column.iterations + 1}"
            )
        if self._rungs is None or stage.name == "cholesky" or not isinstance(inner, Stored):
            return False
        with np.errstate(all="ignore"):
            rounding = _columns.norms((abs(inner.explicit()) @ abs(run.x[c]))[None])[0]
        return not column.residual <= 2 * _columns.epsilon(inner.dtype) * rounding

    def approximate(
        self, b: Array, rtol: float, x: Array | None = None, maxiter: int | None = None
    ) -> Array:
        """A solution for the library's own use. Nothing is claimed about it."""
        b = np.ascontiguousarray(b, dtype=self.system.inner.dtype)
        if self.system.nullspace is not None:
            b = (b - self.system.nullspace.component(b)).astype(b.dtype)
        run = Run(self.system, b, np.zeros_like(b) if x is None else x)
        if self.system.fixed is not None:
            rows, diagonal = self.system.fixed
            run.x[:, rows] = b[:, rows] / diagonal
        self.drive(run, Goal(0, rtol, 0.0, maxiter or default_maxiter(self.system.inner.n)))
        return run.x


def default_rtol(operator: Operator) -> float:
    return 1e-5 if operator.dtype.char in "fF" else 1e-8


def default_maxiter(n: int) -> int:
    return max(10 * n, 10_000)
