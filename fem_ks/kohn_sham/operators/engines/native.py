"""The engine that builds its matrices cell by cell, in C."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem.enriched.basis import EnrichedBasis, Matrices
from fem_ks.fem.enriched.bordered import Border, BorderedMatrices, BorderedMatrix, LagrangeMass
from fem_ks.fem.enriched.panels import PanelColumns
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.operators.engines.base import Assembled, Operators
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.blocks.pencil import Matrix, Pencil
from fem_ks.linalg.blocks.products import LowRank, join_updates
from fem_ks.linalg.inverse.orbital_preconditioner import Bordered, Levels, Shifted
from fem_ks.terms.zora import create_zora


class NativeEngine:
    """An `Engine`.

    Args:
        earlier: The same before the atoms moved, whose preconditioner is then reused.
    """

    _basis_type = EnrichedBasis

    def __init__(
        self, model: Model, discretisation: Discretisation, earlier: "NativeEngine | None" = None
    ) -> None:
        quadrature = discretisation.quadrature
        self._positions, self.unknowns = model.ions.positions, discretisation.unknowns
        self.basis = self._basis_type(discretisation.enrichment, quadrature, self._positions)
        self._zora = create_zora(quadrature, model.ions)
        mass, kinetic = self._create_fixed_matrices()
        self._levels: Levels = earlier._levels if earlier else Levels(self.basis, model.ions.levels)
        self._pools = discretisation.pools
        self.mass = self._prepare(kinetic, mass)
        self._shared = self.basis.share(self._pools.team)
        self._spare_kinetic = [kinetic]  # for the first `assemble`; keeping it would cost memory

    def assemble(self, potential: Array, earlier: Assembled | None = None) -> Assembled:
        """Each pool adds the change on some of the cells, the first to what was there."""
        across = self._pools.across
        by_spin = [x.copy() for x in earlier.by_spin] if earlier else self._start(len(potential))
        for matrices in by_spin if across.rank else ():
            matrices.edit()[:] = 0
        self._add_change(by_spin, potential, earlier)
        for matrices in by_spin if across.size > 1 else ():
            across.Allreduce(MPI.IN_PLACE, matrices.edit())
        return Assembled(potential, by_spin)

    def assemble_change(self, potential: Array) -> Callable[[KPoint], Matrix]:
        matrices = BorderedMatrices(self._border)
        self.basis.add_potential(matrices, potential, single=True)
        return lambda _: matrices

    def create_pencil(
        self, assembled: Assembled, spin: int, operators: Operators, kpoint: KPoint = GAMMA
    ) -> Pencil:
        matrices = assembled.by_spin[spin], self._join(operators), self.mass
        return Pencil(self.unknowns, *matrices, self._precondition, gain=self._levels.gain)

    def compute_density(self, orbitals: Orbitals, components: int) -> Array:
        real = np.float32  # the energy is stationary in the density
        own = self._shared.compute_density(orbitals.vectors, orbitals.occupations, components, real)
        return self._pools.add_up(own)

    def apply_at_points(
        self, block: Array, shifted: Array, potential: Array, kpoint: KPoint = GAMMA
    ) -> Array:
        fields, potential = self._evaluate(block, 4, kpoint), self._extend(potential)
        potential, inverse_mass = potential[:4], 1 + potential[4:].sum(axis=0)
        for psi, (scaled,) in zip(fields, self._evaluate(shifted, 1, kpoint), strict=True):
            scalar = np.einsum("kn,kn->n", potential, psi[: len(potential)]) - scaled
            psi[1:] *= inverse_mass / 2
            psi[1 : len(potential)] += potential[1:] * psi[0]
            psi[0] = scalar
        return fields

    def create_sensitivity(self) -> Sensitivity:
        return Sensitivity(self.basis, self._positions)

    def add_sensitivity(
        self, orbitals: Sequence[Orbitals], potential: Array, sensitivity: Sensitivity
    ) -> None:
        potential = self._extend(potential)
        for each in orbitals:
            sensitivity.add_orbitals(each.vectors, each.occupations, each.values, potential)
            if self._zora:
                tau = self.basis.compute_density(each.vectors, each.occupations, 5)[4]
                self._zora.add_sensitivity(tau, sensitivity)

    def _create_fixed_matrices(self) -> tuple[Matrices, Matrices]:
        mass, kinetic = self._create_mass_and_kinetic()
        if self._zora:
            no_potential = np.empty((0, self.basis.quadrature.size))
            self.basis.add_potential(kinetic, self._zora.extend(no_potential))
        return mass, kinetic

    def _start(self, spins: int) -> list[Matrices]:
        """T for each spin, to add its potential to."""
        spare = self._spare_kinetic
        kinetic = spare.pop() if spare else self._create_fixed_matrices()[1]
        return [kinetic, *(kinetic.copy() for _ in range(spins - 1))]

    def _add_change(
        self, by_spin: Sequence[Matrices], potential: Array, earlier: Assembled | None
    ) -> None:
        is_update = bool(earlier and earlier.potential.any())
        changes = potential - earlier.potential if earlier else potential
        for matrices, change in zip(by_spin, changes, strict=True):
            self._shared.add_potential(matrices, change, single=is_update)

    def _extend(self, potential: Array) -> Array:
        return self._zora.extend(potential) if self._zora else potential

    def _evaluate(self, block: Array, components: int, kpoint: KPoint) -> Array:
        return self.basis.evaluate(block, components)

    def _create_mass_and_kinetic(self) -> tuple[Matrices, Matrices]:
        self._border = border = Border(self.basis.enrichment)
        mass, kinetic = BorderedMatrices(border), BorderedMatrices(border)
        self.basis.add_mass_and_kinetic(mass, kinetic)
        return mass, kinetic

    def _prepare(self, kinetic: Matrices, mass: Matrices) -> Matrix:
        """Set the preconditioner up, before any potential is added; give M as it is to be kept."""
        assert isinstance(kinetic, BorderedMatrices) and isinstance(mass, BorderedMatrices)
        basis, border, levels, parts = self.basis, mass.border, self._levels, {}
        for shift, lagrange in levels.parts.items():
            values = np.multiply(mass.columns.values, shift, dtype=np.float32)
            values += kinetic.columns.values
            columns, corner = PanelColumns(border.panels, values), border.list_corner(values)
            parts[shift] = Bordered(
                basis.enrichment, columns, corner, lagrange, levels.is_symmetric
            )
        self._precondition = Shifted(parts)
        columns = PanelColumns(border.panels, mass.columns.values.copy())
        return BorderedMatrix(LagrangeMass(basis.space, basis.quadrature.cells), columns)

    def _join(self, operators: Operators) -> LowRank:
        updates = [each for each in operators if isinstance(each, LowRank)]
        assert len(updates) == len(operators)
        return join_updates(self.unknowns.comm, updates)
