"""The lowest eigenpairs from a good start, by SLEPc's LOBPCG or another preconditioned method."""

from functools import partial

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError
from fem_ks.linalg.blocks.pencil import Eigenpairs, Pencil
from fem_ks.linalg.blocks.products import multiply_columns
from fem_ks.linalg.dense.ritz import find_ritz_pairs
from fem_ks.linalg.eigen.davidson import Davidson
from fem_ks.linalg.eigen.doubled import DoubledProblem, RealProblem
from fem_ks.linalg.eigen.eps import collect_lowest, install_inverse, open_eps

_SMALLEST_RESIDUAL = 1e-8  # about what EPS's LOBPCG can reach
_MOST_SOLVES, _RESCUE_STEPS = 8, 40
_ALIKE = 100  # tolerances within this factor are met in one solve


class Lobpcg:
    """An `Eigensolver` that runs EPS at least once, and says how far it got.

    PETSc's options apply: ``-eps_type gd`` changes the method. EPS has one tolerance for all pairs,
    so it is run for each set of the lowest pairs that needs a tighter one than those above.
    """

    def solve(self, pencil: Pencil, start: Array, tolerances: Array) -> Eigenpairs:
        pairs, residuals = _assess(pencil, start, len(tolerances))
        is_missed = pairs.errors > tolerances
        is_missed[np.argmin(tolerances)] = True
        for _ in range(_MOST_SOLVES):
            count = np.flatnonzero(is_missed)[-1] + 1
            chosen = is_missed & (tolerances * _ALIKE >= tolerances[count - 1])
            # EPS measures the Euclidean norm of a residual. An error goes with the square of it.
            needed = residuals * np.sqrt(tolerances / np.maximum(pairs.errors, tolerances)) / 2
            residual = max(needed[chosen].min(), _SMALLEST_RESIDUAL)
            try:
                improved = _run_eps(pencil, pairs, int(count), residual)
            except ConvergenceError:
                if any(name.startswith(("eps_", "st_")) for name in PETSc.Options().getAll()):
                    raise  # it is for the user to mend their own options
                # It may stall, or break down once its directions are no longer independent.
                return Davidson(_RESCUE_STEPS).solve(pencil, pairs.vectors, tolerances)
            block = np.hstack([improved, pairs.vectors[:, count:]])
            pairs, residuals = _assess(pencil, block, len(tolerances))
            is_missed = (pairs.errors > tolerances) & (residuals > _SMALLEST_RESIDUAL)
            if not is_missed.any():
                break
        return pairs


def _assess(pencil: Pencil, block: Array, count: int) -> tuple[Eigenpairs, Array]:
    """The Ritz pairs of a block, and the Euclidean norms of their residuals."""
    unknowns = pencil.unknowns
    values, vectors, residuals = find_ritz_pairs(pencil, block, count)
    residuals[unknowns.fixed] = 0
    (errors,) = multiply_columns(unknowns.comm, pencil.precondition(residuals, values), residuals)
    (squares,) = multiply_columns(
        unknowns.comm, unknowns.halo.accumulate(residuals.copy()), residuals
    )
    return Eigenpairs(values, vectors, errors), np.sqrt(abs(squares))


def _run_eps(pencil: Pencil, start: Eigenpairs, count: int, residual: float) -> Array:
    problem = (DoubledProblem if np.iscomplexobj(start.vectors) else RealProblem)(pencil)
    precondition = partial(problem.precondition, level=start.values[count - 1])
    (H, M), initial = problem.matrices, problem.create_vectors(start.vectors)
    count *= problem.copies
    with open_eps(H, M, SLEPc.EPS.Type.LOBPCG) as eps:
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setDimensions(count)
        eps.setLOBPCGBlockSize(len(initial))
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setTolerances(residual)
        eps.getST().setType(SLEPc.ST.Type.PRECOND)
        install_inverse(eps, precondition, pencil.shifted and pencil.shifted.petsc)
        eps.setFromOptions()
        if eps.getType() in (SLEPc.EPS.Type.GD, SLEPc.EPS.Type.JD):
            # These measure the residual of x / ‖x‖₂.
            eps.setTolerances(eps.getTolerances()[0] / max(x.norm() for x in initial))
        eps.setInitialSpace(initial)
        eps.solve()
        return problem.collect_vectors(collect_lowest(eps, M, count)[1])
