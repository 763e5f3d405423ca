"""The caller's choices, and the core's set-up for them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _kantorovich as core
from . import options, vectors
from .core_options import SetupOptions
from .matrices import Borrowed
from .operators import Operator, Stored
from .options import AMG, FACTOR_BUDGET, SOR, ConjugateDirections, FixedStep, MethodOptions
from .types import Array, MatrixLike, VectorLike

Preconditioner = str | AMG | Borrowed | None
#: A solve may stop early, at a residual that is under these multiples of ``‖x‖`` and of ``xᴴAx``.
Enough = tuple[float, float] | None
_UNPRECONDITIONED = ("jacobi", "gauss_seidel", "sor", "conjugate_directions")


class Choices(NamedTuple):
    """The options that hold for every b, checked as far as they can be without A."""

    method: str = "auto"
    options: MethodOptions | None = None
    preconditioner: Preconditioner = None
    nullspace: VectorLike = None
    threads: int | None = None
    repack: bool = True
    budget: float = FACTOR_BUDGET
    smallest_eigenvalue: float | None = None
    triangle: str | None = None
    risk: float = 0.0
    rng: np.random.Generator | None = None
    diagonal: VectorLike = None
    coordinates: Array | None = None


USUAL = Choices()


def read_choices(
    method: options.Method = options.AUTO,
    preconditioner: MatrixLike = None,
    nullspace: VectorLike = None,
    smallest_eigenvalue: float | None = None,
    threads: int | None = None,
    repack: bool = True,
    factor_budget: float = FACTOR_BUDGET,
    triangle: str | None = None,
    risk: float = options.NO_RISK,
    rng: Any = None,
    diagonal: VectorLike = None,
    coordinates: VectorLike = None,
) -> Choices:
    stated = smallest_eigenvalue
    unset = (
        preconditioner is nullspace is stated is rng is diagonal is coordinates is threads is None
    )
    usual = method is options.AUTO and factor_budget is FACTOR_BUDGET and risk is options.NO_RISK
    if unset and usual and repack is True and triangle is None:
        return USUAL
    name, chosen = options.split_method(method)
    if preconditioner is not None and name in _UNPRECONDITIONED:
        raise ValueError(f"the method {name!r} takes no preconditioner")
    return Choices(
        name,
        chosen,
        read_preconditioner(preconditioner),
        nullspace,
        options.threads(threads),
        bool(repack),
        options.budget(factor_budget),
        None if stated is None else options.positive("smallest_eigenvalue", stated),
        None if triangle is None else options.choice("triangle", triangle, ("upper", "lower")),
        options.risk(risk),
        options.generator(rng),
        diagonal,
        None if coordinates is None else _points(coordinates),
    )


def _points(value: VectorLike) -> Array:
    """The core checks that they fit A."""
    array = vectors.numeric(value, "coordinates")
    if array.dtype.kind == "c":
        raise TypeError("coordinates must be real")
    if array.ndim != 2:
        raise ValueError(
            f"coordinates must have one point in each row, and not the shape {array.shape}"
        )
    return np.array(array, dtype=float, order="C")


def read_preconditioner(value: MatrixLike, name: str = "the preconditioner") -> Preconditioner:
    if value is None or isinstance(value, AMG):
        return value
    if isinstance(value, str):
        return options.choice("preconditioner", value, options.PRECONDITIONERS)
    return Borrowed(as_inverse(value), name)


def as_inverse(value: MatrixLike) -> MatrixLike:
    """A `Solver` stands for its preconditioner, and a `Factor` for its solve."""
    return value._as_preconditioner() if hasattr(value, "_as_preconditioner") else value


def _columns(value: VectorLike, name: str, operator: Operator, wide: bool = True) -> Array:
    array = vectors.read(value, name, operator.n)
    if array.dtype.kind == "c" and operator.dtype.kind != "c":
        raise TypeError(f"{name} is complex, but A and b are real")
    return vectors.block(array, vectors.doubled(operator.dtype) if wide else operator.dtype, name)


def _diagonal(value: VectorLike, operator: Operator) -> Array:
    array = vectors.numeric(value, "diagonal")
    if array.shape != (operator.n,):
        raise ValueError(f"diagonal must have shape ({operator.n},), not {array.shape}")
    if array.dtype.kind == "c" and (abs(array.imag) > core.ASYMMETRY * abs(array.real)).any():
        raise ValueError("diagonal must be real, as that of a Hermitian A is")
    return vectors.block(array.real, np.finfo(operator.dtype).dtype, "diagonal")


def translate(operator: Operator, choices: Choices, found: SetupOptions) -> None:
    """Writes the choices into the core's options."""
    chosen, preconditioner = choices.options, choices.preconditioner
    found.method, found.repack = options.METHODS[choices.method], choices.repack
    found.factor_budget, found.threads = choices.budget, operator.threads
    if isinstance(chosen, FixedStep):
        found.parameter = chosen.step
    elif isinstance(chosen, SOR):
        found.parameter, found.sweep = chosen.omega, getattr(core.Sweep, chosen.sweep.upper())
        found.order = getattr(core.SweepOrder, chosen.ordering.upper())
    elif isinstance(chosen, ConjugateDirections) and chosen.directions is not None:
        found.directions = _columns(chosen.directions, "directions", operator, wide=False)

    if isinstance(preconditioner, str):
        found.automatic = preconditioner == "auto"
        found.preconditioner = options.PRECONDITIONERS[preconditioner]
    elif isinstance(preconditioner, AMG):
        found.preconditioner, size = core.Kind.MULTIGRID, preconditioner.block_size
        found.block_size = size and options.count("block_size", size)
        if preconditioner.near_nullspace is not None:
            found.near_nullspace = _columns(
                preconditioner.near_nullspace, "near_nullspace", operator
            )
    elif preconditioner is not None:
        inverse = Operator.of(preconditioner, operator.dtype, operator.n, operator.threads)
        try:
            found.inverse = inverse.general() if isinstance(inverse, Stored) else inverse.native
        except ValueError as error:
            raise ValueError(f"in {preconditioner.name}: {error}") from None

    found.coordinates = choices.coordinates
    if choices.diagonal is not None:
        found.diagonal = _diagonal(choices.diagonal, operator)
    if choices.nullspace is not None:
        array = vectors.read(choices.nullspace, "nullspace", operator.n)
        found.nullspace = _columns(array, "nullspace", operator)
        found.nullspace_epsilon = vectors.epsilon(vectors.working_type(array.dtype))


