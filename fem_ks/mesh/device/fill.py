"""Fill a model, and a ball about it, with tetrahedra that suit the atoms in it. Serial.

The orbitals get the *inner* cells, which meet a ball about the atoms whatever fills them. So their
mesh is like that of a molecule in empty space, and exact exchange needs to know of nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, KDTree

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.core.errors import InputError
from fem_ks.mesh.delaunay import sort_cells
from fem_ks.mesh.device.labelled import LabelledMesh
from fem_ks.mesh.device.model import DeviceModel
from fem_ks.mesh.device.surfaces import FACETS, Surfaces, Volume, number_rows, triangulate
from fem_ks.mesh.gmsh_model import extract_simplices, gmsh_model
from fem_ks.mesh.molecule import mesh_molecule, separate
from fem_ks.mesh.motion import REACH
from fem_ks.mesh.points import SURFACE_CLEARANCE, Grading, spread_on_sphere

_ROOM, _HULL_POINTS = 3.0, 40  # the ball's radius over the model's; multipoles then converge fast
_INNER = 0.8  # of the radius; a molecule's own mesh has about this room inside its flat facets
_SLACK = 1.6  # gmsh's sizes over those asked for, so that it adds few vertices near the atoms
_NEAREST = 2.0  # bohr, from an atom to any surface
_OPTIONS = {"Mesh.OptimizeThreshold": 0.4, "Mesh.MeshSizeFromPoints": 1}


@dataclass(frozen=True, eq=False)
class _Filled:
    """Tetrahedra in the ball.

    Attributes:
        triangles: The surface's triangle on each facet of each cell, or −1.
        regions: Of each cell; those that no surface parts have the same.
        outside: The region around the model.
    """

    points: Array
    cells: Indices
    triangles: Indices
    regions: Indices
    outside: int


def mesh_device(
    model: DeviceModel,
    grading: Grading,
    radius: float,
    scale: float,
    singular: Sequence[int],
    reaches: Array,
) -> LabelledMesh:
    """Give the mesh. The grading, the radius and ``singular`` are as for `mesh_molecule`.

    Args:
        scale: A factor on the surfaces' triangles.
        reaches: Of each atom's cloud, which must end within the mesh.
    """
    surfaces, atoms = triangulate(model, grading, scale), grading.centres
    samples = surfaces.sample()
    tree, centre = KDTree(samples.reshape(-1, 3)), atoms.mean(axis=0)
    _check_atoms(model, surfaces, atoms, tree.query(atoms)[0])
    seeds = mesh_molecule(grading, radius, singular)[0]
    is_clear = tree.query(seeds)[0] > SURFACE_CLEARANCE * grading(seeds)
    is_clear[: len(atoms)] = True
    filled = _fill(model, surfaces, grading, seeds[is_clear], radius, singular)

    corners = filled.points[filled.cells]
    permittivity, bodies = _find_matter(filled, surfaces)
    on_facets = np.r_[surfaces.conductors, -1][filled.triangles]
    extent = np.linalg.norm(atoms - centre, axis=1).max()
    is_inner = _meets_ball(corners - centre, max(_INNER * radius, extent + 1.05 * REACH))
    is_kept = filled.regions != filled.outside
    outer = np.setdiff1d(filled.triangles[~is_kept], -1)
    if is_closed := bool(np.any(surfaces.conductors[outer] >= 0)):
        # The orbitals' cells go on behind a conductor, and end at any other face.
        behind, is_open = np.flatnonzero(is_inner & ~is_kept), surfaces.conductors[outer] < 0
        nearest = KDTree(samples[outer].reshape(-1, 3)).query(corners[behind].mean(axis=1))[1]
        bodies[behind] = surfaces.conductors[outer[nearest // samples.shape[1]]]
        is_kept[behind] = bodies[behind] >= 0
        _check_room(model, samples[outer[is_open]], atoms, reaches)
    kept = np.flatnonzero(is_kept | (not is_closed))
    kept = kept[np.argsort(~is_inner[kept], kind="stable")]
    used, cells = np.unique(filled.cells[kept], return_inverse=True)
    return LabelledMesh(
        filled.points[used],
        cells.reshape(-1, 4),
        int(is_inner[kept].sum()),
        permittivity[kept],
        np.c_[on_facets, bodies][kept],
        np.r_[surfaces.roughness, 0][filled.triangles].sum(axis=1)[kept],
        is_closed,
    )


def _check_atoms(model: DeviceModel, surfaces: Surfaces, atoms: Array, distances: Array) -> None:
    for number, (position, distance) in enumerate(zip(atoms, distances, strict=True), 1):
        name = f"atom {number}, at {position.round(3).tolist()} bohr,"
        volume = next((each for each in surfaces.volumes if each.contains(position)), None)
        conductor = volume.conductor if volume else _find_enclosing(surfaces, position)
        if conductor >= 0:
            raise InputError(f"{name} is inside the conductor {model.conductors[conductor]}")
        if not volume:
            raise InputError(
                f"{name} is outside the model {model.path}, whose unit is the bohr; the space that "
                "the atoms are in must be a volume too"
            )
        if volume.permittivity != 1:
            raise InputError(
                f"{name} is inside a dielectric of {model.path}; leave a cavity for the atoms, as "
                "a volume of its own, or take --solvent"
            )
        if distance < _NEAREST:
            raise InputError(
                f"{name} is only {distance:.1f} bohr from a surface of {model.path}; keep at "
                f"least {_NEAREST:g}, in which a continuum means little anyway"
            )


def _find_enclosing(surfaces: Surfaces, point: Array) -> int:
    """The conductor whose closed surface a point is within, or −1."""
    for number in np.setdiff1d(surfaces.conductors, -1):
        own = surfaces.triangles[surfaces.conductors == number]
        is_closed = not any(
            np.bincount(number_rows(np.vstack([own[:, :2], own[:, 1:], own[:, ::2]]))[1]) % 2
        )
        if is_closed and Volume(1.0, number, surfaces.points[own]).contains(point):
            return int(number)
    return -1


def _check_room(model: DeviceModel, on_faces: Array, atoms: Array, reaches: Array) -> None:
    distances = KDTree(on_faces.reshape(-1, 3)).query(atoms)[0]
    for atom in np.flatnonzero(distances < reaches):
        raise InputError(
            f"atom {atom + 1} is only {distances[atom]:.1f} bohr from an insulating outer face of "
            f"{model.path}, and its electrons need {reaches[atom]:.1f}; enlarge the model"
        )


def _fill(
    model: DeviceModel,
    surfaces: Surfaces,
    grading: Grading,
    seeds: Array,
    radius: float,
    singular: Sequence[int],
) -> _Filled:
    centre = grading.centres.mean(axis=0)
    reach = max(radius, np.linalg.norm(surfaces.points - centre, axis=1).max())
    hull = centre + _ROOM * reach * spread_on_sphere(_HULL_POINTS)
    try:
        with gmsh_model(_OPTIONS) as gmsh:
            _generate(gmsh, hull, surfaces, grading, seeds)
            points, cells = extract_simplices(3)
    except Exception as error:  # gmsh raises nothing more specific
        raise InputError(
            f"cannot fill the model {model.path} ({error}); if its surfaces cross or lie on each "
            "other, join them with Coherence or BooleanFragments"
        ) from None
    # In an order of their own, since gmsh's changes from run to run.
    order = np.lexsort(points.T)
    points, cells = points[order], sort_cells(np.argsort(order)[cells])
    find = KDTree(points).query
    points, cells = separate(points, cells, find(grading.centres[[*singular]])[1])
    cells, given = sort_cells(cells), find(surfaces.points)[1][surfaces.triangles]
    first, places = number_rows(np.vstack([given, cells[:, FACETS].reshape(-1, 3)]))
    facets = places[len(given) :].reshape(-1, 4)
    if not np.isin(places[: len(given)], facets).all():
        raise InputError(f"gmsh has lost a surface of {model.path}; simplify its thinnest parts")
    triangles = np.where(first[facets] < len(given), first[facets], -1)
    cell, side = np.nonzero(triangles < 0)
    links = coo_array((np.ones(len(cell)), (cell, facets[cell, side]))).tocsr()
    regions = connected_components(links @ links.T)[1]
    farthest = np.linalg.norm(points[cells] - centre, axis=2).max(axis=1).argmax()
    return _Filled(points, cells, triangles, regions, int(regions[farthest]))


def _generate(gmsh: Any, hull: Array, surfaces: Surfaces, grading: Grading, seeds: Array) -> None:
    geo, mesh = gmsh.model.geo, gmsh.model.mesh
    first = 1
    for tag, points, triangles in (
        (1, hull, ConvexHull(hull).simplices),
        (2, surfaces.points, surfaces.triangles),
    ):
        gmsh.model.addDiscreteEntity(2, tag)
        mesh.addNodes(2, tag, first + np.arange(len(points)), points.ravel())
        mesh.addElementsByType(tag, 2, [], first + triangles.ravel())
        first += len(points)
    ball = geo.addVolume([geo.addSurfaceLoop([1])])
    sizes = _SLACK * grading(seeds)
    tags = [geo.addPoint(*each, size) for each, size in zip(seeds, sizes, strict=True)]
    geo.synchronize()
    mesh.embed(2, [2], 3, ball)
    mesh.embed(0, tags, 3, ball)
    mesh.setSizeCallback(lambda _, __, *x: min(x[3], _SLACK * grading(np.array([x[:3]]))[0]))
    mesh.generate(3)
    mesh.removeSizeCallback()


def _find_matter(filled: _Filled, surfaces: Surfaces) -> tuple[Array, Indices]:
    """Each cell's permittivity and conductor. A hole that one conductor lines is its body."""
    permittivity, bodies = np.ones(len(filled.cells)), np.full(len(filled.cells), -1)
    corners = filled.points[filled.cells]
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    for region in np.setdiff1d(filled.regions, filled.outside):
        is_own = filled.regions == region
        point = corners[np.argmax(volumes * is_own)].mean(axis=0)
        lining = np.unique(surfaces.conductors[np.setdiff1d(filled.triangles[is_own], -1)])
        if volume := next((each for each in surfaces.volumes if each.contains(point)), None):
            permittivity[is_own], bodies[is_own] = volume.permittivity, volume.conductor
        elif len(lining) == 1:
            bodies[is_own] = lining[0]
    return permittivity, bodies


def _meets_ball(corners: Array, radius: float) -> Mask:
    """Whether each cell has a corner, or the middle of an edge or a facet, so near the origin."""
    weights = (np.arange(1, 16)[:, None] >> np.arange(4)) & 1
    middles = weights / weights.sum(axis=1, keepdims=True) @ corners
    return np.linalg.norm(middles, axis=2).min(axis=1) < radius
