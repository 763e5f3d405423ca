"""How many threads a call uses."""

import os
from functools import cache

from . import _kantorovich as core
from ._options import count

#: Set through threadpoolctl.
_limit: int | None = None


def _affinity() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _quota() -> int | None:
    """A container's limit, which takes several files to read."""
    cores = core.available_cores()
    return cores if cores < _affinity() else None


def _unlimited() -> int:
    cores = min(_affinity(), _quota() or 1 << 30)
    for name in ("RAYON_NUM_THREADS", "OMP_NUM_THREADS"):
        stated = os.environ.get(name, "").partition(",")[0].strip()
        if stated.isdecimal() and int(stated) > 0:
            return min(int(stated), cores)
    return cores


def resolve(threads: int | None) -> int:
    """The caller's number, or else threadpoolctl's, the environment's, or that of the cores."""
    if threads is not None:
        return count("threads", threads, 1)
    return _limit or _unlimited()


def _register() -> None:
    try:
        import threadpoolctl

        base = threadpoolctl.LibController
    except (ImportError, AttributeError):
        return

    class Controller(base):  # type: ignore[misc, valid-type]
        user_api = internal_api = "kantorovich"
        filename_prefixes = ("_kantorovich",)

        def get_num_threads(self) -> int:
            return resolve(None)

        def set_num_threads(self, num_threads: int) -> None:
            global _limit
            _limit = None if num_threads == _unlimited() else max(num_threads, 1)

        def get_version(self) -> str:
            return core.__version__

    threadpoolctl.register(Controller)


_register()
