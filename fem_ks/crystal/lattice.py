"""The translations under which a system repeats: none, or those of a wire, a slab or a crystal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.units import ANGSTROM_PER_BOHR

_KINDS = ("molecule", "wire", "slab", "crystal")
_WORTH_SHORTENING = 0.95  # a vector that is nearly as short as can be stays as the user gave it


@dataclass(frozen=True, eq=False)
class Lattice:
    """Shifts, fractional coordinates and k-points are all in terms of `vectors`.

    Attributes:
        cell: As the user gave it, in bohr; a row for each axis. Those of open axes may be 0.
        pbc: Which axes are periodic.
        reduction: The integer matrix that turns the periodic rows into short, nearly orthogonal
            ones. It stays the same under strain.
    """

    cell: Array
    pbc: tuple[bool, ...]
    reduction: Indices

    def __bool__(self) -> bool:
        return any(self.pbc)

    @property
    def rank(self) -> int:
        """The number of periodic axes."""
        return sum(self.pbc)

    @property
    def kind(self) -> str:
        return _KINDS[self.rank]

    @cached_property
    def is_periodic(self) -> np.ndarray:
        """`pbc` as a mask."""
        return np.array(self.pbc)

    @cached_property
    def vectors(self) -> Array:
        """The reduced periodic rows; an open row is a unit vector at right angles to all others."""
        vectors = self.reduction @ (self.cell * self.is_periodic[:, None])
        for axis in np.flatnonzero(~self.is_periodic):
            across = np.eye(3) - np.linalg.pinv(vectors) @ vectors
            trials = np.vstack([self.cell[axis], np.roll(np.eye(3), -axis, axis=0)])
            lengths = np.linalg.norm(trials @ across, axis=1)
            best = np.argmax(lengths > 0.5 * np.linalg.norm(trials, axis=1))
            vectors[axis] = trials[best] @ across / lengths[best]
        return vectors

    @cached_property
    def inverse(self) -> Array:
        """Positions times this are fractional coordinates; along an open axis, they are in bohr."""
        return np.linalg.inv(self.vectors)

    @property
    def across(self) -> Array:
        """The projector on the open directions."""
        normals = self.vectors[~self.is_periodic]
        return normals.T @ normals

    @property
    def lengths(self) -> Array:
        """Of the periodic `vectors`."""
        return np.linalg.norm(self.vectors[self.is_periodic], axis=1)

    @property
    def measure(self) -> float:
        """A crystal's volume, a slab's area or a wire's length, for one cell."""
        return float(abs(np.linalg.det(self.vectors)))

    @property
    def volume(self) -> float:
        """What a stress is divided by: the given cell's volume, with 1 Å for a missing axis."""
        is_missing = ~self.cell.any(axis=1, keepdims=True)
        volume = abs(
            np.linalg.det(np.where(is_missing, self.vectors / ANGSTROM_PER_BOHR, self.cell))
        )
        return float(volume) or self.measure / ANGSTROM_PER_BOHR ** (3 - self.rank)

    def with_cell(self, cell: Array) -> "Lattice":
        """The same lattice, strained."""
        return replace(self, cell=np.array(cell, dtype=float))

    def measure_strain(self, other: "Lattice") -> float:
        """Give the most by which the other stretches or shrinks any length of this one."""
        return float(abs(np.linalg.svd(self.inverse @ other.vectors, compute_uv=False) - 1).max())

    def list_shifts(self, offset: Array, radius: float) -> Indices:
        """Give the n, of shape (shifts, 3), for which |offset + n · vectors| ≤ radius."""
        middle, half = -offset @ self.inverse, radius * np.linalg.norm(self.inverse, axis=0)
        first = np.ceil(middle - half).astype(int) * self.is_periodic
        last = np.floor(middle + half).astype(int) * self.is_periodic
        shifts = first + np.indices(last - first + 1).reshape(3, -1).T
        return shifts[np.linalg.norm(offset + shifts @ self.vectors, axis=1) <= radius]

    def find_images(self, offsets: Array, radius: float) -> tuple[Indices, Indices, Array]:
        """Find all images within a radius of some offsets, which have shape (n, 3).

        Returns:
            For each, the index of its offset, its shift, and where it is.
        """
        fractions = offsets @ self.inverse
        nearest = -fractions.round().astype(np.int64) * self.is_periodic
        half = radius * np.linalg.norm(self.inverse, axis=0)
        near = np.flatnonzero(np.all(abs(fractions + nearest) < half, axis=1))
        wrapped = offsets[near] + nearest[near] @ self.vectors
        squares = np.sum(wrapped**2, axis=1)
        shifts = self.list_shifts(np.zeros(3), radius + np.sqrt(squares.max(initial=0)))
        moves = shifts @ self.vectors
        gains = 2 * wrapped @ moves.T + np.sum(moves**2, axis=1)
        index, image = np.nonzero(gains < radius**2 - squares[:, None])
        return near[index], nearest[near[index]] + shifts[image], wrapped[index] + moves[image]

    def wrap(self, offsets: Array) -> Array:
        """Shift offsets of shape (..., 3) into the reduced cell that is centred on the origin."""
        return offsets - (offsets @ self.inverse).round() * self.is_periodic @ self.vectors

    def measure_distances(self, offsets: Array) -> Array:
        """Give the length of each offset's shortest image."""
        if not self:
            return np.linalg.norm(offsets, axis=-1)
        shifts = np.array([*product(*((-1, 0, 1) if each else (0,) for each in self.pbc))])
        wrapped, moves = self.wrap(offsets), shifts @ self.vectors
        gains = (2 * wrapped @ moves.T + np.sum(moves**2, axis=1)).min(axis=-1)
        return np.sqrt(np.maximum(np.sum(wrapped**2, axis=-1) + gains, 0))

    def to_given(self, kpoints: Array) -> Array:
        """Turn k-points into fractions of the reciprocal vectors of the user's cell."""
        return kpoints @ np.linalg.inv(self.reduction).round().T

    def from_given(self, kpoints: Array) -> Array:
        """The inverse of `to_given`."""
        return kpoints @ self.reduction.T


def create_lattice(cell: Array, pbc: Sequence[bool]) -> Lattice:
    """Reduce a cell whose periodic rows are independent; any handedness and any skew will do."""
    cell, reduction = np.array(cell, dtype=float), np.eye(3, dtype=np.int64)
    axes = np.flatnonzero(pbc)
    while any(_shorten(reduction, cell, axis, axes[axes != axis]) for axis in axes.tolist()):
        pass
    return Lattice(cell, tuple(map(bool, pbc)), reduction)


def _shorten(reduction: Indices, cell: Array, axis: int, others: Indices) -> bool:
    """Take the nearest point of the other vectors' lattice off one vector, if that gains."""
    if not len(others):
        return False
    vectors = reduction @ cell
    nearest = (vectors[axis] @ np.linalg.pinv(vectors[others])).round().astype(np.int64)
    trials = nearest + np.array([*product((0, -1, 1), repeat=len(others))])
    lengths = np.linalg.norm(vectors[axis] - trials @ vectors[others], axis=1)
    if lengths.min() >= _WORTH_SHORTENING * np.linalg.norm(vectors[axis]):
        return False
    reduction[axis] -= trials[lengths.argmin()] @ reduction[others]
    return True


OPEN = create_lattice(np.zeros((3, 3)), (False,) * 3)
