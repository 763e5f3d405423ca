"""Times a direct solver from another Python environment. `direct.py` runs this with that one's interpreter.

Arguments: the folder with the arrays, the solver, and its ordering. For each line that it is sent, it
solves the system, writes x to the folder, and prints the seconds.
"""

import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp


def cholmod(A, ordering):
    from sksparse.cholmod import cho_factor

    columns = sp.csc_array(A)
    return lambda b: cho_factor(columns, order=ordering).solve(b)


def mumps(A, ordering):
    from mumps import Context

    upper = sp.coo_array(sp.triu(A))

    def solve(b):
        context = Context()
        context.set_matrix(upper, symmetric=True)
        context.factor(ordering=ordering)
        return context.solve(b)

    return solve


def main(folder: Path, name: str, ordering: str) -> None:
    starts, columns, values, b = (
        np.load(folder / f"{array}.npy") for array in ("indptr", "indices", "data", "b")
    )
    A = sp.csr_array((values, columns, starts), shape=(len(b),) * 2)
    solve = {"cholmod": cholmod, "mumps": mumps}[name](A, ordering)
    # The first call loads libraries and starts threads.
    {"cholmod": cholmod, "mumps": mumps}[name](A[:100, :100], ordering)(b[:100])
    print("ready", flush=True)
    for _ in sys.stdin:
        started = time.perf_counter()
        x = solve(b)
        seconds = time.perf_counter() - started
        np.save(folder / "x.npy", x)
        print(seconds, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
