"""The Delaunay tetrahedra of vertices that repeat with a lattice. Serial."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.mesh.delaunay import connect
from fem_ks.mesh.periodic.domain import Domain

# A vertex and its own images can lie on one sphere, however it is jiggled. A slight, arbitrary
# strain breaks such ties, and all others, alike in every image.
_STRAIN = 1e-3
_FIRST_HALO = 2.0  # in units of the local size; few edges are longer
_HALO_MARGIN = 1.1  # over the edges of the last triangulation
_WIDEST_HALO = 1.3  # of a cell; an edge is shorter even if its vertices are alone in their layers
_HALO_GROWTH, _ATTEMPTS = 1.4, 8  # the first attempt fails now and then
_FLAT = 1e-11  # of the cube of a cell's extent: a volume that is only rounding
_DIGITS = np.array([2**16, 2**8, 1])  # to pack a shift into one integer, keeping its order


@dataclass(frozen=True, eq=False)
class Tiling:
    """A periodic mesh, with one cell of each set that differ by lattice vectors.

    Attributes:
        points: One of each vertex's images, in or near the home cell; shape (n, 3).
        cells: Their vertices, shape (m, 4). One may occur more than once in a cell.
        shifts: Which image each corner is; shape (m, 4, 3).
    """

    points: Array
    cells: Indices
    shifts: Indices

    def find_corners(self, domain: Domain) -> Array:
        """Shape (m, 4, 3)."""
        return self.points[self.cells] + self.shifts @ domain.vectors

    def number_corners(self) -> Indices:
        """Give each image its own number; a translation adds the same to all."""
        return self.cells * 2**24 + self.shifts @ _DIGITS


def triangulate(
    gmsh: Any, domain: Domain, points: Array, surface: range, last: Tiling | None = None
) -> Tiling:
    """Connect the vertices and a halo of their images, widening it until the cells fit together.

    Args:
        gmsh: The module, in a session.
        domain: What the cells must fill.
        points: The vertices, anywhere.
        surface: Those on the boundary.
        last: A mesh of much the same vertices, which tells how wide the halo must be.
    """
    points, generator = domain.wrap(points), np.random.default_rng(0)
    widths = _guess_halo(domain, points, last)
    for _ in range(_ATTEMPTS):
        vertices, shifts = domain.list_images(points, widths)
        images = points[vertices] + shifts @ domain.vectors
        cells = connect(gmsh, images + images @ generator.normal(0, _STRAIN, (3, 3)))
        # The images are in ascending order, which a translation keeps. So just one cell of each
        # set has its first corner in the home cell.
        cells = cells[~shifts[cells[:, 0]].any(axis=1)]
        edges = images[cells[:, 1:]] - images[cells[:, :1]]
        volumes = abs(np.linalg.det(edges)) / 6
        # Rounding may leave flat cells on the boundary's planes.
        cells = cells[volumes > _FLAT * abs(edges).max(axis=(1, 2)) ** 3]
        tiling = Tiling(points, vertices[cells], shifts[cells])
        if abs(volumes.sum() / domain.volume - 1) < 1e-9 and _is_closed(tiling, surface):
            return tiling
        widths = _HALO_GROWTH * widths
    raise RuntimeError("the cells of the periodic mesh do not fit together")


def list_parts(tiling: Tiling, corners: int) -> tuple[Indices, Indices]:
    """Find the edges (2 corners) or faces (3) that differ by more than a lattice vector.

    Returns:
        The corners of each, as indices into the flattened cells; and how many cells share it.
    """
    numbers = tiling.number_corners()
    ascending = np.argsort(numbers, axis=1) + 4 * np.arange(len(numbers))[:, None]
    parts = ascending[:, list(combinations(range(4), corners))].reshape(-1, corners)
    keys = numbers.ravel()[parts] - (tiling.shifts @ _DIGITS).ravel()[parts[:, :1]]
    order = np.lexsort(keys.T)
    starts = np.flatnonzero(np.r_[True, np.diff(keys[order], axis=0).any(axis=1), True])
    return parts[order[starts[:-1]]], np.diff(starts)


def _guess_halo(domain: Domain, points: Array, last: Tiling | None) -> Array:
    """How far each vertex's edges may reach, in fractional coordinates."""
    if last is None or len(last.points) != len(points):
        reaches = _FIRST_HALO * domain.measure_sizes(points)
    else:
        corners, reaches = last.find_corners(domain), np.zeros(len(points))
        longest = np.sum((corners[:, :, None] - corners[:, None]) ** 2, axis=3).max(axis=2)
        np.maximum.at(reaches, last.cells, _HALO_MARGIN * np.sqrt(longest))
    return np.minimum(domain.to_fractions(reaches), _WIDEST_HALO)


def _is_closed(tiling: Tiling, surface: range) -> bool:
    """Whether every vertex is used, and every face twice unless it is on the boundary."""
    faces, counts = list_parts(tiling, 3)
    unmatched = tiling.cells.ravel()[faces[counts != 2]]
    is_used = np.bincount(tiling.cells.ravel(), minlength=len(tiling.points)) > 0
    return bool(counts.max() <= 2 and np.isin(unmatched, surface).all() and is_used.all())
