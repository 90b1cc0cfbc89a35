"""What the Hartree term asks of a solver of Poisson's equation. All of it is collective."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.medium import PERMITTIVITY, Medium
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature


@dataclass(frozen=True, eq=False)
class Potential:
    """The electrostatic potential V of a charge ρ.

    Attributes:
        energy: ½ ∫ρV.
        values: At the quadrature points.
        nodal: As a consistent vector of the solver's space.
        series: The coefficients of any series that continues it, such as the multipoles.
        exterior_energy: The part of the energy whose field lies beyond the boundary.
    """

    energy: float
    values: Array
    nodal: Array
    series: Array
    exterior_energy: float = 0.0


@dataclass(frozen=True, eq=False)
class Stripped:
    """A solution without its surroundings, and what they add.

    Attributes:
        energies: Of the surroundings, by name; and as ``hartree``, what a finer space adds.
        nodal: In the orbitals' space: the whole potential, and then any part that is theirs.
        edge: The least potential at the edge of the orbitals' mesh, if they set it.
    """

    bare: Potential
    energies: dict[str, float]
    nodal: Array
    edge: float | None = None


class Electrostatics(ABC):
    """A solver, which keeps nothing from one charge to the next.

    V maximises ∫ρV − ½ ∫ε|∇V|², so the forces and the residual follow from V alone.
    """

    def __init__(self, space: LagrangeSpace, quadrature: Quadrature) -> None:
        self.space, self.quadrature = space, quadrature

    @abstractmethod
    def solve(
        self, charge: Array, reduction: float = 1e-6, guess: Potential | None = None
    ) -> Potential:
        """Give the potential of a charge at the quadrature points.

        Args:
            reduction: Of the guess's error, in the energy norm. A solver may do better.
        """

    def respond(self, change: Array, reduction: float) -> Array:
        """Give the change of the potential at the points, for a change of the charge."""
        return self.solve(change, reduction).values

    def for_light(self) -> "Electrostatics":
        """Give the same with only what can follow a quick change."""
        return self

    def strip(self, charge: Array, V: Potential) -> "Stripped":
        """Part a solution into that of the same charge in empty space, and the rest."""
        return Stripped(V, {}, V.nodal[:, None])

    def interact(self, charges: Array) -> Array:
        """Give ∫ρᵢVⱼ to a part in a thousand, for charges of shape (n, points)."""
        weights = self.quadrature.weights
        columns = [charges @ (weights * self.solve(each).values) for each in charges]
        products = sum_over_ranks(self.space.comm, columns)
        return (products + products.T) / 2

    def add_sensitivity(self, charge: Array, V: Potential, sensitivity: Sensitivity) -> None:
        """Add the energy's derivative, with the charge's values at the points held fixed."""
        # Beyond a wire's boundary, the field's energy goes with the length.
        outside = V.exterior_energy / self.space.comm.size
        sensitivity.strain -= outside * (np.eye(3) - self.quadrature.lattice.across)
        sensitivity.add_energy_density((charge - self.find_background(charge)) * V.values)
        sensitivity.add_stiffness(self.space, V.nodal, -PERMITTIVITY / 2)

    def load_residual(
        self, charge: Array, V: Potential, finer: LagrangeSpace
    ) -> tuple[CellMatrices, Array]:
        """Give the operator in a space of higher degree, and the residual there."""
        matrices = finer.create_matrices(self.quadrature.cells, PERMITTIVITY, 0.0, np.float32)
        nodal = np.zeros((finer.size, 1), np.float32)
        nodal[finer.dofs, 0] = V.nodal[self.space.dofs] @ self.space.tabulate(finer.node_hats)
        source = charge - self.find_background(charge)
        return matrices, finer.load(self.quadrature, source[None])[:, None] - matrices @ nodal

    def estimate_truncation(self, charge: Array, V: Potential) -> float:
        """Give by how much the energy is too low because the series is cut short, in Ha."""
        return 0.0

    def find_background(self, values: Array) -> float:
        """Give the mean of some values over a crystal; 0 if there is a vacuum."""
        lattice = self.quadrature.lattice
        return self.quadrature.integrate(values) / lattice.measure if lattice.rank == 3 else 0.0


class FormSolver(Electrostatics):
    """A solver of the weak form, in any medium. Its unknowns are the nodal values, then a series.

    Attributes:
        exterior: The series' matrix beyond the boundary.
    """

    exterior: Array

    def __init__(self, space: LagrangeSpace, quadrature: Quadrature, medium: Medium) -> None:
        super().__init__(space, quadrature)
        self.medium = medium

    @abstractmethod
    def multiply(self, nodal: Array) -> Array:
        """Apply the form within the mesh to a consistent block."""

    @abstractmethod
    def minimise(
        self, load: Array, start: Array, reduction: float, floor: float = 0.0
    ) -> tuple[Array, float]:
        """Give the unknowns for a partial load, and the energy. Conductors keep their start.

        Args:
            floor: An error of the energy below which there is no need to go.
        """

    @abstractmethod
    def moved_to(self, quadrature: Quadrature, medium: Medium, centre: Array) -> "FormSolver":
        """Give the solver for the mesh after a motion that keeps the boundary's cross-section."""

    def solve(
        self, charge: Array, reduction: float = 1e-6, guess: Potential | None = None
    ) -> Potential:
        """A crystal has no boundary. There a background cancels the charge, and V's mean is 0."""
        load = np.r_[
            self._load(charge - self.find_background(charge)), 0 * self.exterior.diagonal()
        ]
        start = np.r_[guess.nodal, guess.series] if guess else np.zeros_like(load)
        unknowns, energy = self.minimise(load, start, reduction)
        nodal, series = np.split(unknowns, [self.space.size])
        values = self.space.evaluate(self.quadrature, nodal)
        mean, outside = self.find_background(values), float(series @ self.exterior @ series / 2)
        return Potential(energy, values - mean, nodal - mean, series, outside)

    def _load(self, charge: Array) -> Array:
        return self.space.load(self.quadrature, charge[None])

    def _apply(self, unknowns: Array) -> Array:
        n, ranks = self.space.size, self.space.comm.size
        return np.vstack([self.multiply(unknowns[:n]), self.exterior @ unknowns[n:] / ranks])

    def _dot(self, consistent: Array, partial: Array) -> float:
        return float(sum_over_ranks(self.space.comm, np.vdot(consistent, partial)))
