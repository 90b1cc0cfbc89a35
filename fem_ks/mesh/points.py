"""Vertices spaced by a size that grows with the distance from the atoms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.mesh.placer import choose_vertices

# In units of the local size. With these, mean edge lengths come out near the size asked for.
_SHELL_SPACING = 0.8
_CANDIDATE_SPACING = 0.5
RADIUS = 0.4  # of the ball that a vertex keeps to itself
SURFACE_CLEARANCE = 0.6
_MIN_BOUNDARY_POINTS = 20


@dataclass(frozen=True, eq=False)
class Grading:
    """The edge length wanted at each place: the smallest that any atom asks for.

    At distance d an atom asks for ``size + growth · max(0, d − plateau)``, but for no more than
    ``innermost + d``, which resolves a nuclear cusp. Lengths are in bohr.

    Attributes:
        centres: The atoms; shape (atoms, 3).
        size, plateau, innermost: One value for each atom.
        growth: How fast cells grow toward the vacuum.
    """

    centres: Array
    size: Array
    plateau: Array
    innermost: Array
    growth: float

    def around(self, atom: int | slice, distance: Array | float) -> Array:
        """The size that an atom asks for at a distance."""
        outer = self.size[atom] + self.growth * np.maximum(0, distance - self.plateau[atom])
        return np.minimum(outer, self.innermost[atom] + distance)

    def __call__(self, points: Array) -> Array:
        """The size at points of shape (n, 3)."""
        chunks = np.array_split(points, 1 + len(points) * len(self.centres) // 2**18)
        distances = (np.linalg.norm(chunk[:, None] - self.centres, axis=2) for chunk in chunks)
        return np.concatenate([self.around(slice(None), d).min(axis=1) for d in distances])


def place_vertices(grading: Grading, radius: float) -> tuple[Array, Array]:
    """Fill a ball about the origin with vertices.

    Returns:
        The vertices that must stay where they are (the atoms, in order, then the surface), and
        those that may be moved.
    """
    surface = _place_surface(grading, radius)
    fixed = np.vstack([grading.centres, surface])
    shells = [_place_shells(grading, atom, radius) for atom in range(len(grading.centres))]
    points = np.vstack([fixed, *shells])
    sizes = grading(points)
    is_inside = radius - np.linalg.norm(points, axis=1) > SURFACE_CLEARANCE * sizes
    order = np.argsort(sizes.round(9), kind="stable")
    chosen = choose_vertices(points, RADIUS * sizes, len(fixed), order[is_inside[order]])
    return fixed, points[chosen]


def list_shells(grading: Grading, atom: int, reach: float) -> Iterator[tuple[Array, float]]:
    """Yield candidates on ever larger spheres about an atom, and the size it asks for there."""
    distance, turn = 0.0, 0
    while distance < reach:
        middle = distance + grading.around(atom, distance) / 2
        distance += _SHELL_SPACING * float(grading.around(atom, middle)) * (1 if turn else 1.15)
        size = float(grading.around(atom, distance))
        directions = _spread_on_sphere(_count_on_sphere(distance, _CANDIDATE_SPACING * size))
        yield grading.centres[atom] + distance * np.roll(directions, turn, axis=1), size
        turn += 1


def _spread_on_sphere(count: int) -> Array:
    """Nearly evenly spread unit vectors: the Fibonacci lattice."""
    index = np.arange(count)
    z = 1 - (2 * index + 1) / count
    angle = np.pi * (3 - np.sqrt(5)) * index
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


def _count_on_sphere(radius: float, spacing: float) -> int:
    return round(4 * np.pi * radius**2 / (np.sqrt(3) / 2 * spacing**2))


def _place_surface(grading: Grading, radius: float) -> Array:
    size = float(grading(radius * _spread_on_sphere(100)).min())
    return radius * _spread_on_sphere(max(_MIN_BOUNDARY_POINTS, _count_on_sphere(radius, size)))


def _place_shells(grading: Grading, atom: int, radius: float) -> Array:
    """Candidates on spheres about an atom, wherever it is that atom that sets the size."""
    shells = list_shells(grading, atom, 2 * radius)
    return np.vstack([shell[grading(shell) > size - 1e-9] for shell, size in shells])
