"""Electrons and ions in the field of point charges. The charges' own mutual energy is left out."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.point_charges import PointCharges, sum_charges
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.terms.base import FieldTerm, Ions, total_density

_NEAREST = 0.2  # bohr, from a nucleus
_SMOOTH_CORE = 3.0  # bohr; any rule can follow that


class Embedding(FieldTerm):
    """The cores' radii depend on the geometry, but the energy by design hardly on them.

    Args:
        cores: The least radius and the clearance; see `PointCharges.soften`.
    """

    name = "point_charges"

    def __init__(
        self, quadrature: Quadrature, ions: Ions, charges: PointCharges, cores: tuple[float, float]
    ) -> None:
        distances = charges.measure_distances(ions.positions)
        for number in np.flatnonzero((distances < _NEAREST) & (charges.values != 0)):
            raise InputError(f"point charge {number + 1} lies on an atom; leave it out")
        self._quadrature, self._ions, self.charges, self.cores = quadrature, ions, charges, cores
        self._softened = charges.soften(ions.positions, *cores)
        self._potential = -sum_charges(self._softened, quadrature.x)[0]
        self._energy = sum(float(self._meet_ion(atom)[0].sum()) for atom in range(len(ions)))

    def evaluate(self, density: Array) -> tuple[float, Array]:
        energy = self._quadrature.integrate(total_density(density) * self._potential)
        return self._energy + energy, self._potential[None]

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        rho, ranks = total_density(density), self._quadrature.comm.size
        sensitivity.add_energy_density(rho * self._potential[0])
        sensitivity.add_slopes(-rho * self._pull(rho)[0][1:])
        for atom in range(len(self._ions)):
            sensitivity.atoms[atom] += self._meet_ion(atom)[1].sum(axis=0) / ranks

    def compute_forces(self, density: Array) -> Array:
        """Give those on the charges, in Ha/bohr; shape (charges, 3)."""
        pulls = sum_over_ranks(self._quadrature.comm, self._pull(total_density(density))[1])
        return pulls + sum(self._meet_ion(atom)[1] for atom in range(len(self._ions)))

    def integrate_cores(
        self, quadrature: Quadrature, rho: Array, cores: tuple[float, float]
    ) -> Array:
        """Give each cell's energy of a density in some cores, less that in wide, smooth ones."""
        atoms, clearance = self._ions.positions, self.cores[1]
        is_near = self.charges.measure_distances(atoms) < 2 * clearance
        sharp, smooth = (
            sum_charges(self.charges.soften(atoms, *each)[is_near], quadrature.x)[0][0]
            for each in (cores, (_SMOOTH_CORE, clearance))
        )
        return quadrature.integrate_cells(rho * (smooth - sharp))

    def _pull(self, rho: Array) -> tuple[Array, Array]:
        return sum_charges(self._softened, self._quadrature.x, rho * self._quadrature.weights)

    def _meet_ion(self, atom: int) -> tuple[Array, Array]:
        """Each charge's energy with an ion, and the force on that charge."""
        offsets = self.charges.positions - self._ions.positions[atom]
        distances = np.maximum(np.linalg.norm(offsets, axis=1), _NEAREST)
        energies = self._ions.species[atom].charge * self.charges.values / distances
        return energies, (energies / distances**2)[:, None] * offsets
