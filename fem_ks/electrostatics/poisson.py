"""Poisson's equation −∇²V = 4πρ, with open boundaries or with none.

V maximises ∫ρV − (1/8π) ∫|∇V|² over all space. On the boundary and beyond it, V is a multipole
series, whose coefficients are unknowns beside the interior dofs. So the operator is symmetric, and
the energy's error is of second order in every approximation made here.
"""

from copy import copy

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.base import PERMITTIVITY, Electrostatics, Potential
from fem_ks.electrostatics.multipoles import L_MAX, create_multipoles
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.linalg.inverse.preconditioners import create_preconditioner

_MAX_ITERATIONS = 200
_NEGLIGIBLE = 1e-22  # Ha
_SCREENING = 0.05  # of the longest wave's stiffness; it makes a crystal's preconditioner regular


class Poisson(Electrostatics):
    """Conjugate gradients on the native kernels.

    A crystal has no boundary. There a uniform background cancels the charge, and V's mean is 0.

    Args:
        centre: Of the multipoles; well inside the mesh.
        l_max: The highest multipole.
    """

    def __init__(
        self, space: LagrangeSpace, quadrature: Quadrature, centre: Array, l_max: int = L_MAX
    ) -> None:
        super().__init__(space, quadrature)
        self.matrices = space.create_matrices(quadrature.cells, PERMITTIVITY, 0.0)
        lattice, shift = quadrature.lattice, 0.0
        if lattice.rank == 3:
            shift = _SCREENING * PERMITTIVITY * float(2 * np.pi / lattice.lengths.max()) ** 2
        self._interior = create_preconditioner(space, quadrature, PERMITTIVITY, shift)
        lifts, self._exterior = create_multipoles(space, quadrature, centre, l_max)
        # Nearly harmonic lifts all but decouple the multipoles from the interior.
        self._lifts = lifts - self._interior(self.matrices @ lifts)
        inside = sum_over_ranks(space.comm, self._lifts.T @ (self.matrices @ self._lifts))
        self._multipole_inverse = np.linalg.inv(inside + self._exterior)

    def moved_to(self, quadrature: Quadrature) -> "Poisson":
        """Give the solver for the mesh after a motion that keeps the boundary's cross-section."""
        moved = copy(self)
        moved._exterior = (
            self._exterior * quadrature.lattice.measure / self.quadrature.lattice.measure
        )
        moved.quadrature = quadrature
        moved.matrices = self.space.create_matrices(quadrature.cells, PERMITTIVITY, 0.0)
        return moved

    def solve(
        self, charge: Array, reduction: float = 1e-6, guess: Potential | None = None
    ) -> Potential:
        load = self._load((charge - self.find_background(charge))[None])
        unknowns = np.r_[guess.nodal, guess.series][:, None] if guess else np.zeros_like(load)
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
        nodal, series = np.split(unknowns[:, 0], [self.space.size])
        values = self.space.evaluate(self.quadrature, nodal)
        mean, outside = self.find_background(values), float(series @ self._exterior @ series / 2)
        return Potential(energy, values - mean, nodal - mean, series, outside)

    def interact(self, charges: Array) -> Array:
        """Two sweeps of the preconditioner do, since the formula is stationary in V."""
        loads = self._load(charges)
        potentials = self._precondition(loads)
        potentials += self._precondition(loads - self._apply(potentials))
        half = potentials.T @ (loads - self._apply(potentials) / 2)
        return sum_over_ranks(self.space.comm, half + half.T)

    def _load(self, charges: Array) -> Array:
        loads = np.zeros((self.space.size + len(self._exterior), len(charges)))
        for column, charge in zip(loads.T, charges, strict=True):
            column[: self.space.size] = self.space.load(self.quadrature, charge[None])
        return loads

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
