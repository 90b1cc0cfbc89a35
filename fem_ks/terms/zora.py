"""The zeroth-order regular approximation: T = ½ ∫ K Σ f |∇ψ|², with K = 1/(1 − Σ V_a/2c²).

V_a is the fixed potential of `fem_ks.radial.zora`, so K depends on the positions alone. Van Lenthe,
Baerends and Snijders, J. Chem. Phys. 99, 4597 (1993); van Wüllen, J. Chem. Phys. 109, 392 (1998).
"""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.units import SPEED_OF_LIGHT
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.terms.base import Ions


class Zora:
    """What it adds to the engines' kinetic energy: ∫ (K − 1) τ. No method communicates.

    Attributes:
        excess: K − 1 at the points.
    """

    def __init__(self, quadrature: Quadrature, ions: Ions) -> None:
        self._tables = {atom: s.zora for atom, s in enumerate(ions.species) if s.zora}
        centred = ((table, ions.positions[atom]) for atom, table in self._tables.items())
        potential = quadrature.superpose(centred)[0]
        self.excess: Array = potential / (2 * SPEED_OF_LIGHT**2 - potential)

    def extend(self, potential: Array) -> Array:
        """Give one spin's potential, with the excess as the factor of τ."""
        extended = np.zeros((5, len(self.excess)))
        extended[: len(potential)] = potential
        extended[4] += self.excess
        return extended

    def add_sensitivity(self, tau: Array, sensitivity: Sensitivity) -> None:
        """Add the derivative with τ's values at the points held fixed."""
        sensitivity.add_energy_density(self.excess * tau)
        on_potential = tau * (1 + self.excess) ** 2 / (2 * SPEED_OF_LIGHT**2)
        for atom, table in self._tables.items():
            sensitivity.add_spherical(table, atom, on_potential[None])


def create_zora(quadrature: Quadrature, ions: Ions) -> Zora | None:
    """Give the term, if any atom has it."""
    return Zora(quadrature, ions) if any(each.zora for each in ions.species) else None
