"""Batches of states, dealt out among groups of ranks that each have the mesh and all the states."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.linalg.blocks import to_single
from fem_ks.linalg.columns import add_combination, split_columns


@dataclass(frozen=True, eq=False)
class Groups:
    """Groups of ranks that solve one eigenproblem together.

    Attributes:
        comm: The ranks of them all.
        across: Those that hold the same rows as this one, in the order of their groups.
    """

    comm: MPI.Comm
    across: MPI.Comm


class Batches:
    """This group's batches of some columns. The groups go through theirs in step. Collective.

    Neighbouring batches are about equally hard, so those are the ones that are taken at one time.

    Attributes:
        comm: The ranks of all groups.
        columns: Those of all this group's batches.
    """

    def __init__(self, groups: Groups, count: int) -> None:
        self.comm, self._across = groups.comm, groups.across
        self._all = split_columns(count, self._across.size)
        self.columns: slice | Indices = np.r_[*self] if self._across.size > 1 else slice(None)

    def __iter__(self) -> Iterator[slice]:
        return iter(self._all[self._across.rank :: self._across.size])

    def store(self, block: Array, batch: slice, columns: Array) -> None:
        """Put a batch into a block, and with it those that the other groups have just done."""
        if (size := self._across.size) == 1:
            block[:, batch] = columns
            return
        first = self._all.index(batch) - self._across.rank
        batches = self._all[first : first + size]
        sizes = [len(block) * (each.stop - each.start) for each in batches]
        received = np.empty(sum(sizes), block.dtype)
        self._across.Allgatherv(np.ascontiguousarray(columns, block.dtype), (received, sizes))
        for each, part in zip(batches, np.split(received, np.cumsum(sizes)), strict=False):
            block[:, each] = part.reshape(block[:, each].shape)

    def add_up(self, products: Array) -> Array:
        """Sum products over the mesh, in place, each group having filled in its own columns."""
        self.comm.Allreduce(MPI.IN_PLACE, products)
        return products

    def join(self, values: Array) -> Array:
        """Fill in the other groups' columns, which are zero, of what a whole group has alike."""
        return sum_over_ranks(self._across, values)

    def combine(self, out: Array, *terms: tuple[Array, Array]) -> Array:
        """Fill ``out`` with a sum of blocks times matrices; each group does some of the rows."""
        rank, size = self._across.rank, self._across.size
        stops = len(out) * np.arange(size + 1) // size
        rows, (block, matrix) = slice(*stops[rank : rank + 2]), terms[0]
        np.matmul(block[rows], to_single(matrix), out=out[rows])
        for block, matrix in terms[1:]:
            add_combination(out[rows], block[rows], matrix)
        if size > 1:
            self._across.Allgatherv(MPI.IN_PLACE, (out, np.diff(stops) * out.shape[1]))
        return out
