"""Connect a molecule's vertices into good cells, patch by patch."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.core.parallel import shared_errors
from fem_ks.core.team import Team
from fem_ks.mesh.delaunay import SMOOTHING_STEPS, connect, find_circumcentres, smooth, sort_cells
from fem_ks.mesh.gmsh_model import gmsh_model
from fem_ks.mesh.patches import Patches
from fem_ks.mesh.points import Grading

_GMSH_OPTIONS = {"Mesh.OptimizeThreshold": 0.5, "Mesh.Renumber": 0}
_GMSH_TETRAHEDRON = 4
_NEIGHBOURS = 48  # of a vertex; its cells seldom reach any other
_SEAM_WIDTH = 3  # of a cell's radii: all cells at the patches' common vertices, and a margin


def join_vertices(
    comm: MPI.Comm, grading: Grading, patches: Patches, fixed: Array, free: Array
) -> tuple[Array, Indices]:
    """Give every rank the mesh, its free vertices moved to where the cells are better. Collective.

    Args:
        fixed: The atoms, and then the surface.
    """
    points, team = np.vstack([fixed, free]), Team(comm)
    with ExitStack() as undo:
        with shared_errors(comm):
            has_work = comm.rank < len(patches)
            gmsh = undo.enter_context(gmsh_model(_GMSH_OPTIONS)) if has_work else None
        joiner = _Joiner(gmsh, grading, patches, len(fixed), points)
        for _ in range(SMOOTHING_STEPS):
            for moved, places in team.map(joiner.smooth, patches.levels[0]):
                points[moved] = places
        cells = joiner.connect(team)
        for parts in patches.levels:
            results = team.map(partial(joiner.remove_slivers, cells), parts)
            for _, _, moved, places in results:
                points[moved] = places
            kept = np.delete(cells, np.concatenate([each[0] for each in results]), axis=0)
            cells = np.vstack([kept, *(each[1] for each in results)])
    used, numbers = np.unique(cells, return_inverse=True)
    return points[used], numbers.reshape(cells.shape)


@dataclass(frozen=True, eq=False)
class _Joiner:
    """The work in one part. It changes no vertex, and only `connect` is collective.

    Attributes:
        fixed: How many of the first vertices are.
    """

    gmsh: Any
    grading: Grading
    patches: Patches
    fixed: int
    points: Array

    def smooth(self, patch: int) -> tuple[Indices, Array]:
        """Give a patch's free vertices, and better places for them."""
        is_own = self.patches.select(patch, self.points)
        stars = self._find_stars(is_own)
        used, cells = np.unique(stars, return_inverse=True)
        places = smooth(self.points[used], cells.reshape(stars.shape), self.grading)
        is_moved = is_own[used] & (used >= self.fixed)
        return used[is_moved], places[is_moved]

    def connect(self, team: Team) -> Indices:
        """Give all the Delaunay cells."""
        inner, seams = zip(*team.map(self._split_stars, self.patches.levels[0]), strict=True)
        shared = np.vstack(seams)
        shared = shared[np.lexsort(np.sort(shared, axis=1).T)]
        if np.array_equal(sort_cells(shared[::4]), sort_cells(shared[3::4])):
            return np.vstack([*inner, shared[::4]])
        # Five vertices lie on a sphere, and two patches have broken the tie differently.
        return team.map(partial(connect, self.gmsh), [self.points])[0]

    def remove_slivers(self, cells: Indices, part: int) -> tuple[Indices, Indices, Indices, Array]:
        """Give the numbers of a part's cells, and what `_optimise` makes of them."""
        corners = self.points[cells]
        centroids = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centroids[:, None], axis=2).max(axis=1)
        is_own = self.patches.select(part, centroids, _SEAM_WIDTH * radii)
        is_held = np.arange(len(self.points)) < self.fixed
        is_held[cells[~is_own]] = True
        return np.flatnonzero(is_own), *_optimise(self.gmsh, self.points, cells[is_own], is_held)

    def _split_stars(self, patch: int) -> tuple[Indices, Indices]:
        """The cells inside a patch; and those on its seams, once for each corner that it has."""
        is_own = self.patches.select(patch, self.points)
        cells = self._find_stars(is_own)
        corners = is_own[cells].sum(axis=1)
        return cells[corners == 4], cells.repeat(corners % 4, axis=0)

    def _find_stars(self, is_own: Mask) -> Indices:
        """The Delaunay cells at some vertices: those whose spheres hold no other."""
        if is_own.all():
            return connect(self.gmsh, self.points)
        from scipy.spatial import KDTree  # slow to import

        tree, is_known = KDTree(self.points), is_own.copy()
        is_known[len(self.grading.centres) : self.fixed] = True  # so the hull is the true one
        missing = tree.query(self.points[is_own], min(_NEIGHBOURS, len(is_own)))[1]
        while True:
            is_known[missing] = True
            known = np.flatnonzero(is_known)
            cells = known[connect(self.gmsh, self.points[known])]
            cells = cells[is_own[cells].any(axis=1)]
            missing = tree.query(find_circumcentres(self.points[cells]))[1]
            if is_known[missing].all():
                return cells


def _optimise(
    gmsh: Any, points: Array, cells: Indices, is_held: Mask
) -> tuple[Indices, Indices, Array]:
    """Better cells in the same space; and the vertices that may have moved, with their places."""
    if not len(cells):
        return cells, cells[:, 0], points[:0]
    mesh, used = gmsh.model.mesh, np.unique(cells)
    # gmsh moves no node that belongs to a surface.
    for dim, some in ((2, used[is_held[used]]), (3, used[~is_held[used]])):
        gmsh.model.addDiscreteEntity(dim, 1)
        mesh.addNodes(dim, 1, some + 1, points[some].ravel())
    mesh.addElementsByType(1, _GMSH_TETRAHEDRON, [], cells.ravel() + 1)
    mesh.optimize(force=True)
    corners = mesh.getElementsByType(_GMSH_TETRAHEDRON)[1]
    moved, places, _ = mesh.getNodes(3, 1, returnParametricCoord=False)
    mesh.clear()
    gmsh.model.removeEntities([(3, 1), (2, 1)])
    better, moved = (tags.astype(np.int64) - 1 for tags in (corners, moved))
    return better.reshape(-1, 4), moved, places.reshape(-1, 3)
