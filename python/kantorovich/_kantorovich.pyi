"""The Rust core. Vectors are flat arrays of real parts, one column after another."""

from collections.abc import Callable
from typing import final

from ._typing import Array, Compressed, Limits, Observer, Operand, Outcome, Parts, Step

__version__: str
MAX_COLUMNS: int

@final
class Survey:
    canonical: bool
    asymmetry: tuple[float, int, int]
    lowest_diagonal: tuple[float, int]
    highest_diagonal: float
    floating_rows: int
    dominance: float
    sums: tuple[float, float]
    envelope_work: float
    scattered_rows: int
    positive_couplings: bool
    symmetric_pattern: bool

@final
class Matrix:
    def __new__(
        cls,
        values: Array,
        indices: tuple[Array, Array] | None,
        code: str,
        by_columns: bool,
        general: bool,
        repack: tuple[int, bool] | None,
    ) -> Matrix: ...
    def survey(self, threads: int) -> Survey: ...
    def fingerprint(self, threads: int) -> list[int]: ...
    def diagonal(self, threads: int) -> Array: ...
    def equilibration(self, threads: int) -> Array: ...
    def block_size(self, threads: int) -> int: ...
    def packed_bytes(self) -> int | None: ...
    def ordering(self, name: str, threads: int) -> tuple[Array, list[int]]: ...
    def permuted(self, order: Array, threads: int) -> Compressed: ...
    def enclose_residual(
        self, b: Array, terms: list[Array], threads: int
    ) -> tuple[Array, Array]: ...

@final
class Analysis:
    entries: int
    work: float
    longest_row: int
    def __new__(cls, matrix: Matrix, threads: int) -> Analysis: ...

@final
class Inverse:
    @staticmethod
    def jacobi(matrix: Matrix, threads: int) -> Inverse: ...
    @staticmethod
    def ssor(matrix: Matrix, omega: float, cuts: list[int], threads: int) -> Inverse: ...
    @staticmethod
    def incomplete_cholesky(
        matrix: Matrix, cuts: list[int], threads: int
    ) -> tuple[Inverse, float]: ...
    @staticmethod
    def fsai(matrix: Matrix, threads: int) -> Inverse: ...
    @staticmethod
    def cholesky(
        matrix: Matrix, analysis: Analysis, shift: float, threads: int
    ) -> Inverse | None: ...
    @staticmethod
    def amg(
        matrix: Matrix, block_size: int, modes: Array | None, keep: bool, threads: int
    ) -> Inverse: ...
    def updated(self, matrix: Matrix, threads: int) -> Inverse: ...
    def hierarchy(self) -> tuple[list[tuple[int, int]], bool]: ...
    def interpolation(self, depth: int, threads: int) -> Compressed | None: ...

@final
class Sweeps:
    def __new__(
        cls,
        matrix: Matrix,
        omega: float,
        backward: list[bool],
        colors: tuple[Array, list[int]] | None,
        threads: int,
    ) -> Sweeps: ...

def simd() -> str: ...
def available_cores() -> int: ...
def solve(
    parts: Parts,
    method: Step,
    limits: Limits,
    vectors: tuple[Array, Array, int],
    observer: Observer | None,
    threads: int,
) -> list[Outcome]: ...
def apply(operand: Operand, x: Array, size: int, threads: int) -> Array: ...
def lanczos(
    parts: Parts,
    like: tuple[Array, int],
    max_steps: int,
    tolerances: tuple[float, float],
    seed: int,
    threads: int,
) -> tuple[Array, bool]: ...
def orthogonalize(
    matrix: Operand, block: Array, size: int, complex: bool, threads: int
) -> tuple[Array, list[Array]]: ...
def minimize(
    functions: tuple[
        Callable[[Array], float], Callable[[Array], Array], Callable[[Array, float], bool] | None
    ],
    x: Array,
    step: float | None,
    conjugate: bool,
    limits: tuple[float, float, int],
    threads: int,
) -> tuple[int, int, list[list[float]], tuple[float, float]]: ...
