"""Solving many times. Each section takes names from `loops`."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp

import direct
import kantorovich as kv
import kept
import loops as programs
from peers import RTOL, peak, petsc_solvers, race, spent, timed
from races import REAL, _analysis, _factored, with_means

PROGRAMS = programs.KEPT | programs.CHANGING
#: Where a factor takes more operations than this, hypre is faster than the direct solvers, and is the peer.
DEAREST = 3e11
#: A loop repays a thorough ordering. The CHOLMOD in this process has its default one.
FOREIGN = [(title, folder, ["metis"]) for title, folder, _ in direct.FOREIGN]
#: A peer is stopped once it has taken this many times as long as the best so far.
BEHIND = 1.15


def recorded(name):
    """The systems of one run of a program, so that every side meets the same ones."""
    calls, solver = [], kept.Ours(recycle=True)

    def solve(A, b):
        if not calls or A is not calls[-1][0]:
            solver.take(A)
        calls.append((A, np.array(b)))
        return solver.solve(b)

    PROGRAMS[name](solve)
    return calls


def _raced(calls, tolerance=RTOL):
    """Our seconds for these systems, our solver, the best peer, and its time over ours."""
    A, finished, ours = calls[0][0], [], []
    factored = (factor := _analysis(A)).work <= DEAREST

    def our_side():
        solver = kept.Ours(rtol=None if factored else RTOL, recycle=True)
        seconds, residual = spent(calls, solver)
        ours[:] = solver.last.preconditioner, solver.iterations
        return seconds if residual <= 1.001 * tolerance else None

    def side(run):
        seconds, residual, *_ = run(BEHIND * min(finished, default=math.inf))
        if residual <= 1.001 * tolerance:
            finished.append(seconds)
            return seconds

    makers = direct.installed(factor.work) if factored else {}
    runs = {
        title: lambda limit, make=make: spent(calls, make(), limit)
        for title, make in makers.items()
    }
    sequence = np.array([] if factored else [b for _, b in calls])
    with (
        petsc_solvers(A, sequence, [] if factored else ["hypre"]) as iterative,
        direct.foreign_loops(calls, FOREIGN if factored else ()) as more,
    ):
        peers = {title: partial(side, run) for title, run in (runs | more).items()} | iterative
        t = race({"ours": our_side} | peers, groups=[peers] if peers else [])
    peer = min(peers, key=t.get, default="")
    return t["ours"], "{}, {}".format(*ours), peer, t.get(peer, math.nan) / t["ours"]


def loops(names=tuple(PROGRAMS)):
    """`Solver(A, recycle=True)` in programs that solve many times, against the best peer for each"""
    yield "loop", "ours, s", "with, iterations", "best peer", "× it"
    yield from with_means(((name, *_raced(recorded(name))) for name in names), 4)


def real_loops(titles=REAL):
    """The same on real matrices: a hundred b of noise, and twenty changes of the diagonal"""
    yield "system", "100 solves, ×", "20 updates, ×"

    def row(title, A, b, _):
        rng, diagonal = np.random.default_rng(0), A.diagonal()
        many = [(A, rng.standard_normal(len(b))) for _ in range(100)]
        added = (sp.diags_array(rng.uniform(0, 0.1, len(b)) * diagonal) for _ in range(20))
        changed = [(sp.csr_array(A + more), b) for more in added]
        # Where rounding keeps a refined answer above the tolerance, ten times its residual will do.
        floor = 10 * spent(many, kept.Ours(preconditioner="cholesky"))[1]
        return title, _raced(many, max(RTOL, floor))[-1], _raced(changed)[-1]

    yield from with_means((row(*p) for p in _factored(titles)), 1, 2)


def kept_factors(names=("barrier", "welding", "smoothing_path", "design_2d", "vibration")):
    """A kept factor: one solve against streaming it twice, sixteen columns, and its memory"""
    yield (
        "loop",
        "entries, M",
        "a solve, ms",
        "over streaming",
        "× 16 calls",
        "memory over CHOLMOD's",
    )
    for name in names:
        A = recorded(name)[0][0]
        solver, B = kv.Solver(A, preconditioner="cholesky"), np.ones((16, A.shape[0])).T
        numbers, columns = np.ones(entries := _analysis(A).entries), sp.csc_matrix(A)
        calls = {
            "one": partial(solver.solve, B[:, 0]),
            "all": partial(solver.solve, B),
            "stream": lambda v=numbers: (v @ v, v @ v),
        }
        t = race({key: timed(lambda f=f: [f() for _ in range(5)]) for key, f in calls.items()})
        memory, cholmod = math.nan, direct.installed().get("CHOLMOD, supernodal")
        if cholmod:
            ours = peak(partial(kv.Solver, A, preconditioner="cholesky"), kept=True)
            memory = ours / peak(partial(cholmod().take, columns), kept=True)
        one = t["one"]
        yield name, entries / 1e6, 200 * one, one / t["stream"], 16 * one / t["all"], memory


def small_loops():
    """Poisson on 15 × 15, kept, against CHOLMOD"""
    yield "call", "ours, µs", "×"
    A, b = kv.gallery.poisson(15, 15), np.ones(225)
    peers = {k: f() for k, f in direct.installed().items() if "CHOL" in k}
    for title, own, renewed in [
        ("`Solver.solve`", kept.Ours(), False),
        ("`update` and `solve`", kept.Ours(), True),
        ("`Factor.solve`", kept.Factor(), False),
    ]:
        sides = {"ours": own} | peers

        def run(solver, matrix, renewed=renewed):
            for _ in range(1000):
                if renewed:
                    solver.take(matrix)
                solver.solve(b)

        for solver in sides.values():
            solver.take(solver.converted(A))
        t = race({k: timed(partial(run, s, s.converted(A))) for k, s in sides.items()})
        ours = t.pop("ours")
        yield title, 1e3 * ours, min(t.values(), default=math.nan) / ours


SECTIONS = (loops, kept_factors, real_loops, small_loops)
