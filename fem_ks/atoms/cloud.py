"""Spherical densities, with the τ that a meta-GGA needs beside them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.radial_table import RadialTable


@dataclass(frozen=True, eq=False)
class Cloud:
    """A free atom's electrons, or its model core."""

    density: RadialTable
    tau: RadialTable | None = None

    def add_sensitivity(self, atom: int, potential: Array, sensitivity: Sensitivity) -> None:
        """Add the change of ∫ potential · cloud, for a potential of shape (components, points)."""
        sensitivity.add_spherical(self.density, atom, potential[:4])
        if self.tau:
            sensitivity.add_spherical(self.tau, atom, potential[4:])


def superpose(
    quadrature: Quadrature, clouds: Sequence[tuple[Cloud, Array]], components: int
) -> Array:
    """Add up clouds, each given with its centre; shape (components, points)."""
    fields = quadrature.superpose([(cloud.density, R) for cloud, R in clouds], min(components, 4))
    if components < 5:
        return fields
    return np.vstack([fields, quadrature.superpose((c.tau, R) for c, R in clouds if c.tau)])
