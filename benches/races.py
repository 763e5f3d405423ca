"""Whole solves against every peer. Each section takes the titles of its systems, as in `systems`."""

import math
from contextlib import nullcontext
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import direct
import foreign
import kantorovich as kv
import others
import systems
from kantorovich._inputs.operators import Stored
from kantorovich._kantorovich import Analysis
from peers import RTOL, petsc_solvers, python_solvers, race, residual, solves, timed
from systems import problems
from tables import measured

BOTH = [*systems.WORKLOADS, *systems.PRACTICE]
QUARTERS = [f"{name}:quarter" for name in BOTH]
REAL = [*systems.APPLICATIONS, *systems.in_folder(systems.REAL)]
#: No factor with more operations than this many a second of our own time is tried: it cannot win.
AFFORDABLE = 4e11
#: A direct solver is raced only where its factor has at most this many entries.
FITS = 2**28
#: An iterative peer is stopped after a second, and so many times our own time.
PATIENCE = 12
#: The first word in the name of each side that is not ours.
PEERS = "PARDISO", "CHOLMOD", "MUMPS", "LAPACK", "PETSc", "PyAMG", "SciPy", "apxchol"
#: The specialists that iterate.
ITERATIVE = ("apxchol",)
#: The factor's own figures are taken up to so many operations.
FACTORED = 1e11


class Outcome(NamedTuple):
    """One system's race."""

    #: The seconds of our default solve, and its preconditioner and iterations.
    seconds: float
    used: str
    #: Each peer's time over ours. It is infinite if the peer has no time.
    ratios: dict[str, float]
    #: The best direct peer's time over that of `cho_factor(A).solve(b)`.
    factor_ratio: float


#: By title, so that two sections share one race.
_OUTCOMES: dict[str, Outcome] = {}


def with_means(rows, *columns):
    """The rows, then the geometric mean of these columns."""
    seen = []
    for row in rows:
        seen.append(row)
        yield row
    if len(seen) > 1:
        finite = [measured(r[k] for r in seen) if k in columns else [] for k in range(len(row))]
        yield ["mean", *(geometric_mean(values) if values else "" for values in finite[1:])]


def _analysis(A):
    return Analysis(Stored.made(A, A.dtype).native, None)


def _ours(A, b, accept=None, **options):
    return timed(lambda: kv.solve(A, b, **options).x, accept or solves(A, b))


def _acceptance(A, b, result):
    """The test of an answer. Where our `result` misses the tolerance, SuperLU shows the floor."""
    if solves(A, b)(result.x):
        return solves(A, b)
    return solves(A, b, residual(A, b, spsolve(sp.csc_array(A), b)))


def _by_factor(A, b):
    try:
        return kv.cho_factor(A).solve(b)
    except kv.NotPositiveDefiniteError:
        return math.nan * b


def _against_all(A, b):
    """At equal accuracy: with no options against direct solvers, and to `RTOL` against iterative ones."""
    result = kv.solve(A, b)
    seconds = result.setup_seconds + result.solve_seconds
    accept = _acceptance(A, b, result)
    ours = {"direct": _ours(A, b, accept), "iterative": _ours(A, b, accept, rtol=RTOL)}
    factors, names = direct.specialists(A, b, accept), []
    foreign_peers = nullcontext({})
    if sp.issparse(A):
        factor = _analysis(A)
        if factor.entries <= FITS and factor.work <= max(FACTORED, AFFORDABLE * seconds):
            factors |= direct.factorisations(A, b, accept, factor.work)
            foreign_peers = direct.foreign_factorisations(A, b, accept)
            ours["factor"] = timed(partial(_by_factor, A, b), accept)
        names = ["hypre", "ICC", "GAMG", "Jacobi"]
    limit = 1 + PATIENCE * seconds
    with petsc_solvers(A, b, names, limit) as petsc, foreign_peers as more:
        factors |= more
        peers = factors | petsc | (python_solvers(A, b, limit) if names else {})
        directs = [name for name in factors if name not in ITERATIVE]
        iteratives = [name for name in peers if name not in directs]
        t = race(ours | peers, groups=[group for group in (directs, iteratives) if group])
    return Outcome(
        seconds=t["direct"],
        used=f"{result.preconditioner}, {result.iterations}",
        ratios={name: t[name] / t["direct" if name in directs else "iterative"] for name in peers},
        factor_ratio=min(map(t.get, directs), default=math.nan) / t.get("factor", math.nan),
    )


def _outcome(title, A, b):
    if title not in _OUTCOMES:
        _OUTCOMES[title] = _against_all(A, b)
    return _OUTCOMES[title]


