"""The fields of a wire, slab or crystal: densities of the whole zone, and the orbitals at Γ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.crystal.home_cell import span_home_cell
from fem_ks.fem.enriched.patches import Patch, interpolate_patches
from fem_ks.fem.space.lagrange import create_element
from fem_ks.kohn_sham.operators.periodic import EXTRA_DEGREES
from fem_ks.properties.field_grid import SPACING, create_grid
from fem_ks.properties.fields import Fields
from fem_ks.terms.background import find_mean_shift

_OFF_WALL = 1e-3  # bohr; the outermost planes of an average keep this far inside the mesh


@dataclass(frozen=True, eq=False)
class PeriodicFields(Fields):
    """Every pool has them all.

    Attributes:
        bonding: See `PeriodicSystem`.
    """

    bonding: Array

    def sample(self, patches: Sequence[Patch], names: Sequence[str], dtype: type = float) -> Array:
        # The orbitals at Γ give only their own share of the densities.
        others = [name for name in names if "density" not in name]
        sampled = dict(
            zip(others, super().sample(patches, others, dtype) if others else (), strict=True)
        )
        if len(others) < len(names):
            sampled |= zip(self.names, self._sample_densities(patches), strict=False)
        return np.array([sampled[name] for name in names], dtype)

    def average_planes(self, name: str, axis: int | None) -> tuple[Array, Array]:
        """Give heights along the normal of the other two axes, and the means there. Collective."""
        lattice, comm = self.model.lattice, self.discretisation.comm
        axis = self._choose_axis(axis)
        normal = np.linalg.inv(span_home_cell(lattice))[:, axis]
        normal /= np.linalg.norm(normal)
        reached = self.discretisation.quadrature.cells.corners @ normal
        low = comm.allreduce(reached.min(initial=np.inf), MPI.MIN) + _OFF_WALL
        high = comm.allreduce(reached.max(initial=-np.inf), MPI.MAX) - _OFF_WALL - SPACING
        grid = create_grid(lattice, np.full(3, low), np.full(3, high))
        (values,) = self.sample_grid(grid, [name])
        means = None if values is None else values.mean(axis=tuple({0, 1, 2} - {axis}))
        heights = (grid.origin + np.outer(range(grid.shape[axis]), grid.steps[axis])) @ normal
        return heights, comm.bcast(means)

    def _choose_axis(self, axis: int | None) -> int:
        lattice = self.model.lattice
        if lattice.rank == 3:
            if axis is None or axis not in range(3):
                raise InputError("a crystal's planar average needs an axis: give axis=0, 1 or 2")
            return int(axis)
        if lattice.rank == 1:
            raise InputError("a wire has no planar average, as no plane through it is periodic")
        across = lattice.pbc.index(False)
        if axis not in (None, across):
            raise InputError(f"a slab's planar average goes along its open axis, which is {across}")
        return across

    def _sample_densities(self, patches: Sequence[Patch]) -> Array:
        element = create_element(self.discretisation.space.degree + EXTRA_DEGREES, 3)
        spins = self.bonding[:, 0]
        nodal = spins if len(spins) == 1 else np.array([spins[0] + spins[1], spins[0] - spins[1]])
        densities = interpolate_patches(
            patches, lambda hats: element.tabulate(0, hats[1:].T.copy())[0, :, :, 0].T, nodal
        )
        clouds = [species.cloud.density for species in self.ions.species]
        densities[0] += self._superpose(clouds, patches, self._locate(patches))
        return densities

    def _sample_potential(self, patches: Sequence[Patch]) -> Array:
        return super()._sample_potential(patches) + find_mean_shift(self.ions)
