"""Sharing out work among ranks that all have the same input, and all need the whole result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Team:
    """Its methods are collective."""

    comm: MPI.Comm

    def map[T, U](self, function: Callable[[T], U], items: Sequence[T]) -> list[U]:
        """Apply a function to each item."""
        size = self.comm.size
        own = [function(item) for item in items[self.comm.rank :: size]]
        parts = self.comm.allgather(own) if size > 1 else [own]
        return [parts[index % size][index // size] for index in range(len(items))]

    def map_points(self, function: Callable[[slice], Array], count: int) -> Array:
        """Join a function's values on ranges of points, which go along their last axis."""
        if (size := self.comm.size) == 1:
            return function(slice(None))
        ranges = [slice(count * rank // size, count * (rank + 1) // size) for rank in range(size)]
        return np.concatenate(self.map(function, ranges), axis=-1)


ALONE = Team(MPI.COMM_SELF)
