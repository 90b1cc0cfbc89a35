"""Assembling forms with DOLFINx, and the assembled matrices as operators on blocks. Collective."""

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.space.compile import compile_form
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.fem.ufl.garbage import collect_garbage


def assemble_matrix(form: ufl.Form) -> PETSc.Mat:
    """Compile and assemble a bilinear form, with no boundary conditions."""
    collect_garbage(form.ufl_domain())
    matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix


def assemble_load(form: ufl.Form) -> Array:
    """Compile and assemble a linear form, as a partial vector."""
    return np.array(dolfinx.fem.assemble_vector(compile_form(form)).array)


def require_symmetric(matrix: PETSc.Mat, name: str) -> None:
    """Refuse the matrix of a user's form that cannot be part of a Hamiltonian."""
    if not (matrix - matrix.copy().transpose()).norm() <= 1e-10 * matrix.norm():
        raise InputError(f"the {name} must be finite, and symmetric in its two arguments")


class AssembledMatrix:
    """A PETSc matrix of the unknowns, which multiplies blocks as `CellMatrices` do."""

    def __init__(self, unknowns: Unknowns, petsc: PETSc.Mat) -> None:
        self.unknowns, self.petsc = unknowns, petsc

    def __matmul__(self, block: Array) -> Array:
        """Multiply a consistent block, to give a partial one."""
        dense = self.unknowns.wrap(block[self.unknowns.rows])
        product = self.petsc.matMult(dense)
        loads = self.unknowns.to_partial(product.getDenseArray(readonly=True))
        for matrix in (dense, product):
            matrix.destroy()
        return loads.astype(block.dtype, copy=False)

    def compute_expectations(self, block: Array) -> Array:
        """Give ⟨ψ|A|ψ⟩ for each column of a consistent block."""
        return sum_over_ranks(self.unknowns.comm, np.sum(block * (self @ block), axis=0))

    def __add__(self, other: "AssembledMatrix") -> "AssembledMatrix":
        return self.copy().add(other)

    def add(self, other: "AssembledMatrix", factor: float = 1.0) -> "AssembledMatrix":
        """Add, in place, a multiple of a matrix that has no other nonzeros than this one."""
        # Matrices with the same nonzeros can still differ in their storage of off-rank columns.
        self.petsc.axpy(factor, other.petsc, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return self

    def copy(self) -> "AssembledMatrix":
        return AssembledMatrix(self.unknowns, self.petsc.copy())
