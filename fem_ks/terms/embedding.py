"""Electrons and ions in the field of point charges. The charges' own mutual energy is left out.

The neutral atoms' part is exact, so only ρ − ρ⁰ meets the charges' soft cores.
"""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.point_charges import PointCharges, sum_charges
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.terms.base import FieldTerm, Ions, total_density

_NEAREST = 0.2  # bohr, from a nucleus
_SMOOTH_CORE = 4.0  # bohr; any rule can follow that


class Embedding(FieldTerm):
    """The cores' radii depend on the geometry, but the energy by design hardly on them.

    Args:
        reference: ρ⁰ at the points.
        cores: The least radius and the clearance; see `PointCharges.soften`.
    """

    name = "point_charges"

    def __init__(
        self,
        quadrature: Quadrature,
        ions: Ions,
        reference: Array,
        charges: PointCharges,
        cores: tuple[float, float],
    ) -> None:
        distances = charges.measure_distances(ions.positions)
        for number in np.flatnonzero((distances < _NEAREST) & (charges.values != 0)):
            raise InputError(f"point charge {number + 1} lies on an atom; leave it out")
        self._quadrature, self._ions, self._reference = quadrature, ions, reference
        self.charges, self.cores = charges, cores
        self._softened = charges.soften(ions.positions, *cores)
        self.potential = -sum_charges(self._softened, quadrature.x)[0]
        self._energy = sum(float(self._meet_atom(atom)[0].sum()) for atom in range(len(ions)))

    def evaluate(self, density: Array) -> tuple[float, Array]:
        charge = total_density(density) - self._reference
        return self._energy + self._quadrature.integrate(charge * self.potential), self.potential[
            None
        ]

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        charge = total_density(density) - self._reference
        sensitivity.add_energy_density(charge * self.potential[0])
        sensitivity.add_slopes(-charge * self._pull(charge)[0][1:])
        for atom, species in enumerate(self._ions.species):
            sensitivity.add_spherical(species.neutral.density, atom, -self.potential)
            sensitivity.atoms[atom] -= (
                self._meet_atom(atom)[1:].sum(axis=1) / self._quadrature.comm.size
            )

    def compute_forces(self, density: Array) -> Array:
        """Give those on the charges, in Ha/bohr; shape (charges, 3)."""
        pulls = self._pull(total_density(density) - self._reference)[1]
        from_atoms = sum(self._meet_atom(atom)[1:].T for atom in range(len(self._ions)))
        return sum_over_ranks(self._quadrature.comm, pulls) - from_atoms

    def integrate_cores(
        self, quadrature: Quadrature, charge: Array, cores: tuple[float, float]
    ) -> Array:
        """Give each cell's energy of a charge in the near ones' cores, less that in smooth ones."""
        atoms, clearance = self._ions.positions, self.cores[1]
        is_near = self.charges.measure_distances(atoms) < 2 * clearance
        sharp, smooth = (
            sum_charges(self.charges.soften(atoms, *each)[is_near], quadrature.x)[0][0]
            for each in (cores, (_SMOOTH_CORE, clearance))
        )
        return quadrature.integrate_cells(charge * (smooth - sharp))

    def _pull(self, charge: Array) -> tuple[Array, Array]:
        return sum_charges(self._softened, self._quadrature.x, charge * self._quadrature.weights)

    def _meet_atom(self, atom: int) -> Array:
        """Each charge's energy with a neutral atom, and its gradient; shape (4, charges)."""
        table, position = self._ions.species[atom].neutral.coulomb, self._ions.positions[atom]
        fields = table.evaluate_fields(position, self.charges.positions.T, 4)[:, 0]
        return np.where(self.charges.values != 0, -self.charges.values * fields, 0)
