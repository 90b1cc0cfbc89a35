"""How a mesh follows its atoms. Nothing here communicates."""

from collections.abc import Iterator

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.crystal.lattice import OPEN, Lattice

REACH = 7.0  # bohr; farther from every atom, a point follows only their centroid
_BACKGROUND = 0.01  # bohr⁻²; the centroid's weight, equal to an atom's at about 4 bohr
_RIGID = 0.4  # of the way from the atoms to what is pinned


class Motion:
    """A linear map from the atoms' displacements to those of some points.

    The weights are Shepard's, and add up to 1. So a point on an atom stays on it, the mesh's
    surface stays rigid, and a translation of the molecule changes nothing.

    Args:
        points: Shape (n, 3).
        positions: The atoms, before they move; shape (atoms, 3).
        lattice: An atom's images move with it.
        pinned: Places that stay where they are, as does then all that is far from the atoms.
    """

    def __init__(
        self, points: Array, positions: Array, lattice: Lattice = OPEN, pinned: Array | None = None
    ) -> None:
        self._points, self._positions, self._lattice = points, positions, lattice
        self._totals = np.full(len(points), _BACKGROUND)
        for near, weights in self._list_weights():
            self._totals[near] += weights
        if pinned is not None:
            self._totals /= np.maximum(self._measure_freedom(pinned), 1e-100)

    def displace(self, displacements: Array) -> Array:
        """Give the points' displacements from the atoms'."""
        moves = np.tile(_BACKGROUND * displacements.mean(axis=0), (len(self._points), 1))
        for move, (near, weights) in zip(displacements, self._list_weights(), strict=True):
            moves[near] += np.outer(weights, move)
        return moves / self._totals[:, None]

    def pull_back(self, gradients: Array) -> Array:
        """Apply the transpose of `displace`."""
        scaled = gradients / self._totals[:, None]
        own = np.array([weights @ scaled[near] for near, weights in self._list_weights()])
        return own + _BACKGROUND * scaled.sum(axis=0) / len(own)

    def _measure_freedom(self, pinned: Array) -> Array:
        """1 near the atoms, whose cells then keep their shape if they all move together."""
        from scipy.spatial import KDTree  # slow to import

        inward = np.full(len(self._points), REACH)
        for position in self._positions:
            inward = np.minimum(inward, self._lattice.measure_distances(self._points - position))
        outward = np.minimum(KDTree(pinned).query(self._points)[0], REACH - inward)
        t = np.clip(outward / (inward + outward + 1e-12) / (1 - _RIGID), 0, 1)
        return t**2 * (3 - 2 * t)

    def _list_weights(self) -> Iterator[tuple[Indices, Array]]:
        for position in self._positions:
            points, _, offsets = self._lattice.find_images(self._points - position, REACH)
            near, image = np.unique(points, return_inverse=True)
            distances = np.maximum(np.linalg.norm(offsets, axis=1), 1e-9)
            yield near, np.bincount(image, (1 / distances - 1 / REACH) ** 2)
