"""Every system of the benchmarks by name, and its variations.

``plane_strain`` is that system. ``plane_strain:quarter``, ``:fourfold``, ``:renumbered`` and
``:scaled`` vary it, and variations may be chained. With BENCH_CACHE set to a folder, a system is
assembled only once.
"""

import os
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import applications
import foreign
import others
import practice
import workloads

WORKLOADS = list(workloads.SPARSE)
PRACTICE = [*practice.SPARSE, *practice.DENSE]
DENSE = ["gp_kernel", *practice.DENSE]
SIZES = {"quarter": 0.25, "fourfold": 4.0, "tenfold": 10.0}
_BUILDERS = (
    workloads.SPARSE
    | {"gp_kernel": workloads.gp_kernel}
    | others.SPARSE
    | practice.SPARSE
    | practice.DENSE
    | foreign.SPARSE
    | applications.ALL
)


def renumbered(A, b):
    order = np.random.default_rng(1).permutation(len(b))
    return A[order][:, order], b[order]


def scaled(A, b):
    """Each unknown in a unit of its own, over two decades."""
    d = 10 ** np.random.default_rng(2).uniform(-1, 1, len(b))
    if not sp.issparse(A):
        return A * np.outer(d, d), d * b
    entries = sp.coo_array(A)
    entries.data = entries.data * (d[entries.row] * d[entries.col])
    return entries, d * b


_CHANGES = {"renumbered": renumbered, "scaled": scaled}


def build(name, scale=1.0, changes=()):
    made = _BUILDERS[name](scale)
    A, b = made if isinstance(made, tuple) else (made, workloads.right_hand_side(made.shape[0]))
    for change in changes:
        A, b = _CHANGES[change](A, b)
        A = sp.csr_array(A).sorted_indices() if sp.issparse(A) else np.ascontiguousarray(A)
    return A, b


def is_known(title):
    name, *variations = title.split(":")
    return name in _BUILDERS and set(variations) <= {*SIZES, *_CHANGES}


@lru_cache(maxsize=2)
def problem(title):
    name, *variations = title.split(":")
    scale = np.prod([SIZES[v] for v in variations if v in SIZES])
    changes = [v for v in variations if v not in SIZES]
    if not (folder := os.environ.get("BENCH_CACHE")):
        return build(name, scale, changes)
    path = Path(folder, title.replace(":", "-") + ".npz")
    if not path.exists():
        A, b = build(name, scale, changes)
        parts = [A.data, A.indices, A.indptr] if sp.issparse(A) else [A]
        np.savez(path, b, *parts)
    b, *parts = np.load(path).values()
    return (sp.csr_array(tuple(parts), shape=(len(b),) * 2) if parts[1:] else parts[0]), b


def problems(titles=WORKLOADS):
    """A system whose assembler is not installed is skipped by name."""
    for title in titles:
        try:
            yield title, *problem(title)
        except ImportError as error:
            print(f"{title} needs {error.name}, and is skipped")
