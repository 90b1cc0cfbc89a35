"""The Hartree energy of the difference from the neutral atoms: E = ½ (ρ − ρ⁰ | ρ − ρ⁰)."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.electrostatics.poisson import Coulomb, find_background
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.terms.base import FieldTerm, Ions, total_density

_REDUCTION = 0.03  # two steps of conjugate gradients; more saves no step of the loop
_TIGHT_REDUCTION = 1e-3


class Hartree(FieldTerm):
    """See `fem_ks.atoms.neutral_atom`.

    Attributes:
        reference: ρ⁰ at the points.
        potential: That of the last evaluation.
        reduction: By how much each evaluation cuts the error of the one before.
    """

    name = "hartree"

    def __init__(
        self, quadrature: Quadrature, ions: Ions, coulomb: Coulomb, reference: Array
    ) -> None:
        self._quadrature, self._ions = quadrature, ions
        self.coulomb, self.reference, self.reduction = coulomb, reference, _REDUCTION
        self.potential = np.zeros_like(reference)

    def fork(self) -> "Hartree":
        """Give a copy for trials, whose potentials do not take the place of this one's."""
        other = copy(self)
        other.coulomb, other.reduction = copy(self.coulomb), _TIGHT_REDUCTION
        return other

    def tighten(self) -> None:
        """Solve well enough from now on for the energies of nearby densities to be compared."""
        self.reduction = _TIGHT_REDUCTION

    def evaluate(self, density: Array) -> tuple[float, Array]:
        difference = total_density(density) - self.reference
        energy, self.potential = self.coulomb.solve(difference, self.reduction)
        return energy, self.potential[None, None]

    def estimate_curvature(self, density: Array, changes: Sequence[Array]) -> Array:
        return self.coulomb.interact(np.vstack(changes))

    def itemise(self, energy: float) -> dict[str, float]:
        # Move (ρ − ρ⁰ | ρ⁰) back from the local term, so that each name has its usual meaning.
        with_clouds = self._quadrature.integrate(self.potential * self.reference)
        return {self.name: energy + with_clouds, "local": -with_clouds}

    def measure_shift(self, density: Array, before: Array) -> float:
        """Evaluate a density; give the potential's change, as an electron's root mean square."""
        rho = abs(total_density(density))
        change = self.evaluate(density)[1][0, 0] - before
        integrate = self._quadrature.integrate
        return float(np.sqrt(integrate(rho * change**2) / integrate(rho)))

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        # E = ∫ (ρ − ρ⁰) V − ∫ |∇V|² / 8π is stationary in V.
        potential = self.potential
        source, lattice = total_density(density) - self.reference, self._ions.lattice
        source -= find_background(self._quadrature, source)  # it keeps its charge under a strain
        # Beyond a wire's boundary, the field's energy goes with the length.
        outside = self.coulomb.exterior_energy / self._quadrature.comm.size
        sensitivity.strain -= outside * (np.eye(3) - lattice.across)
        sensitivity.add_energy_density(source * potential)
        sensitivity.add_stiffness(self.coulomb.space, self.coulomb.solution, -1 / (8 * np.pi))
        for atom, species in enumerate(self._ions.species):
            sensitivity.add_spherical(species.neutral.density, atom, -potential[None])
