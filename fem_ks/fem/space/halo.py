"""Blocks of distributed vectors, as plain arrays of shape (rows, columns).

A rank's rows are the dofs that it owns, its ghosts, and then those of the atoms that reach it. A
block of coefficients is *consistent*: all copies of a row are equal. A block of loads, such as a
matrix times coefficients, is *partial*: the copies of a row add up to its value. So a product with
cell matrices needs no communication, and an inner product needs one sum.
"""

from copy import copy

import dolfinx
import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices, find_distinct, join_ranges
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.space.tiling import Numbering

type Routes = dict[int, Indices]
"""For each neighbouring rank, the rows of one message."""

_TAG = 7


# Not PETSc's star forest, which cannot sum float32. Gathering with it instead was no faster on
# C60's blocks (0.67 against 0.60 ms), and it keeps buffers for every width it meets (up to 80 MB).
class Sharing:
    """Rows that several ranks have a copy of. Its construction and its methods are collective.

    Messages pass only between a row's owner and the ranks that have it.

    Args:
        numbers: Each of this rank's rows' place among all rows. Those of its own must ascend.
        owners: Each one's rank.
        total: The number of all rows.
    """

    def __init__(self, comm: MPI.Comm, numbers: Indices, owners: Indices, total: int) -> None:
        self.comm, self.numbers, self.total = comm, numbers, total
        self.is_own = owners == comm.rank
        neighbours = sorted(set(owners[~self.is_own].tolist()))
        self._ghosts: Routes = {rank: np.flatnonzero(owners == rank) for rank in neighbours}
        counts = np.bincount(owners[~self.is_own], minlength=comm.size)
        copies = comm.alltoall(counts.tolist())
        wanted: Routes = {rank: np.arange(n) for rank, n in enumerate(copies) if n}
        own = np.flatnonzero(self.is_own)
        self._copied: Routes = {
            rank: own[np.searchsorted(numbers[own], values)]
            for rank, values in self._exchange(numbers, self._ghosts, wanted).items()
        }

    def update_ghosts(self, block: Array) -> Array:
        """Overwrite the rows that are not this rank's own with their owners', in place."""
        for rank, values in self._exchange(block, self._copied, self._ghosts).items():
            block[self._ghosts[rank]] = values
        return block

    def accumulate(self, block: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Turn a partial block into a consistent one, in place."""
        return self.update_ghosts(self.add_to_owners(block, operation))

    def add_to_owners(self, block: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Likewise, but only on this rank's own rows."""
        assert len(block) == len(self.is_own)
        for rank, values in self._exchange(block, self._ghosts, self._copied).items():
            rows = self._copied[rank]
            block[rows] = operation(block[rows], values, out=values)
        return block

    def gather(self, partial: Array) -> Array:
        """Give every rank all rows of a partial block, in double precision."""
        whole = np.zeros((self.total, *partial.shape[1:]), partial.dtype)
        whole[self.numbers] = partial
        return sum_over_ranks(self.comm, whole)

    def unite(self, marks: Indices) -> Indices:
        """Give the distinct marks that any rank has on this rank's rows.

        A mark is a row and some labels; shape (marks, 1 + labels).
        """
        for sent, received in ((self._ghosts, self._copied), (self._copied, self._ghosts)):
            marks, requests = find_distinct(marks)[0], []
            for rank, rows in sent.items():
                first, stop = (np.searchsorted(marks[:, 0], rows, s) for s in ("left", "right"))
                message = stop - first, marks[join_ranges(first, stop), 1:]
                requests.append(self.comm.isend(message, rank, _TAG))
            for rank, rows in received.items():
                counts, labels = self.comm.recv(source=rank, tag=_TAG)
                marks = np.vstack([marks, np.c_[rows.repeat(counts), labels]])
            MPI.Request.Waitall(requests)
        return find_distinct(marks)[0]

    def _exchange(self, block: np.ndarray, sent: Routes, received: Routes) -> dict[int, np.ndarray]:
        if not (sent or received):
            return {}
        shape, comm = block.shape[1:], self.comm
        inbox = {rank: np.empty((len(x), *shape), block.dtype) for rank, x in received.items()}
        requests = [comm.Irecv(values, rank, _TAG) for rank, values in inbox.items()]
        outbox = {rank: np.ascontiguousarray(block[rows]) for rank, rows in sent.items()}
        requests += [comm.Isend(values, rank, _TAG) for rank, values in outbox.items()]
        MPI.Request.Waitall(requests)
        return inbox


class Halo(Sharing):
    """The sharing of a space's dofs, of which a rank's own come first.

    Attributes:
        owned, local: The number of those, and that of all this rank's dofs.
    """

    def __init__(self, comm: MPI.Comm, index_map: dolfinx.common.IndexMap | Numbering) -> None:
        self.owned = index_map.size_local
        self.local = self.owned + index_map.num_ghosts
        numbers = np.r_[np.arange(*index_map.local_range), index_map.ghosts]
        owners = np.r_[np.full(self.owned, comm.rank), index_map.owners]
        super().__init__(comm, numbers, owners, index_map.size_global)

    def extend(self, other: Sharing) -> "Halo":
        """Give the same for blocks that have some further rows, in the same messages."""

        def join(first: Routes, second: Routes) -> Routes:
            none, offset = np.empty(0, dtype=np.int64), len(self.is_own)
            return {
                rank: np.r_[first.get(rank, none), offset + second.get(rank, none)]
                for rank in sorted(first.keys() | second.keys())
            }

        longer = copy(self)
        longer.numbers = np.r_[self.numbers, self.total + other.numbers]
        longer.total, longer.is_own = self.total + other.total, np.r_[self.is_own, other.is_own]
        longer._ghosts = join(self._ghosts, other._ghosts)
        longer._copied = join(self._copied, other._copied)
        return longer


class AtomRows(Sharing):
    """Some rows for each atom, on the ranks that it reaches. The one that has most of it owns them.

    Args:
        sizes: The rows of each atom.
        weights: How much this rank has of each, such as its number of cells.

    Attributes:
        is_held, is_owned: Whether this rank has each atom's rows, and whether they are its own.
        widths: The number of rows that it has of each.
        widest: The most rows of any atom.
    """

    def __init__(self, comm: MPI.Comm, sizes: Indices, weights: Indices) -> None:
        atoms = np.arange(len(sizes))  # which break ties, so that those spread over the ranks
        bids = weights.astype(np.int64) * comm.size + (comm.rank + atoms) % comm.size
        comm.Allreduce(MPI.IN_PLACE, bids, MPI.MAX)
        owners = (bids - atoms) % comm.size
        self.is_owned = owners == comm.rank
        self.is_held = (weights > 0) | self.is_owned
        self.widths, firsts = sizes * self.is_held, np.cumsum(sizes) - sizes
        self.widest = int(sizes.max(initial=0))
        numbers = join_ranges(firsts, firsts + self.widths)
        super().__init__(comm, numbers, owners.repeat(self.widths), int(sizes.sum()))
