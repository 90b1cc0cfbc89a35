"""A model as triangles, which are as small as the atoms and the curvature ask. Serial.

Flat triangles cut a curved surface short. So their vertices are moved out until the triangles lie
on it in the mean. What is left is a *roughness*: a volume that, times the field's energy density,
is about the energy's error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.core.errors import InputError
from fem_ks.mesh.delaunay import sum_at_vertices
from fem_ks.mesh.device.model import DeviceModel, Parts

type Sizes = Callable[[Array], Array]

FACETS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])  # each opposite its vertex
_EDGES = np.array([[0, 1], [1, 2], [2, 0]])
_PER_TURN, _FEWEST_PER_TURN = 24, 10  # triangles around a circle; the second if it is far away
_FAR = 4.0  # in triangles; a curved part is far if the atoms ask for larger ones than so many
_SHARPEST = 0.1  # bohr; the least edge that curvature asks for, which is infinite at a cone's tip
_LONGEST = 1.7  # of the size; a longer edge is halved
_RIPPLE = 0.5  # the shift that ripples of a mean depth d cause, in d² over the triangle's side
_RAY = np.array([0.53, 0.31, 0.79])  # along no plane that anyone would draw


@dataclass(frozen=True, eq=False)
class Volume:
    """What fills one, and the corners of the triangles around it; shape (triangles, 3, 3)."""

    permittivity: float
    conductor: int
    shell: Array

    def contains(self, point: Array) -> bool:
        """Whether a ray from a point crosses its shell an odd number of times."""
        rays = (self.shell - point).swapaxes(1, 2)
        is_solid = np.linalg.det(rays) != 0
        weights = np.linalg.solve(rays[is_solid], _RAY[:, None])[..., 0]
        return bool(np.all(weights > 0, axis=1).sum() % 2)


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The triangles that part different matter, each with the number of its conductor or −1.

    Attributes:
        volumes: Where they overlap, the first counts.
    """

    points: Array
    triangles: Indices
    conductors: Indices
    roughness: Array
    volumes: list[Volume]

    def sample(self) -> Array:
        """Give some points in each triangle; shape (triangles, n, 3)."""
        steps = [(a, b, 4 - a - b) for a in range(5) for b in range(5 - a)]
        return (np.array(steps) + 0.01) / 4.03 @ self.points[self.triangles]


def triangulate(model: DeviceModel, sizes: Sizes, scale: float) -> Surfaces:
    """Mesh a model's surfaces, or refine those of a mesh.

    Args:
        sizes: Gives the edge that the atoms ask for at points of shape (n, 3).
        scale: A factor on all edges.
    """

    def choose_size(_: int, __: int, x: float, y: float, z: float, by_curvature: float) -> float:
        asked = scale * float(sizes(np.array([[x, y, z]]))[0])
        return min(asked, float(np.clip(asked / _FAR, *max(by_curvature, _SHARPEST) * slack)))

    slack = np.array([1, _PER_TURN / _FEWEST_PER_TURN])
    options = {"Mesh.MeshSizeFromPoints": 0, "Mesh.MeshSizeFromCurvature": _PER_TURN / scale}
    with model.open(options) as (gmsh, parts):
        if not len(gmsh.model.mesh.getElementTypes(3)):
            gmsh.model.mesh.setSizeCallback(choose_size)
            gmsh.model.mesh.generate(2)
            gmsh.model.mesh.removeSizeCallback()
            gmsh.model.mesh.setOrder(2)
        try:
            surfaces = _collect(gmsh, parts)
        except InputError as error:
            raise InputError(f"cannot use the model {model.path}: {error}") from None
    while (long := _find_long_edges(surfaces, lambda x: scale * sizes(x))).any():
        surfaces = _bisect(surfaces, long)
    return surfaces


def number_rows(rows: Indices) -> tuple[Indices, Indices]:
    """Give one row of each set of vertices, and each row's place among those."""
    _, first, places = np.unique(np.sort(rows), return_index=True, return_inverse=True, axis=0)
    return first, places.ravel()


def _collect(gmsh: Any, parts: Parts) -> Surfaces:
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    points: Array = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    pieces = {x: _list_triangles(gmsh, *x) for x in (*gmsh.model.getEntities(3), *parts.conductors)}
    nodes = np.vstack([*pieces.values()])
    first, places = number_rows(nodes[:, :3])
    own = dict(zip(pieces, np.split(places, np.cumsum([*map(len, pieces.values())])), strict=False))
    triangles, conductors = nodes[first, :3], np.full(len(first), -1)
    for entity, number in parts.conductors.items():
        conductors[own[entity]] = number
    matter = {
        x: (parts.permittivities.get(x, 1.0), parts.conductors.get(x, -1)) for x in own if x[0] == 3
    }
    is_wanted = np.array([x not in matter for x in own]).repeat([*map(len, own.values())])
    is_wanted = np.bincount(places, is_wanted) > 0
    for kind in set(matter.values()):  # what has the same on both sides is no surface
        shells = np.concatenate([own[x] for x in matter if matter[x] == kind])
        is_wanted |= np.bincount(shells, minlength=len(first)) == 1
    points, roughness = _balance(points, nodes[first])
    volumes = [Volume(*matter[x], points[triangles[own[x]]]) for x in matter if len(own[x])]
    volumes.sort(key=lambda each: (each.conductor < 0, np.ptp(each.shell, axis=(0, 1)).prod()))
    used, triangles = np.unique(triangles[is_wanted], return_inverse=True)
    by_triangle = triangles.reshape(-1, 3), conductors[is_wanted], roughness[is_wanted]
    return Surfaces(points[used], *by_triangle, volumes)


