"""The symmetry operations that a molecule or a cell has, within a loose tolerance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.crystal.lattice import Lattice
from fem_ks.crystal.symmetry import ask_spglib


@dataclass(frozen=True, eq=False)
class Operation:
    """It turns a row vector v into ``v @ turn``, and takes each atom to the one in ``atoms``."""

    turn: Array
    atoms: Indices

    def move(self, vectors: Array) -> Array:
        """Give the image of a vector on each atom."""
        return (vectors @ self.turn)[np.argsort(self.atoms)]


def find_operations(
    lattice: Lattice, positions: Array, kinds: Sequence[object], tolerance: float
) -> list[Operation]:
    """Give those that take each atom to within a distance of one of its kind.

    A cell's pure translations are among them. Of a line's rotations, only right angles are.
    """
    x = positions - positions.mean(axis=0)
    is_alike = np.array([[a == b for b in kinds] for a in kinds])
    trials = (
        _ask_for_cell(lattice, x, kinds, tolerance)
        if lattice
        else _turn_frame(x, is_alike, tolerance)
    )
    operations = []
    for turn, shift in trials:
        offsets = lattice.wrap((x @ turn + shift)[:, None] - x)
        distances = np.where(is_alike, np.linalg.norm(offsets, axis=2), np.inf)
        if distances.min(axis=1).max() < 3 * tolerance:
            operations.append(Operation(turn, distances.argmin(axis=1)))
    return operations or [Operation(np.eye(3), np.arange(len(x)))]


def _turn_frame(x: Array, is_alike: Mask, tolerance: float) -> Iterator[tuple[Array, Array]]:
    """All that take two outer atoms, which are not in a line, to a pair that is like them."""
    radii = np.linalg.norm(x, axis=1)
    if radii[a := int(radii.argmax())] < tolerance:
        return
    widths = np.linalg.norm(np.cross(x, x[a]), axis=1) / radii[a]
    if widths[b := int(widths.argmax())] < tolerance:
        frame = _create_frame(x[a], np.eye(3)[abs(x[a]).argmin()])
        for signs, order in product(product((1, -1), repeat=3), ([0, 1, 2], [0, 2, 1])):
            yield frame.T * signs @ frame[order], np.zeros(3)
        return
    frame, apart = _create_frame(x[a], x[b]), np.linalg.norm(x[a] - x[b])
    images = (np.flatnonzero(is_alike[n] & (abs(radii - radii[n]) < tolerance)) for n in (a, b))
    for (c, d), hand in product(product(*images), (1, -1)):
        is_line = np.linalg.norm(np.cross(x[c], x[d])) < radii[a] * widths[b] / 2
        if abs(np.linalg.norm(x[c] - x[d]) - apart) < 2 * tolerance and not is_line:
            yield frame.T * [1, 1, hand] @ _create_frame(x[c], x[d]), np.zeros(3)


def _ask_for_cell(
    lattice: Lattice, x: Array, kinds: Sequence[object], tolerance: float
) -> Iterator[tuple[Array, Array]]:
    """Open axes get a wide box. Of a wire's rotations, spglib sees those that fit a square."""
    box, is_open, across = lattice.vectors.copy(), ~lattice.is_periodic, x @ lattice.across
    widths = np.linalg.norm(across, axis=1)
    if lattice.rank == 1 and widths.max() > tolerance:
        box[is_open] = _create_frame(box[~is_open][0], across[widths.argmax()])[1:]
    box[is_open] *= 5 * widths.max() + 2 * lattice.lengths.sum()
    inverse = np.linalg.inv(box)
    if found := ask_spglib(box, x @ inverse, kinds, tolerance):
        for R, t in zip(found.rotations, found.translations, strict=True):
            yield inverse @ R.T @ box, (t - t.round()) @ box


def _create_frame(first: Array, second: Array) -> Array:
    """Orthonormal rows: along one vector, toward another, and at right angles to both."""
    normal = np.cross(first, second)
    rows = np.array([first, np.cross(normal, first), normal])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
