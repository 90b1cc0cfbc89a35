"""What a lattice adds to a system: the sum over the zone, symmetry, and the stress."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fem_ks.atoms.cloud import Cloud, superpose
from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.enriched.bloch import BlochBasis
from fem_ks.fem.enriched.folding import SINGLE
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.enriched.symmetriser import Symmetriser
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.fem.space.lagrange import interpolate_cells
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.rules import Rule
from fem_ks.kohn_sham.operators.bloch_guess import BlochGuess
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import Orbitals, list_components
from fem_ks.kohn_sham.problem.model import Model

EXTRA_DEGREES = 3  # of the nodes at which a density is sampled, above the orbitals' degree
_FINER_GRID, _MORE_DEGREES = 0.7, 2  # in the estimate: the symmetric grid's spacing, and nodes
# What is symmetrised is the bonding over ρ⁰ plus this, in bohr⁻³. Otherwise the polynomials' error
# at a sharp core spreads to the thin density nearby, where a GGA feels it: 1e-4 Ha in LiH.
_THIN = 0.3

type _Splines = Sequence[Sequence[Array]]


@dataclass(frozen=True, eq=False)
class _ZoneSum:
    """One spin's density matrix on each cell, and the moments of any augmentation."""

    matrices: CellMatrices
    moments: Array | None


