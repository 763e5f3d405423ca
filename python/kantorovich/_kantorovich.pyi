"""The Rust core. A block is a C-ordered array with one vector in each row."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias, final

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]

__version__: str
ASYMMETRY: float
REUSES: int

@final
class Method:
    AUTO: ClassVar[Method]
    CONJUGATE_GRADIENT: ClassVar[Method]
    STEEPEST_DESCENT: ClassVar[Method]
    FIXED_STEP: ClassVar[Method]
    JACOBI: ClassVar[Method]
    SOR: ClassVar[Method]
    CONJUGATE_DIRECTIONS: ClassVar[Method]

@final
class Sweep:
    FORWARD: ClassVar[Sweep]
    BACKWARD: ClassVar[Sweep]
    SYMMETRIC: ClassVar[Sweep]

@final
class SweepOrder:
    NATURAL: ClassVar[SweepOrder]
    MULTICOLOR: ClassVar[SweepOrder]

@final
class Rule:
    RESIDUAL: ClassVar[Rule]
    INITIAL_RESIDUAL: ClassVar[Rule]
    STEP: ClassVar[Rule]
    OBJECTIVE: ClassVar[Rule]

@final
class Kind:
    JACOBI: ClassVar[Kind]
    SSOR: ClassVar[Kind]
    INCOMPLETE: ClassVar[Kind]
    MULTIGRID: ClassVar[Kind]
    FSAI: ClassVar[Kind]
    NYSTROM: ClassVar[Kind]
    CHOLESKY: ClassVar[Kind]
    CUSTOM: ClassVar[Kind]

@final
class Reason:
    NAMED: ClassVar[Reason]
    HIDDEN: ClassVar[Reason]
    CHEAPEST: ClassVar[Reason]
    PROOF: ClassVar[Reason]
    RECYCLED: ClassVar[Reason]
    SLOW: ClassVar[Reason]
    STALLED: ClassVar[Reason]
    FALLBACK: ClassVar[Reason]

@final
class Verdict:
    CONVERGED: ClassVar[Verdict]
    MAX_ITERATIONS: ClassVar[Verdict]
    EXHAUSTED: ClassVar[Verdict]
    DIVERGED: ClassVar[Verdict]
    STOPPED: ClassVar[Verdict]
    AT_ROUNDING: ClassVar[Verdict]
    IMPRECISE: ClassVar[Verdict]
    LOOKS_SINGULAR: ClassVar[Verdict]
    ILL_CONDITIONED: ClassVar[Verdict]

@final
class Survey:
    canonical: bool
    symmetric: bool
    asymmetry: float
    asymmetric_row: int
    asymmetric_column: int
    lowest_diagonal: float
    highest_diagonal: float
    dominance: float
    positive_couplings: bool

@final
class Enclosure:
    mid: _Array
    radius: _Array

@final
class Matrix:
    def __new__(
        cls,
        values: _Array,
        indptr: _Array | None = None,
        indices: _Array | None = None,
        by_columns: bool = False,
        general: bool = False,
    ) -> Matrix: ...
    def survey(self, threads: int | None) -> Survey: ...
    def multiply(self, x: _Array, threads: int | None) -> _Array: ...
    def diagonal(self, threads: int | None) -> _Array: ...
    def symmetric_part(self, threads: int | None) -> tuple[_Array, ...] | None: ...
    def of_triangle(self, upper: bool, threads: int | None) -> tuple[_Array, _Array, _Array]: ...
    def equilibration(self, threads: int | None) -> _Array: ...
    def is_consistently_ordered(self) -> bool: ...
    def enclose_residual(
        self, b: _Array, terms: list[_Array], sharp: bool, threads: int | None
    ) -> Enclosure: ...

@final
class Function:
    def __new__(
        cls, callable: Callable[[_Array], _Array], like: _Array, order: int
    ) -> Function: ...

@final
class Analysis:
    entries: int
    work: float
    longest_row: int
    peak: int
    def __new__(cls, matrix: Matrix, threads: int | None) -> Analysis: ...
    @staticmethod
    def affordable(matrix: Matrix, budget: float, threads: int | None) -> Analysis | str: ...
    def share_finished(self) -> float: ...
    def factor(
        self, matrix: Matrix, shift: float, keep: bool, threads: int | None
    ) -> Factor | None: ...

@final
class Factor:
    growth: float

@final
class KeptLdl:
    def __new__(cls, k: Matrix, budget: float, threads: int | None) -> KeptLdl: ...
    @property
    def order(self) -> int: ...
    @property
    def symmetric(self) -> bool: ...
    @property
    def threads(self) -> int | None: ...
    def renewed(self, k: Matrix) -> KeptLdl: ...
    def solve(self, b: _Array) -> tuple[_Array, float | None]: ...
    def source(self) -> tuple[tuple[_Array, _Array, _Array], float]: ...
    def inertia(self) -> tuple[int, int, int]: ...

_Vectors = tuple[_Array, _Array, _Array]

class ConstrainedSolver:
    def __new__(cls, a: Matrix | Function, c: _Vectors, options: object) -> ConstrainedSolver: ...
    def solve(
        self,
        b: _Array,
        x: _Array,
        rtol: float | None,
        atol: float,
        max_iterations: int | None,
        epsilon: float,
    ) -> Report: ...

class Eigenpairs:
    @property
    def values(self) -> _Array: ...
    @property
    def vectors(self) -> _Array: ...
    @property
    def error_bounds(self) -> _Array: ...
    @property
    def converged(self) -> bool: ...
    @property
    def iterations(self) -> int: ...
    @property
    def inverted(self) -> bool: ...
    @property
    def preconditioner(self) -> Kind | None: ...

def eigenpairs(
    source: Solver | tuple[Matrix | Function, object],
    m: Matrix | Function | None,
    k: int,
    rtol: float | None,
    max_iterations: int | None,
    progress: Callable[[float], object] | None,
) -> Eigenpairs: ...
def schur_complement(a: Matrix, keep: list[int], budget: float, threads: int | None) -> _Array: ...

@final
class KeptFactor:
    def __new__(
        cls,
        a: Matrix,
        beta: float,
        budget: float,
        ordering: str | list[int],
        nullspace: str | tuple[_Array, float] | None,
        threads: int | None,
    ) -> KeptFactor: ...
    @property
    def threads(self) -> int | None: ...
    def renewed(self, a: Matrix, beta: float) -> KeptFactor: ...
    @property
    def nullity(self) -> int: ...
    def changed(self, c: _Vectors, added: bool) -> KeptFactor: ...
    def solve(self, b: _Array, system: str) -> _Array: ...
    def solve_sparse(self, b: _Vectors, system: str) -> _Array: ...
    def sample(self, noise: _Array) -> _Array: ...
    def logdet(self) -> float: ...
    def permutation(self) -> _Array: ...
    def lower(self) -> tuple[_Array, _Array, _Array]: ...
    def inv_diagonal(self) -> _Array: ...
    def inv_diagonal_of(self, b: _Vectors) -> _Array: ...
    def inv_selected(self) -> tuple[_Array, _Array, _Array]: ...
    def inv_selected_at(self, pattern: _Vectors) -> _Array: ...
    def saved(self) -> tuple[list[bytes], int | None]: ...
    @staticmethod
    def load(arrays: list[bytes], threads: int | None) -> KeptFactor: ...

@final
class Leg:
    start: int
    preconditioner: Kind | None
    refinement: bool

@final
class Column:
    verdict: Verdict
    residual_norm: float
    b_norm: float
    condition_estimate: float | None
    error_estimate: float
    backward_error: float
    unsure: bool
    stopped_short: bool
    unsymmetric_preconditioner: bool
    at_floor: bool
    inaccurate: bool
    free_unknown: int | None
    iterations: int
    residual_norms: _Array
    objectives: _Array
    steps: _Array
    alphas: _Array
    legs: list[Leg]
    def jump(self, size: float, there: Column) -> None: ...
    def judge(
        self, bound: float, tolerance: float, obstacle: Verdict, estimate: float | None
    ) -> None: ...

@final
class NullSpace:
    dimension: int
    exact: bool
    complete: bool
    precision: float

@final
class Report:
    columns: list[Column]
    preconditioner: Kind | None
    reason: Reason
    previous: Kind | None
    parameter: float | None
    levels: int
    complexity: float
    shift: float
    single: bool
    rank: int
    fixed_rows: int
    negated: bool
    null_space: NullSpace | None
    setup_seconds: float
    verified: bool
    def join_parts(self) -> None: ...

@final
class Lanczos:
    diagonal: _Array
    beside: _Array
    settled: bool

@final
class Solver:
    preconditioner: Kind | None
    order: _Array | None
    packed_bytes: int | None
    magnitude: float
    null_space: NullSpace | None
    signs: _Array | None
    fixed_rows: list[int]
    survey: Survey | None
    def __new__(cls, a: Matrix | Function, options: object = None) -> Solver: ...
    def solve(
        self,
        b: _Array,
        x: _Array,
        rule: Rule = ...,
        rtol: float | None = None,
        atol: float = 0.0,
        max_iterations: int | None = None,
        epsilon: float = 0.0,
        rounded: bool = False,
        keep_last: bool = False,
        by_error: bool = False,
        by_solution: tuple[float, float] | None = None,
        observer: Callable[[list[int], list[int], list[float], Any], bool] | None = None,
        every_step: bool = False,
    ) -> Report: ...
    def approximate(
        self,
        b: _Array,
        x: _Array,
        *,
        rtol: float,
        max_iterations: int | None = None,
        by_solution: tuple[float, float] | None = None,
    ) -> None: ...
    def precondition(self, r: _Array) -> _Array: ...
    def project(self, block: _Array) -> None: ...
    def lanczos(self, steps: int, low_tolerance: float, high_tolerance: float) -> Lanczos: ...
    def affordable_analysis(self) -> Analysis | str: ...
    def log_determinant(self, pseudo: bool) -> float: ...
    def require_symmetric(self) -> None: ...

@final
class Conjugated:
    directions: _Array
    coordinates: list[_Array]

@final
class Minimum:
    verdict: Verdict
    best: int
    gradient_norms: _Array
    values: _Array
    steps: _Array
    least_curvature: float
    greatest_slope: float

def orthogonalize(a: Matrix | Function, vectors: _Array) -> Conjugated: ...
def minimize(
    x: _Array,
    *,
    value: Callable[[_Array], float],
    gradient: Callable[[_Array], _Array],
    observer: Callable[[_Array, float], bool] | None,
    step: float | None,
    conjugate: bool,
    rtol: float,
    atol: float,
    max_iterations: int,
) -> Minimum: ...
def zero_block(like: _Array, shape: tuple[int, ...]) -> _Array: ...
def all_finite(array: _Array) -> bool: ...
def fingerprint(arrays: list[_Array], threads: int | None) -> int: ...
def simd() -> str: ...
def cores() -> int: ...
def default_threads() -> int: ...
def limit_threads(limit: int | None) -> None: ...
def start_trace() -> None: ...
def finish_trace() -> list[tuple[float, bool, list[int]]]: ...
def available_memory() -> float: ...
def describe_bytes(size: float) -> str: ...
def require_memory(size: float, what: str, advice: str = "") -> None: ...
def in_default_arithmetic(work: Callable[[], Any]) -> Any: ...
def is_ieee() -> bool: ...
def solve_stack(
    matrices: _Array,
    vectors: _Array,
    pairs: _Array,
    x: _Array,
    facts: _Array,
    rtol: float | None,
    atol: float,
    threads: int | None,
) -> None: ...
def default_rtol(epsilon: float) -> float: ...
def backward_tolerance(epsilon: float) -> float: ...
def halo(rows: object, firsts: list[int], ghosts: _Array) -> tuple[list[_Array], list[int]]: ...
