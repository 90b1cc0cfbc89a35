"""Projected problems whose values are known in closed form, on one rank and by ScaLAPACK."""

import numpy as np
import pytest
from mpi4py import MPI

from fem_ks.linalg import ritz
from fem_ks.linalg.dense import Lapack

pytestmark = pytest.mark.mpi
SIZE, COUNT = 150, 41
LEVELS = np.arange(SIZE) // 3 - 7.0


@pytest.fixture(params=["serial", "distributed"])
def comm(request, monkeypatch):
    if request.param == "distributed":
        if MPI.COMM_WORLD.size == 1:
            pytest.skip("needs several ranks")
        monkeypatch.setattr(ritz, "_MOST_SERIAL", 10)
        monkeypatch.delattr(Lapack, "diagonalise")
    return MPI.COMM_WORLD


def project(unit, extra):
    """diag(LEVELS) in a skew basis, whose first COUNT members are orthonormal."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, SIZE, SIZE + extra))
    basis = np.eye(SIZE, SIZE + extra) + (real + unit * imaginary) / 50
    basis[:, :COUNT] = np.linalg.qr(basis[:, :COUNT])[0]
    return basis.conj().T * LEVELS @ basis, basis.conj().T @ basis


def assert_pairs(comm, H, M, values, vectors):
    assert values == pytest.approx(LEVELS[: len(values)], abs=1e-9)
    assert np.allclose(H @ vectors, M @ vectors * values, atol=1e-9)
    assert np.allclose(vectors.conj().T @ M @ vectors, np.eye(len(values)), atol=1e-9)
    assert np.array_equal(vectors, comm.bcast(vectors))


@pytest.mark.parametrize("unit", [1, 1j])
def test_all_pairs_are_found(comm, unit):
    H, M = project(unit, 0)
    values, vectors = ritz.diagonalise(comm, H, M)
    assert len(values) == SIZE
    assert_pairs(comm, H, M, values, vectors)


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("extra, orthonormal", [(0, COUNT), (9, 0), (9, COUNT)])
def test_dependent_directions_are_left_out(comm, unit, extra, orthonormal):
    H, M = project(unit, extra)
    assert_pairs(comm, H, M, *ritz.solve_projected(comm, H, M, orthonormal, COUNT))
