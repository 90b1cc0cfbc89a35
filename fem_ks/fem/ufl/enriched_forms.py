"""UFL forms as PETSc matrices on the enriched space. All of it is collective.

DOLFINx assembles the Lagrange rows and columns. The enrichment is no UFL element, so for its rows
DOLFINx evaluates the same form's integrand, which is summed with the enrichment at the points.
"""

from dataclasses import dataclass

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.compile import compile_form
from fem_ks.fem.space.lagrange import fold_dofs
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.fem.ufl.assembly import AssembledMatrix
from fem_ks.fem.ufl.garbage import collect_garbage
from fem_ks.fem.ufl.pointwise import Integrand
from fem_ks.fem.ufl.tabulated_basis import TabulatedBasis


class Assembler:
    """Makes matrices of the unknowns that all have the same nonzeros."""

    def __init__(self, basis: TabulatedBasis, unknowns: Unknowns) -> None:
        self.basis, self._unknowns, layout = basis, unknowns, basis.layout
        collect_garbage(basis.space.V.ufl_domain())
        shape = (len(layout.widths), basis.size)
        touched = scipy.sparse.csr_array(
            (np.ones(len(layout.rows)), layout.rows, layout.start), shape
        )
        pattern = (touched.T @ touched + scipy.sparse.eye_array(basis.size)).tocsr()
        pattern.sort_indices()
        self._numbers = unknowns.number_globally()
        folded = self._numbers[fold_dofs(basis.space, basis.quadrature)]
        numbers = PETSc.LGMap().create(folded, comm=unknowns.comm)
        own, total = len(unknowns.rows), unknowns.comm.allreduce(len(unknowns.rows))
        most = unknowns.halo.accumulate(np.diff(pattern.indptr)[:, None] + 0.0)[unknowns.rows, 0]
        nonzeros = [np.minimum(most, limit).astype(PETSc.IntType) for limit in (own, total - own)]
        self._empty = PETSc.Mat().createAIJ((unknowns.sizes,) * 2, nnz=nonzeros, comm=unknowns.comm)
        self._empty.setLGMap(numbers, numbers)
        self._add_entries(self._empty, pattern)
        self._empty.assemble()

    def create_operator(self, form: ufl.Form, name: str) -> "FormOperator":
        """Assemble a form that stays as it is; ``name`` is what an error calls it."""
        integrand = Integrand(self.basis.quadrature, form, name)
        tensor = integrand()
        return FormOperator(
            self.basis, integrand, tensor, self.assemble(compile_form(form), tensor)
        )

    def assemble(self, form: dolfinx.fem.Form, tensor: Array) -> AssembledMatrix:
        """Assemble a symmetric bilinear form, given its `Integrand` too."""
        matrix, size = self._empty.duplicate(), self.basis.size
        dolfinx.fem.petsc.assemble_matrix(matrix, form)
        rows = scipy.sparse.csr_array(self.basis.integrate_enriched_rows(tensor), (size, size))
        columns = rows[:, : self.basis.space.size].T.tocsr()
        columns.resize(size, size)
        self._add_entries(matrix, rows + columns)
        matrix.assemble()
        return AssembledMatrix(self._unknowns, matrix)

    def _add_entries(self, matrix: PETSc.Mat, local: scipy.sparse.csr_array) -> None:
        starts, columns = local.indptr.astype(PETSc.IntType), self._numbers[local.indices]
        matrix.setValuesIJV(starts, columns, local.data, PETSc.InsertMode.ADD, self._numbers)


@dataclass(frozen=True, eq=False)
class FormOperator:
    """A bilinear form that does not depend on the density.

    Attributes:
        tensor: Its integrand over the cells: C in ∫ Ju·C Jv, where Ju = (u, ∇u).
    """

    basis: TabulatedBasis
    integrand: Integrand
    tensor: Array
    matrix: AssembledMatrix

    def add_sensitivity(self, block: Array, factors: Array, sensitivity: Sensitivity) -> None:
        """Add the derivative of Σ factor · form(ψ, ψ) over the cells."""
        self.integrand.require_position_alone()
        products = self.multiply_jets(block, factors)
        sensitivity.add_local_energy(
            lambda x: np.einsum("abp,abp->p", self.integrand(x=x), products)
        )
        sensitivity.add_form(block, factors, self.tensor)

    def multiply_jets(self, block: Array, factors: Array) -> Array:
        """Give Σ factor · Jψ ⊗ Jψ, whose product with the tensor is an energy density."""
        jets = self.basis.evaluate(block[:, factors != 0], 4)
        return np.einsum("nap,nbp->abp", jets * factors[factors != 0, None, None], jets)
