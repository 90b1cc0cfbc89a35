"""Poisson's equation −∇²V = 4πρ, with open boundaries or with none.

V maximises ∫ρV − (1/8π) ∫|∇V|² over all space. On the boundary and beyond it, V is a multipole
series, whose coefficients are unknowns beside the interior dofs. So the operator is symmetric, and
the energy's error is of second order in every approximation made here.
"""

from collections.abc import Callable
from copy import copy
from typing import Protocol

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.multipoles import L_MAX, create_multipoles
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature

_STIFFNESS = 1 / (4 * np.pi)
_MAX_ITERATIONS = 200
_NEGLIGIBLE = 1e-22  # Ha
_SCREENING = 0.05  # of the longest wave's stiffness; it makes a crystal's preconditioner regular


class Coulomb(Protocol):
    """A way to the potential of a charge. Its methods are collective.

    Solving with a shallow copy leaves the solution of the original as it is.
    """

    space: LagrangeSpace

    @property
    def solution(self) -> Array:
        """The last potential, as a consistent vector of the space."""

    @property
    def multipoles(self) -> Array:
        """Its coefficients on the boundary; a slab's only one is its upper vacuum level."""

    @property
    def exterior_energy(self) -> float:
        """Its ∫ |∇V|² / 8π beyond the boundary."""

    def solve(self, density: Array, reduction: float) -> tuple[float, Array]:
        """Give the energy ½ ∫ρV, and V at the quadrature points.

        Args:
            density: At the quadrature points.
            reduction: Of the error, in the energy norm, from that of the last solution. A solver
                may do better.
        """

    def interact(self, densities: Array) -> Array:
        """Give ∫ρᵢVⱼ to a part in a thousand, for densities of shape (n, points).

        The last solution stays as it is.
        """

    def estimate_truncation(self) -> float:
        """Give how much the last energy is too low for a series that is cut short, in Ha."""


def interact_one_by_one(coulomb: Coulomb, quadrature: Quadrature, densities: Array) -> Array:
    """`Coulomb.interact`, by solving for each density."""
    spare = copy(coulomb)
    columns = [densities @ (quadrature.weights * spare.solve(x, 0.0)[1]) for x in densities]
    products = sum_over_ranks(quadrature.comm, columns)
    return (products + products.T) / 2


def find_background(quadrature: Quadrature, values: Array) -> float:
    """Give the mean of some values over a crystal; 0 if there is a vacuum. Collective."""
    lattice = quadrature.lattice
    return quadrature.integrate(values) / lattice.measure if lattice.rank == 3 else 0.0


