"""What the pictures of a crystal, slab or wire show of its home cell."""

from itertools import product
from typing import Any

import numpy as np
import pyvista

from fem_ks.core.arrays import Array
from fem_ks.crystal.home_cell import wrap_into_home_cell
from fem_ks.crystal.lattice import Lattice

_ON_FACE = 0.02  # of a cell vector
_AXIS_WEIGHTS = np.array([0.3, 0.02, 0.001])  # of the cell's vectors against the atoms' spread


def orient_view(lattice: Lattice, positions: Array) -> Array:
    """Give three directions. The first two span a plane that fits the atoms, and then the cell."""
    vectors = lattice.cell[lattice.is_periodic]
    spread = np.vstack(
        [positions - positions.mean(axis=0), vectors * _AXIS_WEIGHTS[: len(vectors), None]]
    )
    normal = np.linalg.svd(spread)[2][2]
    across = max(vectors - np.outer(vectors @ normal, normal), key=lambda x: round(x @ x, 6))
    across = across / np.linalg.norm(across)
    return np.array([across, np.cross(normal, across), normal])


def list_cell_edges(lattice: Lattice, centre: Array) -> Array:
    """Give both ends of each edge. Along the open axes, the cell is flat at some centre."""
    vectors = lattice.cell[lattice.is_periodic]
    corners = np.array([*product((0, 1), repeat=len(vectors))])
    pairs = [(a, b) for a, b in product(corners, repeat=2) if np.all(a <= b) and sum(b - a) == 1]
    return np.array(pairs) @ vectors + centre @ lattice.across


def repeat_on_faces(lattice: Lattice, atoms: Any) -> Any:
    """Give a ParaView file's atoms, with the images of those that lie on the cell's faces."""
    vectors = lattice.cell[lattice.is_periodic]
    shifts = np.array([*product((0, 1, -1), repeat=len(vectors))])
    fractions = (atoms.points @ np.linalg.pinv(vectors))[:, None] + shifts
    atom, shift = np.nonzero(np.all(abs(fractions - 0.5) < 0.5 + _ON_FACE, axis=2))
    repeated = pyvista.PolyData(atoms.points[atom] + shifts[shift] @ vectors)
    repeated.point_data.update({name: atoms[name][atom] for name in atoms.point_data})
    return repeated


def sample_periodically(lattice: Lattice, box: Any, grid: Any, name: str) -> Any:
    """Give a box of points a field's values, continued beyond the home cell."""
    wrapped = pyvista.PointSet(wrap_into_home_cell(lattice, box.points))
    box.point_data[name] = wrapped.sample(grid)[name]
    return box


def clip_to_cell(lattice: Lattice, surface: Any) -> Any:
    """Give the part of a surface that lies in the home cell."""
    vectors = lattice.cell[lattice.is_periodic]
    for vector, normal in zip(vectors, np.linalg.pinv(vectors).T, strict=True):
        for origin, outward in ((0 * vector, -normal), (vector, normal)):
            surface = surface.clip(outward, origin=origin) if surface.n_cells else surface
    return surface
