"""Notices that a borrowed matrix has been changed in place."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from .._inputs.alerts import quietly
from .._inputs.matrices import Borrowed
from .._inputs.setup import Choices
from .._inputs.types import Array, MatrixLike
from .._results.classes import Iterate
from .._results.watch import Callback


class WatchedMatrix(ABC):
    """A matrix and the choices about it."""

    #: Of A as it was set up, if it is kept from call to call.
    fingerprint: int | None = None
    #: Of its values, if SciPy may yet sort or sum its entries in place.
    sketch: Array | None = None

    def __init__(self, A: MatrixLike, choices: Choices) -> None:
        self.choices = choices
        self.matrix = Borrowed(A, "A", choices.triangle, choices.threads)
        self.rounded = self.matrix.is_rounded()
        self._forget()

    @abstractmethod
    def _forget(self) -> None:
        """Starts again with nothing built."""

    def is_changed(self, before: int | None) -> bool:
        return self.matrix.fingerprint(self.choices.threads) != before

    def require_unchanged(self) -> None:
        """Drops all that was built if A has changed, since some of it may be of the new A."""
        if self.is_changed(self.fingerprint):
            self._forget()
            self.refuse_change()

    def is_only_rearranged(self) -> bool:
        """Whether the caller's container has the values that it had, in another order."""
        if self.sketch is None:
            return False
        with quietly():
            return Borrowed(self.matrix.given, "A", self.matrix.triangle).has_sketch(self.sketch)

    def refuse_change(self) -> NoReturn:
        # Damage is the more useful thing to name.
        with quietly():
            Borrowed(self.matrix.given, "A", self.matrix.triangle).explicit()
        raise ValueError("A was changed in place while it was in use. For a Solver, call update(A)")

    @contextmanager
    def _guarded(self, *, claiming: bool = True) -> Iterator[int]:
        """Drops all that was built if A changes meanwhile. For work that is `claiming`, that raises."""
        before, changed = self.fingerprint or self.matrix.fingerprint(self.choices.threads), True
        try:
            yield before
        finally:
            try:
                changed = self.is_changed(before)
            finally:
                if changed:
                    self._forget()
        if changed and claiming:
            self.refuse_change()

    def _checking(self, callback: Callback, before: int) -> Callback:
        """A callback could change A, and put it back before the end."""

        def checked(iterate: Iterate) -> None:
            callback(iterate)
            if self.is_changed(before):
                self.refuse_change()

        return checked if callable(callback) else callback
