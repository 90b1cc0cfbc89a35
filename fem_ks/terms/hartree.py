"""The Hartree energy of the difference from the neutral atoms: E = ½ (ρ − ρ⁰ | ρ − ρ⁰)."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.poisson import OpenPoisson
from fem_ks.fem.quadrature import Quadrature
from fem_ks.fem.sensitivity import Sensitivity
from fem_ks.terms.base import Ions, total_density

_REDUCTION = 0.03  # two steps of conjugate gradients; more saves no step of the loop


class Hartree:
    """A `DensityTerm`; see `fem_ks.terms.neutral_atom`.

    Attributes:
        reference: ρ⁰ at the points.
        reduction: By how much each evaluation cuts the error of the one before.
    """

    name = "hartree"

    def __init__(
        self, quadrature: Quadrature, ions: Ions, poisson: OpenPoisson, reference: Array
    ) -> None:
        self._quadrature, self._ions = quadrature, ions
        self.poisson, self.reference, self.reduction = poisson, reference, _REDUCTION

    def evaluate(self, density: Array) -> tuple[float, Array]:
        difference = total_density(density) - self.reference
        energy, potential = self.poisson.solve(difference, self.reduction)
        return energy, potential[None, None]

    def interact_with_reference(self) -> float:
        """(ρ − ρ⁰ | ρ⁰) for the density that was last evaluated."""
        return self._quadrature.integrate(self._last_potential() * self.reference)

    def measure_shift(self, density: Array) -> float:
        """Evaluate a density; give the potential's change, as an electron's root mean square."""
        before, rho = self._last_potential(), abs(total_density(density))
        change = self.evaluate(density)[1][0, 0] - before
        integrate = self._quadrature.integrate
        return float(np.sqrt(integrate(rho * change**2) / integrate(rho)))

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        # E = ∫ (ρ − ρ⁰) V − ∫ |∇V|² / 8π is stationary in V.
        potential = self._last_potential()
        sensitivity.add_energy_density((total_density(density) - self.reference) * potential)
        sensitivity.add_stiffness(self.poisson.space, self.poisson.solution, -1 / (8 * np.pi))
        for atom, species in enumerate(self._ions.species):
            sensitivity.add_spherical(species.neutral.density, atom, -potential[None])

    def _last_potential(self) -> Array:
        return self.poisson.space.evaluate(self._quadrature, self.poisson.solution)
