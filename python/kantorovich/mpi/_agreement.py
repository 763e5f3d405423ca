"""Turning one rank's failure into every rank's exception."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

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
