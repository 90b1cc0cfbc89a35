"""A graded tetrahedral mesh of a ball about a molecule, with a vertex on each atom."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array, Indices
from fem_ks.mesh.delaunay import sort_cells
from fem_ks.mesh.distribute import NO_MESH
from fem_ks.mesh.joiner import join_vertices
from fem_ks.mesh.patches import Patches
from fem_ks.mesh.points import Grading, place_vertices


def mesh_molecule(
    grading: Grading, radius: float, singular: Sequence[int] = (), comm: MPI.Comm = MPI.COMM_SELF
) -> tuple[Array, Indices]:
    """Mesh a ball about the atoms' centroid. Collective.

    gmsh follows a size field only loosely when there are a few dozen vertices to an atom. So the
    vertices are placed here, and gmsh connects them and removes the slivers. The mesh is made in
    the molecule's own frame, so it moves and turns with the molecule.

    Args:
        grading: The atoms, and the cell sizes that they ask for.
        radius: Of the ball, in bohr.
        singular: Atoms with a bare nucleus. No cell will have two of them as vertices.
        comm: Its ranks share the work. Rank 0 gets the mesh, which does not depend on their number,
            and the others empty arrays.

    Returns:
        The vertices, shape (n, 3), of which the first are the atoms; and the cells, shape (m, 4),
        each with its lowest vertex first.
    """
    centre = grading.centres.mean(axis=0)
    axes = _find_axes(grading.centres - centre)
    # Rounding keeps noise in the last digits from deciding between equally good vertices.
    local = replace(grading, centres=((grading.centres - centre) @ axes.T).round(7) + 0.0)
    patches = Patches(local.centres)
    fixed, free = place_vertices(comm, local, radius, patches)
    points, cells = join_vertices(comm, local, patches, fixed, free)
    if comm.rank > 0:
        return NO_MESH
    points = centre + points @ axes
    points[: len(grading.centres)] = grading.centres
    points, cells = separate(points, cells, singular)
    return points, sort_cells(cells)


def _find_axes(offsets: Array) -> Array:
    """Orthonormal rows, each toward the first of the atoms that lie farthest off those before."""
    axes: list[Array] = []
    for _ in range(3):
        rest = offsets if np.abs(offsets).max() > 1e-4 else np.eye(3)
        for axis in axes:
            rest = rest - np.outer(rest @ axis, axis)
        lengths = np.linalg.norm(rest, axis=1)
        first = np.argmax(lengths > 0.9 * lengths.max())
        axes.append(rest[first] / lengths[first])
        offsets = offsets - np.outer(offsets @ axes[-1], axes[-1])
    return np.array(axes)


def separate(points: Array, cells: Indices, singular: ArrayLike) -> tuple[Array, Indices]:
    """Halve every edge that joins two of the given vertices."""
    marked = np.isin(cells, singular)
    crowded = np.flatnonzero(marked.sum(axis=1) > 1)
    edges = defaultdict(list)
    for i in crowded:
        for pair in combinations(sorted(cells[i, marked[i]]), 2):
            edges[pair].append(i)
    pieces = {i: [cells[i].tolist()] for i in crowded}
    for middle, (a, b) in enumerate(sorted(edges), len(points)):
        for i in edges[a, b]:
            whole = [cell for cell in pieces[i] if not (a in cell and b in cell)]
            split = [cell for cell in pieces[i] if a in cell and b in cell]
            halves = [[middle if v == end else v for v in cell] for cell in split for end in (a, b)]
            pieces[i] = whole + halves
    middles = [(points[a] + points[b]) / 2 for a, b in sorted(edges)]
    added = [cell for each in pieces.values() for cell in each]
    return np.vstack([points, *middles]), np.vstack([np.delete(cells, crowded, axis=0), *added])
