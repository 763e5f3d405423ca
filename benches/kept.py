"""Solvers that keep all they can from one system of a loop to the next."""

import math
import time

import kantorovich as kv
from peers import residual


class Ours:
    def __init__(self, rtol=None, **options):
        self.rtol, self.options, self.solver, self.steps = rtol, options, None, 0

    def converted(self, A):
        return A

    def take(self, A):
        if self.solver is None:
            self.solver = kv.Solver(A, **self.options)
        else:
            self.solver.update(A)

    def solve(self, b):
        self.last = result = self.solver.solve(b, rtol=self.rtol)
        self.steps += result.iterations
        return result.x


class Factor(Ours):
    def take(self, A):
        self.solve = kv.cho_factor(A).solve


def spent(calls, solver, limit=math.inf):
    """The seconds that `solver` takes for these systems, and its largest relative residual.

    It is given up once it has taken more than `limit`.
    """
    last, seconds, worst = None, 0.0, 0.0
    for A, b in calls:
        new = None if A is last else solver.converted(A)
        started, last = time.perf_counter(), A
        if new is not None:
            solver.take(new)
        x = solver.solve(b)
        seconds += time.perf_counter() - started
        if seconds > limit:
            return math.inf, math.inf
        worst = max(worst, residual(A, b, x))
    return seconds, worst
