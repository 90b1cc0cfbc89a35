"""Exact inverses on a Lagrange space, called as preconditioners are. All is collective."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices, join_ranges
from fem_ks.core.parallel import shared_errors, split_once
from fem_ks.fem.space.halo import Halo, Sharing
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.linalg.inverse.mumps import Factors

# Their factors take some tens of MB. On 3000 rows, MUMPS took twice as long on two ranks as on one.
_ROWS_PER_RANK = 16000
_MOST_GROUPS = 4  # each has its own copy of the factors, and its own messages


class DenseInverse:
    """The exact inverse of a tiny matrix, for which MUMPS's messages would outweigh its work."""

    def __init__(self, space: LagrangeSpace, sparse: PETSc.Mat, fixed: Indices) -> None:
        self._comm, self._rows = space.comm, space.halo.numbers
        dense = sparse.convert("dense")
        matrix = np.vstack(self._comm.allgather(dense.getDenseArray()))
        dense.destroy()
        self._inverse = np.linalg.inv(matrix)[self._rows].astype(np.float32)
        self._inverse[fixed] = 0

    def __call__(self, loads: Array) -> Array:
        whole = np.zeros((self._inverse.shape[1], loads.shape[1]), np.float32)
        whole[self._rows] = loads
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        return self._inverse @ whole


class Factorisation:
    """The exact inverse, by MUMPS on a group of only as many ranks as the matrix keeps busy.

    If there are ranks to spare, a few groups share out a block's columns.
    """

    def __init__(self, space: LagrangeSpace, matrix: PETSc.Mat, fixed: Indices) -> None:
        comm, self._fixed = space.comm, fixed
        members = min(comm.size, -(-space.halo.total // _ROWS_PER_RANK))
        groups = min(comm.size // members, _MOST_GROUPS)
        ranks = (np.arange(members * groups) * comm.size // (members * groups)).reshape(members, -1)
        self._groups = [_RankGroup(space.halo, each) for each in ranks.T]
        own = next((i for i, each in enumerate(ranks.T) if comm.rank in each), None)
        group = split_once(comm, own, (members, groups)) if members > 1 else MPI.COMM_SELF
        held = np.concatenate([each.held for each in self._groups])
        rows = fetch_rows(matrix, held)
        with shared_errors(comm):  # a group's ranks fail together
            if own is not None:
                PETSc.garbage_cleanup(group)
                sizes = (len(held), space.halo.total)
                copy = PETSc.Mat().createAIJ((sizes, sizes), csr=rows, comm=group)
                copy.setOption(PETSc.Mat.Option.SPD, True)
                self._factors = Factors(copy)
                self._factors.update()

    def __call__(self, loads: Array) -> Array:
        block = loads.copy()
        block[self._fixed] = 0
        parts = zip(self._groups, np.array_split(block, len(self._groups), axis=1), strict=True)
        jobs = [(group, part, group.collect(part)) for group, part in parts if part.shape[1]]
        for group, _, values in jobs:
            if len(group.held):
                values[group.is_own] = self._factors.solve(values[group.is_own])
        for group, part, values in jobs:
            part[:] = group.hand_back(values)
        return block


class _RankGroup(Sharing):
    """Some ranks, which own equal ranges of a space's rows.

    Attributes:
        held: This rank's range, if it is one of them.
    """

    def __init__(self, halo: Halo, ranks: Indices) -> None:
        starts = np.arange(len(ranks) + 1) * halo.total // len(ranks)
        is_here = ranks == halo.comm.rank
        self.held = join_ranges(starts[:-1][is_here], starts[1:][is_here])
        numbers = np.union1d(halo.numbers, self.held)
        owners = ranks[np.searchsorted(starts, numbers, side="right") - 1]
        super().__init__(halo.comm, numbers, owners, halo.total)
        self._places = np.searchsorted(numbers, halo.numbers)

    def collect(self, loads: Array) -> Array:
        """Add up a partial block of the space on the owners."""
        values = np.zeros((len(self.numbers), loads.shape[1]), loads.dtype)
        values[self._places] = loads
        return self.add_to_owners(values)

    def hand_back(self, values: Array) -> Array:
        """Give the consistent block of the space that has the owners' values."""
        return self.update_ghosts(values)[self._places]


def fetch_rows(matrix: PETSc.Mat, rows: Indices) -> tuple[Indices, Indices, Array]:
    """Give any of a matrix's rows, in compressed form."""
    wanted = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=MPI.COMM_SELF)
    columns = PETSc.IS().createStride(matrix.size[1] if len(rows) else 0, 0, 1, MPI.COMM_SELF)
    (part,) = matrix.createSubMatrices(wanted, columns)
    return part.getValuesCSR()
