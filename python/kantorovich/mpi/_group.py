"""The calls of mpi4py that the ranks make together, and how one rank's failure becomes every rank's.

Every call starts with a sum of one fixed length, which also counts the ranks that have failed. A rank
that fails makes that sum once more, and so meets the others at whatever they do next.

mpi4py's ``allreduce`` and the collectives of ``pkl5`` are not used. They duplicate the communicator while
they hold the GIL, so two threads that reach them in another order on each rank deadlock.
"""

import os
import pickle
import signal
import threading
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from .. import _kantorovich as core
from .._inputs.types import Array

#: That length. A step has up to three sums for each of 16 columns.
_WIDTH = 48
_NOTHING = np.zeros(0)
#: The tag of an exchange of objects.
_PARCEL = 1
#: Communicators that are no longer used here, by a name on which their ranks agree.
_UNUSED: dict[str, MPI.Intracomm] = {}
#: Two threads must not be in a collective call on one communicator at once.
_LOCKS = weakref.WeakValueDictionary[int, Any]()
_LOCK = threading.Lock()


def _portable(error: BaseException) -> BaseException:
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy


def _duplicate(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise RuntimeError("MPI is not running. Call mpi4py.MPI.Init() first, and finalize it last")
    if MPI.Query_thread() < MPI.THREAD_MULTIPLE and not MPI.Is_thread_main():
        raise RuntimeError("MPI was started without support for threads. Use the main thread")
    comm = MPI.COMM_WORLD if comm is None else comm
    if isinstance(comm, MPI.Comm) and comm == MPI.COMM_NULL:
        raise ValueError("comm has been freed, or this rank is not in it")
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
    with _LOCK:
        lock = _LOCKS.setdefault(comm.handle, threading.Lock())
    with lock:
        return comm.Dup()


def _free_unused(comm: MPI.Intracomm) -> None:
    """Freeing is collective, and each rank collects garbage when it likes. So a communicator is freed
    here, by a later one of the same ranks, once all of them have let go of it.
    """
    with _LOCK:
        alike = [k for k, old in _UNUSED.copy().items() if old.Compare(comm) != MPI.UNEQUAL]
        claimed = {name: _UNUSED.pop(name) for name in alike}
    for name in sorted(set.intersection(*comm.allgather(set(claimed)))):
        claimed.pop(name).Free()
    _UNUSED.update(claimed)


class Group:
    """The ranks of a communicator, in a duplicate that keeps one solver's messages apart from all others."""

    #: This rank's first error. It may go on with NaN until the next sum.
    failure: BaseException | None = None
    #: An error that is already on its way out on every rank.
    _raised: BaseException | None = None
    _depth = 0

    def __init__(self, comm: MPI.Intracomm | None) -> None:
        self.comm = comm = _duplicate(comm)
        self.rank, self.size = comm.rank, comm.size
        _free_unused(comm)
        weakref.finalize(self, _UNUSED.__setitem__, comm.bcast(uuid.uuid4().hex), comm)

    def defer(self, error: BaseException) -> None:
        self.failure = self.failure or error

    def sum(self, partial: Array = _NOTHING) -> Array:
        """The totals of an array of doubles. It raises on all ranks if any has failed."""
        first, count = np.zeros(_WIDTH + 1), len(partial) * (len(partial) <= _WIDTH)
        first[:count], first[-1] = partial[:count], self.failure is not None
        self.comm.Allreduce(MPI.IN_PLACE, first)
        if first[-1]:
            self._raise(first[-1] == self.size)
        if count == len(partial):
            return first[:count]
        self.comm.Allreduce(MPI.IN_PLACE, partial)
        return partial

    def _raise(self, all_have: bool) -> NoReturn:
        """A rank that failed raises its own error, and the others the first rank's."""
        error = self.failure
        errors = [] if all_have else self.comm.allgather(error and _portable(error))
        if error is None:
            rank, error = next(pair for pair in enumerate(errors) if pair[1] is not None)
            error.add_note(f"Raised on rank {rank}.")
        self.failure, self._raised = None, error
        raise error

    def any(self, found: object) -> bool:
        return bool(self.sum(np.array([bool(found)], float))[0])

    def total(self, value: Any) -> Any:
        """The sum of small objects."""
        first, *others = self.gather(value)
        return sum(others, first)

    def gather(self, value: Any) -> list[Any]:
        """A small object from each rank."""
        self.sum()
        return self.comm.allgather(value)

    def concatenate(self, own: Array) -> Array:
        """The doubles of all ranks."""
        counts = self.gather(len(own))
        self.comm.Allgatherv(own, (whole := np.empty(sum(counts)), counts))
        return whole

    def exchange(self, parcels: list[Any]) -> list[Any]:
        """Sends an object of any size to each rank, and returns those that came."""
        self.sum()
        comm = pkl5.Intracomm(self.comm)
        sent = [comm.isend(parcel, rank, _PARCEL) for rank, parcel in enumerate(parcels)]
        received = [comm.recv(None, rank, _PARCEL) for rank in range(self.size)]
        pkl5.Request.waitall(sent)
        return received

    def shuffle(self, table: Array, go: list[int], come: list[int]) -> Array:
        """The same for so many doubles each, with no sum before it."""
        self.comm.Alltoallv((table, go), (arrived := np.empty(sum(come)), come))
        return arrived

    def agree(self, error: BaseException | None) -> None:
        """Raises on all ranks if any has an `error`."""
        if error is not None:
            if error is self._raised:
                raise error
            self.defer(error)
        self.sum()

    def require_same(self, **values: object) -> None:
        gathered = self.gather(values)
        for name, first in gathered[0].items():
            for rank, other in enumerate(gathered):
                if other[name] != first:
                    raise ValueError(
                        f"{name} must be the same on every rank, "
                        f"but is {first!r} on rank 0 and {other[name]!r} on rank {rank}"
                    )

    @contextmanager
    def together(self) -> Iterator[None]:
        """Work that fails on all ranks if it fails on any.

        Ctrl-C waits for the next sum. Raised in the middle of an exchange, it would strand the others.
        """
        main = threading.current_thread() is threading.main_thread()
        if deferring := main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, lambda *_: self.defer(KeyboardInterrupt()))
        self._depth += 1
        try:
            yield
        except BaseException as error:
            self.agree(error)
        else:
            self.agree(None)
        finally:
            self._depth -= 1
            self._raised = self._raised if self._depth else None
            if deferring:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def shared_threads(self) -> int:
        """A limit that was stated, or else this rank's share of its host's cores."""
        host = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        rivals = sum(mine is None or bool(mine & other) for other in host.allgather(mine))
        host.Free()
        stated = os.environ.get("RAYON_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS")
        limited = stated or core.default_threads() != core.cores()
        return core.default_threads() if limited else max(core.cores() // rivals, 1)
