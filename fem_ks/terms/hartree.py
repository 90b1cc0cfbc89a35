"""The Hartree energy of the difference from the neutral atoms: E = ½ (ρ − ρ⁰ | ρ − ρ⁰)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.electrostatics.base import Electrostatics, Potential, Stripped
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.terms.base import FieldTerm, Ions, total_density

_REDUCTION = 0.03  # two steps of conjugate gradients; more saves no step of the loop
_TIGHT_REDUCTION, _KERNEL_REDUCTION = 1e-3, 2e-4


@dataclass(frozen=True, eq=False)
class Hartree(FieldTerm):
    """See `fem_ks.atoms.neutral_atom`.

    Attributes:
        reference: ρ⁰ at the points.
        last: The potential from the last `advance`, or a guess at it.
        charge: The ρ − ρ⁰ of that `advance`.
        reduction: By how much an evaluation cuts the error of that.
    """

    ions: Ions
    electrostatics: Electrostatics
    reference: Array
    last: Potential | None = None
    charge: Array | None = None
    reduction: float = _REDUCTION

    name = "hartree"

    @property
    def potential(self) -> Potential:
        """That of ρ − ρ⁰, once it has advanced."""
        assert self.last
        return self.last

    @cached_property
    def stripped(self) -> Stripped:
        """Likewise parted from any surroundings. Collective at first."""
        assert self.charge is not None
        return self.electrostatics.strip(self.charge, self.potential)

    def find_charge(self, density: Array) -> Array:
        """Give ρ − ρ⁰."""
        return total_density(density) - self.reference

    def evaluate(self, density: Array) -> tuple[float, Array]:
        return self.advance(density)[1:]

    def advance(self, density: Array) -> tuple[Self, float, Array]:
        charge = self.find_charge(density)
        V = self.electrostatics.solve(charge, self.reduction, self.last)
        return replace(self, last=V, charge=charge), V.energy, V.values[None, None]

    def tighten(self) -> Self:
        return replace(self, reduction=_TIGHT_REDUCTION)

    def measure_shift(self, density: Array, earlier: Self) -> tuple[Self, float]:
        """As the root mean square over the electrons."""
        term, rho = self.advance(density)[0], abs(total_density(density))
        change = term.potential.values - earlier.potential.values
        integrate = self.electrostatics.quadrature.integrate
        return term, float(np.sqrt(integrate(rho * change**2) / integrate(rho)))

    def linearise(self, density: Array) -> Self:
        return replace(self, electrostatics=self.electrostatics.for_light())

    def apply_kernel(self, density: Array, change: Array) -> Array:
        return self.electrostatics.respond(total_density(change), _KERNEL_REDUCTION)[None, None]

    def estimate_curvature(self, density: Array, changes: Sequence[Array]) -> Array:
        return self.electrostatics.interact(np.vstack(changes))

    def itemise(self, energy: float) -> dict[str, float]:
        # Move (ρ − ρ⁰ | ρ⁰) back from the local term, so that each name has its usual meaning.
        bare = self.stripped.bare
        mutual = self.electrostatics.quadrature.integrate(bare.values * self.reference)
        added = dict(self.stripped.energies)
        return {self.name: bare.energy + mutual + added.pop(self.name, 0), "local": -mutual} | added

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        self.electrostatics.add_sensitivity(self.find_charge(density), self.potential, sensitivity)
        for atom, species in enumerate(self.ions.species):
            sensitivity.add_spherical(species.neutral.density, atom, -self.potential.values[None])
