"""The eigenproblem H q = ε M q, as every eigensolver takes it, and what each gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.enriched.basis import Matrices
from fem_ks.fem.enriched.bloch import BlochMatrix
from fem_ks.fem.enriched.bordered import BorderedMatrix
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.fem.ufl.assembly import AssembledMatrix
from fem_ks.linalg.blocks.products import LowRank, multiply_columns
from fem_ks.linalg.blocks.spinors import (
    OnSpinors,
    join_spinors,
    split_spinors,
    spread_over_components,
)

GAIN = 0.1  # with multigrid or a factorisation; 0.05 to 0.15 as measured
_COLUMNS_AT_ONCE = 32

type Matrix = Matrices | BorderedMatrix | BlochMatrix | AssembledMatrix | OnSpinors | Updated


@dataclass(frozen=True, eq=False)
class Updated:
    """A matrix plus a low-rank update. Its products are collective."""

    sparse: Matrix
    update: LowRank

    def __matmul__(self, block: Array) -> Array:
        product = self.sparse @ block
        self.update.add_product(block, product)
        return product


@dataclass(frozen=True, eq=False)
class Pencil:
    """H = sparse + update, and M. Its methods are collective.

    Products answer in the precision of the block that they are given.

    Attributes:
        precondition: About (H − εM)⁻¹ times a partial block, given each column's ε. It answers in
            single precision or better.
        shifted: The matrix that the preconditioner inverts, if it is assembled.
        is_paired: Whether it takes spinors that come in Kramers pairs.
        gain: What a step of Davidson's with this preconditioner leaves of an eigenvalue's error.
    """

    unknowns: Unknowns
    sparse: Matrix
    update: LowRank
    mass: Matrix
    precondition: Callable[[Array, Array], Array] = lambda loads, _: loads
    shifted: AssembledMatrix | None = None
    is_paired: bool = False
    gain: float = GAIN

    def apply(self, block: Array) -> Array:
        """Multiply a consistent block by H, to give a partial one."""
        return Updated(self.sparse, self.update) @ block

    def for_spinors(self, coupling: LowRank, is_real: bool, is_paired: bool) -> "Pencil":
        """Give the same for spinors, with a further update that couples their components."""

        def apply(components: Array) -> Array:
            product = self.apply(components)
            coupling.add_product(components, product)
            return product

        def precondition(loads: Array, levels: Array) -> Array:
            levels = spread_over_components(levels, is_real)
            return join_spinors(self.precondition(split_spinors(loads, is_real), levels))

        H, M = (OnSpinors(each, is_real) for each in (apply, self.mass.__matmul__))
        nothing = LowRank(self.unknowns.comm, [])
        return Pencil(self.unknowns, H, nothing, M, precondition, None, is_paired, self.gain)

    @cached_property
    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """H and M for PETSc: shells unless assembled, and of type ``lrc`` with an update."""
        return self._convert(Updated(self.sparse, self.update)), self._convert(self.mass)

    def _convert(self, matrix: Matrix) -> PETSc.Mat:
        if isinstance(matrix, AssembledMatrix):
            return matrix.petsc
        if not (isinstance(matrix, Updated) and isinstance(matrix.sparse, AssembledMatrix)):
            return self._create_shell(matrix.__matmul__)
        columns, signs = matrix.update.factorise(self.unknowns)
        if not len(signs):
            return matrix.sparse.petsc
        weights = PETSc.Vec().createSeq(len(signs))
        weights.array[:] = signs
        U = self.unknowns.wrap(columns).copy()  # PETSc's own memory, since H may outlive ours
        return PETSc.Mat().createLRC(matrix.sparse.petsc, U, weights, None)

    def _create_shell(self, operator: Callable[[Array], Array]) -> PETSc.Mat:
        unknowns = self.unknowns

        def multiply(x: Array) -> Array:
            return unknowns.halo.accumulate(operator(unknowns.to_consistent(x)))[unknowns.rows]

        return create_shell(unknowns.comm, len(unknowns.rows), multiply)


def create_shell(comm: MPI.Comm, rows: int, multiply: Callable[[Array], Array]) -> PETSc.Mat:
    """Give the square matrix that does what a function does to this rank's (rows, 1) values."""

    class Shell:
        def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array[:] = multiply(x.array_r[:, None])[:, 0]

    return PETSc.Mat().createPython(((rows, PETSc.DETERMINE),) * 2, Shell(), comm=comm)


def find_quotients(pencil: Pencil, block: Array) -> Array:
    """Give each column's Rayleigh quotient. Collective."""
    sums = []
    for part in np.array_split(block, -(-block.shape[1] // _COLUMNS_AT_ONCE), axis=1):
        x = np.ascontiguousarray(part)
        sums.append(multiply_columns(MPI.COMM_SELF, x, pencil.apply(x), pencil.mass @ x))
    energies, squares = sum_over_ranks(pencil.unknowns.comm, np.hstack(sums))
    return energies / squares


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Ritz pairs in ascending order.

    Attributes:
        vectors: A consistent, M-orthonormal block.
        errors: An estimate of how far each value lies above the converged one.
    """

    values: Array
    vectors: Array
    errors: Array


class Eigensolver(Protocol):
    """`Davidson`, `Lobpcg` or `ShiftInvert`."""

    def solve(self, pencil: Pencil, start: Array, tolerances: Array) -> Eigenpairs:
        """Find the lowest pairs. Collective.

        Args:
            start: A consistent block whose span holds rough versions of them.
            tolerances: The error allowed in each value wanted.
        """
