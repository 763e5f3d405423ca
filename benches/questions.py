"""What a factor is asked beyond solves, and how it is changed."""

import math
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import kantorovich as kv
import tasks
from changes_peer import seconds_of_a_change
from direct import ENVIRONMENTS
from peers import race, timed


def _cholmod(A, changes, undone):
    python = ENVIRONMENTS / "cholmod" / "bin" / "python"
    if not python.exists():
        print("CHOLMOD 5 is not installed, and is skipped")
        return math.inf
    with tempfile.TemporaryDirectory() as folder:
        for number, matrix in enumerate([A, *changes]):
            sp.save_npz(Path(folder, f"{number:04}"), matrix)
        command = [python, Path(__file__).with_name("changes_peer.py"), folder, str(undone)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)


def _change_row(name, A, columns, undone):
    fresh, changed, b = kv.cho_factor(A), kv.cho_factor(A), np.ones(A.shape[0])
    seconds_of_a_change(changed, columns, undone)
    t = race(
        {
            "change": lambda: seconds_of_a_change(kv.cho_factor(A), columns, undone),
            "factorize": timed(partial(fresh.factorize, A)),
            "before": timed(partial(fresh.solve, b)),
            "after": timed(partial(changed.solve, b)),
        }
    )
    ratios = (seconds / t["change"] for seconds in (t["factorize"], _cholmod(A, columns, undone)))
    return name, len(b), 1e3 * t["change"], *ratios, t["after"] / t["before"]


def changes():
    """One update or downdate of a factor"""
    yield (
        "task",
        "unknowns",
        "ours, ms",
        "× `factorize`",
        "× CHOLMOD 5",
        "a solve after, over one before",
    )
    for build, undone in (tasks.handles, True), (tasks.loop_closures, False):
        yield _change_row(build.__name__, *build(), undone)


def questions():
    """Chosen variances, and a Schur complement"""
    yield "task", "unknowns", "ours, ms", "over the time of `cho_factor`"
    precision, sites = tasks.kriging()
    stiffness, face = tasks.condensation()
    for name, A, ask in (
        ("kriging", precision, partial(kv.cho_factor(precision).inv_diagonal, sites)),
        ("condensation", stiffness, partial(kv.schur_complement, stiffness, face)),
    ):
        t = race({"ask": timed(ask), "factor": timed(partial(kv.cho_factor, A))})
        yield name, A.shape[0], 1e3 * t["ask"], t["ask"] / t["factor"]


SECTIONS = (changes, questions)
