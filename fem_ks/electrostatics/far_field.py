"""The field beyond a mesh, as its solver's series sees it. Nothing here communicates.

The series' matrix is one of capacitances: beside a slab, those to a gate or to the electrolyte.
"""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.electrostatics.base import FormSolver
from fem_ks.electrostatics.surroundings import Surroundings
from fem_ks.options.surroundings import SIDES


class FarField:
    """Its ``levels`` are the values of the series at which there is no field out there."""

    def __init__(self, solver: FormSolver, surroundings: Surroundings) -> None:
        self._matrix, self._voltages = solver.exterior, surroundings.voltages
        self.is_tied = bool(solver.quadrature.lattice and solver.medium.exterior.capacitances.any())
        self.levels: Array = np.zeros(len(self._matrix))
        if surroundings.has_gates:
            self.levels = -np.array([self._voltages.get(side, 0.0) for side in SIDES])

    @property
    def load(self) -> Array:
        """The gates' on the series."""
        return self._matrix @ self.levels

    def measure_energy(self, series: Array | float) -> float:
        drops = series - self.levels
        return float(drops @ self._matrix @ drops / 2)

    def measure_charges(self, series: Array) -> Array:
        """Give the gates', in the order of the conductors."""
        return (self._matrix @ (series - self.levels))[[*map(SIDES.index, self._voltages)]]

    def share(self, charge: float) -> Array:
        """Give the part of a slab's charge that each side answers; none if neither can."""
        capacitances = self._matrix.diagonal()
        return charge * capacitances / capacitances.sum() if self.is_tied else 0 * capacitances
