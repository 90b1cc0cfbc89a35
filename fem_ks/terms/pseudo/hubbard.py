"""Dudarev's correction: E = Σ U/2 tr(n − n²), over atoms and spins.

n_mm′ = Σ f ⟨φ_m|ψ⟩⟨ψ|φ_m′⟩, where φ are the free atom's d or f orbitals, not orthogonalised.
Dudarev, Botton, Savrasov, Humphreys and Sutton, Phys. Rev. B 57, 1505 (1998).
"""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Self

import numpy as np

from fem_ks.atoms.species import Species
from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.crystal.symmetry import Symmetry
from fem_ks.fem.enriched.basis import Basis
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.linalg.blocks.products import LowRank
from fem_ks.pseudo.free_atom.atom import FreeOrbital
from fem_ks.terms.base import DependentTerm, Image, Ions, States
from fem_ks.terms.pseudo.projectors import create_projectors

# The orbitals end at 10 bohr, as pw.x's do. In a lattice their tails add up: 3e-4 Ha in copper.
_EDGE = (9.7, 10.3)
_PARTLY = 0.15  # an orbital is partly filled if it is further than this from full and from empty
_BIAS = 1e-5  # of n; it chooses among equal orbitals, as rounding otherwise would


def find_hubbard_shell(species: Species) -> FreeOrbital:
    """Give the free atom's open f shell, else its open d shell, else its highest of either."""
    shells = [each for each in species.valence if each.l >= 2 and each.occupation > 0]
    if not shells:
        raise InputError(f"--hubbard: {species.symbol} has no d or f shell among its valence")
    is_open = [each for each in shells if each.occupation < 4 * each.l + 2]
    if is_open:
        return max(is_open, key=lambda each: each.l)
    return max(shells, key=lambda each: each.eigenvalue)


class Hubbard(DependentTerm):
    """Its variables are the atoms' matrices n, times the electrons in a full state.

    Args:
        strengths: U of each element, in Ha.
        moments: Those that the atoms start with.
    """

    name = "hubbard"

    def __init__(
        self,
        basis: Basis,
        ions: Ions,
        strengths: Mapping[str, float],
        spins: int,
        moments: Array | None,
    ) -> None:
        shells = {s: find_hubbard_shell(s) for s in set(ions.species) if s.symbol in strengths}
        tables = {
            species: species.tabulate_shell(shell, _EDGE) for species, shell in shells.items()
        }
        atoms = {atom: each for atom, each in enumerate(ions.species) if each in shells}
        self._projectors = create_projectors(basis, ions, {a: tables[s] for a, s in atoms.items()})
        self._atoms = list(atoms)
        self._sizes = [tables[each].size for each in atoms.values()]
        squares = np.square(self._sizes)
        self._strengths = np.repeat([strengths[each.symbol] for each in atoms.values()], squares)
        self._identity = np.concatenate([np.eye(size).ravel() for size in self._sizes])
        filled = [shells[each].occupation / tables[each].size / spins for each in atoms.values()]
        split = [
            0 if moments is None else moments[a] / tables[s].size / 2 for a, s in atoms.items()
        ]
        shares = np.array(
            [np.add(filled, split), np.subtract(filled, split)] if spins == 2 else [filled]
        )
        self.guess = self._identity * np.clip(shares, 0, 2 / spins).repeat(squares, axis=1)
        self._couplings = self._split(0 * self.guess)

    def measure(self, left: Array, right: Array, kpoint: KPoint = GAMMA) -> Array:
        """Give the real part, which is all that is left of it with −k."""
        pairs = zip(*map(self.get_operator(0, kpoint).project, (left, right)), strict=True)
        products = [(a[:, None] * b.conj() + b[:, None] * a.conj()).real for a, b in pairs]
        return np.vstack([each.reshape(len(each) ** 2, -1) for each in products]) / 2

    def evaluate(self, variables: Array) -> tuple[float, Array]:
        weight = 2 / len(variables)
        n = variables / weight
        energy = weight * np.sum(self._strengths * n * (self._identity - n)) / 2
        return float(energy), self._strengths * (self._identity / 2 - n)

    def apply_kernel(self, variables: Array, change: Array) -> Array:
        return -self._strengths * change * len(variables) / 2

    def symmetrise(self, variables: Array, symmetry: Symmetry) -> Array:
        blocks = dict(zip(self._atoms, self._split(variables), strict=True))
        for size in set(self._sizes):
            alike = {atom: n for atom, n in blocks.items() if n.shape[1] == size}
            blocks |= symmetry.average_matrices(alike, size // 2)
        return _join(blocks.values())

    def list_occupations(self, variables: Array) -> list[tuple[int, Array]]:
        """Give each atom's number, and the eigenvalues of its n; shape (spins, orbitals)."""
        blocks = self._split(variables * len(variables) / 2)
        return [*zip(self._atoms, map(np.linalg.eigvalsh, blocks), strict=True)]

    def polarise(self, variables: Array) -> Array | None:
        """Give the variables with each shell's partly filled orbitals filled one after another.

        That is None if no shell has two of them for one spin.
        """
        weight, blocks, is_changed = 2 / len(variables), self._split(variables.copy()), False
        for matrix in (each for block in blocks for each in block):
            bias = np.random.default_rng(0).normal(scale=_BIAS, size=matrix.shape)
            n, orbitals = np.linalg.eigh(matrix / weight + bias + bias.T)
            if len(partly := np.flatnonzero(abs(n - 0.5) < 0.5 - _PARTLY)) > 1:
                n[partly[::-1]] = np.clip(n[partly].sum() - np.arange(len(partly)), 0, 1)
                matrix[:], is_changed = weight * n * orbitals @ orbitals.T, True
        return _join(blocks) if is_changed else None

    def with_slopes(self, slopes: Array) -> Self:
        other = copy(self)
        other._couplings = self._split(slopes)
        return other

    def _split(self, slopes: Array) -> list[Array]:
        parts = np.hsplit(slopes, np.cumsum(np.square(self._sizes))[:-1])
        return [D.reshape(-1, n, n) for D, n in zip(parts, self._sizes, strict=True)]

    def get_operator(self, spin: int, kpoint: KPoint = GAMMA) -> LowRank:
        return self._projectors.couple([each[spin] for each in self._couplings], kpoint)

    def add_sensitivity(self, channels: Sequence[States], sensitivity: Sensitivity) -> None:
        self._projectors.add_sensitivity(self.get_operator, channels, sensitivity)

    def add_image(self, block: Array, image: Image) -> None:
        self._projectors.add_image(self.get_operator(image.spin, image.kpoint), block, image)


def _join(blocks: Iterable[Array]) -> Array:
    return np.hstack([each.reshape(len(each), -1) for each in blocks])
