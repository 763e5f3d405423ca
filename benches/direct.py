"""Peers that factorise. None is a dependency: one that is missing is skipped by name."""

import ctypes
import glob
import math
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from peers import Side, timed

#: LAPACK's band solver is tried up to this many diagonals above the main one.
BANDS = 100
#: CHOLMOD's simplicial mode is raced up to this many operations. It is never the best beyond.
SIMPLICIAL = 2e9
#: Where `make peers` installs those that need an environment of their own.
ENVIRONMENTS = Path(os.environ.get("BENCH_PEERS", Path(__file__).parents[1] / "build" / "peers"))
#: The title of each, its folder there, and its orderings.
FOREIGN = (("CHOLMOD 5", "cholmod", ("amd", "metis")), ("MUMPS", "mumps", ("amf", "metis")))


@cache
def optional_module(name: str, title: str) -> Any:
    for found in glob.glob(f"{sys.prefix}/lib/libmkl_rt*")[:1]:
        os.environ.setdefault("PYPARDISO_MKL_RT", found)
    try:
        return import_module(name)
    except (ImportError, OSError):
        print(f"{title} is not installed, and is skipped")
        return None


def _pardiso() -> Any:
    return optional_module("pypardiso", "PARDISO (pypardiso)")


def _cholmod() -> Any:
    return optional_module("sksparse.cholmod", "CHOLMOD (scikit-sparse)")


class Cholmod:
    def __init__(self, mode):
        self.first, self.factor = partial(_cholmod().cholesky, mode=mode), None

    def converted(self, A):
        return sp.csc_matrix(A)

    def take(self, A):
        if self.factor is None:
            self.factor = self.first(A)
        else:
            self.factor.cholesky_inplace(A)

    def solve(self, b):
        return self.factor(b)


class Pardiso:
    """Called by phases, with the parallel ordering. A definite matrix gets no refinement."""

    def __init__(self, definite=True):
        self.call = _pardiso().PyPardisoSolver().libmkl["pardiso"]
        self.handle, self.iparm, self.upper = np.zeros(64, np.int64), np.zeros(64, np.int32), None
        self.iparm[[0, 1, 34]] = 1, 3, 1
        self.kind = 2 if definite else -2
        if not definite:
            # As its manual advises for saddle points: refinement, scaling, matching and pivots of order 2.
            self.iparm[[7, 9, 10, 12, 20]] = 2, 8, 1, 1, 1

    def converted(self, A):
        return sp.csr_array(sp.triu(A))

    def _phase(self, phase, b):
        U, x, error = self.upper, np.empty_like(b), np.zeros(1, np.int32)
        one, kind, phase, n, columns, quiet = np.int32(
            [[1], [self.kind], [phase], [U.shape[0]], [b.size // len(b)], [0]]
        )
        arrays = self.handle, one, one, kind, phase, n, U.data, U.indptr, U.indices, quiet, columns
        self.call(
            *(ctypes.c_void_p(a.ctypes.data) for a in (*arrays, self.iparm, quiet, b, x, error))
        )
        return x if error[0] == 0 else np.nan * b

    def take(self, upper):
        phase, self.upper = 12 if self.upper is None else 22, upper
        self._phase(phase, np.zeros(1))

    def solve(self, b):
        return self._phase(33, np.asfortranarray(b))

    def __del__(self):
        if self.upper is not None:
            self._phase(-1, np.zeros(1))


def installed(work=0.0):
    """For each that is installed and may win on a factor of so many operations, what makes one."""
    peers = {"PARDISO": Pardiso} if _pardiso() else {}
    if _cholmod():
        modes = ("simplicial", "supernodal")[work > SIMPLICIAL :]
        peers |= {f"CHOLMOD, {m}": partial(Cholmod, m) for m in modes}
    return peers


def factorisations(A, b, accept, work) -> dict[str, Side]:
    """Each peer's whole solve, from the layout that it prefers."""

    def side(make):
        solver = make()
        own = solver.converted(A)
        return timed(lambda: (solver.take(own), solver.solve(b))[1], accept)()

    return {name: partial(side, make) for name, make in installed(work).items()}


@cache
def _interpreter(title: str, name: str) -> Path | None:
    if (python := ENVIRONMENTS / name / "bin" / "python").exists():
        return python
    print(f"{title} is not installed, and is skipped")
    return None


class Run(NamedTuple):
    """A loop's seconds, its largest relative residual, and its last x."""

    seconds: float
    residual: float
    x: np.ndarray | None


@contextmanager
def foreign_loops(calls, peers=FOREIGN) -> Iterator[dict[str, Callable[[float], Run]]]:
    """For each peer in an environment of its own, what runs it on these `calls` within a limit of seconds.

    Each keeps its process from run to run.
    """

    def run(process: subprocess.Popen, limit: float) -> Run:
        if process.poll() is None:
            print(limit, file=process.stdin, flush=True)
            if figures := process.stdout.readline().split():
                return Run(*map(float, figures), np.load(Path(folder, "x.npy")))
        return Run(math.inf, math.inf, None)

    script = Path(__file__).with_name("foreign_peer.py")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as processes:
        with open(Path(folder, "calls"), "wb") as file:
            pickle.dump(calls, file)
        runs, started = {}, []
        for title, name, orderings in peers:
            for ordering in orderings if (python := _interpreter(title, name)) else ():
                command = [python, "-E", "-s", script, folder, name, ordering]
                started.append(
                    processes.enter_context(subprocess.Popen(command, text=True, **pipes))
                )
                runs[f"{title}, {ordering}"] = partial(run, started[-1])
        for process in started:
            process.stdout.readline()
        yield runs


@contextmanager
def foreign_factorisations(A, b, accept, peers=FOREIGN) -> Iterator[dict[str, Side]]:
    """Their whole solves of one system."""

    def side(run: Callable[[float], Run]) -> float | None:
        seconds, _, x = run(math.inf)
        return seconds if x is not None and accept(x) else None

    with foreign_loops([(A, b)], peers) as runs:
        yield {title: partial(side, run) for title, run in runs.items()}


def specialists(A: Any, b: np.ndarray, accept: Any) -> dict[str, Side]:
    """Those that suit one kind of matrix: dense, banded, or like a Laplacian."""
    if not sp.issparse(A):
        factor, solve = scipy.linalg.cho_factor, scipy.linalg.cho_solve
        return {
            "LAPACK": timed(
                lambda: solve(factor(A.T, lower=True, check_finite=False), b, check_finite=False),
                accept,
            )
        }
    sides, n = {}, len(b)
    if (width := int((np.arange(n) - A.indices[A.indptr[:-1]]).max())) <= BANDS:
        bands = np.array([np.r_[A.diagonal(-k), np.zeros(k)] for k in range(width + 1)], order="F")
        sides["LAPACK, banded"] = timed(
            lambda: scipy.linalg.solveh_banded(bands, b, lower=True, check_finite=False),
            accept,
        )
    module = optional_module("apxchol", "Approximate Cholesky (apxchol)")
    if module and (A.data > 0).sum() == n:
        columns = sp.csc_matrix(A)
        sides["apxchol"] = timed(lambda: module.factorize(columns).solve(b, rtol=1e-8).x, accept)
    return sides