def _table(titles):
    yield "system", "unknowns", "ours, ms", "with, iterations", *PEERS, "best peer", "× it"

    def row(title, A, b):
        seconds, used, ratios, _ = _outcome(title, A, b)
        each = (
            min((ratios[name] for name in ratios if name.startswith(peer)), default="")
            for peer in PEERS
        )
        best = min(ratios, key=ratios.get)
        name = best if ratios[best] < math.inf else "none in time"
        return title, len(b), 1e3 * seconds, used, *each, name, ratios[best]

    rows = (row(*problem) for problem in problems(titles))
    yield from with_means(rows, *range(4, 4 + len(PEERS)), 5 + len(PEERS))


def solve(titles=systems.WORKLOADS):
    """`solve(A, b)` on the workloads"""
    return _table(titles)


def practice(titles=systems.PRACTICE):
    """`solve(A, b)` on the systems from practice"""
    return _table(titles)


def real(titles=REAL):
    """`solve(A, b)` on systems from applications and on real matrices"""
    return _table(titles)


def synthetic(titles=QUARTERS):
    """`solve(A, b)` on those two sets at a quarter of their size"""
    return _table(titles)


def other_kinds(titles=(*others.SPARSE, *foreign.SPARSE)):
    """`solve(A, b)` on problems of other kinds, and on those that other programs assemble"""
    return _table(titles)


def variations(
    titles=("plane_strain", "rollers", "quadratic_triangles", "road_network", "matting"),
):
    """Our own time on a varied system, over that on the system itself"""
    changes = "quarter", "renumbered", "scaled"
    yield "system", *changes

    def seconds(title):
        return race({0: _ours(*systems.problem(title))})[0]

    for title in titles:
        usual = seconds(title)
        yield title, *(seconds(f"{title}:{change}") / usual for change in changes)


def choice(titles=(*REAL, *QUARTERS)):
    """`"auto"` against our own named preconditioners"""
    yield "system", "best by name", '"auto" over its time'

    def row(title, A, b):
        accept = _acceptance(A, b, kv.solve(A, b))
        limit = 2 * race({0: _ours(A, b, accept)})[0]
        names = ["jacobi", "amg", "ic"] if sp.issparse(A) else ["fsai", "nystrom"]
        names += ["cholesky"] * (_analysis(A).work <= AFFORDABLE / 4 * limit)
        step = kv.solve(A, b, method="cg", rtol=0, maxiter=50).solve_seconds / 50
        most = int(limit / step) + 10
        sides = {name: _ours(A, b, accept, preconditioner=name, maxiter=most) for name in names}
        t = race({"auto": _ours(A, b, accept)} | sides, groups=[sides], pause=0)
        return title, (best := min(names, key=t.get)), t["auto"] / t[best]

    yield from with_means((row(*p) for p in problems(titles)), 2)


def _factored(titles):
    for title, A, b in problems(titles):
        if sp.issparse(A) and (factor := _analysis(A)).entries <= FITS and factor.work <= FACTORED:
            yield title, A, b, factor


def factor(titles=(*REAL, *QUARTERS)):
    """`cho_factor(A).solve(b)` against the direct peers, and the entries of the inverse"""
    yield (
        "system",
        "× the best direct peer",
        "`inv_diagonal` over `factorize`",
        "`inv_selected` over it",
    )

    def row(title, A, b, _):
        try:
            kept = kv.cho_factor(A)
        except kv.NotPositiveDefiniteError:
            return title, math.nan, math.nan, math.nan
        calls = partial(kept.factorize, A), kept.inv_diagonal, kept.inv_selected
        numeric, *inverses = race(dict(enumerate(map(timed, calls))), pause=0).values()
        return (
            title,
            _outcome(title, A, b).factor_ratio,
            *(seconds / numeric for seconds in inverses),
        )

    yield from with_means((row(*p) for p in _factored(titles)), 1, 2, 3)


def bounds(titles=(*REAL, *QUARTERS)):
    """The time of `stop="error"` over that of a plain solve"""
    yield "system", "with `risk=1e-12`", "with a proof", "upper over lower bound"

    def row(title, A, b):
        runs = []

        def bounded(risk):
            solve = partial(kv.solve, A, b, stop="error", risk=risk)
            return timed(solve, lambda run: runs.append(run) or run.converged)

        t = race({"plain": timed(partial(kv.solve, A, b)), "risk": bounded(1e-12)}, pause=0)
        # A proof may take many times as long, and then one run tells enough.
        proof = bounded(0.0)() or math.inf
        proof = min(proof, race({0: bounded(0.0)}, pause=0)[0]) if proof < 0.5 else proof
        found = [run.certificate.error for run in runs if run.converged]
        widths = [high / low if low else math.inf for low, high in found if high]
        widest = max(widths, default=1.0 if found else math.inf)
        return title, t["risk"] / t["plain"], proof / t["plain"], widest

    yield from with_means((row(*p) for p in problems(titles)), 1, 2, 3)


SECTIONS = (real, synthetic, solve, practice, other_kinds, variations, choice, factor, bounds)
