"""What ``preconditioner="auto"`` does. The whole policy is in this file.

It climbs a ladder. Each rung runs with a *patience*: the cost of the next rung, in steps of this
one. When more steps than that are predicted to remain, or the rung stalls, the next takes over
from the x reached. Costs are counted from the matrix, never timed.

    sparse   Jacobi → multigrid → Cholesky, if it fits → incomplete Cholesky
    dense    Jacobi → FSAI → Cholesky, if it fits

Cholesky jumps the queue where it is the cheaper. Costs are in nanoseconds of a two-core machine,
though only their ratios matter.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from . import _memory
from ._operator import Stored
from ._system import System

#: A plain step: for each stored sparse entry, each dense entry, each unknown, and each call.
_SPARSE_ENTRY, _DENSE_ENTRY, _UNKNOWN, _CALL = 0.3, 0.2, 2.0, 500.0
#: Columns that share a pass over a dense matrix each cost at least this share of a pass.
_DENSE_SHARE = 0.25
#: Any set-up and restart, however small the matrix.
_SWITCH = 100_000.0
#: Multigrid, in plain steps: its set-up, one cycle, and the cycles of a typical solve. Systems of
#: equations need more of each.
_AMG_SCALAR, _AMG_SYSTEM = (180.0, 6.0, 16), (200.0, 3.0, 60)
#: FSAI: its set-up for each row, and the steps of a typical solve with the search for its pattern.
_FSAI_ROW, _FSAI_STEPS = 20_000.0, 25
#: Cholesky: ordering and assembly for each entry of A, an operation in a sparse and in a dense
#: factorisation, and for each entry of the factor its making and its part in a solve.
_ORDERING, _SPARSE_FLOP, _DENSE_FLOP, _FILL, _FACTOR_ENTRY = 80.0, 0.04, 0.02, 15.0, 2.0
#: Beyond this many entries the ordering alone is too dear to run on the chance that it pays.
_SPECULATIVE_ENTRIES = 1_000_000
#: A `Solver` is expected to spread its set-up over this many solves. Fewer solves than this are
#: the columns of one call.
REUSES = 30
#: The fall of the residual that is planned for, as a natural logarithm: eight digits.
_DIGITS = 18.4


class Rung(NamedTuple):
    """A preconditioner to try, how long to bear with it, and why it was chosen."""

    name: str | None
    patience: float
    reason: str


def ladder(system: System, solves: int, budget: float) -> Iterator[Rung]:
    """The rungs, each worked out only when it is reached. Set-up is shared by `solves` solves."""
    matrix = system.grounded
    if not isinstance(matrix, Stored):
        yield Rung(None, math.inf, "the entries of A are hidden")
    elif matrix.n == 0 or (
        matrix.entries * (matrix.size // matrix.n) ** 2 >= 2**31 and matrix.sparse
    ):
        yield Rung("jacobi", math.inf, "no other preconditioner takes a matrix of this size")
    else:
        costs = _Costs(system, matrix, solves, budget)
        yield from _sparse(costs) if matrix.sparse else _dense(costs)
        yield Rung("jacobi", math.inf, "the stronger preconditioners failed")


class _Costs:
    def __init__(self, system: System, matrix: Stored, solves: int, budget: float) -> None:
        self.system, self.matrix, self.solves, self.budget = system, matrix, solves, budget
        self.entries = matrix.entries * (matrix.size // matrix.n) ** 2
        self.share = max(1 / solves, _DENSE_SHARE) if solves < REUSES else 1.0
        per_entry = _SPARSE_ENTRY if matrix.sparse else _DENSE_ENTRY * self.share
        self.step = per_entry * self.entries + _UNKNOWN * matrix.size + _CALL

    def of(self, setup: float, solve: float) -> float:
        return (_SWITCH + setup) / self.solves + solve

    def factor(self, work: float, entries: float) -> float:
        """The cost of Cholesky. It is infinite if the factor does not fit."""
        if 8 * entries > self.budget or not _memory.fits(8 * entries):
            return math.inf
        if not self.matrix.sparse:
            solve = _FACTOR_ENTRY * self.share * entries / 2
            return self.of(_DENSE_FLOP * work + entries, solve + self.step)
        setup = _ORDERING * self.entries + _SPARSE_FLOP * work + _FILL * entries
        return self.of(setup, _FACTOR_ENTRY * entries + self.step)

    def analysed(self) -> float:
        analysis = self.system.analysis()
        return self.factor(analysis.work, analysis.entries)


def _dense(costs: _Costs) -> Iterator[Rung]:
    n = costs.matrix.size
    cholesky = costs.factor(n**3 / 3, n * n)
    fsai = costs.of(_FSAI_ROW * n, _FSAI_STEPS * costs.step)
    yield Rung("jacobi", min(cholesky, fsai) / costs.step, "it is the cheapest")
    if fsai < cholesky:
        yield Rung("fsai", cholesky / costs.step, "Jacobi was too slow")
    if cholesky < math.inf:
        yield Rung("cholesky", math.inf, "a factor costs less than more steps")


def _sparse(costs: _Costs) -> Iterator[Rung]:
    matrix, survey, step = costs.matrix, costs.matrix.survey, costs.step
    # A look at the pattern is not worth it while Jacobi will probably finish at once.
    blocks = (
        survey.positive_couplings
        and matrix.entries > 10_000
        and matrix.native.block_size(matrix.threads) > 1
    )
    setup, cycle, cycles = _AMG_SYSTEM if blocks else _AMG_SCALAR
    amg = costs.of(setup * step, cycle * cycles * step)
    # The envelope bounds the factor without an ordering having to be found.
    narrow = costs.factor(
        survey.envelope_work, math.sqrt(survey.envelope_work * matrix.n) + matrix.n
    )
    patience = min(amg, narrow) / step

    # The Rayleigh quotient of the constant vector bounds κ from below, before any step is taken.
    total, trace = survey.sums
    foreseen = _DIGITS / 2 * math.sqrt(trace / total) if total > 0 else math.inf
    why = "Jacobi was too slow"
    # On a small matrix that may be a few stray eigenvalues, which cost only a few steps each.
    if foreseen <= patience or math.isnan(foreseen) or matrix.n <= 6 * patience:
        yield Rung("jacobi", patience, "it is the cheapest")
    else:
        why = "the matrix is too ill-conditioned for Jacobi"

    # Multigrid is least sure of itself on stiffness matrices, so a factor may cost more there.
    doubtful = survey.positive_couplings
    # A network with few loops, such as a power grid, hardly fills in.
    treelike = matrix.entries < 4 * matrix.n
    promising = narrow <= amg or (
        (doubtful or treelike or costs.solves > 1) and matrix.entries <= _SPECULATIVE_ENTRIES
    )
    if promising and costs.analysed() <= max(
        amg * (10 if doubtful else 1), narrow if narrow <= amg else 0
    ):
        yield Rung("cholesky", math.inf, f"{why}, and the factor is small")
        return
    yield Rung("amg", max(6 * cycles, 3 * _ORDERING * costs.entries / (cycle * step)), why)

    cholesky = costs.analysed()
    if cholesky / (cycle * step) > 6 * cycles:
        yield Rung("amg", cholesky / (cycle * step), f"{why}, and a factor would cost more")
    if cholesky < math.inf:
        yield Rung("cholesky", math.inf, "multigrid was too slow, and the factor fits")
    else:
        yield Rung("ic", math.inf, "multigrid stalled, and a full factor does not fit")
