"""Open up the flat cells of a periodic mesh by moving its vertices. Serial."""

from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.mesh.delaunay import sum_at_vertices
from fem_ks.mesh.domain import Domain
from fem_ks.mesh.tiling import Tiling

_POWER = 4  # high enough that the worst cells decide, and the others keep their size
_STEPS = 20
_HALVINGS = 10  # of a step that turns a cell inside out


def open_slivers(domain: Domain, tiling: Tiling, freedom: Array) -> tuple[Tiling, Array]:
    """Lower the sum of quality^−4 over the cells, keeping their connections.

    A cell's quality is its volume over that of the regular tetrahedron with the same mean square
    edge. Along a period shorter than the size wanted, lengths count in periods: cells are meant to
    be narrow there.

    Args:
        domain: What the mesh fills.
        tiling: The mesh.
        freedom: 1 where a vertex may move along an axis, else 0; shape (n, 3).

    Returns:
        The mesh, and the quality of each cell.
    """
    sizes = domain.measure_sizes(tiling.find_corners(domain).mean(axis=1))
    periods = np.where(np.arange(3) < domain.rank, np.linalg.norm(domain.vectors, axis=1), np.inf)
    # From here on the cells are the last axis: (coordinate, corner, cell).
    scales = 1 / np.minimum(sizes, periods[:, None])[:, None]
    cells, moves = tiling.cells.T.copy(), (tiling.shifts @ domain.vectors).T.copy()
    points = tiling.points
    quality, slopes = _measure((points.T.take(cells, axis=1) + moves) * scales)
    signs = np.sign(quality)
    for _ in range(_STEPS):
        slopes *= scales
        costs = (signs * quality) ** -_POWER
        # Newton's step for each vertex alone, with a bound on its curvature.
        curvatures = np.sum((slopes / scales) ** 2, axis=0) * (_POWER + 1) + 1
        sums = sum_at_vertices(cells, np.vstack([slopes, curvatures * scales**2]) * costs)
        steps = freedom * sums[:, :3] / sums[:, 3:]
        for _ in range(_HALVINGS):
            trial, slopes = _measure(((points + steps).T.take(cells, axis=1) + moves) * scales)
            is_spoilt = signs * trial < signs * quality / 2
            if not is_spoilt.any():
                break
            steps[cells[:, is_spoilt]] /= 2
        else:
            break
        points, quality = points + steps, trial
    return replace(tiling, points=points), signs * quality


def _measure(corners: Array) -> tuple[Array, Array]:
    """The signed quality of cells of shape (3, 4, m), and the gradient of its logarithm."""
    edges = corners[:, 1:] - corners[:, :1]
    x, y, z = edges[:, [1, 2, 0]]
    u, v, w = edges[:, [2, 0, 1]]
    normals = np.empty_like(corners)
    normals[:, 1:] = y * w - z * v, z * u - x * w, x * v - y * u
    normals[:, 0] = -normals[:, 1:].sum(axis=1)
    determinants = np.sum(normals[:, 1] * edges[:, 0], axis=0)
    offsets = corners - corners.mean(axis=1, keepdims=True)
    spreads = np.sum(offsets**2, axis=(0, 1))  # 3/2 of the mean square edge
    quality = np.sqrt(2) * determinants / (spreads / 1.5) ** 1.5
    return quality, normals / determinants - 3 / spreads * offsets
