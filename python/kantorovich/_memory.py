"""Refusing work that cannot fit, before the system kills the process for it."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

#: Below this many bytes, asking the system would cost more than the work.
NEGLIGIBLE = 2**26


def available() -> float:
    """The bytes that this process can still take, as far as the system says."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform == "linux":
        import resource

        with suppress(OSError, ValueError, IndexError):
            free = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
            limits.append(1024 * int(free))
            cap = resource.getrlimit(resource.RLIMIT_AS)[0]
            if cap != resource.RLIM_INFINITY:
                mapped = int(Path("/proc/self/statm").read_text().split()[0])
                limits.append(cap - mapped * resource.getpagesize())
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def describe(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size:.0f} bytes"


def fits(size: float) -> bool:
    return size < NEGLIGIBLE or size <= available()


def require(size: float, what: str, advice: str = "") -> None:
    if not fits(size):
        raise MemoryError(
            f"{what} needs {describe(size)}, and {describe(available())} is available. {advice}".strip()
        )
