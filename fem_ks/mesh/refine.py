"""Refine a simplex mesh locally, by DOLFINx's edge bisection. Nothing here communicates."""

from math import factorial

import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx

from fem_ks.core.arrays import Array, Indices
from fem_ks.mesh.distribute import distribute_mesh


def measure_volumes(points: Array, cells: Indices) -> Array:
    """Give the length, area or volume of each simplex. The points have shape (n, dim)."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.abs(np.linalg.det(edges)) / factorial(points.shape[1])


def refine_simplices(points: Array, cells: Indices, pieces: Array) -> tuple[Array, Indices]:
    """Split each cell into at least a given number of pieces. The mesh stays conforming.

    Args:
        points: Shape (n, dim).
        cells: Shape (m, dim + 1).
        pieces: No part of a cell will have more than 1 / pieces of its volume. Shape (m,).

    Returns:
        The new points and cells.
    """
    dim = points.shape[1]
    largest = (1 + 1e-6) * measure_volumes(points, cells) / pieces
    mesh = distribute_mesh(MPI.COMM_SELF, points, cells)
    largest = largest[mesh.topology.original_cell_index]
    while True:
        points, cells = mesh.geometry.x[:, :dim].copy(), mesh.geometry.dofmaps[0].astype(np.int64)
        too_large = measure_volumes(points, cells) > largest
        if not too_large.any():
            return points, cells
        mesh, parents, _ = dolfinx.mesh.refine(
            mesh, np.unique(_find_longest_edges(mesh)[too_large]), partitioner=None
        )
        largest = largest[parents[mesh.topology.original_cell_index]]


def _find_longest_edges(mesh: dolfinx.mesh.Mesh) -> Indices:
    topology = mesh.topology
    topology.create_entities(1)
    topology.create_connectivity(topology.dim, 1)
    topology.create_connectivity(1, topology.dim)
    edges = topology.connectivity(topology.dim, 1).array
    count = topology.index_map(topology.dim).size_local
    longest = mesh.h(1, edges).reshape(count, -1).argmax(axis=1)
    return edges.reshape(count, -1)[np.arange(count), longest]
