"""Dense matrices that ranks share out as ScaLAPACK does. Rank 0 alone has a small one, for LAPACK.

Of a Hermitian matrix, only the lower triangle is read. A *whole* array is the same on all ranks.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import shared_errors, sum_over_ranks
from fem_ks.linalg.dense import lapack

_MOST_SERIAL = 1500  # rows; LAPACK takes about a second for those
_ROWS_PER_RANK = 300  # the side of the least square of a matrix that is worth a rank's messages
_BLOCK = 32  # rows and columns that are dealt out at a time


@dataclass(frozen=True)
class Grid:
    """The first few ranks of a communicator, in a rectangle.

    Attributes:
        context: ScaLAPACK's name for it, if there are several.
    """

    comm: MPI.Comm
    shape: tuple[int, int] = (1, 1)
    context: int | None = None

    @property
    def is_member(self) -> bool:
        """Whether this rank is one of them."""
        return self.comm.rank < math.prod(self.shape)


def choose_shape(ranks: int, size: int) -> tuple[int, int]:
    """Arrange as many of some ranks as pays for matrices of so many rows."""
    if size <= _MOST_SERIAL or ranks == 1 or not lapack.has_scalapack():
        return 1, 1
    ranks = min(ranks, 2 + (size // _ROWS_PER_RANK) ** 2)
    return math.isqrt(ranks), ranks // math.isqrt(ranks)


def is_large(comm: MPI.Comm, size: int) -> bool:
    """Whether a matrix of so many rows is shared out."""
    return choose_shape(comm.size, size) != (1, 1)


@contextmanager
def open_grid(comm: MPI.Comm, size: int) -> Iterator[Grid]:
    """Give the grid for matrices of so many rows. Collective."""
    if not is_large(comm, size):
        yield Grid(comm)
        return
    shape, context = choose_shape(comm.size, size), np.array([comm.py2f()], dtype=np.int32)
    lapack.call_fortran("blacs_gridinit", context, "R", *shape)
    grid = Grid(comm, shape, int(context[0]))
    try:
        yield grid
    finally:
        if grid.is_member:
            lapack.call_fortran("blacs_gridexit", context)


class GridMatrix:
    """A square one, at first of zeros. All that takes more than its own part is collective.

    Attributes:
        part: This rank's entries, which are in these ``rows`` and ``columns``.
    """

    def __init__(self, grid: Grid, size: int, kind: DTypeLike = float) -> None:
        self.grid, self.size = grid, size
        self.rows, self.columns = _deal(size, grid.shape, grid.comm.rank)
        self.part = np.zeros((len(self.rows), len(self.columns)), kind, order="F")

    def put(self, whole: Array, row: int = 0, column: int = 0) -> "GridMatrix":
        """Set the entries from a place on."""
        rows, in_rows = _select(self.rows, row, len(whole))
        columns, in_columns = _select(self.columns, column, whole.shape[1])
        self.part[rows, columns] = whole[in_rows][:, in_columns]
        return self

    def take(self, first: int, stop: int) -> Array:
        """Give some columns, whole."""
        columns, in_columns = _select(self.columns, first, stop - first)
        whole = np.zeros((self.size, stop - first), self.part.dtype)
        whole[self.rows[:, None], np.arange(stop - first)[in_columns]] = self.part[:, columns]
        self.grid.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def copy(self, size: int | None = None) -> "GridMatrix":
        """Give a copy of it, or of its first rows and columns."""
        other = GridMatrix(self.grid, size or self.size, self.part.dtype)
        other.part[:] = self.part[: len(other.rows), : len(other.columns)]
        return other

    def __matmul__(self, whole: Array) -> Array:
        product = np.zeros(whole.shape, self.part.dtype)
        product[self.rows] = self.part @ whole[self.columns]
        return sum_over_ranks(self.grid.comm, product)

    def is_definite(self, factors: Array) -> bool:
        """Whether its eigenvalues would all be positive, with some factors on its diagonal."""
        trial, status = self.copy(), 0
        if self.grid.is_member:
            i, j = self._find_diagonal()
            trial.part[i, j] *= factors[self.rows[i]]
            status = lapack.call_for_status(
                *self._name("potrf"), "L", self.size, *trial._describe()
            )
        return not self.grid.comm.bcast(status)

    def invert(self) -> "GridMatrix":
        """Give both triangles of the inverse of a definite one, which is overwritten."""
        inverse, n = GridMatrix(self.grid, self.size, self.part.dtype), self.size
        with shared_errors(self.grid.comm):
            if self.grid.is_member:
                inverse.part[self._find_diagonal()] = 1
                matrices = *self._describe(), *inverse._describe()
                lapack.call_checked(*self._name("posv"), "L", n, n, *matrices)
        return inverse

    def diagonalise(self, mass: "GridMatrix | None", count: int) -> tuple[Array, "GridMatrix"]:
        """Give the lowest values, and their vectors as first columns. Both are overwritten."""
        n, values, vectors = self.size, np.empty(self.size), self
        if self.grid.context is not None:
            vectors = GridMatrix(self.grid, n, self.part.dtype)
        with shared_errors(self.grid.comm):  # ScaLAPACK gives all its ranks one status
            if self.grid.is_member:
                # ScaLAPACK also gives a scale, which is always 1, and keeps the vectors apart.
                scale, apart = ((), ()) if vectors is self else ((np.ones(1),), vectors._describe())
                own, factor = self._describe(), mass._describe() if mass else ()
                if mass:
                    lapack.call_checked(*self._name("potrf"), "L", n, *factor)
                    lapack.call_checked(*self._name("hegst"), 1, "L", n, *own, *factor, *scale)
                lapack.call_with_workspace(*self._name("heevd"), "V", "L", n, *own, values, *apart)
                if mass:
                    solve = "L", "L", "C", "N", n, count, np.ones(1, self.part.dtype)
                    lapack.call(*self._name("trsm"), *solve, *factor, *vectors._describe())
        self.grid.comm.Bcast(values)
        return values[:count], vectors

    def _find_diagonal(self) -> tuple[Indices, ...]:
        return np.nonzero(self.rows[:, None] == self.columns)

    def _name(self, routine: str) -> tuple[str, np.dtype]:
        return routine if self.grid.context is None else "P" + routine, self.part.dtype

    def _describe(self) -> tuple[Any, ...]:
        """The arguments that stand for it."""
        n, height = self.size, max(len(self.part), 1)
        if self.grid.context is None:
            return self.part, height
        layout = [1, self.grid.context, n, n, _BLOCK, _BLOCK, 0, 0, height]
        return self.part, 1, 1, np.array(layout, dtype=np.int32)


@lru_cache(maxsize=256)
def _deal(size: int, shape: tuple[int, int], rank: int) -> tuple[Indices, ...]:
    """A rank's rows, and its columns."""
    blocks = np.arange(size if rank < math.prod(shape) else 0) // _BLOCK
    places = zip(shape, divmod(rank, shape[1]), strict=True)
    return tuple(np.flatnonzero(blocks % length == place) for length, place in places)


def _select(own: Indices, first: int, count: int) -> tuple[slice, Indices | slice]:
    """Which of a rank's rows or columns lie in a range, and where in it."""
    some = slice(*own.searchsorted([first, first + count]))
    return some, slice(None) if some.stop - some.start == count else own[some] - first
