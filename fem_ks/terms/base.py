"""What the terms of the energy have in common.

A density has shape (spins, components, points): its value and, with 4 components, its gradient.
A potential is the energy's derivative, δE = ∫ potential · δdensity. It may have one spin where
the density has two, and one component where the density has four.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.sensitivity import Sensitivity
from fem_ks.terms.species import Species


@dataclass(frozen=True, eq=False)
class Ions:
    """The atoms' species, and their positions in bohr; shape (atoms, 3)."""

    species: tuple[Species, ...]
    positions: Array

    def __len__(self) -> int:
        return len(self.species)

    @property
    def charges(self) -> Array:
        return np.array([species.charge for species in self.species])

    def items(self) -> list[tuple[Species, Array]]:
        """Each atom's species and position."""
        return list(zip(self.species, self.positions, strict=True))


class DensityTerm(Protocol):
    """A term that depends on the orbitals through the density alone. Its methods are collective."""

    name: str

    def evaluate(self, density: Array) -> tuple[float, Array]:
        """Give the energy and the potential."""

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        """Add the energy's derivative with the density's values at the points held fixed."""


def total_density(density: Array) -> Array:
    """The values of the density of both spins; shape (points,)."""
    return density[0, 0] if len(density) == 1 else density[0, 0] + density[1, 0]
