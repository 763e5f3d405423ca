"""Times a direct solver from another Python environment. `direct.py` runs this with that one's interpreter.

Arguments: a folder with the pickled systems of a loop, the solver, and its ordering. Each line that it is
sent holds the seconds after which to give up. It then runs the loop with a new solver, writes the last x
to the folder, and prints the seconds and the largest relative residual.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from peers import spent


class Cholmod:
    def __init__(self, ordering):
        from sksparse.cholmod import cho_factor

        self.cho_factor, self.ordering, self.factor = cho_factor, ordering, None

    def converted(self, A):
        return sp.csc_array(A)

    def take(self, columns):
        if self.factor is None:
            self.factor = self.cho_factor(columns, order=self.ordering)
        else:
            self.factor.factorize(columns)

    def solve(self, b):
        self.x = self.factor.solve(b)
        return self.x


class Mumps:
    def __init__(self, ordering):
        from mumps import Context

        self.context, self.ordering, self.analysed = Context(), ordering, False

    def converted(self, A):
        return sp.coo_array(sp.triu(A))

    def take(self, upper):
        self.context.set_matrix(upper, symmetric=True)
        self.context.factor(ordering=self.ordering, reuse_analysis=self.analysed)
        self.analysed = True

    def solve(self, b):
        self.x = self.context.solve(b)
        return self.x


def main(folder: Path, name: str, ordering: str) -> None:
    make = {"cholmod": Cholmod, "mumps": Mumps}[name]
    calls = pickle.loads((folder / "calls").read_bytes())
    A, b = calls[0]
    # The first call loads libraries and starts threads.
    spent([(A[:100, :100], b[:100])], make(ordering))
    print("ready", flush=True)
    for limit in sys.stdin:
        solver = make(ordering)
        seconds, residual = spent(calls, solver, float(limit))
        np.save(folder / "x.npy", solver.x)
        del solver
        print(seconds, residual, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
