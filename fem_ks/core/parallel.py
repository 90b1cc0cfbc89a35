"""Small collective operations. Each must be called by every rank of the communicator."""

import pickle
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ECHO

_SPLITS: dict[Hashable, MPI.Comm] = {}


def sum_over_ranks(comm: MPI.Comm, local: ArrayLike) -> Array:
    """Add up an array of the same shape on every rank, in double precision.

    It must be complex on all ranks, or on none.
    """
    total = np.array(local, dtype=complex if np.iscomplexobj(local) else float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the body raises on any. The body must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    reports = comm.allgather(failure and _make_portable(failure))
    if failure is not None:
        raise failure
    for rank, other in enumerate(reports):
        if other is not None:
            other.add_note(f"{ECHO} {rank}")
            raise other


def _make_portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:  # It holds what cannot travel, such as a handle of PETSc's.
        return RuntimeError(str(error))


def split_once(comm: MPI.Comm, colour: int | None, name: Hashable) -> MPI.Comm:
    """Split a communicator, unless the same ranks have been split under that name before.

    Every mesh has its own, and MPI runs out after a few thousand. A rank of no colour is left out.
    """
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    key = (tuple(group.Translate_ranks(None, world)), name)
    group.Free()
    world.Free()
    if key not in _SPLITS:
        _SPLITS[key] = comm.Split(MPI.UNDEFINED if colour is None else colour)
    return _SPLITS[key]


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give its result, or its error, to every rank."""
    with shared_errors(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def lead_from_root[T](
    comm: MPI.Comm, task: Callable[[Callable[..., Any]], T], work: Callable[..., Any]
) -> T:
    """As `on_root`, but the task is given a function through which all ranks do collective work."""
    is_working, failure, result = False, None, None

    def call(*arguments: Any) -> Any:
        nonlocal is_working
        is_working = True
        answer = work(*comm.bcast(arguments))
        is_working = False
        return answer

    if comm.rank:
        while (arguments := comm.bcast(None)) is not None:
            work(*arguments)
    else:
        try:
            result = task(call)
        except Exception as error:
            if is_working:  # the others have raised it too
                raise
            failure = error
        comm.bcast(None)
    with shared_errors(comm):
        if failure:
            raise failure
    return comm.bcast(result)
