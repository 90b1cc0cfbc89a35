"""A long script must not use up MPI's communicators, of which MPICH has 2048."""

import gc

import pytest
from mpi4py import MPI

# isort: split
import dolfinx

from fem_ks import solve_kohn_sham, solve_poisson, solve_schroedinger
from fem_ks.fem.space.spaces import boundary_dofs

pytestmark = pytest.mark.mpi

MOST_COUNTED = 5000


def count_spare_communicators():
    gc.collect()
    spare = []
    try:
        while len(spare) < MOST_COUNTED:
            spare.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for each in spare:
        each.Free()
    return len(spare)


def solve_one_of_each():
    solve_kohn_sham("H2", xc="lda", accuracy=1e-2)
    V = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("P", 2))
    solve_schroedinger(V)
    solve_poisson(V, 1.0, bcs=[dolfinx.fem.dirichletbc(0.0, boundary_dofs(V), V)])


def test_solvers_give_their_communicators_back():
    counts = []
    for _ in range(4):
        solve_one_of_each()
        counts.append(count_spare_communicators())
    if counts[-1] == MOST_COUNTED:
        pytest.skip("this MPI has too many communicators to count")
    assert counts[-1] >= counts[1]
