"""Progress bars: of a run, by the logarithm of its residual, and of a long factorisation."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_WIDTH = 24
_REDRAW_SECONDS = 0.09
#: A factorisation that ends sooner than this is not shown.
_LONG_SECONDS = 0.5
_ASKED = ContextVar("progress", default=False)


def is_watched() -> bool:
    """Whether standard error goes to a person: a terminal or a notebook, and not a pipe."""
    stream = sys.stderr
    return stream is not None and (
        type(stream).__module__.startswith("ipykernel") or stream.isatty()
    )


class Line:
    """A bar with its title and times, drawn again and again in one place."""

    def __init__(self, title: str, started: float) -> None:
        self._title, self._started, self._width = title, started, 0

    def draw(self, done: float, *, last: bool = False) -> None:
        filled, elapsed = int(done * _WIDTH), time.monotonic() - self._started
        line = f"{self._title} {done:4.0%} [{'#' * filled:.<{_WIDTH}}] {_clock(elapsed)} "
        if done and not last:
            line += f"about {_clock(elapsed * (1 - done) / done)} left"
        print(f"\r{line:{self._width}}", end="\n" * last, file=sys.stderr, flush=True)
        self._width = len(line)


class Bar:
    """Convergence is about linear in the logarithm, so that is what foretells the time left."""

    def __init__(self, distance: float) -> None:
        self._total = math.log(max(distance, 1.001))
        self._drawn, self._done = time.monotonic(), 0.0
        self._line = Line("solving", self._drawn)
        self._line.draw(0.0)

    def show(self, distance: float) -> None:
        """Redraw for a residual that is `distance` times its tolerance."""
        now = time.monotonic()
        if now - self._drawn < _REDRAW_SECONDS or not distance < math.inf:
            return
        self._drawn = now
        self._done = max(self._done, 1 - math.log(max(distance, 1.0)) / self._total)
        self._line.draw(self._done)

    def close(self, converged: bool) -> None:
        self._line.draw(1.0 if converged else self._done, last=True)


@contextmanager
def asked_for(progress: bool = True) -> Iterator[None]:
    """Within this, `following` draws its bar."""
    token = _ASKED.set(progress or _ASKED.get())
    try:
        yield
    finally:
        _ASKED.reset(token)


@contextmanager
def shares(title: str, progress: bool) -> Iterator[Callable[[float], None] | None]:
    """A function that draws the share of the work that is done, if a bar is wanted and can be seen."""
    if not (progress and is_watched()):
        yield None
        return
    drawn, done = time.monotonic(), 0.0
    line = Line(title, drawn)
    line.draw(done)

    def show(share: float) -> None:
        nonlocal drawn, done
        done = min(share, 1.0) if share > done else done
        if time.monotonic() - drawn >= _REDRAW_SECONDS:
            drawn = time.monotonic()
            line.draw(done)

    try:
        yield show
        done = 1.0
    finally:
        line.draw(done, last=True)


@contextmanager
def following(title: str, share: Callable[[], float]) -> Iterator[None]:
    """Draws the `share` of a call into the core from a second thread, once the call proves long."""
    if not (_ASKED.get() and is_watched()):
        yield
        return
    line, ended = Line(title, time.monotonic()), threading.Event()

    def follow() -> None:
        if not ended.wait(_LONG_SECONDS):
            while not ended.wait(_REDRAW_SECONDS):
                line.draw(share())
            line.draw(share(), last=True)

    thread = threading.Thread(target=follow, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes}:{seconds:02}"