class PeriodicSystem(System):
    """Orbitals come for all channels, but only those of this rank's pool need have vectors.

    *Bonding* is the density less the neutral atoms', at each cell's nodes. It has the shape
    (spins, 1, cells, nodes), or 2 with τ, and does not depend on the rules or the k-points.
    """

    _extra_degrees = EXTRA_DEGREES

    @cached_property
    def bloch(self) -> BlochBasis:
        if isinstance(self.basis, BlochBasis):
            return self.basis
        return BlochBasis(self.basis.enrichment, self.quadrature, self.model.ions.positions)

    @cached_property
    def guess(self) -> BlochGuess:
        return BlochGuess(self.basis, self.model.ions)

    def with_model(self, model: Model) -> Self:
        other = super().with_model(model)
        before, after = self.model.sampling.symmetry, model.sampling.symmetry
        if not (before and after and np.array_equal(before.rotations, after.rotations)):
            vars(other).pop("_symmetriser", None)
        return other

    def refine_symmetriser(self) -> Self:
        finer = copy(self)
        if self.model.functional.is_meta:  # a hard atom's τ is too sharp for the nodes too
            for name in ("_nodal_basis", "_nodal_reference", "_nodal_scale"):
                vars(finer).pop(name, None)
            finer._extra_degrees = EXTRA_DEGREES + _MORE_DEGREES
        finer._symmetriser = finer._create_symmetriser(_FINER_GRID)
        return finer

    def compute_density(self, orbitals: Sequence[Orbitals]) -> Array:
        return self.compute_density_on(self.bloch, orbitals)

    def compute_change(self, orbitals: Sequence[Orbitals]) -> Array:
        if not self.model.sampling.needs_symmetry:
            return self.compute_density(orbitals)
        tools = self.bloch, self._symmetriser, self._nodal_scale  # made once, for all copies
        change = copy(self)
        change.bloch, change._symmetriser, change._nodal_scale = tools
        change._nodal_reference = 0 * self._nodal_reference  # it has no neutral atoms to take off
        return change.compute_density(orbitals)

    def compute_density_on(self, basis: EnrichedBasis, orbitals: Sequence[Orbitals]) -> Array:
        density = np.empty((*self.shape[:2], basis.quadrature.size))
        if self.model.sampling.needs_symmetry:
            scale = self._find_scale(basis.quadrature)
        for spin, field in enumerate(density):
            total = self._sum_states(orbitals, spin)
            field[:] = self._expand(basis, total, len(field)) + self._augment(
                basis, total, len(field)
            )
            if self.model.sampling.needs_symmetry:
                splines = self._fit_splines(self._sample(total))
                added = self._evaluate_splines(splines, basis.quadrature.x)
                field += _multiply(added, scale)
        return density

    def compute_dipole(self, packed: Array) -> Array:
        """What breaks the symmetry is the quadrature's error, which no electrons screen."""
        dipole, sampling = super().compute_dipole(packed), self.model.sampling
        if not (sampling.symmetry and sampling.needs_symmetry):
            return dipole
        return sampling.symmetry.average_vectors(np.tile(dipole, (len(self.model.ions), 1)))[0]

    def sample_bonding(self, orbitals: Sequence[Orbitals]) -> Array:
        """Give the orbitals' bonding."""
        nodes, spins, bonding = self._nodal_basis.quadrature, self.model.spins, []
        for spin in range(spins):
            total = self._sum_states(orbitals, spin)
            bonding.append(nodal := self._sample(total))
            if self.model.sampling.needs_symmetry:
                added = [
                    self._symmetriser.evaluate(x, nodes.x)[0] for x in self._fit_splines(nodal)
                ]
                nodal += self._nodal_scale * added
            if self.augmentation:
                whole = nodes.superpose((s.cloud.density, R) for s, R in self.model.ions.items())
                nodal += (
                    self._augment(self._nodal_basis, total, 1)
                    + self._nodal_reference
                    - whole / spins
                )
        return np.reshape(bonding, (spins, len(nodal), len(nodes.order), len(self._nodes.weights)))

    def restore_density(self, bonding: Array) -> Array:
        """Give the density that has some bonding."""
        density = np.array([self.reference / len(bonding)] * len(bonding))
        for field, parts in zip(density, bonding, strict=True):
            for rows, nodal in zip((field[:4], field[4:]), parts, strict=False):
                rows += interpolate_cells(self.quadrature, self._nodes.degree, nodal)[: len(rows)]
        # Interpolation loses a little charge, whose field would not fall off outside a slab.
        held = self.quadrature.integrate(density[:, 0].sum(axis=0))
        return density * (sum(self.model.electrons) / held)

    def collect_derivatives(
        self, sensitivity: Sensitivity, orbitals: Sequence[Orbitals], potential: Array
    ) -> tuple[Array, Array | None]:
        lattice, splines = self.model.lattice, []
        if self.model.sampling.needs_symmetry:
            totals = (self._sum_states(orbitals, spin) for spin in range(self.model.spins))
            splines = [self._fit_splines(self._sample(total)) for total in totals]
            self._add_moving_scale(sensitivity, splines, potential)
        along = np.eye(3) - lattice.across
        virial = along @ sum_over_ranks(self.comm, sensitivity.sum_virial()) @ along
        stress: Array = (virial + virial.T) / (2 * lattice.volume)
        # After the stress, as a strain moves the splines too.
        if splines:
            self._add_resting_splines(sensitivity, splines, potential)
        forces = -self.discretisation.collect_gradient(sensitivity)
        if symmetry := self.model.sampling.symmetry:
            forces, stress = symmetry.average_vectors(forces), symmetry.average_tensor(stress)
        return self.pools.agree((forces, stress))

    def _add_resting_splines(
        self, sensitivity: Sensitivity, by_spin: _Splines, potential: Array
    ) -> None:
        """The density's splines stay in place as the points move through them.

        Their own change is not symmetric, so that costs no energy.
        """
        scale = self._find_scale(self.quadrature)
        on_splines = [_pull_back(each, scale) for each in potential]

        def evaluate(x: Array) -> Array:
            fields = [self._evaluate_splines(splines, x) for splines in by_spin]
            return np.einsum("skp,skp->p", on_splines, fields)

        sensitivity.add_moving_points(evaluate)

    def _add_moving_scale(
        self, sensitivity: Sensitivity, by_spin: _Splines, potentials: Array
    ) -> None:
        """The factor of those splines moves rigidly with the atoms."""
        on_scale = np.zeros_like(self.reference[:4])
        for potential, splines in zip(potentials, by_spin, strict=True):
            added = self._evaluate_splines(splines, self.quadrature.x)
            on_scale[0] += np.sum(potential * added, axis=0)
            on_scale[1:] += potential[1:4] * added[0]
        for atom, species in enumerate(self.model.ions.species):
            sensitivity.add_spherical(species.smooth_cloud.density, atom, on_scale)

    def _find_scale(self, quadrature: Quadrature) -> Array:
        """ρ⁰ + `_THIN`, with its gradient if the density has one."""
        if quadrature is self.quadrature and not self.augmentation:
            scale = self.reference[:4].copy()
        else:
            scale = superpose(quadrature, self._smooth_clouds, min(self.model.components, 4))
        scale[0] += _THIN
        return scale

    def _sum_states(self, orbitals: Sequence[Orbitals], spin: int) -> _ZoneSum:
        own = [each for each in self.share(orbitals) if each.channel.spin == spin]
        states = (
            (each.channel.kpoint, each.vectors, each.occupations) for each in list_components(own)
        )
        moments = None
        if self.augmentation:
            moments = self.measure_moments(self.augmentation, [each.states for each in own], spin)
        return _ZoneSum(self.bloch.sum_states(states, self.pools.add_up, SINGLE), moments)

    def _sample(self, total: _ZoneSum) -> Array:
        """One spin's bonding, less any augmentation. Polynomials could follow no more than that."""
        return self._expand(self._nodal_basis, total, self._sampled)[::4] - self._nodal_reference

    def _fit_splines(self, nodal: Array) -> list[Array]:
        return [*map(self._symmetriser.fit, nodal / self._nodal_scale)]

    def _expand(self, basis: EnrichedBasis, total: _ZoneSum, components: int) -> Array:
        shared = basis.share(self.pools.team)
        return self.pools.add_up(shared.expand_density(total.matrices, components))

    def _augment(self, basis: EnrichedBasis, total: _ZoneSum, components: int) -> Array | float:
        if not self.augmentation or total.moments is None:
            return 0.0
        return self.augmentation.charges.expand(total.moments, basis.quadrature, components)

    def _evaluate_splines(self, splines: Sequence[Array], x: Array) -> Array:
        def evaluate(some: slice) -> Array:
            fields = np.vstack([self._symmetriser.evaluate(each, x[:, some]) for each in splines])
            return fields[: self.model.components]

        return self.pools.team.map_points(evaluate, x.shape[1])

    @property
    def _nodes(self) -> Rule:
        return Rule(self.basis.space.degree + self._extra_degrees, family="nodes")

    @cached_property
    def _nodal_basis(self) -> EnrichedBasis:
        nodes = self.quadrature.with_rule(self._nodes)
        return EnrichedBasis(self.basis.enrichment, nodes, self.model.ions.positions)

    @cached_property
    def _nodal_reference(self) -> Array:
        nodes = self._nodal_basis.quadrature
        return superpose(nodes, self._smooth_clouds, self._sampled)[::4] / self.model.spins

    @property
    def _smooth_clouds(self) -> list[tuple[Cloud, Array]]:
        return [(species.smooth_cloud, position) for species, position in self.model.ions.items()]

    @cached_property
    def _nodal_scale(self) -> Array:
        return self.model.spins * self._nodal_reference[0] + _THIN

    @property
    def _sampled(self) -> int:
        """The components that hold the density and any τ."""
        return 5 if self.model.components > 4 else 1

    @cached_property
    def _symmetriser(self) -> Symmetriser:
        return self._create_symmetriser(1.0)

    def _create_symmetriser(self, factor: float) -> Symmetriser:
        symmetry = self.model.sampling.symmetry
        assert symmetry
        # The grid follows a strain, as the mesh does. A new point would put a step in the energy.
        now, first = self.model.lattice, self.discretisation.first_lattice
        stretch = np.linalg.norm(now.vectors, axis=1) / np.linalg.norm(first.vectors, axis=1)
        spacing = factor * self.discretisation.resolution.grid * stretch
        return Symmetriser(self.quadrature, symmetry, self._nodes.degree, spacing)


def _multiply(density: Array, scale: Array) -> Array:
    """One spin's density times a function, by the product rule."""
    product = density * scale[0]
    product[1:4] += density[0] * scale[1:]
    return product


def _pull_back(potential: Array, scale: Array) -> Array:
    """The transpose of `_multiply`."""
    pulled = potential * scale[0]
    pulled[0] += np.sum(potential[1:4] * scale[1:], axis=0)
    return pulled
