"""Mesh the box [−A/2, A/2]^dim with gmsh."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.mesh.gmsh_model import extract_simplices, gmsh_model
from fem_ks.mesh.placer import choose_vertices

_OPTIONS = {
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.Algorithm": 6,  # frontal Delaunay
    "Mesh.Algorithm3D": 1,  # Delaunay; from the same seeds, HXT makes more cells, and worse
    "Mesh.LcIntegrationPrecision": 1e-3,  # the default asks for the size 100 times as often
}

# gmsh's geometric tolerances are absolute, so it gets a box of this width whatever the real one.
_MODEL_WIDTH = 1000.0
# Planes and points that are closer than this fraction of the box would make slivers.
_CLOSEST = 1e-7
# Seeds, in units of the local size: the spacing of candidates, the radius of the ball that a seed
# keeps to itself, and its distance from a wall. With these, mean edges come out near the size.
_CANDIDATE_SPACING = 0.35
_RADIUS = 0.4
_WALL_CLEARANCE = 0.55


def mesh_box(
    dim: int,
    width: float,
    size: Callable[[Array], Array],
    vertices: Sequence[Array] = (),
    planes: Sequence[Sequence[float]] = ((), (), ()),
) -> tuple[Array, Indices]:
    """Mesh a box that is centred on the origin. Not collective.

    Args:
        dim: 1, 2 or 3.
        width: The length of the box's edges.
        size: Maps points of shape (n, dim) to the edge length wanted there. It must not grow
            faster than the distance.
        vertices: Points inside the box, each of shape (dim,), that must be vertices.
        planes: For each axis, the coordinates of the planes that no cell may cross.

    Returns:
        The points, shape (n, dim), and the simplices, shape (m, dim + 1).
    """
    scale = _MODEL_WIDTH / width
    cuts = [_MODEL_WIDTH * _separate(np.divide(planes[axis], width)) for axis in range(dim)]
    fixed = scale * np.reshape(vertices, (-1, dim))

    def model_size(points: Array) -> Array:
        return scale * size(points / scale)

    if dim > 1 and (dim == 3 or len(fixed)):
        fixed = np.vstack([fixed, _place_seeds(model_size, fixed, cuts)])
    with gmsh_model(_OPTIONS) as gmsh:
        occ = gmsh.model.occ
        parts = [_add_block(occ, np.array(ends)) for ends in product(*map(pairwise, cuts))]
        parts += [(0, occ.addPoint(*point)) for point in np.pad(fixed, ((0, 0), (0, 3 - dim)))]
        if len(parts) > 1:
            occ.fragment(parts, [])
        occ.synchronize()
        gmsh.model.mesh.setSizeCallback(
            lambda _dim, _tag, x, y, z, _size: model_size(np.array([[x, y, z][:dim]], float))[0]
        )
        gmsh.model.mesh.generate(dim)
        points, cells = extract_simplices(dim)
    return points / scale, cells


def _place_seeds(size: Callable[[Array], Array], fixed: Array, cuts: Sequence[Array]) -> Array:
    """Spread vertices through the box. Left alone, gmsh can miss a steep grading altogether."""
    dim = len(cuts)
    children = np.array(list(product((-0.25, 0.25), repeat=dim)))
    centres, spacing, leaves = np.zeros((1, dim)), _MODEL_WIDTH, []
    while len(centres):
        is_leaf = spacing <= _CANDIDATE_SPACING * size(centres)
        leaves.append(centres[is_leaf])
        centres = (centres[~is_leaf, None] + spacing * children).reshape(-1, dim)
        spacing /= 2
    candidates = np.vstack([fixed, *leaves])
    sizes = size(candidates)
    clearances = [np.abs(candidates[:, [axis]] - cuts[axis]).min(axis=1) for axis in range(dim)]
    is_clear = np.min(clearances, axis=0) > _WALL_CLEARANCE * sizes
    order = np.argsort(sizes, kind="stable")
    chosen = choose_vertices(candidates, _RADIUS * sizes, len(fixed), order[is_clear[order]])
    return candidates[chosen]


def _separate(cuts: Array) -> Array:
    """Sort the cuts of [−½, ½], with its ends and without near repeats."""
    inner = np.sort(cuts[np.abs(cuts) < 0.5 - _CLOSEST])
    return np.array([-0.5, *inner[np.diff(inner, prepend=-0.5) > _CLOSEST], 0.5])


def _add_block(occ: Any, ends: Array) -> tuple[int, int]:
    """Add the block whose ends along each axis are the rows of ``ends``."""
    dim = len(ends)
    low, high = np.pad(ends.T, ((0, 0), (0, 3 - dim)))
    if dim == 1:
        return dim, occ.addLine(occ.addPoint(*low), occ.addPoint(*high))
    add = occ.addRectangle if dim == 2 else occ.addBox
    return dim, add(*low, *(high - low)[:dim])