class Setup:
    """An operator, and the core's solver for it. The `choices` are added to any other options `given`."""

    def __init__(
        self, operator: Operator, choices: Choices, given: SetupOptions | None = None
    ) -> None:
        self.operator, self.choices = operator, choices
        if choices is not USUAL:
            given = given or SetupOptions()
            translate(operator, choices, given)
        self.solver = core.Solver(operator.native, given)

    @cached_property
    def inverse(self) -> "Setup":
        """Another set-up of the same operator, for the many solves of an inverse iteration."""
        return helper(self.operator, repair=True, budget=self.choices.budget, solves=20)

    def approximate(
        self,
        b: Array,
        rtol: float,
        x: Array | None = None,
        maxiter: int | None = None,
        enough: Enough = None,
    ) -> Array:
        """A solution for each vector of a block, for the library's own use. Nothing is claimed."""
        b = np.ascontiguousarray(b, dtype=self.operator.dtype)
        x = np.zeros_like(b) if x is None else x
        self.solver.approximate(b, x, rtol=rtol, max_iterations=maxiter, by_solution=enough)
        return x

    def precondition(self, rows: Array) -> Array:
        """``M⁻¹`` times each vector of a block."""
        return self.solver.precondition(np.ascontiguousarray(rows, dtype=self.operator.dtype))

    def extremes(self, steps: int, low_tolerance: float, high_tolerance: float) -> "Extremes":
        """Lanczos on ``M⁻¹A``, until each end moves by less than its tolerance."""
        from scipy.linalg import eigvalsh_tridiagonal

        found = self.solver.lanczos(steps, low_tolerance, high_tolerance)
        entries = np.r_[found.diagonal, found.beside]
        if not entries.size or not np.isfinite(entries).all():
            raise ValueError(
                "A has no eigenvalues that fit its number type: it is empty, or overflows"
            )
        if entries.size == 1:
            return Extremes(float(entries[0]), float(entries[0]), found.settled)
        unit = abs(entries).max() or 1.0
        scaled = found.diagonal / unit, found.beside / unit
        low, high = (
            float(unit * eigvalsh_tridiagonal(*scaled, select="i", select_range=(k, k))[0])
            for k in (0, len(found.beside))
        )
        return Extremes(low, high, found.settled)


class Extremes(NamedTuple):
    """Values from inside the spectrum, and whether they had stopped moving."""

    smallest: float
    largest: float
    settled: bool


def helper(
    operator: Operator, *, repair: bool = False, budget: float = FACTOR_BUDGET, solves: int = 1
) -> Setup:
    """Conjugate gradient with a chosen preconditioner, for the library's own solves."""
    return Setup(
        operator,
        Choices("auto" if repair else "cg", None, "auto", budget=budget),
        SetupOptions(solves=solves),
    )


def largest_eigenvalue(operator: Operator, steps: int, tolerance: float) -> float:
    return (
        Setup(operator, Choices("cg"), SetupOptions(strict=False))
        .extremes(steps, np.inf, tolerance)
        .largest
    )
