"""Minus the error that the quadrature makes for the free atoms, whose integrals are known.

Near a nucleus, where the integrands are hardest, an atom in a molecule is much like the free one.
So this takes most of the quadrature's error out of the energy and the forces.
"""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.terms.base import FieldTerm, Ions, create_no_potential


class Calibration(FieldTerm):
    """It is reported as part of the local energy."""

    name = "local"

    def __init__(self, quadrature: Quadrature, ions: Ions) -> None:
        self._ions = ions
        self._probes: Array = quadrature.superpose((s.probe, R) for s, R in ions.items())
        exact = sum(species.probe_integral for species in ions.species)
        self._energy = exact - quadrature.integrate(self._probes)

    def evaluate(self, density: Array) -> tuple[float, Array]:
        return self._energy, create_no_potential(density)

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        sensitivity.add_energy_density(-self._probes[0])
        minus_one = np.full_like(self._probes, -1.0)
        for atom, species in enumerate(self._ions.species):
            sensitivity.add_spherical(species.probe, atom, minus_one)
