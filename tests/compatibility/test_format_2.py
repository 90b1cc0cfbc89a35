"""A stored crystal opens and goes on. The expected values are those that it holds."""

import shutil
from pathlib import Path

import pytest
from ase.units import Bohr
from mpi4py import MPI
from numpy.linalg import det

import fem_ks

STORED = Path(__file__).with_name("format_2")


@pytest.mark.mpi
def test_a_stored_crystal_loads_and_restarts(shared_tmp_path):
    stored = fem_ks.load_ground_state(STORED / "silicon")
    electrons = stored.planar_average("density", 0)[1].mean() * det(stored.cell / Bohr)
    assert electrons == pytest.approx(8, rel=1e-3)
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(STORED / "silicon", shared_tmp_path, dirs_exist_ok=True)
    options = {key: stored.record["input"][key] for key in ("xc", "accuracy", "kpoints")}
    options |= {"output": shared_tmp_path, "restart": True}
    again = fem_ks.solve_kohn_sham(STORED / "silicon.xyz", **options)
    assert again.n_dofs == stored.n_dofs and again.iterations < stored.iterations
    assert again.free_energy == pytest.approx(stored.free_energy, abs=1e-4)
