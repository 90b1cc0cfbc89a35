"""The part of the electrostatic energy that the positions alone decide: Σ ZZ′/R − ½ (ρ⁰|ρ⁰)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fem_ks.atoms.neutral_atom import NeutralAtom
from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.ewald import sum_ewald
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.terms.base import FieldTerm, Ions, create_no_potential

_STEP = 1e-3  # bohr; central differences of the pair energy are then good to about 1e-7


@dataclass(frozen=True, eq=False)
class _Neighbours:
    """The images of earlier atoms of one species, and of the atom itself, that overlap an atom.

    Attributes:
        weights: ½ for its own images, since each of those pairs comes twice.
    """

    own: NeutralAtom
    other: NeutralAtom
    first: int
    second: Indices
    shifts: Indices
    offsets: Array
    weights: Array

    def interact(self, step: float = 0.0) -> Array:
        """Give each pair's energy, with the distance longer by a step."""
        distances, place = np.unique(
            np.linalg.norm(self.offsets, axis=1).round(12), return_inverse=True
        )
        return self.weights * self.own.interact(self.other, distances + step)[place]


class IonPairs(FieldTerm):
    """See `fem_ks.atoms.neutral_atom`. The ranks share the pairs out.

    Neutral atoms interact only where they overlap, so a lattice needs no Ewald sum for the total.
    """

    name = "ion_ion"

    def __init__(self, comm: MPI.Comm, ions: Ions) -> None:
        self._comm, self._ions = comm, ions
        self._screened = float(
            sum_over_ranks(comm, sum(each.interact().sum() for each in self._list_pairs()))
        )
        self._energy = self._screened - sum(species.neutral.self_energy for species in ions.species)

    def evaluate(self, density: Array) -> tuple[float, Array]:
        return self._energy, create_no_potential(density)

    def itemise(self, energy: float) -> dict[str, float]:
        among_clouds = self._repulsion - energy
        return {self.name: self._repulsion, "hartree": among_clouds, "local": -2 * among_clouds}

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        for each in self._list_pairs():
            slopes = (each.interact(_STEP) - each.interact(-_STEP)) / (2 * _STEP)
            gradients = (slopes / np.linalg.norm(each.offsets, axis=1))[:, None] * each.offsets
            sensitivity.add_images(each.second, each.shifts, gradients)
            sensitivity.atoms[each.first] -= gradients.sum(axis=0)

    @cached_property
    def _repulsion(self) -> float:
        """That of the bare ions. A slab's or a wire's is infinite, so those keep their clouds."""
        lattice, positions, charges = self._ions.lattice, self._ions.positions, self._ions.charges
        if lattice:
            return sum_ewald(lattice, positions, charges) if lattice.rank == 3 else self._screened
        distances = (np.linalg.norm(positions[:n] - x, axis=1) for n, x in enumerate(positions))
        return float(sum(charges[len(r)] * charges[: len(r)] @ (1 / r) for r in distances))

    def _list_pairs(self) -> Iterator[_Neighbours]:
        species, positions, lattice = self._ions.species, self._ions.positions, self._ions.lattice
        members = {kind: np.flatnonzero([each is kind for each in species]) for kind in species}
        for first in range(self._comm.rank, len(species), self._comm.size):
            for kind, atoms in members.items():
                own, atoms = species[first].neutral, atoms[atoms <= first]
                reach = own.reach + kind.neutral.reach
                index, shifts, offsets = lattice.find_images(
                    positions[atoms] - positions[first], reach
                )
                is_apart = offsets.any(axis=1)
                second, shifts, offsets = (
                    atoms[index[is_apart]],
                    shifts[is_apart],
                    offsets[is_apart],
                )
                if len(second):
                    weights = np.where(second == first, 0.5, 1.0)
                    yield _Neighbours(own, kind.neutral, first, second, shifts, offsets, weights)
