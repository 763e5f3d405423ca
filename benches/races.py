"""Whole solves against every peer. Each section takes the titles of its systems, as in `systems`."""

import math
from contextlib import nullcontext
from functools import partial
from statistics import geometric_mean

import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import direct
import foreign
import kantorovich as kv
import others
import systems
from kantorovich._inputs.operators import Stored
from kantorovich._kantorovich import Analysis
from peers import RTOL, Patience, petsc_solvers, python_solvers, race, residual, solves, timed
from systems import problems

BOTH = [*systems.WORKLOADS, *systems.PRACTICE]
QUARTERS = [f"{name}:quarter" for name in BOTH]
REAL = [*systems.APPLICATIONS, *systems.in_folder(systems.REAL)]
#: No factor with more operations than this many a second of our own time is tried: it cannot win.
AFFORDABLE = 4e11
#: A direct solver is raced only where its factor has at most this many entries.
FITS = 2**28
#: An iterative peer gives up after this many times our own time.
PATIENCE = 12
#: The specialists that iterate.
ITERATIVE = ("apxchol",)


def with_means(rows, *columns):
    """The rows, then the geometric mean of these columns."""
    seen = []
    for row in rows:
        seen.append(row)
        yield row
    if len(seen) > 1:
        finite = [
            [r[k] for r in seen if 0 < r[k] < math.inf] if k in columns else []
            for k in range(len(row))
        ]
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


def _against_all(title, A, b):
    """At equal accuracy: with no options against direct solvers, and to `RTOL` against iterative ones."""
    results = {"direct": kv.solve(A, b), "iterative": kv.solve(A, b, rtol=RTOL)}
    seconds = results["direct"].setup_seconds + results["direct"].solve_seconds
    accept = _acceptance(A, b, results["direct"])
    factors, names = direct.specialists(A, b, accept), []
    foreign_peers = nullcontext({})
    if sp.issparse(A):
        if (factor := _analysis(A)).entries <= FITS and factor.work <= AFFORDABLE * seconds:
            factors |= direct.factorisations(A, b, accept, factor.work)
            foreign_peers = direct.foreign_factorisations(A, b, accept)
        names = ["hypre", "ICC", "GAMG", "Jacobi"]
    patience = Patience(PATIENCE * seconds)
    with petsc_solvers(A, b, names, patience) as petsc, foreign_peers as more:
        factors |= more
        peers = factors | petsc | (python_solvers(A, b, patience) if names else {})
        kinds = {
            name: "direct" if name in factors and name not in ITERATIVE else "iterative"
            for name in peers
        }
        ours = {"direct": _ours(A, b, accept), "iterative": _ours(A, b, accept, rtol=RTOL)}
        groups = [[name for name in peers if kinds[name] == kind] for kind in ours]
        peers = {name: patience.watching(side) for name, side in peers.items()}
        t = race(ours | peers, groups=[group for group in groups if group])
    best = min(peers, key=lambda name: t[name] / t[kinds[name]])
    kind, best_name = kinds[best], best if t[best] < math.inf else "none in time"
    used = f"{results[kind].preconditioner}, {results[kind].iterations}"
    ratios = {name: t[name] / t[kinds[name]] for name in peers}
    return (title, f"{len(b):,}", 1e3 * t[kind], used, best_name, ratios[best]), ratios


def _by_peer(ratios):
    """Our mean against each single peer, at its best setting, on the systems that it solved in time."""
    by_peer = {}
    for system in ratios:
        for peer in {name.split(",")[0] for name in system}:
            best = min(ratio for name, ratio in system.items() if name.split(",")[0] == peer)
            by_peer.setdefault(peer, []).extend([best] * math.isfinite(best))
    for peer, own in sorted(by_peer.items()):
        if own:
            yield "mean", "", "", f"{len(own)} solved", peer, geometric_mean(own)


def _table(titles):
    yield "system", "unknowns", "ours, ms", "with, iterations", "best peer", "× it"
    ratios = []

    def rows():
        for problem in problems(titles):
            row, own = _against_all(*problem)
            ratios.append(own)
            yield row

    yield from with_means(rows(), 5)
    yield from _by_peer(ratios) if len(ratios) > 1 else ()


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
        if sp.issparse(A) and (factor := _analysis(A)).entries <= FITS and factor.work <= 1e11:
            yield title, A, b, factor


def factor(titles=(*REAL, *QUARTERS)):
    """`cho_factor(A).solve(b)` against PARDISO and CHOLMOD, and the entries of the inverse"""
    yield "system", "× the better peer", "`inv_diagonal` over `factorize`", "`inv_selected` over it"

    def row(title, A, b, analysis):
        try:
            kept = kv.cho_factor(A)
        except kv.NotPositiveDefiniteError:
            return title, math.nan, math.nan, math.nan
        accept = _acceptance(A, b, kv.solve(A, b, preconditioner="cholesky"))
        peers = direct.factorisations(A, b, accept, analysis.work)
        t = race({"ours": timed(lambda: kv.cho_factor(A).solve(b), accept)} | peers, groups=[peers])
        calls = partial(kept.factorize, A), kept.inv_diagonal, kept.inv_selected
        numeric, *inverses = race(dict(enumerate(map(timed, calls))), pause=0).values()
        best = min((t[peer] for peer in peers), default=math.nan)
        return title, best / t["ours"], *(seconds / numeric for seconds in inverses)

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
