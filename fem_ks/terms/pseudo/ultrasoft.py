"""The nonlocal pseudopotential, when some of its atoms are ultrasoft.

Their orbitals are normalised with S = M + P q Pᴴ, and the density has their augmentation. Through
that, the potential screens D: it becomes D⁰ + ∫ V Q, for each spin.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem.enriched.basis import Basis
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.linalg.blocks.products import LowRank
from fem_ks.terms.base import Image, Ions, States
from fem_ks.terms.pseudo.augmentation import AugmentationCharges, AugmentingTerm
from fem_ks.terms.pseudo.projectors import Nonlocal

_OVERLAP = -1  # stands for a spin, in states that P q Pᴴ is to act on


class Ultrasoft(Nonlocal, AugmentingTerm):
    """Its energy is that of D⁰, as the field terms hold the rest."""

    def __init__(self, basis: Basis, ions: Ions) -> None:
        super().__init__(basis, ions)
        self._quadrature = basis.quadrature
        self.charges = AugmentationCharges(ions)
        atoms = [atom for atom, species in enumerate(ions.species) if species.projectors]
        # For each ultrasoft atom: its place among those with projectors, and among the moments.
        self._parts = [
            (atoms.index(atom), self.charges.places[atom], each.weights)
            for atom, each in self.charges.tables.items()
        ]
        self._bare = [ions.species[atom].coupling for atom in atoms]
        overlaps = [np.zeros_like(D) for D in self._bare]
        for atom, each in self.charges.tables.items():
            overlaps[atoms.index(atom)] = each.charges
        self._by_spin = {_OVERLAP: overlaps}

    def with_screening(self, screening: Array) -> Self:
        other = copy(self)
        other.screening, other._by_spin = screening, dict(self._by_spin)
        for spin, slopes in enumerate(screening):
            couplings = other._by_spin[spin] = list(self._bare)
            for part, place, weights in self._parts:
                couplings[part] = couplings[part] + np.tensordot(slopes[place], weights, 1)
        return other

    def get_operator(self, spin: int, kpoint: KPoint = GAMMA) -> LowRank:
        return self._projectors.couple(self._by_spin[spin], kpoint)

    def get_overlap(self, kpoint: KPoint = GAMMA) -> LowRank:
        return self.get_operator(_OVERLAP, kpoint)

    def compute_energy(self, states: States) -> float:
        bare = self._projectors.couple(self._bare, states.kpoint)
        return float(bare.compute_expectations(states.block) @ states.occupations)

    def measure(self, channels: Iterable[States]) -> Array:
        moments = np.zeros(self.charges.size)
        own = [each for each in self._parts if self._projectors.is_owned[each[0]]]
        for states in channels:
            overlaps = self.get_overlap(states.kpoint).project_nearby(states.block)
            for part, place, weights in own:
                occupancy = (overlaps[part] * states.occupations @ overlaps[part].conj().T).real
                moments[place] += np.tensordot(weights, occupancy)
        return sum_over_ranks(self._quadrature.comm, moments)

    def measure_pairs(self, block: Array) -> Array:
        overlaps = self.get_overlap().project(np.ascontiguousarray(block))
        return np.vstack([overlaps[p].T @ weights @ overlaps[p] for p, _, weights in self._parts])

    def add_sensitivity(self, channels: Sequence[States], sensitivity: Sensitivity) -> None:
        """Through the projectors, of the screened operator and of −Σ f ε ⟨ψ|S|ψ⟩."""
        constraints = [
            replace(each, spin=_OVERLAP, occupations=-each.occupations * each.levels)
            for each in channels
        ]
        super().add_sensitivity([*channels, *constraints], sensitivity)

    def add_overlap_image(self, block: Array, image: Image) -> None:
        self._projectors.add_image(self.get_overlap(image.kpoint), block, image)


def create_nonlocal(basis: Basis, ions: Ions) -> Nonlocal:
    """Give the term of the kind that the atoms need."""
    return (Ultrasoft if ions.are_ultrasoft else Nonlocal)(basis, ions)
