"""Projected problems whose values are known in closed form, on one rank and by ScaLAPACK."""

import numpy as np
import pytest
from mpi4py import MPI

from fem_ks.linalg.dense import ritz
from fem_ks.linalg.dense.hermitian import GridMatrix, open_grid

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("dense_solver")]
comm = MPI.COMM_WORLD
SIZE, COUNT = 150, 41
LEVELS = np.arange(SIZE) // 3 - 7.0


def project(unit, extra):
    """diag(LEVELS) in a skew basis, whose first COUNT members are orthonormal."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, SIZE, SIZE + extra))
    basis = np.eye(SIZE, SIZE + extra) + (real + unit * imaginary) / 50
    basis[:, :COUNT] = np.linalg.qr(basis[:, :COUNT])[0]
    return basis.conj().T * LEVELS @ basis, basis.conj().T @ basis


def assert_pairs(H, M, values, vectors):
    assert values == pytest.approx(LEVELS[: len(values)], abs=1e-9)
    assert np.allclose(H @ vectors, M @ vectors * values, atol=1e-9)
    assert np.allclose(vectors.conj().T @ M @ vectors, np.eye(len(values)), atol=1e-9)
    assert np.array_equal(vectors, comm.bcast(vectors))


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("extra, orthonormal", [(0, 0), (0, COUNT), (9, 0), (9, COUNT)])
def test_dependent_directions_are_left_out(unit, extra, orthonormal):
    H, M = project(unit, extra)
    assert_pairs(H, M, *ritz.solve_projected(comm, H, M, orthonormal, COUNT))


@pytest.mark.parametrize("extra", [0, 9])
def test_a_problem_is_solved_from_the_lower_triangles_on_a_grid(extra):
    H, M = project(1, extra)
    with open_grid(comm, len(H)) as grid:
        shared = [GridMatrix(grid, len(H)).put(np.tril(each)) for each in (H, M)]
        values, vectors = ritz.solve_on_grid(*shared, COUNT)
        assert_pairs(H, M, values, vectors.take(0, COUNT))


def test_ranks_hold_each_entry_once_and_invert_together(dense_solver):
    M, block = project(1, 0)[1], np.random.default_rng(1).normal(size=(SIZE - 30, 7))
    with open_grid(comm, SIZE) as grid:
        shared = GridMatrix(grid, SIZE).put(M[:50]).put(M[50:, :9], 50).put(M[50:, 9:], 50, 9)
        sizes = comm.allgather(shared.part.size)
        assert sum(sizes) == M.size
        assert (max(sizes) < 0.6 * M.size) == (dense_solver == "scalapack")
        assert np.array_equal(shared.take(20, 90), M[:, 20:90])
        solution = shared.copy(SIZE - 30).invert() @ block
    assert M[:-30, :-30] @ solution == pytest.approx(block, abs=1e-10)
