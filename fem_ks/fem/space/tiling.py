"""A block of cells that tiles space under a lattice, and which of its points are one and the same.

The block is an ordinary mesh. A periodic function has one row for all the images of a node, and
each place where a cell uses that row has a *shift*: the lattice vector from the home cell to it.
Points are compared in whole numbers, so rounding cannot part two images.
"""

from dataclasses import dataclass, replace

import basix
import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.crystal.lattice import Lattice
from fem_ks.fem.space.cells import to_hats

_TICKS = 2**24  # to a lattice vector: far finer than any mesh, and far coarser than rounding
_HASH = np.array([0x2545F4914F6CDD1D, 0x5851F42D4C957F2D, 0x14057B7EF767814F])  # large and odd


@dataclass(frozen=True, eq=False)
class Numbering:
    """Rows shared out over the ranks, under the names that DOLFINx's ``IndexMap`` has for that."""

    size_local: int
    size_global: int
    local_range: tuple[int, int]
    ghosts: Indices
    owners: Indices

    @property
    def num_ghosts(self) -> int:
        return len(self.ghosts)


@dataclass(frozen=True, eq=False)
class Tiling:
    """It stays the same when the mesh moves, but for its lattice.

    Attributes:
        ticks: The fractional coordinates of each cell's corners; shape (cells, 4, 3).
    """

    lattice: Lattice
    ticks: Indices

    def select(self, cells: Indices) -> "Tiling":
        """The same for some cells."""
        return replace(self, ticks=self.ticks[cells])

    def number_nodes(self, comm: MPI.Comm, degree: int) -> tuple[Indices, Indices, Numbering]:
        """Give each cell's Lagrange rows, their shifts, and who owns them. Collective."""
        names, shifts = self._fold(count_steps(degree) @ self.ticks, degree)
        distinct, first, rows = np.unique(names, return_index=True, return_inverse=True)
        order = np.argsort(first)  # neighbouring cells then have nearby rows
        everyones = comm.allgather(distinct[order])
        known, place = np.unique(np.concatenate(everyones), return_index=True)
        numbers = np.argsort(np.argsort(place))[np.searchsorted(known, distinct)]
        starts = np.searchsorted(np.sort(place), np.cumsum([0, *map(len, everyones)]))
        owners = np.searchsorted(starts, numbers, side="right") - 1
        order = np.lexsort([numbers, owners != comm.rank])
        start, stop = starts[comm.rank : comm.rank + 2].tolist()
        ghosts = order[stop - start :]
        numbering = Numbering(
            stop - start, len(known), (start, stop), numbers[ghosts], owners[ghosts]
        )
        return np.argsort(order)[rows].reshape(names.shape), shifts, numbering

    def find_walls(self, comm: MPI.Comm, cells: Indices, opposite: Indices) -> Mask:
        """Say which of the block's outer facets have no image among them. Collective."""
        names, _ = self._fold(self.ticks[cells].sum(axis=1) - self.ticks[cells, opposite], 3)
        known, counts = np.unique(np.concatenate(comm.allgather(names)), return_counts=True)
        return counts[np.searchsorted(known, names)] == 1

    def _fold(self, sums: Indices, count: int) -> tuple[Indices, Indices]:
        """Names and shifts of the points that are means of ``count`` corners each."""
        shifts = sums // (count * _TICKS) * self.lattice.is_periodic
        return (sums - count * _TICKS * shifts) @ _HASH, shifts


def create_tiling(lattice: Lattice, corners: Array) -> Tiling | None:
    """Give the tiling of cells of shape (cells, 4, 3); None if nothing repeats."""
    if not lattice:
        return None
    return Tiling(lattice, np.round(corners @ lattice.inverse * _TICKS).astype(np.int64))


def count_steps(degree: int) -> Indices:
    """Give each Lagrange node as whole weights of the corners, before warping; (nodes, 4)."""
    cell, variant = basix.CellType.tetrahedron, basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    return np.round(degree * to_hats(points).T).astype(np.int64)
