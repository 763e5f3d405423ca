"""How any part of the package warns."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """No warnings in this thread, for a caller that reports what went wrong by itself."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the caller's own line."""
    if _QUIET.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("kantorovich."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
