"""The kinds of term in the energy. All methods of a term are collective.

A term never changes. Where it has to follow the density or the orbitals, it gives a new term.

A density has shape (spins, components, points): its value, with 4 components its gradient, and
with 5 also τ = ½ Σ f |∇ψ|².
A potential is the energy's derivative, δE = ∫ potential · δdensity. It may have one spin where
the density has two, and fewer components.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from fem_ks.atoms.species import Species
from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.crystal.lattice import OPEN, Lattice
from fem_ks.crystal.symmetry import Symmetry
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.ufl.assembly import AssembledMatrix
from fem_ks.linalg.blocks.products import LowRank

FULL = 1 - 1e-6  # the share from which on a state counts as full


@dataclass(frozen=True, eq=False)
class Ions:
    """The atoms' species, and their positions in bohr; shape (atoms, 3)."""

    species: tuple[Species, ...]
    positions: Array
    lattice: Lattice = OPEN

    def __len__(self) -> int:
        return len(self.species)

    @property
    def charges(self) -> Array:
        return np.array([species.charge for species in self.species])

    @property
    def levels(self) -> list[float]:
        """Those of each kind's free atom."""
        return [each.eigenvalue for kind in set(self.species) for each in kind.atom.orbitals]

    @property
    def deepest_level(self) -> float:
        """The lowest of those; with no atoms, 0."""
        return min(self.levels, default=0.0)

    @property
    def are_ultrasoft(self) -> bool:
        """Whether any of them is."""
        return any(species.augmentation for species in self.species)

    def items(self) -> list[tuple[Species, Array]]:
        """Each atom's species and position."""
        return list(zip(self.species, self.positions, strict=True))


class FieldTerm(ABC):
    """A term that depends on the orbitals through fields at the points alone, if at all."""

    name: str

    @abstractmethod
    def evaluate(self, density: Array) -> tuple[float, Array]:
        """Give the energy and the potential."""

    @abstractmethod
    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        """Add the energy's derivative with the density's values at the points held fixed."""

    def linearise(self, density: Array) -> Self:
        """Give a term that holds whatever `apply_kernel` needs again and again at a density."""
        return self

    def apply_kernel(self, density: Array, change: Array) -> Array:
        """Give the potential's derivative along a change of the density. A linear term has none."""
        return create_no_potential(density)

    def estimate_curvature(self, density: Array, changes: Sequence[Array]) -> Array | float:
        """Give about the second derivatives along some changes of each spin's density.

        They only guide a search, so a term whose share is small may leave them at 0.

        Args:
            changes: For each spin, their values; shape (changes, points).
        """
        return 0.0

    def advance(self, density: Array) -> tuple[Self, float, Array]:
        """Like `evaluate`, but first give a term that holds whatever had to be solved for.

        That one has a head start on a similar density, and is the one to ask for forces.
        """
        return self, *self.evaluate(density)

    def tighten(self) -> Self:
        """Give a term that solves well enough to compare the energies of nearby densities."""
        return self

    def measure_shift(self, density: Array, earlier: Self) -> tuple[Self, float]:
        """`advance` if its potential is long-ranged, and give by how much that moves the levels."""
        return self, 0.0

    def itemise(self, energy: float) -> dict[str, float]:
        """Share the energy that `advance` gave out among the names in a result."""
        return {self.name: energy}


@dataclass(frozen=True, eq=False)
class States:
    """One channel's orbitals, as the columns of a consistent block, their electrons and their ε."""

    spin: int
    block: Array
    occupations: Array
    kpoint: KPoint = GAMMA
    levels: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Image:
    """An operator times some orbitals, to be tested with the functions of another space.

    Attributes:
        spin, kpoint: Of the orbitals.
        fields: The factors of a test function's value and gradient; shape (columns, 4, points).
        loads: What has been integrated already, as a partial block.
    """

    space: LagrangeSpace
    spin: int
    fields: Array
    loads: Array
    kpoint: KPoint = GAMMA


