"""Times the updates and downdates of a factor. `questions.py` also runs this with CHOLMOD's interpreter.

Its argument is then a folder that holds A and the changes, and it prints the seconds of one change.
"""

import sys
import time
from pathlib import Path

import scipy.sparse as sp


def seconds_of_a_change(factor, changes, undone):
    """Adds all the `changes`, and takes them off again if they are to be `undone`."""
    calls = [factor.update] * len(changes) + [factor.downdate] * len(changes) * undone
    started = time.perf_counter()
    for call, C in zip(calls, 2 * changes, strict=False):
        call(C)
    return (time.perf_counter() - started) / len(calls)


def main(folder: Path, undone: bool) -> None:
    from sksparse.cholmod import cho_factor

    def loaded(path):
        M = sp.csc_array(sp.load_npz(path))
        return sp.csc_array((M.data, M.indices.astype("i"), M.indptr.astype("i")), shape=M.shape)

    A, *changes = map(loaded, sorted(folder.iterdir()))
    runs = (cho_factor(A, order=order) for order in ("amd", "metis") for _ in range(2))
    print(min(seconds_of_a_change(factor, changes, undone) for factor in runs))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2] == "True")
