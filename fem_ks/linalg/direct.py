"""Exact inverses on a Lagrange space, called as preconditioners are. All is collective."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.lagrange import LagrangeSpace
from fem_ks.linalg.mumps import Factors


class DenseInverse:
    """The exact inverse of a tiny matrix, for which MUMPS's messages would outweigh its work."""

    def __init__(self, space: LagrangeSpace, sparse: PETSc.Mat) -> None:
        self._comm, self._rows = space.comm, space.halo.numbers
        dense = sparse.convert("dense")
        matrix = np.vstack(self._comm.allgather(dense.getDenseArray()))
        dense.destroy()
        self._inverse = np.linalg.inv(matrix)[self._rows].astype(np.float32)
        self._inverse[space.boundary] = 0

    def __call__(self, loads: Array) -> Array:
        whole = np.zeros((self._inverse.shape[1], loads.shape[1]), np.float32)
        whole[self._rows] = loads
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        return self._inverse @ whole


class Factorisation:
    """The exact inverse, by MUMPS."""

    def __init__(self, space: LagrangeSpace, matrix: PETSc.Mat, fixed: Indices) -> None:
        self._space, self._fixed = space, fixed
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._factors = Factors(matrix)
        self._factors.update()

    def __call__(self, loads: Array) -> Array:
        halo = self._space.halo
        block = halo.accumulate(loads.copy())
        block[self._fixed] = 0
        block[: halo.owned] = self._factors.solve(block[: halo.owned])
        return halo.update_ghosts(block)
