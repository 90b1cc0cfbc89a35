"""Blocks of distributed vectors, as plain arrays of shape (rows, columns).

A rank's rows are the dofs that it owns, its ghosts, and then any *shared* rows, which every rank
has. A block of coefficients is *consistent*: all copies of a row are equal. A block of loads, such
as a matrix times coefficients, is *partial*: the copies of a row add up to its value. So a product
with cell matrices needs no communication, and an inner product needs one sum.
"""

import dolfinx
import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.tiling import Numbering


# Not PETSc's star forest, which cannot sum float32. Gathering with it instead was no faster on
# C60's blocks (0.67 against 0.60 ms), and it keeps buffers for every width it meets (up to 80 MB).
class Halo:
    """The exchange of ghost rows. Its construction and its methods are collective.

    Attributes:
        numbers: Each local row's place among all ranks' own rows.
    """

    def __init__(self, comm: MPI.Comm, index_map: dolfinx.common.IndexMap | Numbering) -> None:
        self.comm = comm
        self.owned = index_map.size_local
        self.local = self.owned + index_map.num_ghosts
        self.total = index_map.size_global
        self.numbers = np.r_[np.arange(*index_map.local_range), index_map.ghosts]
        by_owner = np.argsort(index_map.owners, kind="stable")
        self._ghosts = self.owned + by_owner
        self._ghost_counts = np.bincount(index_map.owners, minlength=comm.size)
        self._copy_counts = np.array(comm.alltoall(self._ghost_counts.tolist()))
        wanted = self._exchange(index_map.ghosts[by_owner], to_owners=True)
        self._copied: Indices = wanted - index_map.local_range[0]

    def update_ghosts(self, block: Array) -> Array:
        """Overwrite the ghost rows with their owners', in place."""
        if self.comm.size > 1:
            block[self._ghosts] = self._exchange(block[self._copied], to_owners=False)
        return block

    def accumulate(self, block: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Turn a partial block into a consistent one, in place."""
        if self.comm.size > 1:
            received = self._exchange(block[self._ghosts], to_owners=True)
            stops = np.cumsum(self._copy_counts)
            for rank in np.flatnonzero(self._copy_counts):
                part = slice(stops[rank] - self._copy_counts[rank], stops[rank])
                rows = self._copied[part]
                block[rows] = operation(block[rows], received[part])
            if len(block) > self.local:
                block[self.local :] = sum_over_ranks(self.comm, block[self.local :])
        return self.update_ghosts(block)

    def _exchange(self, rows: np.ndarray, to_owners: bool) -> np.ndarray:
        sent, received = self._ghost_counts, self._copy_counts
        if not to_owners:
            sent, received = received, sent
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result
