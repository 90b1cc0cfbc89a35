"""Poisson's equation −∇·(ε∇V) = 4πρ, with open boundaries or with none.

V maximises ∫ρV − (1/8π) ∫ε|∇V|² over all space. On the boundary and beyond it, V is a multipole
series, whose coefficients are unknowns beside the interior dofs. So the operator is symmetric, and
the energy's error is of second order in every approximation made here.
"""

from copy import copy

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.base import FormSolver
from fem_ks.electrostatics.medium import PERMITTIVITY, VACUUM, Medium
from fem_ks.electrostatics.multipoles import L_MAX, create_multipoles
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.linalg.inverse.preconditioners import Helmholtz, Operator, create_preconditioner

_MAX_ITERATIONS = 500
_NEGLIGIBLE = 1e-22  # Ha
_SCREENING = 0.05  # of the longest wave's stiffness; it makes a crystal's preconditioner regular


class Poisson(FormSolver):
    """Conjugate gradients on the native kernels.

    Args:
        centre: Of the multipoles; well inside the mesh.
        l_max: The highest multipole.
    """

    def __init__(
        self,
        space: LagrangeSpace,
        quadrature: Quadrature,
        centre: Array,
        l_max: int = L_MAX,
        medium: Medium = VACUUM,
    ) -> None:
        super().__init__(space, quadrature, medium)
        self.matrices = medium.create_matrices(space, quadrature)
        operator: Operator = medium
        if (lattice := quadrature.lattice).rank == 3:
            shift = _SCREENING * PERMITTIVITY * float(2 * np.pi / lattice.lengths.max()) ** 2
            operator = Helmholtz(PERMITTIVITY, shift)
        self._interior = create_preconditioner(space, quadrature, operator)
        lifts, self.exterior = create_multipoles(space, quadrature, centre, l_max, medium.exterior)
        # Nearly harmonic lifts all but decouple the multipoles from the interior.
        self._lifts = lifts - self._interior(self.multiply(lifts)) if lifts.shape[1] else lifts
        if lattice and medium.exterior.capacitances.any():  # a constant costs next to nothing
            self._lifts += (1 - self._lifts.sum(axis=1, keepdims=True)) / 2
        inside = sum_over_ranks(space.comm, self._lifts.T @ self.multiply(self._lifts))
        self._multipole_inverse = np.linalg.inv(inside + self.exterior)

    def moved_to(self, quadrature: Quadrature, medium: Medium, centre: Array) -> "Poisson":
        moved = copy(self)
        moved.exterior = (
            self.exterior * quadrature.lattice.measure / self.quadrature.lattice.measure
        )
        moved.quadrature, moved.medium = quadrature, medium
        moved.matrices = medium.create_matrices(self.space, quadrature)
        return moved

    def multiply(self, nodal: Array) -> Array:
        return self.medium.multiply(self.matrices, self.space, self.quadrature, nodal)

    def minimise(
        self, load: Array, start: Array, reduction: float, floor: float = 0.0
    ) -> tuple[Array, float]:
        load, unknowns = load[:, None], start[:, None].copy()
        residual = load - self._apply(unknowns)
        # The ranks' shares of a row nearly cancel, which single precision would not follow.
        self.space.halo.accumulate(residual[: self.space.size])[self.space.halo.owned :] = 0
        direction, error, target = np.zeros_like(unknowns), np.inf, 0.0
        for _ in range(_MAX_ITERATIONS):
            correction = self._precondition(residual)
            previous, error = error, self._dot(correction, residual)
            target = target or max(reduction**2 * error, floor, _NEGLIGIBLE)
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
        return unknowns[:, 0], self._dot(unknowns, load + residual) / 2

    def interact(self, charges: Array) -> Array:
        """Two sweeps of the preconditioner do, since the formula is stationary in V."""
        loads = np.zeros((self.space.size + len(self.exterior), len(charges)))
        for column, charge in zip(loads.T, charges, strict=True):
            column[: self.space.size] = self._load(charge)
        potentials = self._precondition(loads)
        potentials += self._precondition(loads - self._apply(potentials))
        half = potentials.T @ (loads - self._apply(potentials) / 2)
        return sum_over_ranks(self.space.comm, half + half.T)

    def _precondition(self, residual: Array) -> Array:
        n = self.space.size
        moments = sum_over_ranks(self.space.comm, self._lifts.T @ residual[:n] + residual[n:])
        multipoles = self._multipole_inverse @ moments
        return np.vstack([self._interior(residual[:n]) + self._lifts @ multipoles, multipoles])
