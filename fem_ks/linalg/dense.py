"""Dense Hermitian eigenproblems, by the LAPACK and ScaLAPACK that PETSc is linked to.

They are called directly, because a real PETSc cannot hold complex matrices. Only the lower triangle
of a matrix is read.
"""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import ConvergenceError
from fem_ks.core.parallel import on_root

_BLOCK = 32  # rows and columns that ScaLAPACK deals out at a time


class Lapack:
    """On this rank alone."""

    def is_definite(self, matrix: Array) -> bool:
        """Whether all its eigenvalues are positive."""
        n = len(matrix)
        return not _call_checked("potrf", matrix.dtype, "L", n, np.array(matrix, order="F"), n)

    def diagonalise(self, H: Array, M: Array | None, count: int) -> tuple[Array, Array]:
        """Give the lowest values, and their M-orthonormal vectors."""
        n, kind, A = len(H), H.dtype, np.array(H, order="F")
        if M is not None:
            factor = np.array(M, order="F")
            _require_success(_call_checked("potrf", kind, "L", n, factor, n))
            _require_success(_call_checked("hegst", kind, 1, "L", n, A, n, factor, n))
        values = np.empty(n)
        _call_with_workspace("heevd", kind, "V", "L", n, A, n, values)
        if M is not None:
            _call("trsm", kind, "L", "L", "C", "N", n, count, np.ones(1, kind), factor, n, A, n)
        return values[:count], A[:, :count]


class Scalapack:
    """The same on a grid of the first few ranks, for matrices that all ranks have. Collective."""

    def __init__(self, comm: MPI.Comm, context: int, shape: tuple[int, int]) -> None:
        self._comm, self._context, self._shape = comm, context, shape
        self.is_member = comm.rank < math.prod(shape)

    def is_definite(self, matrix: Array) -> bool:
        n, kind = len(matrix), matrix.dtype
        status = self.is_member and _call_checked("Ppotrf", kind, "L", n, *self._deal(matrix))
        return not self._comm.allreduce(bool(status), MPI.LOR)

    def diagonalise(self, H: Array, M: Array | None, count: int) -> tuple[Array, Array]:
        if len(H) < _BLOCK * max(self._shape):  # which would leave a rank with no part
            return on_root(self._comm, lambda: Lapack().diagonalise(H, M, count))
        pairs = np.zeros((len(H) + 1, count), H.dtype)
        if self.is_member:
            (values, vectors), (rows, columns) = self._solve(H, M, count), self._find_part(len(H))
            wanted = columns[columns < count]
            pairs[0] = values[:count] * (self._comm.rank == 0)
            pairs[np.ix_(1 + rows, wanted)] = vectors[:, : len(wanted)]
        self._comm.Allreduce(MPI.IN_PLACE, pairs)
        return pairs[0].real, pairs[1:]

    def _solve(self, H: Array, M: Array | None, count: int) -> tuple[Array, Array]:
        n, kind, A, vectors = len(H), H.dtype, self._deal(H), self._deal(H)
        if M is not None:
            factor, scale = self._deal(M), np.ones(1)  # which ScaLAPACK always leaves at 1
            _require_success(_call_checked("Ppotrf", kind, "L", n, *factor))
            _require_success(_call_checked("Phegst", kind, 1, "L", n, *A, *factor, scale))
        values = np.empty(n)
        _call_with_workspace("Pheevd", kind, "V", "L", n, *A, values, *vectors)
        if M is not None:
            _call("Ptrsm", kind, "L", "L", "C", "N", n, count, np.ones(1, kind), *factor, *vectors)
        return values, vectors[0]

    def _find_part(self, size: int) -> list[Indices]:
        """This rank's rows, and its columns."""
        places = zip(self._shape, divmod(self._comm.rank, self._shape[1]), strict=True)
        return [np.flatnonzero(np.arange(size) // _BLOCK % n == place) for n, place in places]

    def _deal(self, matrix: Array) -> tuple[Array, int, int, Indices]:
        """This rank's part, as the four arguments that stand for a matrix."""
        n, part = len(matrix), np.asfortranarray(matrix[np.ix_(*self._find_part(len(matrix)))])
        layout = [1, self._context, n, n, _BLOCK, _BLOCK, 0, 0, max(len(part), 1)]
        return part, 1, 1, np.array(layout, dtype=np.int32)


def has_scalapack() -> bool:
    """Whether PETSc was built with it, as it is wherever MUMPS runs on several ranks."""
    return hasattr(_load_library(), "pdsyevd_")


@contextmanager
def open_grid(comm: MPI.Comm, ranks: int) -> Iterator[Scalapack]:
    """Arrange the first few ranks, or nearly so many, in a rectangle. Collective."""
    height = math.isqrt(ranks)
    shape, library = (height, ranks // height), _load_library()
    context = np.array([comm.py2f()], dtype=np.int32)
    library.blacs_gridinit_(*_convert([context, "R", *shape]))
    grid = Scalapack(comm, int(context[0]), shape)
    try:
        yield grid
    finally:
        if grid.is_member:
            library.blacs_gridexit_(*_convert([context]))


@cache
def _load_library() -> ctypes.CDLL:
    """A symbol is also looked for in what a library links to."""
    return ctypes.CDLL(PETSc.__file__)


def _convert(arguments: Any) -> list[Any]:
    """Fortran takes addresses, and then the length of each string."""
    addresses = [
        ctypes.c_void_p(x.ctypes.data)
        if isinstance(x, np.ndarray)
        else x.encode()
        if isinstance(x, str)
        else ctypes.byref(ctypes.c_int(x))
        for x in arguments
    ]
    return addresses + [ctypes.c_size_t(1) for x in arguments if isinstance(x, str)]


def _call(name: str, kind: np.dtype, *arguments: Any) -> None:
    """Call a routine by its complex name, less the z. ScaLAPACK's begin with a P."""
    stem = name.removeprefix("P")
    typed = "z" + stem if kind.kind == "c" else "d" + stem.replace("he", "sy")
    getattr(_load_library(), "p" * (stem != name) + typed + "_")(*_convert(arguments))


def _call_checked(name: str, kind: np.dtype, *arguments: Any) -> int:
    """Likewise for one that gives its status in a last argument."""
    status = np.zeros(1, dtype=np.int32)
    _call(name, kind, *arguments, status)
    return int(status[0])


def _call_with_workspace(name: str, kind: np.dtype, *arguments: Any) -> None:
    """Likewise for one that first says how much room it needs."""
    kinds = [kind, *[np.dtype(float)] * (kind.kind == "c"), np.dtype(np.int32)]
    needs = [np.zeros(1, each) for each in kinds]
    _require_success(_call_checked(name, kind, *arguments, *(x for n in needs for x in (n, -1))))
    # The answers leave out the panels with which the vectors are transformed back at full speed.
    spaces = [np.empty(2 * int(need[0].real) + 2**14, need.dtype) for need in needs]
    workspace = (x for space in spaces for x in (space, len(space)))
    _require_success(_call_checked(name, kind, *arguments, *workspace))


def _require_success(status: int) -> None:
    if status:
        raise ConvergenceError(f"LAPACK could not solve a projected eigenproblem (status {status})")
