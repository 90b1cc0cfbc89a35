"""Between the blocks of `fem_ks.fem.space.halo` and PETSc's vectors."""

import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.space.halo import Halo, Sharing


class Unknowns:
    """The rows of a block that a PETSc vector holds: no ghosts, and none that are fixed at 0.

    Rows of the identity in place of the fixed ones would have eigenvalues.

    Args:
        fixed: This rank's rows that are held at 0.
        size: The number of rows of a block. Any beyond the halo's are on all ranks, and are the
            last rank's own.

    Attributes:
        free_dofs: This rank's Lagrange dofs among the unknowns.
        rows: Those, and its own among the further rows.
    """

    def __init__(self, halo: Halo, fixed: Indices, size: int) -> None:
        if (extra := size - len(halo.is_own)) > 0:
            owners = np.full(extra, halo.comm.size - 1)
            halo = halo.extend(Sharing(halo.comm, np.arange(extra), owners, extra))
        self.halo, self.comm, self.fixed, self.size = halo, halo.comm, fixed, size
        is_free = halo.is_own.copy()
        is_free[fixed] = False
        self.rows = np.flatnonzero(is_free).astype(np.int32)
        self.free_dofs = self.rows[self.rows < halo.owned]
        self.sizes = (len(self.rows), PETSc.DETERMINE)

    def to_partial(self, values: Array) -> Array:
        """Make a block of this rank's values, of shape (rows,) or (rows, columns)."""
        columns = values[:, None] if values.ndim == 1 else values
        block = np.zeros((self.size, columns.shape[1]))
        block[self.rows] = columns
        return block

    def to_consistent(self, values: Array) -> Array:
        """Likewise, with the other ranks' values on the rows that they own. Collective."""
        return self.halo.accumulate(self.to_partial(values))

    def create_vectors(self, block: Array) -> list[PETSc.Vec]:
        """Copy each column of a consistent block. Collective."""
        columns = np.ascontiguousarray(block[self.rows].T, dtype=float)
        return [PETSc.Vec().createWithArray(x, self.sizes, comm=self.comm) for x in columns]

    def collect_vectors(self, vectors: list[PETSc.Vec]) -> Array:
        """Give the consistent block of some vectors. Collective."""
        return self.to_consistent(np.transpose([vector.array_r for vector in vectors]))

    def wrap(self, values: Array) -> PETSc.Mat:
        """Give values of shape (rows, columns) as a dense matrix. Collective."""
        sizes = (self.sizes, (PETSc.DECIDE, values.shape[1]))
        return PETSc.Mat().createDense(
            sizes, array=np.asfortranarray(values, float), comm=self.comm
        )

    def number_globally(self) -> Indices:
        """Give each row of a block its place in a PETSc vector, or −1. Collective."""
        first = sum(self.comm.allgather(len(self.rows))[: self.comm.rank])
        places = self.to_consistent(first + 1.0 + np.arange(len(self.rows)))
        return places[:, 0].astype(PETSc.IntType) - 1
