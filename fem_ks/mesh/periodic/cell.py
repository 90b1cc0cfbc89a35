"""A graded tetrahedral mesh of one cell of a wire, slab or crystal. Serial."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.crystal.lattice import Lattice
from fem_ks.mesh.delaunay import SMOOTHING_STEPS, smooth, sort_cells
from fem_ks.mesh.gmsh_model import gmsh_model
from fem_ks.mesh.periodic.domain import Domain
from fem_ks.mesh.periodic.points import add_sides, place_periodic_vertices, space_out
from fem_ks.mesh.periodic.slivers import open_slivers
from fem_ks.mesh.periodic.tiling import Tiling, list_parts, triangulate
from fem_ks.mesh.points import Grading

_DECIMALS = 8  # rounding keeps noise in the last digits from deciding between equally good vertices
_POOR = 0.1  # a cell's quality, about that of a sliver with angles of 170°
_REPAIRS = 3  # only atoms about as close together as the cell size need any


def mesh_lattice(
    grading: Grading, lattice: Lattice, vacuum: float, singular: Sequence[int] = ()
) -> tuple[Array, Indices]:
    """Mesh a jagged block whose images under the lattice fill the crystal, slab or wire.

    The periodic mesh is made in the lattice's own frame, from the first atom, so it moves and turns
    with them. The block holds those of its cells whose centroid lies in the reduced home cell.

    Args:
        grading: The atoms of one cell, anywhere, and the cell sizes that they ask for.
        lattice: With at least one periodic axis.
        vacuum: In bohr, from the outermost atoms to a slab's two planes, or to the edges of a
            wire's prism, whose axis runs through the atoms' centroid.
        singular: Atoms with a bare nucleus. No cell will have two of them, or of their images.

    Returns:
        The vertices, shape (n, 3), among which is an image of each atom; and the cells, shape
        (m, 4), each with its lowest vertex first. Images of a vertex are separate points, numbered
        consecutively, so a cell and its images would list their corners in the same order.
    """
    # The periodic axes first, from the shortest, which then lies along x.
    axes = np.argsort(np.linalg.norm(lattice.vectors, axis=1).round(6), kind="stable")
    axes = axes[np.argsort(~lattice.is_periodic[axes], kind="stable")]
    axes[lattice.rank :].sort()
    vectors = lattice.vectors[axes]
    atoms = grading.centres @ lattice.inverse[:, axes]
    origin = _find_origin(atoms, lattice.rank)
    domain = _create_domain(replace(grading, centres=atoms - origin), vectors, lattice.rank, vacuum)
    with gmsh_model() as gmsh:
        tiling = _mesh_domain(gmsh, domain, singular)
    fractions = origin + tiling.points @ domain.inverse
    # Undo the rounding, which also leaves each atom in the image that the cells refer to.
    fractions[: len(atoms)] = atoms + (fractions[: len(atoms)] - atoms).round()
    images, cells = _unfold(replace(tiling, points=fractions), lattice.rank)
    return images @ vectors, sort_cells(cells)


def _find_origin(atoms: Array, rank: int) -> Array:
    """The first atom, moved to a slab's middle plane or a wire's axis; in fractions."""
    middle = (atoms.min(axis=0) + atoms.max(axis=0)) / 2 if rank == 2 else atoms.mean(axis=0)
    return np.r_[atoms[0, :rank], middle[rank:]]


def _create_domain(grading: Grading, vectors: Array, rank: int, vacuum: float) -> Domain:
    """Turn the cell into its own frame; the grading's centres are fractions of the vectors."""
    local = np.linalg.cholesky(vectors @ vectors.T).round(_DECIMALS) + 0.0
    atoms = grading.centres.round(_DECIMALS + 2) + 0.0
    atoms[:, :rank] %= 1
    radius = np.linalg.norm(atoms[:, rank:], axis=1).max() + vacuum if rank < 3 else np.inf
    domain = Domain(replace(grading, centres=atoms @ local), local, rank, float(radius))
    return add_sides(domain, vacuum) if rank == 1 else domain


def _mesh_domain(gmsh: Any, domain: Domain, singular: Sequence[int]) -> Tiling:
    points, fixed = place_periodic_vertices(domain)
    surface = range(len(domain.grading.centres), fixed)
    tiling = triangulate(gmsh, domain, points, surface)
    for _ in range(SMOOTHING_STEPS):
        tiling = triangulate(gmsh, domain, _smooth(domain, tiling, fixed), surface, tiling)
    extra, results = _find_middles(domain, tiling, singular), []
    for _ in range(_REPAIRS + 1):
        if len(extra):
            tiling = triangulate(gmsh, domain, np.vstack([tiling.points, extra]), surface)
        opened, quality = open_slivers(domain, tiling, fixed, surface)
        results.append((quality.min(), opened))
        if quality.min() > _POOR:
            break
        # Moving cannot mend a sliver whose corners are atoms; a vertex inside it breaks it up.
        extra = space_out(domain, tiling.find_corners(domain)[quality <= _POOR].mean(axis=1))
    return max(results, key=lambda result: result[0])[1]


def _smooth(domain: Domain, tiling: Tiling, fixed: int) -> Array:
    """Smooth the free vertices, but for those that would go over halfway to the boundary."""
    old = tiling.points
    new = smooth(old, tiling.cells, domain.measure_sizes, tiling.shifts @ domain.vectors)
    stays = domain.measure_depths(new) < domain.measure_depths(old) / 2
    stays[:fixed] = True
    return np.where(stays[:, None], old, new)


def _find_middles(domain: Domain, tiling: Tiling, singular: Sequence[int]) -> Array:
    """Of the edges that join two singular atoms. A vertex there makes no new such edge."""
    if len(singular) == 0:
        return np.zeros((0, 3))
    edges = list_parts(tiling, 2)[0]
    edges = edges[np.isin(tiling.cells.ravel()[edges], singular).all(axis=1)]
    return tiling.find_corners(domain).reshape(-1, 3)[edges].mean(axis=1)


def _unfold(tiling: Tiling, rank: int) -> tuple[Array, Indices]:
    """Shift each cell home, and make each image a point; all in fractional coordinates."""
    centroids = (tiling.points[tiling.cells] + tiling.shifts).mean(axis=1, keepdims=True)
    shifts = tiling.shifts - np.floor(centroids).astype(np.int64) * (np.arange(3) < rank)
    corners = np.dstack([tiling.cells, shifts]).reshape(-1, 4)
    corners -= (least := corners.min(axis=0))
    numbers = np.ravel_multi_index(tuple(corners.T), corners.max(axis=0) + 1)
    _, first, cells = np.unique(numbers, return_index=True, return_inverse=True)
    images = corners[first] + least
    return tiling.points[images[:, 0]] + images[:, 1:], cells.reshape(-1, 4)
