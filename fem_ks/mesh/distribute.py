"""Turn arrays of points and simplices on rank 0 into a distributed DOLFINx mesh."""

from collections.abc import Callable
from math import comb
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
import basix.ufl
import dolfinx
import ufl

from fem_ks.core.arrays import Array, Indices

SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# What ranks other than 0 hold.
NO_MESH: tuple[Array, Indices] = np.zeros((0, 3)), np.zeros((0, 4), dtype=np.int64)

# A graph partitioner may fail when it has next to nothing to share out.
_FEWEST_CELLS_PER_RANK = 8


def distribute_mesh(
    comm: MPI.Comm, points: Array | None, cells: Indices | None, owners: Indices | None = None
) -> dolfinx.mesh.Mesh:
    """Share a simplex mesh out over the ranks, with no ghost cells. Collective.

    Args:
        comm: The mesh's communicator. The arrays are read on its rank 0 only.
        points: Coordinates, shape (n, dim).
        cells: Rows of ``points``, shape (m, dim + 1). A curved cell has more, in DOLFINx's order.
        owners: The rank of each cell, shape (m,). By default a graph partitioner decides.
    """
    layout = None
    if points is not None and cells is not None:
        layout = (points.shape[1], *cells.shape, owners is None)
    dim, count, width, automatic = comm.bcast(layout)
    if comm.rank > 0:
        points, cells = np.empty((0, dim)), np.empty((0, width), dtype=np.int64)
        owners = np.empty(0, dtype=np.int32)
    elif automatic:
        owners = np.arange(count) * comm.size // count

    def assign_owners(*_: Any) -> Any:
        destinations = np.array(owners, dtype=np.int32).reshape(-1, 1)
        return dolfinx.cpp.graph.AdjacencyList_int32(destinations)

    by_graph = comm.size == 1 or (automatic and count >= _FEWEST_CELLS_PER_RANK * comm.size)
    degree = next(p for p in range(1, width) if comb(p + dim, dim) == width)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", SIMPLICES[dim], degree, variant, shape=(dim,))
    return dolfinx.mesh.create_mesh(
        comm, cells, ufl.Mesh(element), points, partitioner=None if by_graph else assign_owners
    )


def evaluate_together(comm: MPI.Comm, function: Callable[[Array], Array], points: Array) -> Array:
    """Give rank 0 a function's values at its points, of which each rank takes some. Collective."""
    values = comm.gather(function(comm.scatter(np.array_split(points, comm.size))))
    return np.concatenate(values or [np.zeros(0)])
