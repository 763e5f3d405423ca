"""A progress bar that advances with the logarithm of the residual."""

import math
import sys
import time

_WIDTH = 24
_REDRAW_SECONDS = 0.09


def is_watched() -> bool:
    """Whether standard error goes to a person: a terminal or a notebook, and not a pipe."""
    stream = sys.stderr
    return stream is not None and (
        type(stream).__module__.startswith("ipykernel") or stream.isatty()
    )


class Bar:
    """Convergence is about linear in the logarithm, so that is what foretells the time left."""

    def __init__(self, distance: float) -> None:
        self._total = math.log(max(distance, 1.001))
        self._started = self._drawn = time.monotonic()
        self._done, self._width = 0.0, 0
        self._draw("")

    def show(self, distance: float) -> None:
        """Redraw for a residual that is `distance` times its tolerance."""
        now = time.monotonic()
        if now - self._drawn < _REDRAW_SECONDS or not distance < math.inf:
            return
        self._drawn = now
        self._done = max(self._done, 1 - math.log(max(distance, 1.0)) / self._total)
        left = (now - self._started) * (1 - self._done) / self._done if self._done else None
        self._draw("" if left is None else f"about {_clock(left)} left")

    def close(self, converged: bool) -> None:
        self._done = 1.0 if converged else self._done
        self._draw("", "\n")

    def _draw(self, note: str, end: str = "") -> None:
        filled = int(self._done * _WIDTH)
        elapsed = _clock(time.monotonic() - self._started)
        line = f"solving {self._done:4.0%} [{'#' * filled:.<{_WIDTH}}] {elapsed} {note}"
        print(f"\r{line:{self._width}}", end=end, file=sys.stderr, flush=True)
        self._width = len(line)


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes}:{seconds:02}"
