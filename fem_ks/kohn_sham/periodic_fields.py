"""The fields of a wire, slab or crystal: densities of the whole zone, and the orbitals at Γ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.home_cell import span_home_cell
from fem_ks.fem.lagrange import create_element
from fem_ks.fem.radial_table import RadialTable
from fem_ks.kohn_sham.field_grid import SPACING, Patch, create_grid
from fem_ks.kohn_sham.fields import NEAREST, Fields, find_starts
from fem_ks.kohn_sham.periodic import EXTRA_DEGREES
from fem_ks.terms.background import find_mean_shift

_OFF_WALL = 1e-3  # bohr; the outermost planes of an average keep this far inside the mesh


@dataclass(frozen=True, eq=False)
class PeriodicFields(Fields):
    """Every pool has them all.

    Attributes:
        bonding: See `PeriodicHamiltonian`.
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
        parts, last_hats = [np.empty((len(nodal), 0))], None
        for cell, hats in patches:
            if hats is not last_hats:
                last_hats, shapes = hats, element.tabulate(0, hats[1:].T.copy())[0, :, :, 0].T
            parts.append(nodal[:, cell] @ shapes)
        densities = np.hstack(parts)
        clouds = [species.cloud.density for species in self.ions.species]
        densities[0] += self._superpose(clouds, patches, self._locate(patches))
        return densities

    def _add_atoms(self, potential: Array, patches: Sequence[Patch], x: Array) -> None:
        beside, lattice = x.copy(), self.model.lattice
        for position in self.ions.positions:
            offsets = lattice.wrap(x.T - position)
            is_on_atom = np.linalg.norm(offsets, axis=1) < NEAREST
            beside[:, is_on_atom] += NEAREST - offsets[is_on_atom].T
        tables = [species.neutral.potential for species in self.ions.species]
        potential += self._superpose(tables, patches, beside) + find_mean_shift(self.ions)

    def _superpose(
        self, tables: Sequence[RadialTable], patches: Sequence[Patch], x: Array
    ) -> Array:
        """Add up a spherical function about each atom, and its images."""
        quadrature, total = self.discretisation.quadrature, np.zeros((1, 1, x.shape[1]))
        hosts, starts = np.array([cell for cell, _ in patches], dtype=int), find_starts(patches)
        ranges = np.c_[starts[:-1], starts[1:]]
        for table, position in zip(tables, self.ions.positions, strict=True):
            for _, image, cells in quadrature.find_images(position, table.reach):
                table.add_to(total, image, x, ranges[np.isin(hosts, cells)])
        return total[0, 0]
