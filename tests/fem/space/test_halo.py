"""Rows that only some ranks have. Expected values are sums by hand, or those of one rank."""

import numpy as np
import pytest
from ase import Atoms
from molecules import create_job
from mpi4py import MPI

from fem_ks import solve_kohn_sham
from fem_ks.fem.enriched import enrichment
from fem_ks.fem.space.halo import AtomRows

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


def test_an_atoms_rows_are_added_up_on_the_ranks_that_it_reaches():
    """One atom is on all ranks, one on none, and then there is one on each rank and the next."""
    ranks = np.arange(COMM.size)
    weights = np.r_[1, 0, 2 * (ranks == COMM.rank) + (ranks == COMM.rank - 1)]
    sizes = np.r_[2, 1, np.full(COMM.size, 3)]
    rows = AtomRows(COMM, sizes, weights)
    assert np.array_equal(rows.is_held[2:], weights[2:] > 0)
    assert np.all(rows.gather(1.0 * rows.is_own) == 1)
    totals = np.r_[COMM.size, 0, 2 + (ranks < COMM.size - 1)].repeat(sizes)
    partial = weights.repeat(sizes)[rows.numbers].astype(np.float32)
    assert np.array_equal(rows.accumulate(partial), totals[rows.numbers])
    assert rows.unite(np.array([[1, COMM.rank]])).tolist() == [[1, rank] for rank in ranks]


@pytest.mark.slow
def test_molecules_far_apart_keep_their_rows_apart(monkeypatch):
    atoms = Atoms("LiHLiH", [[0, 0, 0], [0, 1.7, 0], [9, 0, 0], [9, 0, 1.5]])
    options = {"xc": "lda", "degree": 3, "accuracy": 1e-2, "forces": True}
    expected = solve_kohn_sham(atoms, comm=MPI.COMM_SELF, **options)
    monkeypatch.setattr(enrichment, "_MOST_JOINED", 0)
    solution = create_job(atoms, **options).solve()
    rows = solution.system.discretisation.enrichment.atom_rows
    assert COMM.size == 1 or not COMM.allreduce(rows.is_held.all(), MPI.LAND)
    assert solution.total_energy == pytest.approx(expected.total_energy, abs=1e-6)
    assert np.allclose(solution.forces, expected.forces, atol=1e-4)
