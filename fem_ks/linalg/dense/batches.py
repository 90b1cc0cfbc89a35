"""Batches of states, dealt out among groups of ranks that each have the mesh and all the states."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import shared_errors, sum_over_ranks
from fem_ks.linalg.blocks.columns import add_combination, split_columns
from fem_ks.linalg.blocks.products import to_single
from fem_ks.linalg.dense.hermitian import GridMatrix
from fem_ks.linalg.dense.ritz import solve_on_grid

_COLUMNS_AT_ONCE = 512  # of a matrix that the ranks share out; enough for BLAS's full speed


class Batches:
    """This group's batches of some columns. The groups go through theirs in step. Collective.

    A batch's columns stop improving together, so the batches are the same for any number of groups.
    Neighbouring ones are about equally hard, and are taken in one turn.

    Args:
        across: The ranks that hold the same rows as this one, in the order of their groups.
    """

    def __init__(self, across: MPI.Comm, count: int) -> None:
        self._across, self._all = across, split_columns(count)
        self._all += [slice(count, count)] * (-len(self._all) % across.size)

    def __iter__(self) -> Iterator[slice]:
        own = self._all[self._across.rank :: self._across.size]
        return (batch for batch in own if batch.stop > batch.start)

    def fill(self, block: Array) -> Iterator[slice]:
        """Give the batches, for a caller that is to `store` each in a block."""
        yield from self
        if (last := self._all[self._across.rank - self._across.size]).start == last.stop:
            self._exchange(block, self._all[-self._across.size :], block[:, last])

    def store(self, block: Array, batch: slice, columns: Array) -> None:
        """Put a batch into a block, and with it those that the other groups have just done."""
        if (size := self._across.size) == 1:
            block[:, batch] = columns
        else:
            first = self._all.index(batch) - self._across.rank
            self._exchange(block, self._all[first : first + size], columns)

    def add_up(self, matrix: GridMatrix) -> GridMatrix:
        """Fill in, in place, the rows that the other groups have done."""
        self._across.Allreduce(MPI.IN_PLACE, matrix.part)
        return matrix

    def join(self, values: Array) -> Array:
        """Fill in the other groups' columns, which are zero, of what a whole group has alike."""
        return sum_over_ranks(self._across, values)

    def solve(self, H: GridMatrix, M: GridMatrix, count: int) -> tuple[Array, GridMatrix]:
        """Give all groups the first one's lowest pairs, so that rounding cannot part their ways."""
        is_first = self._across.rank == 0
        with shared_errors(self._across):
            values, vectors = solve_on_grid(H, M, count) if is_first else (np.empty(count), H)
        for part in (values, vectors.part):
            self._across.Bcast(part)
        return values, vectors

    def combine(
        self, out: Array, blocks: Sequence[Array], matrix: GridMatrix, first: int = 0
    ) -> Array:
        """Fill ``out`` with some blocks, side by side, times a matrix's columns from ``first`` on.

        Each group does some of the rows.
        """
        rank, size, width = self._across.rank, self._across.size, out.shape[1]
        stops = len(out) * np.arange(size + 1) // size
        rows = slice(*stops[rank : rank + 2])
        for start in range(0, width, _COLUMNS_AT_ONCE):
            stop = min(start + _COLUMNS_AT_ONCE, width)
            factors = np.split(to_single(matrix.take(first + start, first + stop)), len(blocks))
            np.matmul(blocks[0][rows], factors[0], out=out[rows, start:stop])
            for block, more in zip(blocks[1:], factors[1:], strict=True):
                add_combination(out[rows, start:stop], block[rows], more)
        if size > 1:
            self._across.Allgatherv(MPI.IN_PLACE, (out, np.diff(stops) * width))
        return out

    def _exchange(self, block: Array, turn: Sequence[slice], own: Array) -> None:
        sizes = [block[:, each].size for each in turn]
        received = np.empty(sum(sizes), block.dtype)
        self._across.Allgatherv(np.ascontiguousarray(own, block.dtype), (received, sizes))
        for each, part in zip(turn, np.split(received, np.cumsum(sizes)), strict=False):
            block[:, each] = part.reshape(block[:, each].shape)
