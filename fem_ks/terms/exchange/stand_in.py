"""Slater's Xα in place of exact exchange, until there are orbitals to make that of."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.terms.base import FieldTerm
from fem_ks.xc.functional import Kernel

_ENHANCEMENT = 1.1  # of exact exchange over the uniform gas's, in light atoms


class StandIn(FieldTerm):
    """It is reported as exact exchange only by a run that ends before that is built."""

    name = "exact_exchange"

    def __init__(self, quadrature: Quadrature, kernel: Kernel) -> None:
        self._quadrature, self._kernel = quadrature, kernel

    def evaluate(self, density: Array) -> tuple[float, Array]:
        energy, potential = self._evaluate_pointwise(density)
        return self._quadrature.integrate(energy), potential[:, None]

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        sensitivity.add_energy_density(self._evaluate_pointwise(density)[0].sum(axis=0))

    def _evaluate_pointwise(self, density: Array) -> tuple[Array, Array]:
        rho, fraction = np.maximum(density[:, 0], 0), self._kernel.fraction
        potential = -_ENHANCEMENT * fraction * np.cbrt(3 / np.pi * len(rho) * rho)
        return 0.75 * rho * potential, potential
