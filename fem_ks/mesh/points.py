"""Vertices spaced by a size that grows with the distance from the atoms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.team import Team
from fem_ks.mesh.patches import Patches
from fem_ks.mesh.placer import choose_vertices

# In units of the local size. With these, mean edge lengths come out near the size asked for.
_SHELL_SPACING = 0.8
_CANDIDATE_SPACING = 0.5
RADIUS = 0.4  # of the ball that a vertex keeps to itself
SURFACE_CLEARANCE = 0.6
_MIN_BOUNDARY_POINTS = 20
_TIE = 1e-9  # bohr; sizes this close are equal
_DIRECT_PAIRS = 2**15  # of points and atoms; fewer are measured faster than they are divided
_NEIGHBOURS = 12
_SEAM_WIDTH = 7  # radii; a ball that is farther from a plane touches none that crosses it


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

    def around(self, atom: Any, distance: Array | float) -> Array:
        """The size that an atom asks for at a distance; ``atom`` is any index into the atoms."""
        outer = self.size[atom] + self.growth * np.maximum(0, distance - self.plateau[atom])
        return np.minimum(outer, self.innermost[atom] + distance)

    def select(self, atoms: Indices) -> "Grading":
        """Keep some of the atoms."""
        fields = (self.centres, self.size, self.plateau, self.innermost)
        centres, size, plateau, innermost = (field[atoms] for field in fields)
        return Grading(centres, size, plateau, innermost, self.growth)

    def __call__(self, points: Array) -> Array:
        """The size at points of shape (n, 3).

        The time is near-linear: the points are halved, and the atoms too far from a half dropped.
        """
        if len(points) * len(self.centres) <= _DIRECT_PAIRS or len(points) == 1:
            x, y, z = (
                np.subtract.outer(*pair) for pair in zip(self.centres.T, points.T, strict=True)
            )
            return self.around(np.s_[:, None], np.sqrt(x**2 + y**2 + z**2)).min(axis=0)
        sizes, along = np.empty(len(points)), points[:, np.ptp(points, axis=0).argmax()]
        for half in np.array_split(np.argpartition(along, len(along) // 2), 2):
            sizes[half] = self._select_near(part := points[half])(part)
        return sizes

    def _select_near(self, points: Array) -> "Grading":
        """Keep the atoms that may set the size somewhere in the points' bounding box."""
        below, above = points.min(axis=0) - self.centres, self.centres - points.max(axis=0)
        nearest = np.linalg.norm(np.maximum(0, np.maximum(below, above)), axis=1)
        farthest = np.linalg.norm(np.minimum(below, above), axis=1)
        most = self.around(np.s_[:], farthest).min()
        return self.select(np.flatnonzero(self.around(np.s_[:], nearest) <= most + _TIE))


def _list_candidates(grading: Grading, radius: float, atoms: Indices) -> Array:
    """Give the places where some atoms would have vertices, in a ball about the origin.

    They lie on spheres about each atom, wherever it is that atom that sets the size.

    Returns:
        The position and the size at each; shape (n, 4).
    """
    found = [np.zeros((0, 4))]
    for atom in atoms:
        centre = grading.centres[atom]
        shells, wishes = zip(
            *list_shells(grading, atom, radius + np.linalg.norm(centre)), strict=True
        )
        points = np.vstack(shells)
        asked: Array = np.repeat(wishes, [len(shell) for shell in shells])
        # Its neighbours rule out nearly all that the other atoms would.
        neighbours = np.argsort(np.linalg.norm(grading.centres - centre, axis=1))[:_NEIGHBOURS]
        found.append(
            np.column_stack([points, asked])[grading.select(neighbours)(points) > asked - _TIE]
        )
    points, asked = np.hsplit(np.vstack(found), [3])
    sizes = grading(points)
    is_inside = radius - np.linalg.norm(points, axis=1) > SURFACE_CLEARANCE * sizes
    return np.c_[points, sizes][is_inside & (sizes > asked[:, 0] - _TIE)]


def place_vertices(
    comm: MPI.Comm, grading: Grading, radius: float, patches: Patches
) -> tuple[Array, Array]:
    """Give every rank the vertices that fill a ball about the origin. Collective.

    Returns:
        Those that must stay where they are (the atoms, in order, then the surface), and those that
        may be moved.
    """
    fixed = np.vstack([grading.centres, _place_surface(grading, radius)])
    anchors, taken = np.c_[fixed, grading(fixed)], np.zeros((0, 4))
    atoms = np.array_split(np.arange(len(grading.centres)), comm.size)[comm.rank]
    candidates = _list_candidates(grading, radius, atoms)
    homes = patches.locate(candidates[:, :3], RADIUS * candidates[:, 3])

    def choose(offers: dict[int, list[Array]], part: int) -> Array:
        near = taken[patches.select(part, taken[:, :3], _SEAM_WIDTH * RADIUS * taken[:, 3])]
        points, sizes = np.hsplit(table := np.vstack([anchors, near, *offers[part]]), [3])
        order = np.argsort(sizes[:, 0].round(9), kind="stable")
        return table[choose_vertices(points, RADIUS * sizes[:, 0], len(fixed) + len(near), order)]

    for parts in patches.levels:
        shares = [parts[rank :: comm.size] for rank in range(comm.size)]  # as a team deals them
        received = comm.alltoall([{n: candidates[homes == n] for n in own} for own in shares])
        offers = {part: [each[part] for each in received] for part in shares[comm.rank]}
        taken = np.vstack([taken, *Team(comm).map(partial(choose, offers), parts)])
    return fixed, taken[:, :3]


def list_shells(grading: Grading, atom: int, reach: float) -> Iterator[tuple[Array, float]]:
    """Yield candidates on ever larger spheres about an atom, and the size it asks for there."""
    distance, turn = 0.0, 0
    while distance < reach:
        middle = distance + grading.around(atom, distance) / 2
        distance += _SHELL_SPACING * float(grading.around(atom, middle)) * (1 if turn else 1.15)
        size = float(grading.around(atom, distance))
        directions = spread_on_sphere(_count_on_sphere(distance, _CANDIDATE_SPACING * size))
        yield grading.centres[atom] + distance * np.roll(directions, turn, axis=1), size
        turn += 1


@lru_cache(maxsize=256)
def spread_on_sphere(count: int) -> Array:
    """Nearly evenly spread unit vectors: the Fibonacci lattice."""
    index = np.arange(count)
    z = 1 - (2 * index + 1) / count
    angle = np.pi * (3 - np.sqrt(5)) * index
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


def _count_on_sphere(radius: float, spacing: float) -> int:
    return round(4 * np.pi * radius**2 / (np.sqrt(3) / 2 * spacing**2))


def _place_surface(grading: Grading, radius: float) -> Array:
    size = float(grading(radius * spread_on_sphere(100)).min())
    return radius * spread_on_sphere(max(_MIN_BOUNDARY_POINTS, _count_on_sphere(radius, size)))