class OpenPoisson:
    """A `Coulomb` solver that starts from its last solution. Its methods are collective.

    Args:
        centre: Of the multipoles; well inside the mesh.
        create_preconditioner: For the interior, from the space, the quadrature, and the factors of
            ∇u·∇v and u v.
        l_max: The highest multipole.
    """

    def __init__(
        self,
        space: LagrangeSpace,
        quadrature: Quadrature,
        centre: Array,
        create_preconditioner: Callable[..., Callable[[Array], Array]],
        l_max: int = L_MAX,
    ) -> None:
        self.space, self._quadrature = space, quadrature
        self.matrices = space.create_matrices(quadrature.cells, _STIFFNESS, 0.0)
        self._interior = create_preconditioner(space, quadrature, _STIFFNESS, self._find_shift())
        lifts, self._exterior = create_multipoles(space, quadrature, centre, l_max)
        # Nearly harmonic lifts all but decouple the multipoles from the interior.
        self._lifts = lifts - self._interior(self.matrices @ lifts)
        inside = sum_over_ranks(space.comm, self._lifts.T @ (self.matrices @ self._lifts))
        self._multipole_inverse = np.linalg.inv(inside + self._exterior)
        self._unknowns = np.zeros((space.size + len(inside), 1))

    @property
    def solution(self) -> Array:
        return self._unknowns[: self.space.size, 0]

    @property
    def multipoles(self) -> Array:
        return self._unknowns[self.space.size :, 0]

    @property
    def exterior_energy(self) -> float:
        return float(self.multipoles @ self._exterior @ self.multipoles / 2)

    def moved_to(self, quadrature: Quadrature) -> "OpenPoisson":
        """Give the solver for the mesh after a motion that keeps the boundary's cross-section."""
        moved = copy(self)
        moved._exterior = (
            self._exterior * quadrature.lattice.measure / self._quadrature.lattice.measure
        )
        moved._quadrature = quadrature
        moved.matrices = self.space.create_matrices(quadrature.cells, _STIFFNESS, 0.0)
        return moved

    def solve(self, density: Array, reduction: float = 1e-6) -> tuple[float, Array]:
        """Solve by conjugate gradients."""
        unknowns = self._unknowns = self._unknowns.copy()  # a copy of the solver keeps its own
        load = np.zeros_like(unknowns)
        load[: self.space.size, 0] = self.space.load(self._quadrature, density[None])
        residual = load - self._apply(unknowns)
        # The ranks' shares of a row nearly cancel, which single precision would not follow.
        self.space.halo.accumulate(residual[: self.space.size])[self.space.halo.owned :] = 0
        direction, error, target = np.zeros_like(unknowns), np.inf, 0.0
        for _ in range(_MAX_ITERATIONS):
            correction = self._precondition(residual)
            previous, error = error, self._dot(correction, residual)
            target = target or max(reduction**2 * error, _NEGLIGIBLE)
            if error <= _NEGLIGIBLE:
                break
            direction = correction + error / previous * direction
            image = self._apply(direction)
            step = error / self._dot(direction, image)
            unknowns += step * direction
            residual -= step * image
            # That is the error after this step, at the last step's rate.
            if previous < np.inf and error * min(error / previous, 1) <= target:
                break
        else:
            raise ConvergenceError("Poisson's equation did not converge; check the mesh's quality")
        energy = self._dot(unknowns, load + residual) / 2
        return energy, self.space.evaluate(self._quadrature, self.solution)

    def interact(self, densities: Array) -> Array:
        """Two sweeps of the preconditioner do, since the formula is stationary in V."""
        loads = np.zeros((len(self._unknowns), len(densities)))
        for column, density in zip(loads.T, densities, strict=True):
            column[: self.space.size] = self.space.load(self._quadrature, density[None])
        potentials = self._precondition(loads)
        potentials += self._precondition(loads - self._apply(potentials))
        half = potentials.T @ (loads - self._apply(potentials) / 2)
        return sum_over_ranks(self.space.comm, half + half.T)

    def estimate_truncation(self) -> float:
        """Nothing: this solver serves only where the charge keeps away from the boundary."""
        return 0.0

    def _find_shift(self) -> float:
        """The factor of u v in the preconditioner."""
        return 0.0

    def _dot(self, consistent: Array, partial: Array) -> float:
        return float(sum_over_ranks(self.space.comm, np.vdot(consistent, partial)))

    def _apply(self, unknowns: Array) -> Array:
        n, ranks = self.space.size, self.space.comm.size
        return np.vstack([self.matrices @ unknowns[:n], self._exterior @ unknowns[n:] / ranks])

    def _precondition(self, residual: Array) -> Array:
        n = self.space.size
        moments = sum_over_ranks(self.space.comm, self._lifts.T @ residual[:n] + residual[n:])
        multipoles = self._multipole_inverse @ moments
        return np.vstack([self._interior(residual[:n]) + self._lifts @ multipoles, multipoles])


def create_poisson(
    space: LagrangeSpace,
    quadrature: Quadrature,
    centre: Array,
    create_preconditioner: Callable[..., Callable[[Array], Array]],
) -> OpenPoisson:
    """Give the solver for the quadrature's lattice. Collective."""
    kind = CrystalPoisson if quadrature.lattice.rank == 3 else OpenPoisson
    return kind(space, quadrature, centre, create_preconditioner)


class CrystalPoisson(OpenPoisson):
    """With no boundary, a uniform background cancels the charge, and the potential's mean is 0."""

    def solve(self, density: Array, reduction: float = 1e-6) -> tuple[float, Array]:
        neutral = density - find_background(self._quadrature, density)
        energy, potential = super().solve(neutral, reduction)
        self._unknowns -= (mean := find_background(self._quadrature, potential))
        return energy, potential - mean

    def _find_shift(self) -> float:
        return (
            _SCREENING * _STIFFNESS * float(2 * np.pi / self._quadrature.lattice.lengths.max()) ** 2
        )
