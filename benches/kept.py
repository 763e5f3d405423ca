"""Solvers that keep all they can from one system of a loop to the next."""

import kantorovich as kv


class Ours:
    def __init__(self, rtol=None, **options):
        self.rtol, self.options, self.solver, self.iterations = rtol, options, None, 0

    def converted(self, A):
        return A

    def take(self, A):
        if self.solver is None:
            self.solver = kv.Solver(A, **self.options)
        else:
            self.solver.update(A)

    def solve(self, b):
        self.last = result = self.solver.solve(b, rtol=self.rtol)
        self.iterations += result.iterations
        return result.x


class Factor(Ours):
    def take(self, A):
        self.solve = kv.cho_factor(A).solve
