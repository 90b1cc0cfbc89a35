"""The eigenproblem projected on a subspace: the method of Rayleigh and Ritz. Collective."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.core.team import ALONE, Team
from fem_ks.linalg.dense import Lapack, Scalapack, has_scalapack, open_grid
from fem_ks.linalg.pencil import Pencil

_DEPENDENCE = 1e-4  # a direction with less of a squared norm is lost in single-precision rounding
_MOST_SERIAL = 1500  # rows; LAPACK takes about a second for those
_ROWS_PER_RANK = 300  # the side of the least square of a matrix that is worth a rank's messages

type Pairs = tuple[Array, Array]
type Solver = Lapack | Scalapack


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
    least = _DEPENDENCE if orthonormal or is_single else _DEPENDENCE**3
    kind = np.result_type(H, M, float)
    H, M = H.astype(kind, copy=False), M.astype(kind, copy=orthonormal > 0)
    M[:orthonormal, :orthonormal] = np.eye(orthonormal)

    def solve(solver: Solver, team: Team) -> Pairs:
        if solver.is_definite(_lower_diagonal(M, orthonormal, least)):
            return solver.diagonalise(H, M, count)
        basis = _find_independent(solver, team, M, orthonormal, least)
        projected = _multiply(team, basis.conj().T, _multiply(team, H, basis))
        values, vectors = solver.diagonalise(projected, None, count)
        return values, _multiply(team, basis, vectors)

    return _share_out(comm, solve, (len(H), count), kind)


def diagonalise(
    comm: MPI.Comm, H: Array, M: Array | None = None, count: int | None = None
) -> Pairs:
    """Give every rank the same ascending eigenvalues, and M-orthonormal vectors.

    Args:
        H, M: Hermitian, and the same on all ranks. M must be well conditioned.
        count: Of the lowest pairs, if not all are wanted.
    """
    kind, count = np.result_type(H, float if M is None else M, float), count or len(H)
    H, M = H.astype(kind, copy=False), None if M is None else M.astype(kind, copy=False)
    return _share_out(comm, lambda x, _: x.diagonalise(H, M, count), (len(H), count), kind)


def _share_out(
    comm: MPI.Comm, solve: Callable[[Solver, Team], Pairs], shape: tuple[int, int], kind: np.dtype
) -> Pairs:
    """Solve on as many ranks as pays, for vectors of some shape."""
    if comm.size > 1 and shape[0] > _MOST_SERIAL and has_scalapack():
        with open_grid(comm, min(comm.size, 2 + (shape[0] // _ROWS_PER_RANK) ** 2)) as grid:
            return solve(grid, Team(comm))
    pairs = np.empty((shape[0] + 1, shape[1]), kind)
    if comm.rank == 0:
        pairs[0], pairs[1:] = solve(Lapack(), ALONE)
    comm.Bcast(pairs)
    return pairs[0].real, pairs[1:]


def _lower_diagonal(M: Array, first: int, share: float) -> Array:
    """This stays definite just if `_find_independent` would keep all directions."""
    lowered, rest = M.copy(), np.arange(first, len(M))
    lowered[rest, rest] *= 1 - share
    return lowered


def _find_independent(solver: Solver, team: Team, M: Array, n: int, least: float) -> Array:
    """An orthonormal basis: the first n directions, and what the others add that is not faint."""
    scale = 1 / np.sqrt(np.maximum(M.diagonal()[n:].real, 1e-60))
    rest = M[n:, n:] - _multiply(team, M[n:, :n], M[:n, n:])
    overlaps, directions = solver.diagonalise(scale[:, None] * rest * scale, None, len(rest))
    kept = overlaps > least
    others = scale[:, None] * directions[:, kept] / np.sqrt(overlaps[kept])
    basis = np.eye(len(M), n + others.shape[1], dtype=M.dtype)
    basis[:n, n:], basis[n:, n:] = _multiply(team, -M[:n, n:], others), others
    return basis


def _multiply(team: Team, left: Array, right: Array) -> Array:
    return team.map_points(lambda columns: left @ right[:, columns], right.shape[1])
