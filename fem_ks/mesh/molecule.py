"""A graded tetrahedral mesh of a ball about a molecule, with a vertex on each atom."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import shared_errors
from fem_ks.mesh.delaunay import SMOOTHING_STEPS, connect, smooth, sort_cells
from fem_ks.mesh.distribute import NO_MESH, evaluate_together
from fem_ks.mesh.gmsh_model import extract_simplices, gmsh_model
from fem_ks.mesh.points import Grading, list_candidates, place_vertices

_GMSH_OPTIONS = {"Mesh.OptimizeThreshold": 0.5}
_GMSH_TETRAHEDRON = 4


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
        comm: Its ranks share all that involves the grading. Rank 0 gets the mesh, which does not
            depend on their number, and the others empty arrays.

    Returns:
        The vertices, shape (n, 3), of which the first are the atoms; and the cells, shape (m, 4),
        each with its lowest vertex first.
    """
    centre = grading.centres.mean(axis=0)
    axes = _find_axes(grading.centres - centre)
    # Rounding keeps noise in the last digits from deciding between equally good vertices.
    local = replace(grading, centres=((grading.centres - centre) @ axes.T).round(7) + 0.0)
    atoms = np.array_split(np.arange(len(local.centres)), comm.size)[comm.rank]
    candidates = comm.gather(list_candidates(local, radius, atoms))
    fixed = free = NO_MESH[0]
    if candidates is not None:
        fixed, free = place_vertices(local, radius, np.vstack(candidates))
    points, cells = _join(comm, local, fixed, free)
    if comm.rank > 0:
        return NO_MESH
    points = centre + points @ axes
    points[: len(grading.centres)] = grading.centres
    points, cells = _separate(points, cells, singular)
    return points, sort_cells(cells)


def _join(comm: MPI.Comm, grading: Grading, fixed: Array, free: Array) -> tuple[Array, Indices]:
    """Connect rank 0's vertices, and move the free ones to where the cells are better."""
    points, measure_sizes = np.vstack([fixed, free]), partial(evaluate_together, comm, grading)
    with ExitStack() as undo:
        with shared_errors(comm):
            gmsh = undo.enter_context(gmsh_model(_GMSH_OPTIONS)) if comm.rank == 0 else None
        for _ in range(SMOOTHING_STEPS):
            cells = connect(gmsh, points) if gmsh else NO_MESH[1]
            points[len(fixed) :] = smooth(points, cells, measure_sizes)[len(fixed) :]
        return _remove_slivers(gmsh, points, connect(gmsh, points), len(fixed)) if gmsh else NO_MESH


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


def _remove_slivers(gmsh: Any, points: Array, cells: Indices, fixed: int) -> tuple[Array, Indices]:
    tags = np.arange(1, len(points) + 1)
    # gmsh moves no node that belongs to a surface.
    for dim, part in ((2, slice(fixed)), (3, slice(fixed, None))):
        gmsh.model.addDiscreteEntity(dim, 1)
        gmsh.model.mesh.addNodes(dim, 1, tags[part], points[part].ravel())
    gmsh.model.mesh.addElementsByType(1, _GMSH_TETRAHEDRON, [], tags[cells].ravel())
    gmsh.model.mesh.optimize(force=True)
    return extract_simplices(3)


def _separate(points: Array, cells: Indices, singular: Sequence[int]) -> tuple[Array, Indices]:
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
