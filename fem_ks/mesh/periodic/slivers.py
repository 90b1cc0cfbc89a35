"""Open up the flat cells of a periodic mesh by moving its vertices. Serial."""

from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.mesh.delaunay import sum_at_vertices
from fem_ks.mesh.periodic.domain import Domain
from fem_ks.mesh.periodic.tiling import Tiling

_POWER = 6  # high enough that the worst cells decide; even, as a quality has the volume's sign
# Only cells of about this quality or worse outpull the springs. Without those, the small cells at
# an atom would swell to match their neighbours.
_FAIR = 0.45
_STEPS = 12  # 20 gave much the same worst angles
_HALVINGS = 10  # of a step that would halve a cell's quality


def open_slivers(
    domain: Domain, tiling: Tiling, fixed: int, surface: range
) -> tuple[Tiling, Array]:
    """Lower the sum of quality⁻⁶ over the cells, with each vertex tied to its place by a spring.

    A cell's quality is its volume over that of the regular tetrahedron with the same mean square
    edge. Along a period shorter than the size wanted, lengths count in periods: cells are meant to
    be narrow there.

    Args:
        domain: What the mesh fills.
        tiling: The mesh.
        fixed: How many of the first vertices must stay where they are.
        surface: Those of them that may still slide along the periodic axes.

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
    freedom = np.ones_like(points)
    freedom[:fixed] = 0
    freedom[surface, : domain.rank] = 1
    springs = 1 / np.minimum(domain.measure_sizes(points)[:, None], periods) ** 2
    for _ in range(_STEPS):
        slopes *= scales
        costs = (_FAIR / quality) ** _POWER
        # Newton's step for each vertex alone, with a bound on its curvature.
        curvatures = np.sum((slopes / scales) ** 2, axis=0) * (_POWER + 1) + 1
        sums = sum_at_vertices(cells, np.vstack([slopes, curvatures * scales**2]) * costs)
        steps = (
            freedom * (sums[:, :3] + springs * (tiling.points - points)) / (sums[:, 3:] + springs)
        )
        for _ in range(_HALVINGS):
            trial, slopes = _measure(((points + steps).T.take(cells, axis=1) + moves) * scales)
            is_spoilt = trial / quality < 0.5
            if not is_spoilt.any():
                break
            steps[cells[:, is_spoilt]] /= 2
        else:
            break
        points, quality = points + steps, trial
    return replace(tiling, points=points), abs(quality)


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
