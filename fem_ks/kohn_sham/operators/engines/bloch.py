"""The native engine on a periodic mesh."""

from collections.abc import Callable, Sequence

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem.enriched.basis import Matrices
from fem_ks.fem.enriched.bloch import BlochBasis
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.kohn_sham.operators.engines.base import Assembled, Operators
from fem_ks.kohn_sham.operators.engines.native import NativeEngine
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.linalg.blocks.pencil import Matrix, Pencil
from fem_ks.linalg.inverse.bloch_preconditioner import create_twisted
from fem_ks.linalg.inverse.orbital_preconditioner import Shifted


class BlochEngine(NativeEngine):
    """An `Engine`. Its matrices are built once a step, and serve every k; `mass` is that at Γ."""

    basis: BlochBasis
    _basis_type = BlochBasis

    def assemble(self, potential: Array, earlier: Assembled | None = None) -> Assembled:
        """Each pool adds the potential on some of the cells, to its share of the kinetic energy."""
        if earlier:
            shares = [share.copy() for share, _ in earlier.by_spin]
        else:
            shares = self._start(len(potential))
            for share in shares:
                share.edit()[:] /= self._pools.across.size
        self._add_change(shares, potential, earlier)
        return Assembled(potential, [(x, self.basis.part(x, self._pools.add_up)) for x in shares])

    def assemble_change(self, potential: Array) -> Callable[[KPoint], Matrix]:
        share = CellMatrices(self.basis.layout, np.zeros(self.basis.layout.matrix_start[-1]))
        self._shared.add_potential(share, potential, single=True)
        return self.basis.part(share, self._pools.add_up).at

    def create_pencil(
        self, assembled: Assembled, spin: int, operators: Operators, kpoint: KPoint = GAMMA
    ) -> Pencil:
        waves = np.exp(self._angles @ kpoint * 1j) if any(kpoint) else np.ones(len(self._angles))
        parts = {
            shift: create_twisted(
                self.basis.enrichment, self._borders[shift].at(kpoint), lagrange, waves[:, None]
            )
            for shift, lagrange in self._levels.parts.items()
        }
        _, whole = assembled.by_spin[spin]
        sparse, mass = whole.at(kpoint), self._masses.at(kpoint)
        return Pencil(self.unknowns, sparse, self._join(operators), mass, Shifted(parts))

    def add_sensitivity(
        self, orbitals: Sequence[Orbitals], potential: Array, sensitivity: Sensitivity
    ) -> None:
        density, shifted = (
            self.basis.sum_states(
                (o.channel.kpoint, o.vectors, o.occupations * o.values**n) for o in orbitals
            )
            for n in (0, 1)
        )
        sensitivity.add_matrices(density, shifted, self._extend(potential))
        if self._zora:
            tau = self.basis.expand_density(density, 5, np.float64)[4]
            self._zora.add_sensitivity(tau, sensitivity)

    def _evaluate(self, block: Array, components: int, kpoint: KPoint) -> Array:
        return self.basis.evaluate_at(kpoint, block, components)

    def _create_mass_and_kinetic(self) -> tuple[Matrices, Matrices]:
        return self.basis.create_mass_and_kinetic()

    def _prepare(self, kinetic: Matrices, mass: Matrices) -> Matrix:
        basis, quadrature = self.basis, self.basis.quadrature
        self._masses, stiffness = basis.part(mass), basis.part(kinetic).border
        self._borders = {s: stiffness.add(self._masses.border, s) for s in self._levels.parts}
        self._angles = (
            2 * np.pi * basis.space.locate_nodes(quadrature).T @ quadrature.lattice.inverse
        )
        return self._masses.at(GAMMA)
