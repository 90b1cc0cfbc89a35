"""The rotations that map a crystal or a slab onto itself, as spglib finds them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import lcm
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.core.harmonics import evaluate_harmonics
from fem_ks.crystal.lattice import Lattice

_TOLERANCE = 3e-5  # bohr; above a file's rounding, and below any step of a finite difference
_MARGIN = 7.0  # bohr on each side of a slab, beyond which it has next to no density
_LARGEST_DENOMINATOR = 240


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations x → R x + t on the fractional coordinates of a box, one for each rotation.

    Attributes:
        box: The lattice's vectors; an open one spans the atoms and a margin.
        origin: Of the box, in bohr. From there, the translations are simple fractions.
        atoms: Where each operation takes each atom; shape (operations, atoms).
    """

    box: Array
    origin: Array
    rotations: Indices
    translations: Array
    atoms: Indices

    def __len__(self) -> int:
        return len(self.rotations)

    def select(self, chosen: Mask) -> "Symmetry":
        """Some of the operations."""
        parts = ("rotations", "translations", "atoms")
        return replace(self, **{name: getattr(self, name)[chosen] for name in parts})

    def average_vectors(self, vectors: Array) -> Array:
        """Give the symmetric part of a vector on each atom."""
        return np.mean(
            [vectors[atoms] @ R for R, atoms in zip(self.turns, self.atoms, strict=True)], axis=0
        )

    def average_expansions(self, coefficients: Mapping[int, Array], l: int) -> dict[int, Array]:
        """Likewise of some atoms' functions, as coefficients (..., 2l + 1) of real harmonics."""
        turns = self._turn_harmonics(l)
        return {
            atom: np.mean([coefficients[b] @ D for b, D in zip(images, turns, strict=True)], axis=0)
            for atom, images in enumerate(self.atoms.T.tolist())
            if atom in coefficients
        }

    def average_matrices(self, matrices: Mapping[int, Array], l: int) -> dict[int, Array]:
        """Likewise of matrices (..., 2l + 1, 2l + 1) between those harmonics."""
        turns = self._turn_harmonics(l)
        return {
            atom: np.mean(
                [D.T @ matrices[b] @ D for b, D in zip(images, turns, strict=True)], axis=0
            )
            for atom, images in enumerate(self.atoms.T.tolist())
            if atom in matrices
        }

    def average_tensor(self, tensor: Array) -> Array:
        """Give the symmetric part of a 3 × 3 tensor."""
        return np.mean(self.turns @ tensor @ self.turns.transpose(0, 2, 1), axis=0)

    def equalise(self, counts: Indices) -> Indices:
        """Raise a count for each axis to that of any axis that a rotation turns it into."""
        return np.max(self._links * counts, axis=1)

    def fit_grid(self, counts: Indices) -> Indices:
        """Raise counts until the operations map a grid of so many points onto itself."""
        trials = np.arange(1, _LARGEST_DENOMINATOR + 1)
        multiples = self.translations[:, :, None] * trials
        least = trials[np.argmin(abs(multiples - multiples.round()).max(axis=0) > 2e-3, axis=1)]
        steps = np.array([lcm(*least[row]) for row in self._links])
        return -(-self.equalise(counts) // steps) * steps

    def _turn_harmonics(self, l: int) -> list[Array]:
        x = np.random.default_rng(0).normal(size=(3, 8 * l + 4))
        inverse = np.linalg.pinv(evaluate_harmonics(l, x)[l * l :])
        return [evaluate_harmonics(l, R @ x)[l * l :] @ inverse for R in self.turns]

    @property
    def _links(self) -> Mask:
        mixed = self.rotations.any(axis=0)
        return np.linalg.matrix_power(mixed | mixed.T, 2)

    @property
    def turns(self) -> Array:
        """The rotations of Cartesian columns."""
        return self.box.T @ self.rotations @ np.linalg.inv(self.box.T)


def find_symmetry(lattice: Lattice, positions: Array, kinds: Sequence[object]) -> Symmetry | None:
    """Give the operations that take each atom to one of its kind; None if there are no others.

    A wire has none that would reduce its k-points more than time reversal does.
    """
    if lattice.rank < 2:
        return None
    heights, is_open = positions @ lattice.inverse, ~lattice.is_periodic
    box = lattice.vectors * np.where(is_open, np.ptp(heights, axis=0) + 2 * _MARGIN, 1)[:, None]
    corner = is_open * (heights.min(axis=0) - _MARGIN) @ lattice.vectors
    x = (positions - corner) @ np.linalg.inv(box)
    if (found := ask_spglib(box, x, kinds, _TOLERANCE)) is None:
        return None
    _, first = np.unique(found.rotations, axis=0, return_index=True)
    R, t = found.rotations[first].astype(np.int64), found.translations[first]
    is_kept = ~R[:, is_open[:, None] != is_open].any(axis=1)  # the box may be a cube by accident
    R, t = R[is_kept], t[is_kept]
    if len(R) == 1:
        return None
    start = -np.linalg.solve(found.transformation_matrix, found.origin_shift) * lattice.is_periodic
    atoms = np.array([_match(x @ each.T + move, x) for each, move in zip(R, t, strict=True)])
    return Symmetry(box, corner + start @ box, R, (t + R @ start - start) % 1, atoms)


def ask_spglib(box: Array, x: Array, kinds: Sequence[object], tolerance: float) -> Any:
    """Give its dataset for atoms at fractional coordinates; None if it fails."""
    import spglib

    numbers = {kind: number for number, kind in enumerate(kinds)}
    cell = box.tolist(), x.tolist(), [numbers[kind] for kind in kinds]
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        try:
            return spglib.get_symmetry_dataset(cell, tolerance)
        except spglib.SpglibError:
            return None


def _match(moved: Array, x: Array) -> Indices:
    """The atom on which each moved one has landed; both are fractional."""
    waves = [np.exp(2j * np.pi * each) for each in (moved, x)]
    return np.argmax((waves[0] @ waves[1].conj().T).real, axis=1)
