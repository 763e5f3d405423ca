"""Turning one rank's failure into every rank's exception."""

import pickle
import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
from mpi4py import MPI


def _portable(error: BaseException) -> BaseException:
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy


def raise_everywhere(comm: MPI.Intracomm, error: BaseException | None) -> None:
    """Collective. A rank that failed raises its own error, and the others the first rank's."""
    errors = comm.allgather(error and _portable(error))
    if error is not None:
        raise error
    for rank, other in enumerate(errors):
        if other is not None:
            other.add_note(f"Raised on rank {rank}.")
            raise other


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Local work that fails on all ranks if it fails on any. It must not communicate."""
    failure = None
    try:
        yield
    except BaseException as error:
        failure = error
    raise_everywhere(comm, failure)


def require_same(comm: MPI.Intracomm, **values: object) -> None:
    gathered = comm.allgather(values)
    for name, first in gathered[0].items():
        for rank, other in enumerate(gathered):
            if other[name] != first:
                raise ValueError(
                    f"{name} must be the same on every rank, "
                    f"but is {first!r} on rank 0 and {other[name]!r} on rank {rank}"
                )


@cache
def _keyval() -> int:
    return MPI.Comm.Create_keyval()


def private(comm: MPI.Intracomm | None, owner: object) -> MPI.Intracomm:
    """A duplicate, which keeps one solver's messages apart from all others.

    Freeing it is collective, and each rank collects garbage when it likes. So it is freed by a
    later call, once its `owner` is gone on every rank.
    """
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise RuntimeError("MPI is not running. Call mpi4py.MPI.Init() first, and finalize it last")
    if MPI.Query_thread() < MPI.THREAD_MULTIPLE and not MPI.Is_thread_main():
        raise RuntimeError("MPI was started without support for threads. Use the main thread")
    comm = MPI.COMM_WORLD if comm is None else comm
    if isinstance(comm, MPI.Comm) and comm == MPI.COMM_NULL:
        raise ValueError("comm has been freed, or this rank is not in it")
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
    with _DUPLICATING:
        made: Any = comm.Get_attr(_keyval()) or []
        gone = np.array([user() is None for user, _ in made], dtype=np.intc)
        comm.Allreduce(MPI.IN_PLACE, gone, MPI.MIN)
        for _, duplicate in compress(made, gone):
            if duplicate != MPI.COMM_NULL:
                duplicate.Free()
        duplicate = comm.Dup()
        comm.Set_attr(_keyval(), [*compress(made, 1 - gone), (weakref.ref(owner), duplicate)])
        return duplicate


#: Two threads must not be in a collective call on one communicator at once.
_DUPLICATING = threading.Lock()


@contextmanager
def deferring_interrupts(defer: Callable[[BaseException], None]) -> Iterator[None]:
    """Hands Ctrl-C to `defer`. Raised in the middle of an exchange, it would strand the others."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: defer(KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
