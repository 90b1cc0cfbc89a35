"""The zero of a crystal's potential: the Hartree and the ions' −Z/r together have a mean of 0.

The neutral atoms' potentials have a mean of their own, −Σ ∫ (Z/r − V_H[ρ⁰]) / Ω. This term takes it
out. In a neutral cell that shifts only the levels. In a charged one, it is part of the energy with
the uniform background.
"""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.terms.base import FieldTerm, Ions, total_density


def find_mean_shift(ions: Ions) -> float:
    """Give the constant that is added to the potential, in Ha; 0 if there is a vacuum."""
    shortfall = sum(species.neutral.shortfall for species in ions.species)
    return shortfall / ions.lattice.measure if ions.lattice.rank == 3 else 0.0


class Background(FieldTerm):
    """E = shift · (∫ρ − Σ Z). It is reported as part of the local energy."""

    name = "local"

    def __init__(self, quadrature: Quadrature, ions: Ions) -> None:
        self._quadrature, self._shift = quadrature, find_mean_shift(ions)
        self._ionic = float(ions.charges.sum())

    def evaluate(self, density: Array) -> tuple[float, Array]:
        excess = self._quadrature.integrate(total_density(density)) - self._ionic
        return self._shift * excess, np.full_like(density[:1, :1], self._shift)

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        sensitivity.add_energy_density(self._shift * total_density(density))
        sensitivity.strain -= self.evaluate(density)[0] / self._quadrature.comm.size * np.eye(3)
