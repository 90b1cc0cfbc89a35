"""The electrons in the potential of the neutral atoms: E = ∫ ρ Σ (V_ion + V_H[ρ⁰_a])."""

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.terms.base import FieldTerm, Ions, total_density


class Local(FieldTerm):
    """See `fem_ks.atoms.neutral_atom`."""

    name = "local"

    def __init__(self, quadrature: Quadrature, ions: Ions) -> None:
        self._quadrature, self._ions = quadrature, ions
        self._potential = quadrature.superpose((s.neutral.potential, R) for s, R in ions.items())

    def evaluate(self, density: Array) -> tuple[float, Array]:
        energy = self._quadrature.integrate(total_density(density) * self._potential)
        return energy, self._potential[None]

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        rho = total_density(density)
        sensitivity.add_energy_density(rho * self._potential[0])
        for atom, species in enumerate(self._ions.species):
            sensitivity.add_spherical(species.neutral.potential, atom, rho[None])
