"""The eigenproblem projected on a subspace: the method of Rayleigh and Ritz. Collective."""

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import shared_errors, sum_over_ranks
from fem_ks.core.team import ALONE, Team
from fem_ks.linalg.blocks.pencil import Pencil
from fem_ks.linalg.dense.hermitian import Grid, GridMatrix, is_large, open_grid

_DEPENDENCE = 1e-4  # a direction with less of a squared norm is lost in single-precision rounding

type Pairs = tuple[Array, Array]


def find_ritz_pairs(pencil: Pencil, block: Array, count: int) -> tuple[Array, Array, Array]:
    """Give the lowest values and vectors in the span of a block, and their partial residuals."""
    comm, images = pencil.unknowns.comm, (pencil.apply(block), pencil.mass @ block)
    H, M = sum_over_ranks(comm, [block.conj().T @ image for image in images])
    values, rotation = solve_projected(comm, H, M, 0, count)
    return values, block @ rotation, images[0] @ rotation - images[1] @ (rotation * values)


def solve_projected(
    comm: MPI.Comm, H: Array, M: Array, orthonormal: int, count: int, is_single: bool = False
) -> Pairs:
    """Give every rank the same lowest pairs. The first ``orthonormal`` directions are all kept.

    The others are taken to be in single precision if there are any such, or if that is said.
    """
    least = _DEPENDENCE if orthonormal or is_single else _DEPENDENCE**3
    kind = np.result_type(H, M, float)
    H, M = H.astype(kind, copy=False), M.astype(kind, copy=orthonormal > 0)
    M[:orthonormal, :orthonormal] = np.eye(orthonormal)
    if is_large(comm, len(H)):
        return _solve(Team(comm), H, M, orthonormal, count, least)
    pairs = np.empty((len(H) + 1, count), kind)
    with shared_errors(comm):
        if comm.rank == 0:
            pairs[0], pairs[1:] = _solve(ALONE, H, M, orthonormal, count, least)
    comm.Bcast(pairs)
    return pairs[0].real, pairs[1:]


def solve_on_grid(H: GridMatrix, M: GridMatrix, count: int) -> tuple[Array, GridMatrix]:
    """Likewise for real directions in single precision, with no whole matrix on any rank.

    Only if some directions depend on the others, which is rare, are the matrices gathered.
    """
    if _are_independent(M, 0, _DEPENDENCE):
        return H.diagonalise(M, count)
    lower = (np.tril(each.take(0, H.size)) for each in (H, M))
    whole_H, whole_M = (each + np.tril(each, -1).T for each in lower)
    values, vectors = solve_projected(H.grid.comm, whole_H, whole_M, 0, count, is_single=True)
    return values, H.put(vectors)


def _solve(team: Team, H: Array, M: Array, orthonormal: int, count: int, least: float) -> Pairs:
    with open_grid(team.comm, len(H)) as grid:
        if _are_independent(mass := _share(grid, M), orthonormal, least):
            values, vectors = _share(grid, H).diagonalise(mass, count)
            return values, vectors.take(0, count)
    basis = _find_independent(team, M, orthonormal, least)
    projected = _multiply(team, basis.conj().T, _multiply(team, H, basis))
    values, rotation = _diagonalise(team, projected, count)
    return values, _multiply(team, basis, rotation)


def _share(grid: Grid, whole: Array) -> GridMatrix:
    return GridMatrix(grid, len(whole), whole.dtype).put(whole)


def _diagonalise(team: Team, matrix: Array, count: int) -> Pairs:
    with open_grid(team.comm, len(matrix)) as grid:
        values, vectors = _share(grid, matrix).diagonalise(None, count)
        return values, vectors.take(0, count)


def _are_independent(M: GridMatrix, first: int, least: float) -> bool:
    """Whether `_find_independent` would keep all directions."""
    return M.is_definite(1 - least * (np.arange(M.size) >= first))


def _find_independent(team: Team, M: Array, n: int, least: float) -> Array:
    """An orthonormal basis: the first n directions, and what the others add that is not faint."""
    scale = 1 / np.sqrt(np.maximum(M.diagonal()[n:].real, 1e-60))
    rest = M[n:, n:] - _multiply(team, M[n:, :n], M[:n, n:])
    overlaps, directions = _diagonalise(team, scale[:, None] * rest * scale, len(rest))
    kept = overlaps > least
    others = scale[:, None] * directions[:, kept] / np.sqrt(overlaps[kept])
    basis = np.eye(len(M), n + others.shape[1], dtype=M.dtype)
    basis[:n, n:], basis[n:, n:] = _multiply(team, -M[:n, n:], others), others
    return basis


def _multiply(team: Team, left: Array, right: Array) -> Array:
    return team.map_points(lambda columns: left @ right[:, columns], right.shape[1])
