"""A run stored in parts opens and goes on, to the values that it holds."""

import shutil
from pathlib import Path

import pytest
from mpi4py import MPI

import fem_ks
from fem_ks.io.checkpoint import write

STORED = Path(__file__).with_name("format_4") / "hydrogen"


def test_a_run_in_parts_loads_and_restarts(tmp_path):
    stored = fem_ks.load_ground_state(STORED)
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    again = fem_ks.solve_kohn_sham("H2", accuracy=1e-2, output=tmp_path, restart=True)
    assert again.n_dofs == stored.n_dofs and again.iterations < stored.iterations
    assert again.total_energy == pytest.approx(stored.total_energy, abs=1e-4)
    assert again.density().x.array == pytest.approx(stored.density().x.array, abs=1e-3)


if __name__ == "__main__":
    assert MPI.COMM_WORLD.size == 2
    write._MOST_GATHERED_BYTES = 0
    fem_ks.solve_kohn_sham("H2", accuracy=1e-2, output=STORED)
    if MPI.COMM_WORLD.rank == 0:
        shutil.rmtree(STORED / "fields")
        (STORED / "fields.vtm").unlink()
