"""The share of each atom's shells in a state, in Löwdin's orthogonalised free-atom orbitals.

Löwdin, J. Chem. Phys. 18, 365 (1950). What those do not span is the *spilling* of Sánchez-Portal,
Artacho and Soler, Solid State Commun. 95, 685 (1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.symmetry import Symmetry
from fem_ks.kohn_sham.operators.atomic_guess import AtomicGuess
from fem_ks.kohn_sham.operators.bloch_guess import BlochGuess
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Channel
from fem_ks.radial.configuration import LETTERS
from fem_ks.terms.base import Ions

_LEFT_OUT = 1e-5  # electrons of an atom's orbitals, beyond the radius at which they end in a cell
_DEPENDENT = 1e-7  # an eigenvalue of the orbitals' overlap; below it is only rounding


@dataclass(frozen=True)
class Shell:
    """One of an atom's, such as ``3d``, which has so many orbitals."""

    atom: int
    symbol: str
    label: str
    size: int

    def describe(self) -> dict[str, Any]:
        return {"atom": self.atom, "symbol": self.symbol, "shell": self.label}


def list_shells(ions: Ions) -> list[Shell]:
    """Give those of all atoms, in the order of the weights."""
    return [
        Shell(atom, species.symbol, f"{each.n}{LETTERS[each.l]}", 2 * each.l + 1)
        for atom, species in enumerate(ions.species)
        for each in species.shells
    ]


def share_among_equals(weights: Array, shells: Sequence[Shell], symmetry: Symmetry | None) -> Array:
    """Give weights (..., shells) at a k-point their mean over all that it stands for."""
    if not symmetry:
        return weights
    places = {(each.atom, each.label): place for place, each in enumerate(shells)}
    images = ([places[atoms[x.atom], x.label] for x in shells] for atoms in symmetry.atoms)
    return sum((weights[..., each] for each in images), 0 * weights) / len(symmetry)


class Projector:
    """It weighs the states of a Hamiltonian, at any k-point. Collective, within a pool."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        system, ions = hamiltonian.system, hamiltonian.model.ions
        self._hamiltonian, self.shells = hamiltonian, list_shells(ions)
        self._firsts = np.cumsum([0, *(each.size for each in self.shells[:-1])])
        if ions.lattice:
            self._sum_orbitals = BlochGuess(system.basis, ions, _LEFT_OUT).sum_orbitals
        else:
            chosen = [each.are_orbitals for species in ions.species for each in species.enrichment]
            guess = AtomicGuess(system.basis, ions, system.discretisation)
            self._sum_orbitals = lambda kpoint: guess.tabulate_sites(chosen)

    def weigh(self, channel: Channel, block: Array) -> Array:
        """Give each shell's share in a channel's states; shape (states, shells)."""
        hamiltonian, orbitals = self._hamiltonian, self._sum_orbitals(channel.kpoint)
        mass = hamiltonian.system.scalar_mass
        if any(channel.kpoint):
            mass = hamiltonian.create_pencil(replace(channel, has_spinors=False)).mass
        loads = (mass @ orbitals).conj().T
        overlap, products = (
            sum_over_ranks(hamiltonian.system.comm, loads @ x)
            for x in (orbitals, channel.split(block))
        )
        values, vectors = np.linalg.eigh(overlap)
        values, vectors = values[values > _DEPENDENT], vectors[:, values > _DEPENDENT]
        shares = abs(vectors / np.sqrt(values) @ (vectors.conj().T @ products)) ** 2
        if channel.has_spinors:
            shares = shares.reshape(len(shares), 2, block.shape[1], -1).sum(axis=(1, 3))
        return np.add.reduceat(shares, self._firsts).T
