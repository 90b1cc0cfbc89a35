import pytest
from mpi4py import MPI

from fem_ks.linalg.dense import hermitian as dense


@pytest.fixture(params=["lapack", "scalapack"])
def dense_solver(request, monkeypatch):
    """Leave projected problems to rank 0, or share out all but the tiniest."""
    if request.param == "scalapack":
        if MPI.COMM_WORLD.size == 1:
            pytest.skip("needs several ranks")
        monkeypatch.setattr(dense, "_MOST_SERIAL", 100)
        monkeypatch.setattr(dense, "_ROWS_PER_RANK", 64)
    return request.param
