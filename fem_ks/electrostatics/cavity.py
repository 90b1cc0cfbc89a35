"""The hole that atoms make in a solvent, and the medium that it leaves. Collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Mask
from fem_ks.electrostatics.field_mesh import FieldMesh
from fem_ks.electrostatics.medium import Medium
from fem_ks.electrostatics.multipoles import Exterior
from fem_ks.electrostatics.solvents import Solvent
from fem_ks.electrostatics.surroundings import Surroundings
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.fem.space.weighted import find_variation


class Cavity:
    """The solvent's share is s = exp Σ spheres. The cavity costs ∫ tension |∇s| + pressure (1 − s).

    Attributes:
        share: s at the mesh's ``points``.
    """

    def __init__(
        self,
        mesh: FieldMesh,
        solvent: Solvent | None,
        spheres: Sequence[RadialTable],
        positions: Array,
    ) -> None:
        self._mesh, self._solvent = mesh, solvent
        self._spheres = [*zip(spheres, positions, strict=True)] if solvent else []
        self.share, self.energy = np.ones(mesh.points.size), 0.0
        if solvent:
            logarithm = mesh.points.superpose(self._spheres, 4)
            self.share = np.exp(logarithm[0])
            self.energy = mesh.points.integrate(self._cost(np.linalg.norm(logarithm[1:], axis=0)))

    def add_sensitivity(self, by_share: Array, sensitivity: Sensitivity) -> None:
        """Add the change of its own energy, and that of another whose density has a slope by s."""
        assert self._solvent
        field, solvent = self._mesh.points.superpose(self._spheres, 4), self._solvent
        slope, share = np.linalg.norm(field[1:], axis=0), self.share * self._is_wet
        sensitivity.add_energy_density(self._cost(slope))
        field[0] = share * (by_share + solvent.tension * slope - solvent.pressure)
        field[1:] *= solvent.tension * share / (slope + 1e-12)
        for atom, (table, _) in enumerate(self._spheres):
            sensitivity.add_spherical(table, atom, field)

    @property
    def _is_wet(self) -> Mask:
        return find_wet(self._mesh.medium)[self._mesh.hosts].repeat(len(self._mesh.rule.weights))

    def _cost(self, slope: Array) -> Array:
        """Its energy's density, from the slope of ln s."""
        assert self._solvent
        surface, volume = self.share * slope, 1 - self.share
        return self._is_wet * (self._solvent.tension * surface + self._solvent.pressure * volume)


def find_wet(solids: Medium) -> Mask:
    """Give the cells of no dielectric and no conductor, which a solvent fills. Not collective."""
    is_wet = np.asarray(solids.permittivity) == 1
    return is_wet if solids.conductors is None else is_wet & (solids.conductors[:, 4] < 0)


def fill_medium(mesh: FieldMesh, surroundings: Surroundings, share: Array) -> Medium:
    """Add any gates to a mesh's solids, and any solvent with its share at the ``points``."""
    medium, solvent = mesh.medium, surroundings.solvent
    exterior = _add_gates(mesh, surroundings) if surroundings.has_gates else medium.exterior
    if not solvent:
        return replace(medium, exterior=exterior)
    is_wet = find_wet(medium)
    shares = share.reshape(-1, len(mesh.rule.weights))[is_wet[mesh.hosts]]
    permittivity = np.where(is_wet, solvent.static, medium.permittivity)
    wet = mesh.hosts[is_wet[mesh.hosts]]
    permittivity[wet], variation = find_variation(wet, 1 + (solvent.static - 1) * shares, mesh.rule)
    kappa = surroundings.kappa
    screening = solvent.static * kappa**2 * share if kappa else None
    exterior = replace(exterior, permittivity=solvent.static, kappa=kappa)
    return Medium(permittivity, variation, screening, medium.conductors, exterior)


def _add_gates(mesh: FieldMesh, surroundings: Surroundings) -> Exterior:
    lattice, (below, above) = mesh.points.lattice, surroundings.gates
    heights = mesh.points.cells.corners @ lattice.vectors[~lattice.is_periodic][0]
    lowest = mesh.space.comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
    highest = mesh.space.comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
    return Exterior(gaps=(lowest - below, above - highest))
