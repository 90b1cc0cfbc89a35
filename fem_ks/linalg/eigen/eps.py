"""What the eigensolvers that use SLEPc's EPS have in common. All of it is collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError

PRECONDITIONED_METHODS = ("gd", "jd", "lobpcg", "rqcg")


class _Inverse:
    """A function of arrays (rows, columns), in the guise of PETSc's ``python`` preconditioner."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._function(x.array_r[:, None])[:, 0]

    def matApply(self, _: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        Y.getDenseArray()[:] = self._function(X.getDenseArray(readonly=True))


def find_method(default: str) -> str:
    """Give the method that PETSc's options choose."""
    return PETSc.Options().getString("eps_type", default)


@contextmanager
def open_eps(A: PETSc.Mat, M: PETSc.Mat, method: str) -> Iterator[SLEPc.EPS]:
    """Give a solver for the symmetric generalised problem, and explain its failure."""
    eps = SLEPc.EPS().create(A.comm)
    eps.setOperators(A, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setType(method)
    try:
        yield eps
    except (PETSc.Error, SystemError) as error:  # the latter wraps the former, inside a callback
        lines = str(error.__cause__ or error).splitlines()
        raise ConvergenceError(
            f"SLEPc's {find_method(method)} failed: {lines[-1]}. Check any -eps_* and -st_* options"
        ) from error
    finally:
        eps.destroy()


def install_inverse(
    eps: SLEPc.EPS, inverse: Callable[[Array], Array], matrix: PETSc.Mat | None = None
) -> None:
    """Make a function stand for (A − σM)⁻¹ in the solver's spectral transformation.

    Args:
        matrix: What another preconditioner, chosen by PETSc's options, is to be made from.
    """
    transform = eps.getST()
    A, M = eps.getOperators()
    if matrix is not None or not A.getType().endswith("aij"):
        transform.setPreconditionerMat(matrix or M)  # it keeps SLEPc from forming A − σM
    transform.getKSP().setType(PETSc.KSP.Type.PREONLY)
    if find_method("") == SLEPc.EPS.Type.JD:
        transform.getKSP().setType(PETSc.KSP.Type.BCGSL)  # it solves a projected equation
        transform.getKSP().setTolerances(max_it=10)
    preconditioner = transform.getKSP().getPC()
    preconditioner.setType(PETSc.PC.Type.PYTHON)
    preconditioner.setPythonContext(_Inverse(inverse))


def collect_lowest(eps: SLEPc.EPS, M: PETSc.Mat, count: int) -> tuple[Array, list[PETSc.Vec]]:
    """Give the lowest converged eigenpairs, or raise ConvergenceError if there are too few."""
    converged = eps.getConverged()
    if converged < count:
        raise ConvergenceError(
            f"SLEPc's {eps.getType()} found {converged} of {count} states in "
            f"{eps.getIterationNumber()} iterations; raise -eps_max_it or try another -eps_type"
        )
    values = np.array([eps.getEigenvalue(index).real for index in range(converged)])
    lowest = np.argsort(values)[:count]
    vectors = [M.createVecRight() for _ in lowest]
    for index, vector in zip(lowest, vectors, strict=True):
        eps.getEigenvector(index, vector)
    return values[lowest], vectors
