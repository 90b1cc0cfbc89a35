"""One cell of a wire, slab or crystal, in its own frame, and the cell sizes in it. Serial."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.mesh.points import Grading


@dataclass(frozen=True, eq=False)
class Domain:
    """The home cell has fractional coordinates from 0 to 1, and is centred on 0 where it is open.

    Attributes:
        grading: With the atoms in the home cell.
        vectors: Lower triangular. The periodic rows come first; the others are unit vectors.
        rank: The number of periodic rows.
        radius: Half a slab's thickness, or the distance from a wire's axis to its prism's edges.
        sides: Of that prism.
    """

    grading: Grading
    vectors: Array
    rank: int
    radius: float
    sides: int = 0

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.vectors)

    @property
    def inradius(self) -> float:
        """The distance from the middle to the boundary's planes."""
        return self.radius * np.cos(np.pi / self.sides) if self.sides else self.radius

    @property
    def volume(self) -> float:
        polygon = self.sides * self.radius**2 * np.sin(2 * np.pi / max(self.sides, 1)) / 2
        return float(np.linalg.det(self.vectors) * (polygon, 2 * self.radius, 1)[self.rank - 1])

    def locate(self, points: Array) -> Indices:
        """Give the shift, of shape (n, 3), of the cell that each point lies in."""
        return np.floor(points @ self.inverse).astype(np.int64) * (np.arange(3) < self.rank)

    def wrap(self, points: Array) -> Array:
        """Shift points into the home cell."""
        return points - self.locate(points) @ self.vectors

    def measure_depths(self, points: Array) -> Array:
        """Give a lower bound on each point's distance from the boundary."""
        return self.inradius - np.linalg.norm(points[:, self.rank :], axis=1)

    def measure_sizes(self, points: Array) -> Array:
        """Give the size that the atoms and their images ask for at points of shape (n, 3)."""
        return self._sites(self.wrap(points))

    def to_fractions(self, lengths: Array) -> Array:
        """Give the extent of balls in fractional coordinates; shape (n, 3)."""
        return np.outer(lengths, np.linalg.norm(self.inverse, axis=0))

    def list_images(self, points: Array, widths: Array) -> tuple[Indices, Indices]:
        """Give the index and the shift of the points' images in and about the home cell.

        Args:
            points: In the home cell.
            widths: How far outside each is still wanted, in fractional coordinates; shape (n, 3).
        """
        fractions, indices = points @ self.inverse, np.arange(len(points))
        shifts = np.zeros((len(points), 3), dtype=np.int64)
        for axis in range(self.rank):
            most = int(widths[:, axis].max(initial=0)) + 1
            steps = np.arange(-most, most + 1)
            outside = abs(fractions[indices, axis, None] + steps - 0.5) - 0.5
            rows, columns = np.nonzero(outside < widths[indices, axis, None])
            indices, shifts = indices[rows], shifts[rows]
            shifts[:, axis] = steps[columns]
        return indices, shifts

    @cached_property
    def _sites(self) -> Grading:
        """In a reduced cell, an atom's nearest image is at most one cell away."""
        centres = self.grading.centres
        atoms, shifts = self.list_images(centres, np.ones_like(centres))
        return replace(self.grading.select(atoms), centres=centres[atoms] + shifts @ self.vectors)
