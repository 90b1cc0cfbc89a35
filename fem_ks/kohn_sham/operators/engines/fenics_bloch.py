"""The engine in which DOLFINx assembles, away from Γ.

Each cell's matrix is real, and the same for every k. DOLFINx keeps them apart if it assembles on
the space with no continuity, and `BlochEngine` joins them with their phases.
"""

from collections.abc import Callable, Sequence

import dolfinx
import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import KPoint
from fem_ks.fem import forms
from fem_ks.fem.enriched.basis import Matrices
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.fem.space.compile import compile_form
from fem_ks.fem.space.spaces import create_space
from fem_ks.fem.ufl.pointwise import Integrand
from fem_ks.fem.ufl.potential_form import PotentialForm
from fem_ks.fem.ufl.tabulated_basis import TabulatedBasis
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.operators.engines.base import Assembled
from fem_ks.kohn_sham.operators.engines.bloch import BlochEngine
from fem_ks.kohn_sham.operators.engines.native import NativeEngine
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.blocks.pencil import Matrix


class FenicsBlochEngine(BlochEngine):
    """An `Engine`. Its densities and derivatives are the kernels'."""

    def __init__(
        self, model: Model, discretisation: Discretisation, earlier: NativeEngine | None = None
    ) -> None:
        quadrature = discretisation.quadrature
        quadrature.update_mesh()
        self._V = create_space(quadrature.mesh, discretisation.space.degree, is_broken=True)
        self._tabulated = TabulatedBasis(
            discretisation.enrichment, quadrature, model.ions.positions
        )
        self._potentials: dict[int, PotentialForm] = {}
        super().__init__(model, discretisation, earlier)

    def assemble_change(self, potential: Array) -> Callable[[KPoint], Matrix]:
        return self.basis.part(self._assemble_potential(potential)).at

    def _create_fixed_matrices(self) -> tuple[Matrices, Matrices]:
        quadrature = self.basis.quadrature
        quadrature.update_mesh()
        mass, kinetic = (
            self._assemble(compile_form(form), Integrand(quadrature, form, "form")())
            for form in (forms.mass_form(self._V), forms.kinetic_form(self._V))
        )
        if self._zora:
            excess = self._zora.extend(np.empty((0, quadrature.size)))
            kinetic.edit()[:] += self._assemble_potential(excess).values
        return mass, kinetic

    def _add_change(
        self, by_spin: Sequence[Matrices], potential: Array, earlier: Assembled | None
    ) -> None:
        changes = potential - earlier.potential if earlier else potential
        for share, change in zip(by_spin, changes, strict=True):
            share.edit()[:] += self._assemble_potential(change).values / self._pools.across.size

    def _assemble_potential(self, potential: Array) -> CellMatrices:
        if (components := len(potential)) not in self._potentials:
            self._potentials[components] = PotentialForm(self.basis.quadrature, self._V, components)
        form = self._potentials[components]
        form.assign(potential)
        return self._assemble(form.compiled, form.find_tensor(potential))

    def _assemble(self, form: dolfinx.fem.Form, tensor: Array) -> CellMatrices:
        layout, dofs = self.basis.layout, self._V.dofmap.list[self.basis.quadrature.order]
        matrix, nodes = dolfinx.fem.assemble_matrix(form), np.arange(dofs.shape[1])
        entries = matrix.indptr[dofs][:, :, None] + dofs.argsort().argsort()[:, None]
        rows = layout.matrix_start[:-1, None] + layout.widths[:, None] * nodes
        matrices = CellMatrices(layout, np.zeros(layout.matrix_start[-1]))
        matrices.edit()[rows[:, :, None] + nodes] = matrix.data[entries]
        self._tabulated.add_enriched_rows(tensor, matrices)
        return matrices
