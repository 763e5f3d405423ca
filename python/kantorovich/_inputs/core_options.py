"""The one object in which the options of a set-up cross to the core."""

from dataclasses import dataclass

from .. import _kantorovich as core
from .options import FACTOR_BUDGET
from .types import Array


@dataclass(slots=True)
class SetupOptions:
    """``rust/python/options.rs`` reads these fields by name. Arrays have one vector in each row."""

    method: core.Method = core.Method.AUTO
    #: The fixed step, or ω.
    parameter: float | None = None
    sweep: core.Sweep = core.Sweep.FORWARD
    order: core.SweepOrder = core.SweepOrder.NATURAL
    directions: Array | None = None

    #: The preconditioner is chosen by the library, or named, or the caller's own `inverse`.
    automatic: bool = False
    preconditioner: core.Kind | None = None
    inverse: core.Matrix | core.Function | None = None
    block_size: int | None = None
    near_nullspace: Array | None = None
    #: One point in each row.
    coordinates: Array | None = None

    nullspace: Array | None = None
    #: The diagonal of an A that is a function.
    diagonal: Array | None = None
    #: The machine epsilons with which A and `nullspace` were computed, if they are coarser than its type's.
    epsilon: float = 0.0
    nullspace_epsilon: float = 0.0
    #: Whether an A that is not symmetric or not definite is refused.
    strict: bool = True

    threads: int | None = None
    repack: bool = True
    factor_budget: float = FACTOR_BUDGET

    #: What the set-up is expected to serve: so many solves, of so many columns, to this tolerance.
    solves: int = 1
    columns: int = 1
    rtol: float | None = None
    recycle: bool = False

    #: The other MPI ranks.
    peers: object = None
    #: The set-up of the matrix that this one replaces, and whether its factor may be written over.
    earlier: core.Solver | core.ConstrainedSolver | None = None
    in_place: bool = True
    #: A factor that a proof has made already.
    factor: core.Factor | None = None
