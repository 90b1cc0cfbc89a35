"""A graded tetrahedral mesh of a ball about a molecule, with a vertex on each atom. Serial."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.mesh.delaunay import SMOOTHING_STEPS, connect, smooth, sort_cells
from fem_ks.mesh.gmsh_model import extract_simplices, gmsh_model
from fem_ks.mesh.points import Grading, place_vertices

_GMSH_OPTIONS = {"Mesh.OptimizeThreshold": 0.5}
_GMSH_TETRAHEDRON = 4


def mesh_molecule(
    grading: Grading, radius: float, singular: Sequence[int] = ()
) -> tuple[Array, Indices]:
    """Mesh a ball about the atoms' centroid.

    gmsh follows a size field only loosely when there are a few dozen vertices to an atom. So the
    vertices are placed here, and gmsh connects them and removes the slivers. The mesh is made in
    the molecule's own frame, so it moves and turns with the molecule.

    Args:
        grading: The atoms, and the cell sizes that they ask for.
        radius: Of the ball, in bohr.
        singular: Atoms with a bare nucleus. No cell will have two of them as vertices.

    Returns:
        The vertices, shape (n, 3), of which the first are the atoms; and the cells, shape (m, 4),
        each with its lowest vertex first.
    """
    centre = grading.centres.mean(axis=0)
    axes = _find_axes(grading.centres - centre)
    # Rounding keeps noise in the last digits from deciding between equally good vertices.
    local = replace(grading, centres=((grading.centres - centre) @ axes.T).round(7) + 0.0)
    fixed, free = place_vertices(local, radius)
    points = np.vstack([fixed, free])
    with gmsh_model(_GMSH_OPTIONS) as gmsh:
        for _ in range(SMOOTHING_STEPS):
            points[len(fixed) :] = smooth(points, connect(gmsh, points), local)[len(fixed) :]
        points, cells = _remove_slivers(gmsh, points, connect(gmsh, points), len(fixed))
    points = centre + points @ axes
    points[: len(grading.centres)] = grading.centres
    points, cells = _separate(points, cells, singular)
    return points, sort_cells(cells)


def share_cells(centroids: Array, costs: Array, ranks: int) -> Indices:
    """Give each cell a rank, by cutting the longest side where the cost is in balance."""
    owners = np.zeros(len(costs), dtype=np.int32)
    if ranks > 1 and len(costs):
        offsets = centroids - np.average(centroids, axis=0, weights=costs)
        # Directions, not distances: the few huge cells of the vacuum must not choose the cut.
        weighted = offsets * (costs / (1 + np.linalg.norm(offsets, axis=1)))[:, None]
        order = np.argsort(offsets @ np.linalg.eigh(weighted.T @ offsets)[1][:, -1], kind="stable")
        lower = ranks // 2
        cut = np.searchsorted(np.cumsum(costs[order]), costs.sum() * lower / ranks)
        for part, first, count in ((order[:cut], 0, lower), (order[cut:], lower, ranks - lower)):
            owners[part] = first + share_cells(centroids[part], costs[part], count)
    return owners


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
    edges = {pair for i in crowded for pair in combinations(sorted(cells[i, marked[i]]), 2)}
    for a, b in sorted(edges):
        split = (cells == a).any(axis=1) & (cells == b).any(axis=1)
        halves = [np.where(cells[split] == end, len(points), cells[split]) for end in (a, b)]
        cells = np.vstack([cells[~split], *halves])
        points = np.vstack([points, (points[a] + points[b]) / 2])
    return points, cells