def _list_triangles(gmsh: Any, dim: int, tag: int) -> Indices:
    """Those of a surface or around a volume: their vertices, and their edges' middles or 0."""
    mesh = gmsh.model.mesh
    kinds, _, nodes = mesh.getElements(dim, tag)
    if dim == 3 and not len(kinds):
        around = gmsh.model.getBoundary([(dim, tag)], oriented=False)
        return np.vstack([np.zeros((0, 6), int), *(_list_triangles(gmsh, *x) for x in around)])
    names = [mesh.getElementProperties(kind)[0] for kind in kinds]
    if len(names) != 1 or not names[0].startswith(("Triangle", "Tetrahedron")):
        raise InputError(f"it has cells of type {', '.join(names) or 'none'}; use tetrahedra")
    cells = nodes[0].astype(np.int64).reshape(-1, mesh.getElementProperties(kinds[0])[3])
    if dim == 3:
        faces = (
            mesh.getElementFaceNodes(kinds[0], 3, tag).astype(np.int64).reshape(len(cells), 4, -1)
        )
        cells = np.vstack(faces[number_rows(cells[:, :4])[0]])  # MSH 2.2 repeats some cells
        first, places = number_rows(cells[:, :3])
        cells = cells[first[np.bincount(places) == 1]]
    return cells if cells.shape[1] == 6 else np.pad(cells[:, :3], ((0, 0), (0, 3)))


def _balance(points: Array, nodes: Indices) -> tuple[Array, Array]:
    """Give the points at which flat triangles fit the curved ones, and each one's roughness."""
    triangles, middles = nodes[:, :3], nodes[:, 3:]
    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.linalg.norm(normals, axis=1) / 2
    normals /= 2 * areas[:, None] + 1e-300
    bulges = (points[middles].mean(axis=1) - corners.mean(axis=1)) * (middles[:, :1] > 0)
    depths = np.vecdot(bulges, normals)
    # By least squares, so that a vertex on an edge stays in a flat face. A curved face by itself
    # says little of a move along it, and the first term keeps that small.
    matrices = 1e-2 * np.eye(3) + normals[:, :, None] * normals[:, None]
    terms = np.c_[matrices.reshape(-1, 9), depths[:, None] * normals] * areas[:, None]
    used = np.unique(triangles)
    sums = sum_at_vertices(triangles, terms.T[:, :, None].repeat(3, axis=2))[used]
    moved = points.copy()
    moved[used] += 1.01 * np.linalg.solve(sums[:, :9].reshape(-1, 3, 3), sums[:, 9:, None])[..., 0]
    return moved, _RIPPLE * depths**2 * np.sqrt(areas * np.sqrt(3) / 4)


def _find_long_edges(surfaces: Surfaces, sizes: Sizes) -> Mask:
    """Mark each triangle's longest edge, if that is to be halved; shape (triangles, 3)."""
    ends = surfaces.triangles[:, _EDGES]
    first, edges = number_rows(ends.reshape(-1, 2))
    edges, distinct = edges.reshape(-1, 3), surfaces.points[ends.reshape(-1, 2)[first]]
    lengths = np.linalg.norm(distinct[:, 0] - distinct[:, 1], axis=1)
    longest = edges[np.arange(len(edges)), np.argsort(np.argsort(lengths))[edges].argmax(axis=1)]
    asked = sizes(surfaces.sample().reshape(-1, 3)).reshape(len(edges), -1).min(axis=1)
    is_due = np.zeros(len(lengths), bool)
    is_due[longest[lengths[longest] > _LONGEST * asked]] = True
    # Rivara's way: an edge waits until it is the longest of all its triangles.
    while not is_due[needed := longest[is_due[edges].any(axis=1)]].all():
        is_due[needed] = True
    is_due[edges[edges != longest[:, None]]] = False
    return is_due[edges]


def _bisect(surfaces: Surfaces, long: Mask) -> Surfaces:
    split, edge = np.nonzero(long)
    a, b, c = (surfaces.triangles[split, (edge + n) % 3] for n in range(3))
    first, places = number_rows(np.c_[a, b])
    points, middle = surfaces.points, len(surfaces.points) + places
    triangles, roughness = surfaces.triangles.copy(), surfaces.roughness.copy()
    triangles[split] = np.c_[a, middle, c]
    roughness[split] /= 2
    return replace(
        surfaces,
        points=np.vstack([points, (points[a[first]] + points[b[first]]) / 2]),
        triangles=np.vstack([triangles, np.c_[middle, b, c]]),
        conductors=np.r_[surfaces.conductors, surfaces.conductors[split]],
        roughness=np.r_[roughness, roughness[split]],
    )
