"""Stored runs with spinors and ultrasoft atoms open and go on, to the values that they hold."""

import shutil
from pathlib import Path

import pytest
from heavy_atoms import choose_options
from mpi4py import MPI
from ultrasoft import create_twins

import fem_ks

STORED = Path(__file__).with_name("format_3")
RUNS = {
    "spinors": lambda: ("Xe", choose_options("Xe")),
    "ultrasoft": lambda: ("H2", {"pseudo": create_twins("H")[1], "accuracy": 1e-2}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_loads_and_restarts(name, tmp_path):
    stored, (structure, options) = fem_ks.load_ground_state(STORED / name), RUNS[name]()
    shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    again = fem_ks.solve_kohn_sham(structure, output=tmp_path, restart=True, **options)
    assert again.n_dofs == stored.n_dofs and again.iterations < stored.iterations
    assert again.total_energy == pytest.approx(stored.total_energy, abs=1e-4)
    assert again.density().x.array == pytest.approx(stored.density().x.array, abs=1e-3)


if __name__ == "__main__":
    assert MPI.COMM_WORLD.size == 1
    for name, run in RUNS.items():
        structure, options = run()
        fem_ks.solve_kohn_sham(structure, output=STORED / name, **options)
        shutil.rmtree(STORED / name / "fields")
        (STORED / name / "fields.vtm").unlink()
