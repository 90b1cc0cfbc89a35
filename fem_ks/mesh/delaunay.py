"""Connect vertices into tetrahedra, and even them out. Serial."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices

SMOOTHING_STEPS = 3  # the median cell quality stops rising after about this many


def connect(gmsh: Any, points: Array) -> Indices:
    """The Delaunay tetrahedra, positively oriented."""
    cells = gmsh.algorithm.tetrahedralize(points.ravel())[0].reshape(-1, 4).astype(np.int64) - 1
    cells = sort_cells(cells)
    inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[inverted] = cells[inverted][:, [0, 1, 3, 2]]
    return cells


def sort_cells(cells: Indices) -> Indices:
    """gmsh's own order changes from run to run."""
    cells = np.sort(cells, axis=1)
    return cells[np.lexsort(cells.T[::-1])]


def smooth(
    points: Array, cells: Indices, grading: Callable[[Array], Array], moves: Array | float = 0.0
) -> Array:
    """Move each vertex to the mean circumcentre of its cells (optimal Delaunay smoothing).

    In a periodic mesh, `moves` of shape (m, 4, 3) lead from the vertices to the cells' corners.
    """
    corners = points[cells] + moves
    centroids, edges = corners.mean(axis=1), corners[:, 1:] - corners[:, :1]
    sizes = grading(centroids)
    weights = np.linalg.det(edges) / sizes**3
    solid = weights > 1e-9
    shifts = np.zeros_like(centroids)
    shifts[solid] = (corners[:, 0] - centroids)[solid] + _find_centres(edges[solid])
    # A flat cell on the surface has its circumcentre far outside.
    shifts /= np.maximum(1, np.linalg.norm(shifts, axis=1) / sizes)[:, None]
    targets = np.ones((len(cells), 4, 4))
    targets[..., :3] = (centroids + shifts)[:, None] - moves
    sums = sum_at_vertices(cells, (targets * weights[:, None, None]).transpose(2, 0, 1))
    return sums[:, :3] / sums[:, 3:]


def sum_at_vertices(cells: Indices, values: Array) -> Array:
    """Add up values of shape (k, *cells.shape) into shape (vertices, k)."""
    return np.column_stack([np.bincount(cells.ravel(), each.ravel()) for each in values])


def find_circumcentres(corners: Array) -> Array:
    """Give those of the cells that are not flat, from their corners of shape (m, 4, 3)."""
    edges = corners[:, 1:] - corners[:, :1]
    is_solid = abs(np.linalg.det(edges)) > 1e-12 * abs(edges).max(axis=(1, 2), initial=0) ** 3
    return corners[is_solid, 0] + _find_centres(edges[is_solid])


def _find_centres(edges: Array) -> Array:
    """Likewise from the edges at a corner, and as offsets from that."""
    return np.linalg.solve(edges, (edges**2).sum(axis=2, keepdims=True) / 2)[..., 0]
