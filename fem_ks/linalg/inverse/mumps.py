"""The LDLᵀ factorisation of a symmetric matrix, by MUMPS. All calls are collective."""

import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError

# Per cent of MUMPS's own forecast. It shares out the work as it goes, so on several ranks even the
# same matrix needs more in one run than in the next.
_SPARE_MEMORY = (100, 400, 1600)
_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)


class Factors:
    """The factors of a matrix whose entries may change, but not its nonzeros.

    Attributes:
        solver: Applies the inverse, after `update`.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._spares = matrix, iter(_SPARE_MEMORY)
        self.solver = self._create_solver(next(self._spares))

    def update(self) -> int:
        """Factorise the matrix as it is now, and count its negative eigenvalues."""
        self.solver.setUp()  # raises nothing if MUMPS fails
        mumps = self.solver.getFactorMatrix()
        status = mumps.getMumpsInfog(1)
        if status in _OUT_OF_WORKSPACE and (spare := next(self._spares, 0)):
            self.solver.destroy()
            self.solver = self._create_solver(spare)
            return self.update()
        if status < 0:
            raise ConvergenceError(
                f"MUMPS could not factorise a matrix (error {status}); if memory is short, use a "
                "coarser mesh or more ranks"
            )
        return mumps.getMumpsInfog(12)

    def solve(self, loads: Array) -> Array:
        """Apply the inverse to this rank's rows of some vectors; shape (rows, columns)."""
        arrays = [np.array(loads, dtype=float, order="F"), np.empty(loads.shape, order="F")]
        if columns := loads.shape[1]:
            sizes, comm = (self._matrix.getSizes()[0], (PETSc.DECIDE, columns)), self._matrix.comm
            dense = [PETSc.Mat().createDense(sizes, array=array, comm=comm) for array in arrays]
            self.solver.matApply(*dense)
            for matrix in dense:
                matrix.destroy()
        return arrays[1]

    def _create_solver(self, spare_memory: int) -> PETSc.PC:
        solver = PETSc.PC().create(self._matrix.comm)
        solver.setOperators(self._matrix)
        solver.setType(PETSc.PC.Type.CHOLESKY)
        solver.setFactorSolverType("mumps")
        solver.setFactorSetUpSolverType()
        mumps = solver.getFactorMatrix()
        mumps.setMumpsIcntl(13, 1)  # ScaLAPACK would not count its negative pivots
        mumps.setMumpsIcntl(14, spare_memory)
        return solver
