"""The eigenproblem projected on a subspace: the method of Rayleigh and Ritz. Collective."""

import numpy as np
from mpi4py import MPI
from slepc4py import SLEPc

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.linalg.pencil import Pencil

_DEPENDENCE = 1e-4  # a direction with less of a squared norm is lost in single-precision rounding


def find_ritz_pairs(pencil: Pencil, block: Array, count: int) -> tuple[Array, Array, Array]:
    """Give the lowest values and vectors in the span of a block, and their partial residuals."""
    comm, images = pencil.unknowns.comm, (pencil.apply(block), pencil.mass @ block)
    H, M = sum_over_ranks(comm, [block.T @ image for image in images])
    values, rotation = solve_projected(comm, H, M, 0, count)
    return values, block @ rotation, images[0] @ rotation - images[1] @ (rotation * values)


def solve_projected(
    comm: MPI.Comm, H: Array, M: Array, orthonormal: int, count: int, is_single: bool = False
) -> tuple[Array, Array]:
    """Give every rank the same lowest pairs. The first ``orthonormal`` directions are all kept.

    The others are taken to be in single precision if there are any such, or if that is said.
    """
    pairs = np.empty((len(H) + 1, count), np.result_type(H, M))
    if comm.rank == 0:
        n = orthonormal
        scale = 1 / np.sqrt(np.maximum(M.diagonal()[n:].real, 1e-60))
        overlaps, directions = _diagonalise(
            scale[:, None] * (M[n:, n:] - M[n:, :n] @ M[:n, n:]) * scale
        )
        kept = overlaps > (_DEPENDENCE if n or is_single else _DEPENDENCE**3)
        others = scale[:, None] * directions[:, kept] / np.sqrt(overlaps[kept])
        basis = np.eye(len(H), n + others.shape[1], dtype=pairs.dtype)
        basis[:n, n:], basis[n:, n:] = -M[:n, n:] @ others, others
        values, vectors = _diagonalise(basis.conj().T @ H @ basis)
        pairs[0], pairs[1:] = values[:count], basis @ vectors[:, :count]
    comm.Bcast(pairs)
    return pairs[0].real, pairs[1:]


def _diagonalise(matrix: Array) -> tuple[Array, Array]:
    """All eigenpairs of a small Hermitian matrix, ascending, by SLEPc's dense solver."""
    if np.iscomplexobj(matrix):  # which the real build of PETSc cannot hold
        return np.linalg.eigh(matrix)
    solver = SLEPc.DS().create(MPI.COMM_SELF)
    # Unlike the standard type, the generalised one uses LAPACK's divide and conquer.
    solver.setType(SLEPc.DS.Type.GHEP)
    solver.allocate(len(matrix))
    solver.setDimensions(len(matrix), 0, 0)
    for which, entries in ((SLEPc.DS.MatType.A, matrix), (SLEPc.DS.MatType.B, np.eye(len(matrix)))):
        view = solver.getMat(which)
        view.getDenseArray()[:] = entries
        solver.restoreMat(which, view)
    solver.setState(SLEPc.DS.StateType.RAW)
    values = np.real(solver.solve())
    view = solver.getMat(SLEPc.DS.MatType.Q)
    vectors = view.getDenseArray().copy()
    solver.restoreMat(SLEPc.DS.MatType.Q, view)
    solver.destroy()
    return values, vectors