class OperatorTerm(ABC):
    """A term E = Σ f ⟨ψ|A|ψ⟩ + offset.

    Attributes:
        couples_spins: Whether A acts on whole spinors, and not on each component by itself.
    """

    name: str
    couples_spins = False

    @property
    def offset(self) -> float:
        """The part of the energy that stays the same while A does."""
        return 0.0

    @abstractmethod
    def get_operator(self, spin: int, kpoint: KPoint = GAMMA) -> LowRank | AssembledMatrix:
        """Give A."""

    def compute_energy(self, states: States) -> float:
        """Give one channel's Σ f ⟨ψ|A|ψ⟩."""
        operator = self.get_operator(states.spin, states.kpoint)
        return float(operator.compute_expectations(states.block) @ states.occupations)

    @abstractmethod
    def add_sensitivity(self, channels: Sequence[States], sensitivity: Sensitivity) -> None:
        """Add the energy's derivative with the coefficients held fixed."""

    @abstractmethod
    def add_image(self, block: Array, image: Image) -> None:
        """Add A ψ, for the error estimate."""

    def estimate_quadrature_error(self, block: Array, occupations: Array) -> float:
        """Give the energy's error from any rule of its own."""
        return 0.0


class DependentTerm(OperatorTerm):
    """An operator term that is a function of a few *variables*, each linear in the density matrix.

    The loop mixes them with the density. They have shape (spins, variables), and A is their sum,
    weighted by the energy's slopes.

    Attributes:
        guess: The free atoms' variables.
    """

    guess: Array

    @abstractmethod
    def measure(self, left: Array, right: Array, kpoint: KPoint = GAMMA) -> Array:
        """Give the variables of one electron in |left⟩⟨right|, for each pair of columns."""

    @abstractmethod
    def evaluate(self, variables: Array) -> tuple[float, Array]:
        """Give the energy and its slopes."""

    @abstractmethod
    def apply_kernel(self, variables: Array, change: Array) -> Array:
        """Give the slopes' derivative along a change of the variables."""

    @abstractmethod
    def symmetrise(self, variables: Array, symmetry: Symmetry) -> Array:
        """Give those of the whole zone, from a sum over k-points that stand for it."""

    @abstractmethod
    def with_slopes(self, slopes: Array) -> Self:
        """Give the term whose operator has some slopes."""


class HeldKernel(Protocol):
    """That of a `HeldTerm`, at some full states Ψ."""

    def apply_kernel(self, change: Array) -> tuple[Array, Array]:
        """Give the derivative of A Ψ along a change X of the states.

        It comes in two partial blocks: from A X and the change X Ψᵀ of the density matrix, and from
        its transpose. The lower the rank of X, the cheaper they are.
        """


class HeldTerm(OperatorTerm):
    """An operator term that is made of the orbitals, at so high a cost that the loop holds it.

    Attributes:
        stand_in: What takes its place until there are orbitals to make it of.
        strength: About its share of all exchange.
    """

    stand_in: FieldTerm
    strength: float

    @abstractmethod
    def localise(self, block: Array) -> Array:
        """Give the orthonormal sums of some full states that it is cheapest to make of."""

    @abstractmethod
    def rebuild(self, spin: int, block: Array, shares: Array, is_like_last: bool) -> Self:
        """Give the term whose operator for a spin is made of some states, and is exact on them."""

    @abstractmethod
    def linearise(self, block: Array, is_for_many: bool = False) -> HeldKernel:
        """Give its kernel at one spin's full states, which had best be localised."""

    @abstractmethod
    def release(self) -> Self:
        """Give the same operator without what the error estimate needs, to make room."""

    @abstractmethod
    def describe(self) -> str:
        """Give a line for the log."""


type EnergyTerm = FieldTerm | OperatorTerm


def create_no_potential(density: Array) -> Array:
    """The potential of a term that does not depend on the density."""
    return density[:1, :0]


def total_density(density: Array) -> Array:
    """The values of the density of both spins; shape (points,)."""
    return density[0, 0] if len(density) == 1 else density[0, 0] + density[1, 0]
