"""What the Hamiltonian asks of an engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem.enriched.basis import Basis
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.fem.ufl.assembly import AssembledMatrix
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.linalg.blocks.pencil import Matrix, Pencil
from fem_ks.linalg.blocks.products import LowRank

type Operators = Sequence[LowRank | AssembledMatrix]


@dataclass(frozen=True, eq=False)
class Assembled:
    """A potential, and each spin's T + V in the form that its engine keeps."""

    potential: Array
    by_spin: Sequence[Any]


class Engine(Protocol):
    """The kinetic, mass and potential matrices on a discretisation. All of it is collective.

    A potential is one spin's: V, maybe h and maybe t, for ∫ V u v + h·∇(u v) + ½ t ∇u·∇v.
    """

    @property
    def basis(self) -> Basis: ...

    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def mass(self) -> Matrix: ...

    def assemble(self, potential: Array, earlier: Assembled | None = None) -> Assembled:
        """Give T + V for each spin. Adding the change to earlier matrices may be quicker."""

    def assemble_change(self, potential: Array) -> Callable[[KPoint], Matrix]:
        """Give the matrix of a potential alone, to single precision, for any k-point."""

    def create_pencil(
        self, assembled: Assembled, spin: int, operators: Operators, kpoint: KPoint = GAMMA
    ) -> Pencil:
        """Give a channel's eigenproblem, with the operator terms added."""

    def compute_density(self, orbitals: Orbitals, components: int) -> Array:
        """Give the field of their density, well enough for a step of the loop."""

    def apply_at_points(
        self, block: Array, shifted: Array, potential: Array, kpoint: KPoint = GAMMA
    ) -> Array:
        """Give `Image.fields` for T + V on a block, less M on the block ``shifted``."""

    def create_sensitivity(self) -> Sensitivity:
        """Start a derivative of the energy."""

    def add_sensitivity(
        self, orbitals: Sequence[Orbitals], potential: Array, sensitivity: Sensitivity
    ) -> None:
        """Add the change, through the basis, of T − Σ f ε ⟨ψ|ψ⟩ and of one spin's density."""
